// Demand: the total against the usual, the matrix, and the pairs that change most.

import { fetchCached } from "../data.js";
import { card, dropdown, el, figuresTable, mutedText, setChildren, table, tile, toggle } from "../dom.js";
import { clock, date, day, duration, fixed, zone } from "../format.js";
import { BLUE, INK, band, chart, draw, escapeLabel, isNarrow, issueMark, line } from "../plot.js";
import { param, setParams } from "../state.js";

const TRIPS_SCALE = [[0, "#f6f9fb"], [0.25, "#b5d9ec"], [0.55, "#3f8fc6"], [0.8, "#14508a"], [1, "#0c2038"]];
const CHANGE_SCALE = [[0, "#542788"], [0.3, "#a9a0cf"], [0.5, "#fafafa"], [0.7, "#f7b567"], [1, "#a64d04"]];

const trips = (count) => fixed(count, Math.abs(count) < 10 ? 1 : 0);
const signed = (text, value) => `${value < 0 ? "−" : "+"}${text}`;
const percentChange = (own, usual) => (usual ? signed(`${fixed(Math.abs((100 * own) / usual - 100))}%`, own - usual) : "new");
const sum = (values) => values.reduce((total, value) => total + value, 0);

export function demandView() {
  const intervals = dropdown("Interval", (value) => setParams({ step: value || null }));
  const places = dropdown("From", (value) => setParams({ zone: value || null }));
  const kinds = toggle("Colour by", { trips: "Trips", change: "Against usual" }, (value) => setParams({ show: value === "change" ? value : null }));
  const [tiles, changes, why, about] = [el(".tiles"), card(), mutedText(), mutedText()];
  const [curve, numbers] = [chart("Trips in each interval, beside the usual. The figures follow."), figuresTable()];
  const matrix = el(".chart.square", { role: "img", "aria-label": "Trips between the zones. The largest changes are listed." });

  async function load() {
    const forecast = await fetchCached("api/v1/demand/totals");
    const chosen = forecast.totals[param("step")] ? param("step") : "";
    const query = { issued_at: forecast.issued_at, target_time: forecast.totals[chosen]?.target_time };
    const ofZone = param("zone") !== null && fetchCached("api/v1/demand/zones", { issued_at: forecast.issued_at, zone: param("zone") });
    const [picture, { pairs }, own] = await Promise.all([fetchCached("page/demand", query), fetchCached("api/v1/demand/changes", query), ofZone]);
    return { forecast, chosen, picture, pairs, ofZone: own?.zones };
  }

  function show({ forecast, chosen, picture, pairs, ofZone }) {
    const { totals, interval_min: intervalMin, matches } = forecast;
    const label = (time) => (intervalMin < 120 ? clock(time) : `${day(time).slice(0, -5)}${intervalMin < 1440 ? ` ${clock(time)}` : ""}`);
    const [own, usual] = ["trips", "usual_trips"].map((name) => sum(totals.map((each) => each[name])));
    const [first, busiest] = [totals[0], totals.reduce((most, each) => (each.trips > most.trips ? each : most))];
    intervals.set([["", "All together"], ...totals.map((each, i) => [i, `from ${label(each.target_time)}`])], chosen);
    places.set([["", "all zones"], ...picture.all_zones.map((name) => [name, name])], param("zone") ?? "");
    kinds.set(param("show") === "change" ? "change" : "trips");
    setChildren(
      tiles,
      tile(`Trips in the next ${duration(totals.length * intervalMin)}`, trips(own), `${percentChange(own, usual)} against the usual ${trips(usual)}`),
      tile(`From ${label(first.target_time)}`, trips(first.trips), first.trips_p10 === null ? "" : `range ${trips(first.trips_p10)}–${trips(first.trips_p90)}`),
      totals.length > 1 && tile("Busiest interval", label(busiest.target_time), `${trips(busiest.trips)} trips`),
    );
    const steps = ofZone?.map((each) => [each.entries, each.entries_p10, each.entries_p90, each.usual_entries])
      ?? totals.map((each) => [each.trips, each.trips_p10, each.trips_p90, each.usual_trips]);
    const past = ofZone ? [] : picture.measured;
    const times = [...picture.past_times.slice(0, past.length), ...totals.map((each) => each.target_time)];
    const x = times.map(label).map((text, i, all) => (all.indexOf(text) < i ? `${text} ${day(times[i]).slice(0, 3)} ${zone(times[i])}` : text));
    drawCurve(curve, numbers, x, past, steps);
    why.textContent = [
      `By ${forecast.method}${matches.length ? `, most like ${matches.slice(0, 3).map((each) => date(each.matched_date)).join(", ")}` : ""}.`,
      '"Usual" is the mean of this weekday and time over the last weeks.',
      ...forecast.notes.map((note) => `Noted: ${note}.`),
    ].join(" ");
    const { length: drawn } = picture.zones;
    about.textContent = `${drawn < picture.all_zones.length ? `The ${drawn} busiest of ${fixed(picture.all_zones.length)} zones. ` : ""}Click a row for that zone's trips.`;
    drawMatrix(matrix, picture, param("show") === "change");
    const rows = pairs.map((each) =>
      [each.origin, each.destination, trips(each.trips), signed(trips(Math.abs(each.trips - each.usual_trips)), each.trips - each.usual_trips), percentChange(each.trips, each.usual_trips)]);
    setChildren(changes, el("h2", {}, "Largest changes from the usual"), rows.length ? table("Largest changes", ["From", "To", "Trips", "Change", "%"], rows, 2) : mutedText("There are none."));
  }

  changes.classList.add("side", "filled");
  const total = card(el(".row", {}, el("h1", {}, "Trips against the usual"), places.node), curve, why, numbers.node);
  const pairs = card(el(".row", {}, el("h2.grow", {}, "Between the zones"), intervals.node, kinds.node), matrix, about);
  return { nodes: [tiles, total, el(".split.wider", {}, pairs, changes)], load, show };
}

function drawCurve(curve, numbers, x, past, steps) {
  const [own, low, high, usual] = [0, 1, 2, 3].map((part) => [...past.map(() => null), ...steps.map((step) => step[part])]);
  const mode = steps.length > 24 ? "lines" : "lines+markers";
  const traces = [
    ...(low.at(-1) === null ? [] : band(x, low, high, 0)),
    line("Usual", x, usual, "#6b7783", { mode, line: { dash: "dash" }, legendrank: 3 }),
    line("Measured", x, past, INK, { mode, legendrank: 1 }),
    line("Forecast", x, own, BLUE, { mode, line: { width: 3.5 }, legendrank: 2 }),
  ];
  const xaxis = { type: "category", categoryarray: x, nticks: isNarrow() ? 4 : 13, tickangle: 0, range: [-0.5, x.length - 0.5] };
  draw(curve, traces, { xaxis, yaxis: { title: { text: "trips" }, hoverformat: ",.0f" }, ...(past.length ? issueMark(past.length) : {}) });
  numbers.set(["From", "Measured", "Forecast", "p10", "p90", "Usual"], x.map((at, i) => [at, ...[past, own, low, high, usual].map((each) => trips(each[i]))]));
}

/** Draw the O-D matrix. A few pairs dwarf the rest, so colour follows a root of the trips. */
function drawMatrix(matrix, { zones, matrices: [own, usual] }, byChange) {
  const root = (value) => Math.sign(value) * Math.abs(value) ** (byChange ? 1 / 2 : 1 / 4);
  const values = own.map((row, o) => row.map((count, d) => count - (byChange ? usual[o][d] : 0)));
  const most = Math.max(...values.map((row) => Math.max(...row.map(Math.abs))), 1);
  const marks = [1, 0.3, 0.1, 0.01, 0.001].map((share) => 10 ** Math.floor(Math.log10(most)) * share).slice(0, byChange ? 3 : 5);
  const ticks = [0, ...marks, ...(byChange ? marks.map((mark) => -mark) : [])];
  const heat = {
    type: "heatmap",
    z: values.map((row) => row.map(root)),
    text: own.map((row, o) => row.map((count, d) => `${escapeLabel(zones[o])} → ${escapeLabel(zones[d])}<br><b>${trips(count)}</b> trips, usually ${trips(usual[o][d])}`)),
    zmin: byChange ? -root(most) : 0,
    zmax: root(most),
    colorscale: byChange ? CHANGE_SCALE : TRIPS_SCALE,
    colorbar: { tickvals: ticks.map(root), ticktext: ticks.map((tick) => (+tick.toPrecision(1)).toLocaleString("en")), thickness: 10, outlinewidth: 0, xpad: 4 },
    hovertemplate: "%{text}<extra></extra>",
  };
  const tickvals = zones.map((_, i) => i).filter((i) => i % Math.ceil(zones.length / (isNarrow() ? 10 : 27)) === 0);
  const axis = (text) => ({ title: { text }, tickvals, ticktext: tickvals.map((i) => escapeLabel(zones[i].slice(0, 12))), showgrid: false });
  draw(matrix, [heat], {
    xaxis: axis("to"),
    yaxis: { ...axis("from"), rangemode: "normal", autorange: "reversed" },
    margin: { l: 10, r: 0, t: 4, b: 10 },
    hovermode: "closest",
    showlegend: false,
  });
  matrix.removeAllListeners("plotly_click");
  matrix.on("plotly_click", ({ points: [{ pointIndex: [row] }] }) => setParams({ zone: zones[row] }));
}
