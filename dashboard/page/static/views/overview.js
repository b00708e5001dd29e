// Network: the roads at a chosen time, beside the queues and their causes. A replay also shows what then happened.

import { colouring, colouringChooser, colouringName, legend } from "../colours.js";
import { fetchCached } from "../data.js";
import { card, el, mutedText, problemText, setChildren, toggle } from "../dom.js";
import { loadForecast } from "../forecast.js";
import { PAST_STEPS, STEP_MIN, STEPS, clock, counted, dateTime, duration, inUnits, length, minutes, speed, stepAt, timeAt, urlTime } from "../format.js";
import { namedDetector, nameOf, placeOf, stretchBehind } from "../network.js";
import { bestStep, eventTimes, eventTitle, isActive, isLikely, severity } from "../queues.js";
import { cycleOf, isReplay } from "../replay.js";
import { WHOLE_NETWORK } from "../roads/map.js";
import { layoutOf, roadPicture, unplacedCount } from "../roads/picture.js";
import { link, numberParam, param, setParams } from "../state.js";
import { timeline } from "../timeline.js";
import { queueList } from "./queue_list.js";

const zoomedTo = (id, reachKm) => ({ ...WHOLE_NETWORK, detector: id, focus: id, reach: reachKm && +reachKm.toFixed(1) });

export function overviewView(network) {
  const unplaced = unplacedCount(network);
  const layouts = toggle("Layout", { map: "Map", schematic: "Schematic" }, (layout) => setParams({ layout }));
  const cases = toggle("Speeds", { expected: "Expected", slow: "Bad day" }, (value) => setParams({ case: value === "slow" ? value : null }));
  const colours = colouringChooser();
  const [title, scale, note, problemBox] = [el("h1"), el(".legend"), el("p.soft.grow"), el(".problems")];
  const [readout, reading, links] = [el(".card.readout", { "aria-live": "polite" }), el("div"), el(".row")];
  const [picture, outcome] = [0, 1].map(() => roadPicture(network, { onPoint: showReadout }));
  const [pictureLabel, outcomeLabel] = [el(".caption"), el(".caption")];
  const pictures = el(".pictures", {}, picture.node);
  const time = timeline((step) => setParams({ ahead: step * STEP_MIN, at: null }));
  const list = queueList(chooseQueue, chooseEvent);
  let shown, openedAlert;
  layouts.node.hidden = unplaced === network.pieces.length;
  readout.append(reading, links);
  picture.node.append(pictureLabel, readout);
  outcome.node.append(outcomeLabel);
  for (const [one, other] of [[picture, outcome], [outcome, picture]]) one.box.addEventListener("scroll", () => (other.box.scrollTop = one.box.scrollTop));

  function goTo(step, changes) {
    setParams({ at: step ? urlTime(timeAt(shown.forecast.issuedAt, step)) : null, ahead: step ? null : 0, alert: null, ...changes });
    picture.node.scrollIntoView({ block: "nearest" });
  }

  function chooseQueue(queue) {
    const [step, { detector }, { forecast }] = [bestStep(queue), queue, shown];
    // A queue that only some scenarios have would not show among the expected speeds.
    const isHidden = forecast.kmh(0, detector, step) > 1.25 * forecast.kmh(1, detector, step) && !isLikely(queue);
    openedAlert = queue.alert_id && { id: String(queue.alert_id) };
    goTo(step, { ...zoomedTo(detector.id, queue.queue_km), case: isHidden ? "slow" : null, alert: queue.alert_id });
  }

  function chooseEvent(event) {
    const step = isActive(event, shown.step) ? shown.step : Math.max(Math.min(Math.max(event.first, 0), event.stop - 1), -PAST_STEPS);
    goTo(step, zoomedTo(event.piece.detector.id));
  }

  /** Move to the alert that the URL names, once, so that the visitor can then move on. */
  async function openAlert() {
    const id = param("alert");
    if (id === null) openedAlert = undefined;
    if (id === null || id === openedAlert?.id) return;
    const { alert } = /^\d{1,15}$/.test(id) ? await fetchCached("page/alert", { alert_id: id }) : {};
    if (id !== param("alert") || id === openedAlert?.id) return;
    openedAlert = { id, note: alertNote(id, alert) };
    if (!network.byId.get(alert?.detector_id)?.way) return;
    const cycle = param("cycle") ?? (alert.replay_at && urlTime(alert.replay_at));
    setParams({ ...zoomedTo(alert.detector_id, alert.queue_km), cycle, ahead: param("ahead") ?? 0 });
  }

  async function load(state) {
    await openAlert();
    const forecast = await loadForecast(network, cycleOf(state), shown?.forecast);
    const needed = forecast.layersFor(colouringName(forecast.hasChances), stepOf(network, forecast));
    await forecast.fetchLayers([...needed, ...(isReplay() ? ["measured"] : [])]);
    return forecast;
  }

  function showReadout(pointed) {
    if (!shown) return;
    const detector = pointed ?? shown.selected;
    readout.classList.toggle("passing", detector !== shown.selected);
    links.hidden = !detector || detector !== shown.selected;
    readout.hidden = !detector;
    if (!detector) return;
    const { road, direction } = detector.way;
    setChildren(reading, readoutParts(detector, shown));
    setChildren(links, link("Why?", { view: "detector", detector: detector.id }), link("Corridor", { view: "corridor", road, direction, colour: param("colour") }));
  }

  function show(forecast, state) {
    const [step, layout, part] = [stepOf(network, forecast), layoutOf(network), Number(param("case") === "slow")];
    const selected = namedDetector(network, param("detector"));
    const colour = colouring(network, colouringName(forecast.hasChances));
    const focused = network.byId.get(param("focus"));
    const queues = forecast.listed.filter((queue) => isActive(queue, step));
    const rank = (queue) => (queue.detector === selected ? 2e6 : queue.unusual ? 1e6 - queue.number : severity(queue));
    const common = {
      layout,
      selected,
      colouring: colour,
      tiles: state.tiles,
      focus: focused?.way && stretchBehind(focused, numberParam("reach", 0, 0, 1000)),
      events: forecast.events.filter((event) => isActive(event, step)),
    };
    const [slowKm, happenedKm] = [forecast.slowKm(part), isReplay() ? forecast.slowKm("measured") : undefined];
    const isNew = forecast !== shown?.forecast;
    shown = { forecast, step, selected, state };
    layouts.set(layout);
    cases.set(part ? "slow" : "expected");
    colours.set(colour.name, forecast.hasChances);
    const offset = duration(Math.abs(step) * STEP_MIN);
    setChildren(title, clock(timeAt(forecast.issuedAt, step)), el("span.soft", {}, step < 0 ? ` measured, ${offset} before` : step ? ` ${offset} ahead` : " as issued"));
    setChildren(scale, legend(colour));
    setChildren(problemBox, problemText(openedAlert?.note), problemText(forecast.problem));
    const [nowKm, thenKm] = [slowKm[PAST_STEPS + step], step < 0 ? null : happenedKm?.[PAST_STEPS + step] ?? null];
    note.textContent = [
      nowKm === null ? `Nothing was ${step < 0 ? "measured" : "forecast"} for this time.` : `${length(nowKm)} below ${speed(network.congested_kmh)}; the bars show this over time.`,
      thenKm !== null && `${length(thenKm)} were measured; the black marks show that.`,
      part && step >= 0 && "One reading in ten will be slower still.",
      layout === "map" && unplaced && `Only the schematic has the ${counted(unplaced, "detector")} without coordinates.`,
    ].filter(Boolean).join(" ");

    pictures.classList.toggle("both", isReplay());
    pictureLabel.hidden = !isReplay();
    if (!isReplay()) outcome.node.remove();
    else if (!outcome.node.isConnected) pictures.append(outcome.node);
    pictureLabel.textContent = step < 0 ? "Known to the forecast" : `Forecast at ${clock(forecast.issuedAt)}`;
    outcomeLabel.textContent = step >= 0 && thenKm === null ? "What happened: not measured yet" : "What happened";
    const valuesOf = (which) => (detector) => colour.value(forecast.reading(which, detector, step));
    picture.show({ ...common, queues: [...queues].sort((a, b) => rank(b) - rank(a)), valueOf: valuesOf(part) });
    if (isReplay()) outcome.show({ ...common, queues: [], valueOf: valuesOf("measured") });
    time.show(forecast.issuedAt, step, slowKm, happenedKm);
    readout.classList.toggle("right", picture.isBusierOnTheLeft());
    showReadout();
    list.show(forecast, step, selected);
    // The readings come from the store, which may be slow, so they are added to a view that is already drawn.
    if (isNew) forecast.fetchLayers(["measured", "comparisons"]).then(() => shown?.forecast === forecast && dispatchEvent(new Event("statechange")));
  }

  function leave() {
    shown = undefined;
    time.stop();
    picture.leave();
    outcome.leave();
  }

  const stage = card(el(".row", {}, title, colours.node, cases.node, layouts.node), problemBox, pictures, time.node, el(".row", {}, note, scale));
  return { nodes: [el(".split", {}, stage, list.node)], load, show, leave };
}

/** Return the step to show. The slider looks a fixed way ahead of each new forecast; a chosen queue stays at its own time. */
function stepOf(network, forecast) {
  if (network.is_demo && param("at") === null && param("ahead") === null) return mostEventfulStep(forecast);
  const asked = Date.parse(param("at")) ? stepAt(forecast.issuedAt, param("at")) : numberParam("ahead", 0, -Infinity, Infinity) / STEP_MIN;
  return Math.min(Math.max(Math.round(asked), -PAST_STEPS), STEPS - 1);
}

/** Return the coming step with the most unusual queues, and among those with the most congested road. */
function mostEventfulStep(forecast) {
  const unusual = forecast.queues.filter((queue) => queue.unusual && isLikely(queue));
  const scores = forecast.slowKm(0).slice(PAST_STEPS).map((km, step) => km + 1e6 * unusual.filter((queue) => isActive(queue, step)).length);
  return scores.indexOf(Math.max(...scores));
}

function alertNote(id, alert) {
  if (!alert) return `There is no alert "${id}". It may have been deleted.`;
  if (!alert.cleared_at) return null;
  const end = alert.joined_alert_id ? `ran into the queue of alert ${alert.joined_alert_id}` : "cleared";
  return [
    `Alert ${id} was raised on ${dateTime(alert.raised_at)}, and ${end} at ${clock(alert.cleared_at)}.`,
    `At its worst it added ${minutes(alert.worst_extra_delay_min)}.`,
    !alert.replay_at && "No forecast of its time is kept, so this is its place in the newest.",
  ].filter(Boolean).join(" ");
}

function readoutParts(detector, { forecast, step }) {
  const { kmh, free, usual, chance } = forecast.reading(0, detector, step);
  const [low, high, happened] = [1, 2, "measured"].map((part) => step >= 0 && forecast.kmh(part, detector, step));
  const detail = step < 0 ? ", measured" : `, range ${inUnits(low)}–${inUnits(high)}${forecast.isModelled(detector, step) ? ", modelled" : ""}`;
  const comparisons = [usual && `usually ${inUnits(usual)}`, free && `free flow ${inUnits(free)}`].filter(Boolean);
  const events = forecast.events.filter((event) => event.piece === detector.piece && isActive(event, step));
  return [
    el("b", {}, placeOf(detector)),
    mutedText(nameOf(detector)),
    kmh ? el("p", {}, el("b", {}, speed(kmh)), detail) : el("p", {}, step < 0 ? "Not measured" : "No forecast"),
    isReplay() && happened ? el("p", {}, el("b", {}, speed(happened)), " was then measured") : null,
    comparisons.length > 0 && mutedText(comparisons.join(" · ")),
    step >= 0 && chance !== null && mutedText(`${chance}% chance of congestion`),
    ...events.slice(0, 2).map((event) => el("p.soft.cause", {}, el("b", {}, eventTitle(event)), ` ${eventTimes(event)}`)),
  ];
}
