// Route: the travel time against the time of departure.

import { fetchCached } from "../data.js";
import { card, dropdown, el, figuresTable, problemText, setChildren, tile } from "../dom.js";
import { STEPS, clock, dateTime, fixed, length, minutes, stepAt } from "../format.js";
import { namedDetector } from "../network.js";
import { BLUE, band, chart, draw, line, timeAxis } from "../plot.js";
import { numberParam, param, setParams } from "../state.js";
import { initialDetector } from "./corridor.js";
import { detectorChooser } from "./detector.js";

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
  const [tiles, title, problemBox] = [el(".tiles"), el("h1"), el("div")];
  const [picture, numbers] = [chart("Travel time by time of departure. The figures follow.", true), figuresTable()];
  const result = card(title, picture, numbers.node);

  async function load() {
    if (param("from") === null || param("to") === null) {
      const { way } = await initialDetector(network);
      const onWay = routes.filter((route) => network.byId.get(route.from_detector).way === way);
      choose(onWay.sort((a, b) => b.length_km - a.length_km)[0] ?? routes[0]);
    }
    const [origin, destination] = ["from", "to"].map((name) => namedDetector(network, param(name)));
    const withinMin = Math.round(numberParam("within", 360, 0, 360));
    const query = { from_detector: origin.id, to_detector: destination.id, within_min: withinMin };
    // While the user picks the two ends, there is often no path between them. The drop-downs must stay shown.
    const attempt = (more) => fetchCached("api/v1/travel-time", { ...query, ...more }).catch((error) => {
      if (error.status !== 422) throw error;
      return { refusal: error.message };
    });
    const [found, inTime, later] = await Promise.all([
      attempt(),
      param("arrive") && attempt({ arrive_at: param("arrive") }),
      param("depart") && attempt({ depart_at: param("depart") }),
    ]);
    return { origin, destination, withinMin, found, inTime, later };
  }

  function show({ origin, destination, withinMin, found, inTime, later }) {
    const index = routes.findIndex((route) => route.from_detector === origin.id && route.to_detector === destination.id);
    named.set([[-1, "Your own"], ...routes.map((route, i) => [i, route.name ?? route.route_id])], index);
    from.set(origin);
    to.set(destination);
    within.set(WINDOWS, withinMin);
    if (document.activeElement !== arrive) arrive.value = /^\d\d:\d\d$/.test(param("arrive")) ? param("arrive") : "";
    if (document.activeElement !== depart) depart.value = /^\d{4}-\d\d-\d\dT\d\d:\d\d$/.test(param("depart")) ? param("depart") : "";
    setChildren(problemBox, problemText(found.refusal ?? inTime?.refusal ?? later?.refusal));
    result.hidden = tiles.hidden = Boolean(found.refusal);
    if (found.refusal) return;

    const { departures, best, trip } = found;
    const range = (each) => `${fixed(each.minutes_p10, 1)} to ${fixed(each.minutes_p90, 1)}`;
    const basis = (each) => (each.rests_on === "outlook" ? "; from the outlook" : "");
    const worst = departures.reduce((most, each) => (each.minutes > most.minutes ? each : most));
    const saving = trip.minutes - best.minutes;
    setChildren(
      tiles,
      tile(`Leaving at ${clock(trip.depart_at)}`, minutes(trip.minutes), `range ${range(trip)}`),
      tile("Best time to leave", clock(best.depart_at), saving > 0 ? `${minutes(best.minutes)}, which saves ${minutes(saving)}` : "waiting gains nothing"),
      tile("Worst time to leave", clock(worst.depart_at), `${minutes(worst.minutes)}; ${minutes(found.free_flow_minutes)} on a free road`),
      inTime?.trip && tile(`To arrive by ${param("arrive")}`, `Leave at ${clock(inTime.trip.depart_at)}`, `${minutes(inTime.trip.minutes)}; range ${range(inTime.trip)}${basis(inTime.trip)}`),
      later?.trip && tile(`Leaving ${dateTime(later.trip.depart_at)}`, minutes(later.trip.minutes), `range ${range(later.trip)}${basis(later.trip)}`),
    );
    const caveat = found.range_from === "speed_ranges" ? " (wide ranges: this forecast's scenarios are not kept)" : "";
    title.textContent = `${length(found.length_km)} by ${found.carriageways.join(", ")}${caveat}`;
    const { x, xaxis } = timeAxis(found.issued_at, 0, STEPS);
    drawRoute(picture, x, xaxis, found);
    const rows = departures.map((each, i) => [x[i], fixed(each.minutes, 1), range(each), clock(each.arrive_at)]);
    numbers.set(["Leaving", "Minutes", "p10 to p90", "Arriving"], rows);
  }

  const controls = card(el(".row", {}, named.node, within.node, el("label", {}, "Arrive by", arrive), el("label", {}, "Leave on", depart)), el(".row", {}, from.nodes, to.nodes), problemBox);
  return { nodes: [controls, tiles, result], load, show };
}

function drawRoute(picture, x, xaxis, { departures, best, free_flow_minutes: freeFlow, issued_at: issuedAt }) {
  const column = (name) => departures.map((each) => each[name]);
  const beyond = departures.findIndex((each) => each.beyond_horizon);
  const marker = { color: "#f7a541", size: 13, line: { color: "#14304a", width: 2 } };
  const traces = [
    ...band(x, column("minutes_p10"), column("minutes_p90"), 1),
    line("Free road", x, x.map(() => freeFlow), "#6b7783", { line: { dash: "dash" } }),
    line("Forecast", x, column("minutes"), BLUE, { line: { width: 3.5 }, legendrank: 1 }),
    { name: "Best time to leave", x: [x[stepAt(issuedAt, best.depart_at)]], y: [best.minutes], mode: "markers", marker, hoverinfo: "skip", cliponaxis: false },
  ];
  const shade = { type: "rect", x0: beyond - 0.5, x1: STEPS - 0.5, yref: "paper", y0: 0, y1: 1, fillcolor: "#0000000c", line: { width: 0 } };
  draw(picture, traces, {
    xaxis,
    yaxis: { title: { text: "minutes on the way" }, hoverformat: ".1f" },
    shapes: beyond < 0 ? [] : [{ ...shade, name: "Ends after the forecast", showlegend: true }],
  });
}
