// Network: the roads by speed at a chosen time, and the coming bottlenecks.

import { fetchCached } from "../data.js";
import { card, el, mutedText, setChildren, toggle } from "../dom.js";
import { STEP_MIN, STEPS, clock, counted, duration, inUnits, length, minutes, percent, speed, stepAt, timeAt } from "../format.js";
import { legend, namedDetector, nameOf, placeOf, severity } from "../network.js";
import { roadPicture } from "../roads/picture.js";
import { link, numberParam, param, setParams } from "../state.js";

const MAX_LISTED = 40;
const PLAY_MS = 140;
const MIN_PLACED_SHARE = 0.8;
let serial = 0;

export function overviewView(network) {
  const pieces = network.carriageways.flatMap((way) => way.pieces);
  const unplaced = pieces.filter((piece) => !piece.line.length).length;
  const defaultLayout = unplaced <= (1 - MIN_PLACED_SHARE) * pieces.length ? "map" : "schematic";
  const layouts = toggle("Layout", { map: "Map", schematic: "Schematic" }, (layout) => setParams({ layout }));
  const cases = toggle("Speeds", { expected: "Expected", slow: "Bad day" }, (value) => setParams({ case: value === "slow" ? value : null }));
  const [title, scale, note, readout] = [el("h1"), el(".legend"), el("p.soft.grow"), el(".card.readout", { "aria-live": "polite" })];
  const [summary, list, reading, links] = [mutedText(), el("ol.queues"), el("div"), el(".row")];
  const picture = roadPicture(network, showReadout);
  const time = timeline();
  let shown, listedFor;
  layouts.node.hidden = unplaced === pieces.length;
  readout.append(reading, links);
  picture.node.append(readout);

  function showReadout(pointed) {
    const { forecast, step, selected } = shown;
    const detector = pointed ?? selected;
    readout.classList.toggle("passing", detector !== selected);
    links.hidden = !detector || detector !== selected;
    readout.hidden = !detector;
    if (!detector) return;
    const [kmh, low, high] = [0, 1, 2].map((part) => forecast.at(part, detector, step));
    const { road, direction } = detector.way;
    setChildren(
      reading,
      el("b", {}, placeOf(detector)),
      mutedText(nameOf(detector)),
      kmh ? el("p", {}, el("b", {}, speed(kmh)), `, range ${inUnits(low)}–${inUnits(high)}`) : el("p", {}, "No forecast"),
    );
    setChildren(links, link("Why?", { view: "detector", detector: detector.id }), link("Corridor", { view: "corridor", road, direction }));
  }

  function show(forecast) {
    // The slider looks a fixed way ahead of each new forecast; a chosen bottleneck stays at its own time.
    const asked = Date.parse(param("at")) ? stepAt(forecast.issuedAt, param("at")) : numberParam("ahead", 0, 0, Infinity) / STEP_MIN;
    const step = Math.min(Math.max(Math.round(asked), 0), STEPS - 1);
    const layout = !layouts.node.hidden && ["map", "schematic"].includes(param("layout")) ? param("layout") : defaultLayout;
    const part = Number(param("case") === "slow");
    const selected = namedDetector(network, param("detector"));
    const active = forecast.queues.filter((queue) => queue.first <= step && step < queue.stop);
    const pins = [...active].sort((a, b) => (b.detector === selected) - (a.detector === selected) || severity(b) - severity(a));
    const slowKm = forecast.slowKm[part];
    shown = { forecast, step, selected };
    layouts.set(layout);
    cases.set(part ? "slow" : "expected");
    setChildren(title, clock(timeAt(forecast.issuedAt, step)), el("span.soft", {}, step ? ` ${duration(step * STEP_MIN)} ahead` : " as issued"));
    setChildren(scale, legend(network));
    note.textContent = [
      `${length(slowKm[step])} below ${speed(network.congested_kmh)}; the bars show this over time.`,
      part && "One reading in ten will be slower still.",
      layout === "map" && unplaced && `Only the schematic has the ${counted(unplaced, "detector")} without coordinates.`,
    ].filter(Boolean).join(" ");
    picture.show({ layout, selected, pins, speedOf: (detector) => forecast.at(part, detector, step) });
    time.show(forecast.issuedAt, step, slowKm);
    showReadout();
    const { length: listed } = forecast.queues;
    summary.textContent = listed
      ? `${listed < forecast.total ? `The worst ${listed} of ${forecast.total}` : listed} in the next six hours. Choose one to see it.`
      : "None is expected in the next six hours.";
    if (listedFor !== (listedFor = `${forecast.serial} ${speed(100)}`)) {
      const top = list.scrollTop;
      setChildren(list, forecast.queues.map((queue) => queueListItem(queue, forecast, picture.reveal)));
      list.scrollTop = top;
    }
    list.querySelectorAll("button").forEach((button, i) => {
      const isActive = active.includes(forecast.queues[i]);
      button.classList.toggle("active", isActive);
      button.setAttribute("aria-pressed", isActive && forecast.queues[i].detector === selected);
    });
  }

  const side = el("section.card.side", {}, el("h2", {}, "Coming bottlenecks"), summary, list);
  const stage = card(el(".row", {}, title, cases.node, layouts.node), picture.node, time.node, el(".row", {}, note, scale));
  return {
    nodes: [el(".split", {}, stage, side)],
    async load() {
      const reply = await fetchCached("page/speeds", { network: network.version });
      return (reply.unpacked ??= unpacked(network, pieces, reply));
    },
    show,
    leave: () => (time.stop(), picture.leave()),
  };
}

function unpacked(network, pieces, { issued_at: issuedAt, speeds, bottlenecks }) {
  const bytes = atob(speeds);
  const at = (part, detector, step) => bytes.charCodeAt((part * network.detectors.length + detector.index) * STEPS + step);
  const slowKm = [0, 1].map((part) => Array.from({ length: STEPS }, (_, step) =>
    pieces.reduce((total, { detector, km }) => {
      const kmh = at(part, detector, step);
      return kmh && kmh < network.congested_kmh ? total + Math.abs(km[1] - km[0]) : total;
    }, 0)));
  const worst = new Set([...bottlenecks].sort((a, b) => severity(b) - severity(a)).slice(0, MAX_LISTED));
  const queues = bottlenecks.filter((queue) => worst.has(queue)).map((queue, index) => ({
    ...queue,
    number: index + 1,
    detector: network.byId.get(queue.detector_id),
    first: stepAt(issuedAt, queue.starts_at),
    stop: stepAt(issuedAt, queue.ends_at),
  }));
  return { serial: ++serial, issuedAt, at, slowKm, queues, total: bottlenecks.length };
}

function queueListItem(queue, forecast, reveal) {
  const { detector, first, stop } = queue;
  const onclick = () => {
    const step = Math.floor((first + stop - 1) / 2);
    const at = `${new Date(timeAt(forecast.issuedAt, step)).toISOString().slice(0, 16)}Z`;
    // A queue that only some scenarios have would not show among the expected speeds.
    const isHidden = forecast.at(0, detector, step) > 1.25 * forecast.at(1, detector, step) && queue.probability < 0.5;
    setParams({ detector: detector.id, at, ahead: null, case: isHidden ? "slow" : null });
    reveal(detector);
  };
  const earlier = forecast.queues.filter((each) => each.detector === detector && each.number < queue.number);
  const when = `${first ? `${clock(queue.starts_at)} to` : "Until"} ${clock(queue.ends_at)}${stop === STEPS ? " or later" : ""}`;
  return el("li", {}, el(
    "button",
    { type: "button", "data-key": `${detector.id} ${earlier.length}`, onclick },
    el("span.pin", {}, queue.number),
    el("b", {}, placeOf(detector)),
    el("b", {}, `+${minutes(queue.delay_min)}`),
    detector.name && el("span.soft.wide", {}, detector.name),
    el("span.soft.wide", {}, `${when} · ${length(queue.queue_km)} · ${percent(queue.probability)} likely`),
  ));
}

function timeline() {
  const move = (step) => setParams({ ahead: step * STEP_MIN || null, at: null });
  const slider = el("input", { type: "range", min: 0, max: STEPS - 1, "aria-label": "Time", oninput: () => move(slider.valueAsNumber) });
  const bars = Array.from({ length: STEPS }, () => el("i"));
  const [hours, button] = [el(".hours", { "aria-hidden": true }), el("button", { type: "button", onclick: () => play(!playing) }, "Play")];
  let playing;

  function play(on) {
    clearInterval(playing);
    playing = on && setInterval(() => move((slider.valueAsNumber + 1) % STEPS), PLAY_MS);
    button.textContent = on ? "Pause" : "Play";
  }

  function show(issuedAt, step, slowKm) {
    const most = Math.max(...slowKm, 1);
    slider.value = step;
    slider.setAttribute("aria-valuetext", clock(timeAt(issuedAt, step)));
    setChildren(hours, bars.map((bar, i) => {
      bar.style.height = `${(100 * slowKm[i]) / most}%`;
      bar.classList.toggle("on", i === step);
      const label = clock(timeAt(issuedAt, i));
      return label.endsWith(":00") && el("span", { style: `left: ${(100 * i) / (STEPS - 1)}%` }, label);
    }));
  }

  return { node: el(".timeline", {}, button, el("div", {}, el(".bars", {}, bars), slider, hours)), show, stop: () => play(false) };
}
