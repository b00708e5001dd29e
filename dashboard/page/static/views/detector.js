// Detector: its forecast, and the past days that it came from.

import { fetchCached } from "../data.js";
import { card, dropdown, el, figuresTable, mutedText, problemText, setChildren, table, tile } from "../dom.js";
import { STEPS, convert, date, fixed, inUnits, percent, speed, speedUnit } from "../format.js";
import { detectorOptions, namedDetector, nameOf, placeOf, wayOptions } from "../network.js";
import { BLUE, COLOURS, INK, band, chart, draw, isNarrow, issueMark, line, timeAxis } from "../plot.js";
import { link, param, setParams } from "../state.js";
import { initialDetector } from "./corridor.js";

const DAY_TYPES = {
  mon_thu: "working day", friday: "last working day", saturday: "first day off", sunday: "last day off", holiday: "holiday",
};
const ONE_HOUR = 12;

/** Build two drop-downs, for a carriageway and then a detector, since one list of thousands is unusable. */
export function detectorChooser(network, wayLabel, label, onChoose, defaultDetector = (way) => way.detectors[0]) {
  const ways = dropdown(wayLabel, (index) => onChoose(defaultDetector(network.carriageways[index]).id));
  const detectors = dropdown(label, onChoose);
  const set = ({ way, id }) => (ways.set(wayOptions(network), way.index), detectors.set(detectorOptions(way), id));
  return { nodes: [ways.node, detectors.node], set };
}

export function detectorView(network) {
  const choose = (id) => setParams({ detector: id });
  const picker = detectorChooser(network, "Carriageway", "Detector", choose);
  const [tiles, title, links, problemBox, why] = [el(".tiles"), el("h1"), el(".row.soft"), el("div"), card()];
  const [picture, numbers] = [chart("Measured and forecast speed. The figures follow.", true), figuresTable()];

  async function load() {
    if (param("detector") === null) choose((await initialDetector(network)).id);
    const detector = namedDetector(network, param("detector"));
    return { detector, ...(await fetchCached("page/detector", { detector_id: detector.id })) };
  }

  function show(data) {
    const { detector, past_steps: past, measured, usual, matches } = data;
    const [forecast, low, high] = data.forecast.map((steps) => [...Array(past).fill(null), ...steps]);
    const { x, xaxis } = timeAxis(data.issued_at, -past, STEPS);
    const { road, direction, detectors } = detector.way;
    const neighbour = (text, by) => {
      const other = detectors[detectors.indexOf(detector) + by];
      return other && link(text, { view: "detector", detector: other.id }, { "data-key": text });
    };
    picker.set(detector);
    setChildren(title, placeOf(detector), el("span.soft", {}, ` ${nameOf(detector)}`));
    setChildren(links, neighbour("Upstream", -1), neighbour("Downstream", 1), link("Corridor", { view: "corridor", road, direction }), link("On the network", { detector: detector.id }));
    setChildren(problemBox, problemText(data.problem), problemText(forecast[past] === null && "This detector has no forecast in the newest cycle."));

    const last = measured.slice(0, past).findLastIndex((kmh) => kmh !== null);
    const slowest = forecast.indexOf(Math.min(...data.forecast[0]));
    const ahead = (label, at) => forecast[at] && tile(`${label}, ${x[at]}`, speed(forecast[at]), `range ${inUnits(low[at])}–${inUnits(high[at])}`, forecast[at] < network.congested_kmh);
    setChildren(
      tiles,
      last < 0 ? tile("Measured", "Nothing", "in the last three hours", true) : tile(`Measured, ${x[last]}`, speed(measured[last]), usual[last] ? `usually ${inUnits(usual[last])}` : ""),
      ahead("In an hour", past + ONE_HOUR),
      ahead("In three hours", past + 3 * ONE_HOUR),
      ahead("Slowest", slowest),
    );

    const drawn = (name, kmh, ...style) => line(name, x, kmh.map(convert), ...style);
    const days = matches.filter((match) => match.speeds).map((match, i) =>
      drawn(date(match.matched_date), match.speeds, COLOURS[i + 1], { line: { width: 1 }, opacity: 0.6, legendrank: 1001, showlegend: !isNarrow() }));
    const traces = [
      ...band(x, low.map(convert), high.map(convert), 0),
      ...days,
      drawn("Usual", usual, "#6b7783", { line: { dash: "dash" }, legendrank: 3 }),
      drawn("Measured", measured, INK, { line: { width: 2.5 }, legendrank: 1 }),
      drawn("Forecast", forecast, BLUE, { line: { width: 3.5 }, legendrank: 2 }),
    ];
    draw(picture, traces, { xaxis, yaxis: { title: { text: speedUnit() }, hoverformat: ".0f" }, ...issueMark(past) });
    numbers.set(["Time", "Measured", "Forecast", "p10", "p90", "Usual"], x.map((time, i) => [time, ...[measured, forecast, low, high, usual].map((kmh) => inUnits(kmh[i]))]));
    setChildren(why, explanation(data));
  }

  const main = card(el(".row", {}, title, picker.nodes), links, problemBox, picture, numbers.node);
  return { nodes: [tiles, main, why], load, show };
}

function explanation({ matches, method, notes, usual_dates: usualDates, day_type: dayType }) {
  const rows = [...matches].sort((a, b) => b.weight - a.weight).map((match) =>
    [date(match.matched_date), DAY_TYPES[match.day_type], match.weather, percent(match.weight), match.distance?.toPrecision(3)]);
  const usual = usualDates ? ` "Usual" is the median of the last ${fixed(usualDates)} dates of today's type (${DAY_TYPES[dayType]}).` : "";
  return [
    el("h2", {}, "Why: the past days that looked like today"),
    mutedText(rows.length ? `The method ${method} drew on these for this stretch of road. The heaviest are in the chart.` : `The method ${method} matched no date here.`, usual),
    rows.length > 0 && table("Matched days", ["Date", "Day type", "Weather", "Weight", "Distance"], rows, 3),
    ...notes.map((note) => mutedText(`Noted for this section: ${note}`)),
  ];
}
