// Corridor: one carriageway in space and time. A replay also shows what then happened.

import { NO_SPEED, UNUSUAL, colouring, colouringChooser, colouringName, legend } from "../colours.js";
import { fetchCached } from "../data.js";
import { card, dropdown, el, mutedText, problemText, setChildren, table } from "../dom.js";
import { PAST_STEPS, STEPS, convert, length, lengthUnit, milepost, minutes, percent, speed } from "../format.js";
import { nameOf, wayOptions } from "../network.js";
import { INK, chart, draw, escapeLabel, isNarrow, issueMark, timeAxis } from "../plot.js";
import { badgesOf, eventTimes, eventTitle, isLikely, loadQueues, severity, timesOf } from "../queues.js";
import { cycleOf, isReplay } from "../replay.js";
import { link, navigate, param, setParams } from "../state.js";

const placeText = (detector) => `${milepost(detector.km)} · ${nameOf(detector)}`;
/** Return the x at which a step starts, within the picture. */
const xAt = (step) => PAST_STEPS + Math.min(Math.max(step, -PAST_STEPS), STEPS) - 0.5;

/** Return the detector that a view opens at: the one chosen in another view, or else that of the worst queue. */
export async function initialDetector(network, state) {
  if (network.byId.get(param("detector"))?.way) return network.byId.get(param("detector"));
  const { queues } = await loadQueues(network, cycleOf(state));
  const worst = queues[0]?.unusual && isLikely(queues[0]) ? queues[0] : queues.reduce((most, queue) => (severity(queue) > severity(most) ? queue : most), queues[0]);
  return worst?.detector ?? network.carriageways[0].detectors[0];
}

export function corridorView(network) {
  const choose = ({ road, direction }) => setParams({ road, direction, detector: null });
  const ways = dropdown("Carriageway", (index) => choose(network.carriageways[index]));
  const colours = colouringChooser();
  const [title, problemBox, scale, queueCard, eventCard] = [el("h1"), el(".problems"), el(".legend"), card(), card()];
  const picture = chart("The forecast along the carriageway, by time. The table below lists its bottlenecks.", true);
  const outcome = chart("What was measured along the carriageway, by time.", true);
  const about = el("p.soft.grow", {}, "Traffic moves up the picture. A dotted line is the head of a queue, and a purple one that of an unusual queue. Grey was not measured. Click a place to see why.");

  async function load(state) {
    if (param("road") === null) {
      const { road, direction } = (await initialDetector(network, state)).way;
      setParams({ road, direction });
    }
    const [road, direction] = [param("road"), param("direction")];
    const way = network.carriageways.find((each) => each.road === road && (direction ?? each.direction) === each.direction);
    if (!way) throw new Error(`There is no carriageway "${road} ${direction ?? ""}".`);
    const query = { road, direction: way.direction, issued_at: cycleOf(state), with_usual: param("colour") === "usual", network: network.version };
    const [speeds, { queues, events }] = await Promise.all([fetchCached("page/corridor", query), loadQueues(network, cycleOf(state))]);
    return { way, ...speeds, queues: queues.filter((queue) => queue.detector.way === way), events: events.filter((event) => event.way === way) };
  }

  function show(data) {
    const { way, queues, events } = data;
    const colour = colouring(network, colouringName(Boolean(data.congestion)));
    title.textContent = way.label;
    ways.set(wayOptions(network), way.index);
    colours.set(colour.name, Boolean(data.congestion));
    setChildren(problemBox, problemText(data.problem));
    setChildren(scale, legend(colour));
    outcome.hidden = !isReplay();
    drawCorridor(picture, network, colour, data, false);
    if (isReplay()) drawCorridor(outcome, network, colour, data, true);
    const rows = queues.map((queue) => [
      link(placeText(queue.detector), { view: "detector", detector: queue.detector.id }),
      el("span.badges", {}, badgesOf(queue), queue.cause && el("span.wrapped", {}, queue.cause)),
      timesOf(queue),
      length(queue.queue_km),
      queue.alert_id ? null : minutes(queue.delay_min),
      queue.alert_id || queue.usual_delay_min !== null ? minutes(Math.max(queue.extra_delay_min, 0)) : null,
      queue.alert_id ? "measured" : percent(queue.probability),
    ]);
    const listing = table("Bottlenecks", ["Head of the queue", "Notes", "When", "Queue", "Delay", "Beyond the usual", "Probability"], rows, 3);
    setChildren(queueCard, el("h2", {}, "Bottlenecks"), rows.length ? listing : mutedText("None is expected here in the next six hours."));
    const eventRows = events.map((event) => [milepost(event.position_km), eventTitle(event), eventTimes(event), event.description && el("span.wrapped", {}, event.description)]);
    eventCard.hidden = !events.length;
    setChildren(eventCard, el("h2", {}, "Closures and incidents"), table("Closures and incidents", ["Place", "What", "When", "Description"], eventRows, 4));
  }

  const main = card(el(".row", {}, title, colours.node, ways.node), problemBox, el(".beside", {}, picture, outcome), el(".row", {}, about, scale));
  return { nodes: [main, queueCard, eventCard], load, show };
}

/** Return each detector's values and hover texts over the window: as forecast, or with `isOutcome` as measured. */
function cellsOf(network, colour, data, isOutcome) {
  return data.way.pieces.map(({ detector }, row) => {
    const [first, stop] = data.modelled[row] ?? [];
    const place = escapeLabel(placeText(detector));
    const cells = data.measured[row].map((measured, i) => {
      const step = i - PAST_STEPS;
      const isMeasured = isOutcome || step < 0;
      const kmh = isMeasured ? measured : data.forecast[row][step];
      if (kmh === null) return { value: null, text: "" };
      const probability = isMeasured ? Number(kmh < network.congested_kmh) : data.congestion?.[row][step] ?? null;
      const usual = data.usual?.[row][i] ?? null;
      const value = colour.value({ kmh: Math.max(kmh, 0.1), usual, free: data.free_flow[row], chance: probability && 100 * probability });
      const notes = [usual && `usually ${speed(usual)}`, !isMeasured && probability !== null && `${percent(probability)} chance of congestion`, !isMeasured && first <= step && step < stop && "modelled"];
      return { value, text: [`${place}<br><b>${speed(kmh)}</b>`, ...notes.filter(Boolean)].join(", ") };
    });
    return { detector, cells };
  });
}

function drawCorridor(picture, network, colour, data, isOutcome) {
  const { way } = data;
  const { x, xaxis } = timeAxis(data.issued_at, -PAST_STEPS, STEPS, isReplay());
  const { edges, rows } = bands(way, cellsOf(network, colour, data, isOutcome));
  const heat = {
    type: "heatmap",
    x,
    y: edges.map(convert),
    z: rows.map((row) => row.cells.map((cell) => cell.value)),
    text: rows.map((row) => row.cells.map((cell) => cell.text)),
    zmin: 0,
    zmax: colour.top,
    colorscale: colour.stops.map(([value, each]) => [value / colour.top, each]),
    showscale: false,
    hoverongaps: false,
    hovertemplate: "%{x} · %{text}<extra></extra>",
  };
  const { shapes, annotations } = issueMark(PAST_STEPS, isOutcome ? "what happened" : "forecast");
  const level = (km, { first, stop }, line) => ({ type: "line", x0: xAt(first), x1: xAt(stop), y0: convert(km), y1: convert(km), line });
  for (const queue of isOutcome ? [] : data.queues) {
    const km = queue.pieces.at(-1).km[1];
    if (queue.unusual && isLikely(queue)) shapes.push(level(km, queue, { color: "#fff", width: 7 }));
    shapes.push(level(km, queue, queue.unusual ? { color: UNUSUAL, width: isLikely(queue) ? 4 : 2 } : { color: INK, width: 2, dash: "dot" }));
  }
  const junctions = network.junctions.filter(({ road, km }) => road === way.road && (km - edges[0]) * (km - edges.at(-1)) <= 0);
  const extent = Math.abs(edges.at(-1) - edges[0]);
  const named = [];
  for (const junction of isNarrow() ? [] : junctions) {
    if (named.every(({ km }) => Math.abs(km - junction.km) > extent / 25)) named.push(junction);
  }
  for (const { km, meets } of named) {
    annotations.push({ text: `– ${escapeLabel(meets.slice(0, 12))}`, y: convert(km), xref: "paper", x: 1, xanchor: "left", xshift: -2, showarrow: false });
  }
  const onPicture = (km) => Math.min(Math.max(km, Math.min(edges[0], edges.at(-1))), Math.max(edges[0], edges.at(-1)));
  const chosen = network.byId.get(param("detector"));
  if (chosen?.way === way) {
    const y = convert(onPicture(chosen.km));
    annotations.push({ text: `${escapeLabel(placeText(chosen))} –`, y, xref: "paper", x: 1, xanchor: "right", showarrow: false, bgcolor: "#fffc" });
  }
  const marks = [extents(data.events, x, onPicture), ...["closure", "incident"].map((kind) => signs(kind, data.events, x, onPicture))];
  draw(picture, [heat, ...marks], {
    xaxis: { ...xaxis, showgrid: false, ticks: "outside" },
    yaxis: { title: { text: `position, ${lengthUnit()}` }, range: [edges[0], edges.at(-1)].map(convert), showgrid: false, ticks: "outside" },
    margin: { l: 10, r: named.length ? 84 : 4, t: 22, b: 10 },
    plot_bgcolor: NO_SPEED,
    hovermode: "closest",
    showlegend: false,
    uirevision: null,
    shapes,
    annotations,
  });
  picture.removeAllListeners("plotly_click");
  picture.on("plotly_click", ({ points: [{ curveNumber, pointIndex }] }) => {
    const detector = curveNumber === 0 && rows[pointIndex[0]].detector;
    if (detector) navigate({ view: "detector", detector: detector.id });
  });
}

/** Return the trace that outlines the time and the road that each closure or incident takes up. */
function extents(events, x, onPicture) {
  const corners = events.flatMap(({ first, stop, position_km: start, end_position_km: end }) => {
    const [from, until] = [first, stop - 1].map((step) => x[PAST_STEPS + Math.min(Math.max(step, -PAST_STEPS), STEPS - 1)]);
    const [near, far] = [start, end ?? start].map((km) => convert(onPicture(km)));
    return [[from, near], [until, near], [until, far], [from, far], [from, near], [null, null]];
  });
  const [xs, ys] = [0, 1].map((axis) => corners.map((corner) => corner[axis]));
  return { name: "extents", mode: "lines", x: xs, y: ys, line: { color: INK, width: 1.5 }, fill: "toself", fillcolor: "#1b273326", hoverinfo: "skip" };
}

/** Return the trace that marks where and when each closure, or each incident, starts. */
function signs(kind, events, x, onPicture) {
  const own = events.filter((event) => event.kind === kind);
  const marker = kind === "closure" ? { symbol: "circle", color: INK, line: { color: "#fff", width: 2 } } : { symbol: "triangle-up", color: "#ffd633", line: { color: INK, width: 1.5 } };
  const lines = (event) => [eventTitle(event), eventTimes(event), event.description?.slice(0, 80)].filter(Boolean);
  return {
    name: kind,
    mode: "markers+text",
    x: own.map((event) => x[Math.max(PAST_STEPS + event.first, 0)]),
    y: own.map((event) => convert(onPicture(event.position_km))),
    text: own.map(() => (kind === "closure" ? "<b>–</b>" : "<b>!</b>")),
    textfont: { color: kind === "closure" ? "#fff" : INK, size: kind === "closure" ? 15 : 10 },
    hovertext: own.map((event) => lines(event).map(escapeLabel).join("<br>")),
    hoverinfo: "text",
    marker: { size: 17, ...marker },
    cliponaxis: false,
  };
}

/** Return the heat map's rows and their strictly advancing edges, with an empty row for road that no detector covers. */
function bands(way, byDetector) {
  const [edges, rows, sign] = [[way.pieces[0].km[0]], [], way.ascending ? 1 : -1];
  const reach = (km, row) => sign * (km - edges.at(-1)) > 0 && edges.push(km) && rows.push(row);
  way.pieces.forEach(({ km }, i) => {
    if (sign * (km[0] - edges.at(-1)) > 0.2) reach(km[0], { cells: byDetector[i].cells.map(() => ({ value: null, text: "" })) });
    reach(km[1], byDetector[i]);
  });
  return { edges, rows };
}
