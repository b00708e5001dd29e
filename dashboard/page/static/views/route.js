// Route: the travel time against the time of departure.

import { fetchCached } from "../data.js";
import { card, dropdown, el, figuresTable, mutedText, problemText, setChildren, tile } from "../dom.js";
import { STEPS, clock, dateTime, fixed, length, minutes, stepAt } from "../format.js";
import { namedDetector, placeOf } from "../network.js";
import { BLUE, INK, band, chart, draw, line, shade, timeAxis } from "../plot.js";
import { loadQueues, timesOf } from "../queues.js";
import { cycleOf, isReplay } from "../replay.js";
import { numberParam, param, setParams } from "../state.js";
import { initialDetector } from "./corridor.js";
import { detectorChooser } from "./detector.js";
import { loadOutlook, weekCard } from "./week.js";

const WINDOWS = [[30, "30 minutes"], [60, "1 hour"], [120, "2 hours"], [180, "3 hours"], [360, "6 hours"]];

export function routeView(network) {
  const { routes } = network;
  const choose = (route) => setParams({ from: route.from_detector, to: route.to_detector });
  const named = dropdown("Route", (index) => routes[index] && choose(routes[index]));
  const from = detectorChooser(network, "From", "Start", (id) => setParams({ from: id }));
  const to = detectorChooser(network, "To", "End", (id) => setParams({ to: id }), (way) => way.detectors.at(-1));
  const within = dropdown("Leave within", (value) => setParams({ within: value }));
  const arrive = el("input", { type: "time", onchange: () => setParams({ arrive: arrive.value || null }) });
  const depart = el("input", { type: "datetime-local", onchange: () => setParams({ depart: depart.value || null }) });
  const [tiles, title, problemBox] = [el(".tiles"), el("h1"), el(".problems")];
  const [picture, numbers] = [chart("Travel time by time of departure. The figures follow.", true), figuresTable()];
  const [unmeasured, modelledNote] = [mutedText(), mutedText()];
  const result = card(title, picture, modelledNote, unmeasured, numbers.node);
  const week = weekCard("The travel time to plan on for each departure, from past dates like each of these.");

  async function load(state) {
    if (param("from") === null || param("to") === null) {
      const { way } = await initialDetector(network, state);
      const onWay = routes.filter((route) => network.byId.get(route.from_detector).way === way);
      choose(onWay.sort((a, b) => b.length_km - a.length_km)[0] ?? routes[0]);
    }
    const [origin, destination] = ["from", "to"].map((name) => namedDetector(network, param(name)));
    const withinMin = Math.round(numberParam("within", 360, 0, 360));
    const query = { from_detector: origin.id, to_detector: destination.id, within_min: withinMin, issued_at: param("cycle") };
    const route = routes.find((each) => each.from_detector === origin.id && each.to_detector === destination.id);
    // While the user picks the two ends, there is often no path between them. The drop-downs must stay shown.
    const attempt = (more) => fetchCached("api/v1/travel-time", { ...query, ...more }).catch((error) => {
      if (error.status !== 422) throw error;
      return { refusal: error.message };
    });
    const [found, inTime, later, outlook, { queues }] = await Promise.all([
      attempt(),
      param("arrive") && attempt({ arrive_at: param("arrive") }),
      param("depart") && attempt({ depart_at: param("depart") }),
      route && loadOutlook(state, "travel-time-outlook", { route_id: route.route_id }),
      loadQueues(network, cycleOf(state)),
    ]);
    const measured = route && isReplay() && !found.refusal ? await loadMeasured(route, found.departures) : [];
    return { origin, destination, route, withinMin, found, inTime, later, outlook, measured, queues };
  }

  function show({ origin, destination, route, withinMin, found, inTime, later, outlook, measured, queues }) {
    named.set([[-1, "Your own"], ...routes.map((each, i) => [i, each.name ?? each.route_id])], routes.indexOf(route));
    from.set(origin);
    to.set(destination);
    within.set(WINDOWS, withinMin);
    if (document.activeElement !== arrive) arrive.value = /^\d\d:\d\d$/.test(param("arrive")) ? param("arrive") : "";
    if (document.activeElement !== depart) depart.value = /^\d{4}-\d\d-\d\dT\d\d:\d\d$/.test(param("depart")) ? param("depart") : "";
    setChildren(problemBox, problemText(found.refusal ?? inTime?.refusal ?? later?.refusal));
    result.hidden = tiles.hidden = Boolean(found.refusal);
    const ownWeek = outlook?.outlook?.[0];
    const weekMinutes = ownWeek && [ownWeek.minutes, ownWeek.minutes_p10, ownWeek.minutes_p90];
    week.show(outlook?.departure_times, weekMinutes, { unit: "minutes on the way", decimals: 1, worstOf: Math.max, rangemode: "normal" });
    if (found.refusal) return;

    const { departures, best, trip } = found;
    const range = (each) => `${fixed(each.minutes_p10, 1)} to ${fixed(each.minutes_p90, 1)}`;
    const basis = (each) => (each.rests_on === "outlook" ? "; from the outlook" : "");
    const worst = departures.reduce((most, each) => (each.minutes > most.minutes ? each : most));
    const saving = trip.minutes - best.minutes;
    setChildren(
      tiles,
      tile(`Leaving at ${clock(trip.depart_at)}`, minutes(trip.minutes), `range ${range(trip)}${basis(trip)}`),
      tile("Best time to leave", clock(best.depart_at), saving > 0 ? `${minutes(best.minutes)}, which saves ${minutes(saving)}` : "waiting gains nothing"),
      tile("Worst time to leave", clock(worst.depart_at), `${minutes(worst.minutes)}; ${minutes(found.free_flow_minutes)} on a free road`),
      inTime?.trip && tile(`To arrive by ${param("arrive")}`, `Leave at ${clock(inTime.trip.depart_at)}`, `${minutes(inTime.trip.minutes)}; range ${range(inTime.trip)}${basis(inTime.trip)}`),
      later?.trip && tile(`Leaving ${dateTime(later.trip.depart_at)}`, minutes(later.trip.minutes), `range ${range(later.trip)}${basis(later.trip)}`),
    );
    const caveat = found.range_from === "speed_ranges" ? " (wide ranges: this forecast's scenarios are not kept)" : "";
    const course = `${length(found.length_km)} by ${found.carriageways.join(", ")}`;
    setChildren(title, route?.name ?? course, el("span.soft", {}, route?.name && ` ${course}`, caveat));
    const modelled = queues.filter((queue) => queue.modelled && found.carriageways.includes(queue.detector.way.label));
    const places = modelled.map((queue) => `${placeOf(queue.detector)} (${timesOf(queue)})`).join("; ");
    modelledNote.hidden = !modelled.length;
    modelledNote.textContent = `Trips that meet the queue at a closure are modelled: ${places}.`;
    unmeasured.hidden = !isReplay() || measured.some((each) => each !== null);
    unmeasured.textContent = route ? "How long these trips took is added once the daily job has measured their date." : "How long trips took is kept only for the listed routes.";
    const { x, xaxis } = timeAxis(found.issued_at, 0, STEPS);
    drawRoute(picture, x, xaxis, found, measured);
    const rows = departures.map((each, i) => [x[i], fixed(each.minutes, 1), range(each), clock(each.arrive_at), ...(isReplay() ? [fixed(measured[i], 1)] : [])]);
    numbers.set(["Leaving", "Minutes", "p10 to p90", "Arriving", ...(isReplay() ? ["Measured"] : [])], rows);
  }

  const controls = card(el(".row", {}, named.node, within.node, el("label", {}, "Arrive by", arrive), el("label", {}, "Leave on", depart)), el(".row", {}, from.nodes, to.nodes), problemBox);
  return { nodes: [controls, tiles, result, week.node], load, show };
}

/** Return the minutes that each departure then took on a listed route, with null where that is not known. */
async function loadMeasured(route, departures) {
  const [from, to] = [departures[0], departures.at(-1)].map((each) => each.depart_at.slice(0, 10));
  const reply = await fetchCached("api/v1/measured-travel-times", { route_id: route.route_id, from, to });
  const byTime = new Map(reply.measured_travel_times.map((each) => [Date.parse(each.depart_at), each.minutes]));
  return departures.map((each) => byTime.get(Date.parse(each.depart_at)) ?? null);
}

function drawRoute(picture, x, xaxis, { departures, best, free_flow_minutes: freeFlow, issued_at: issuedAt }, measured) {
  const column = (name) => departures.map((each) => each[name]);
  const beyond = departures.findIndex((each) => each.beyond_horizon);
  const marker = { color: "#f7a541", size: 13, line: { color: "#14304a", width: 2 } };
  const traces = [
    ...band(x, column("minutes_p10"), column("minutes_p90"), 1),
    line("Free road", x, x.map(() => freeFlow), "#6b7783", { line: { dash: "dash" } }),
    line("Forecast", x, column("minutes"), BLUE, { line: { width: 3.5 }, legendrank: 1 }),
    ...(measured.some((each) => each !== null) ? [line("What happened", x, measured, INK, { line: { width: 2.5 }, legendrank: 2 })] : []),
    { name: "Best time to leave", x: [x[stepAt(issuedAt, best.depart_at)]], y: [best.minutes], mode: "markers", marker, hoverinfo: "skip", cliponaxis: false },
  ];
  draw(picture, traces, {
    xaxis,
    // A trip never takes less than on a free road, so an axis from zero would flatten the differences.
    yaxis: { title: { text: "minutes on the way" }, hoverformat: ".1f", rangemode: "normal" },
    shapes: beyond < 0 ? [] : [shade("Ends after the forecast", beyond, STEPS, "#0000000c")],
  });
}
