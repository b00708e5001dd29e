// Detector: its forecast speed, chance of congestion and flow, its week, and the past days that the forecast came from.

import { fetchCached } from "../data.js";
import { card, dropdown, el, figuresTable, mutedText, problemText, setChildren, table, tile } from "../dom.js";
import { PAST_STEPS, STEPS, convert, date, fixed, inUnits, percent, speed, speedUnit } from "../format.js";
import { detectorOptions, namedDetector, nameOf, placeOf, wayOptions } from "../network.js";
import { BLUE, COLOURS, INK, band, chart, draw, isNarrow, issueMark, line, shade, timeAxis } from "../plot.js";
import { cycleOf } from "../replay.js";
import { link, param, setParams } from "../state.js";
import { initialDetector } from "./corridor.js";
import { loadOutlook, weekCard } from "./week.js";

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
  const [tiles, title, links, problemBox, why] = [el(".tiles"), el("h1"), el(".row.soft"), el(".problems"), card()];
  const [picture, numbers] = [chart("Measured and forecast speed. The figures follow.", true), figuresTable()];
  const [chances, flows] = [chart("The chance of congestion. The figures are with those of the speed."), chart("Measured and forecast flow. The figures are with those of the speed.")];
  const [chanceTitle, week] = [el("h2"), weekCard("The speed to plan on, from past dates like each of these.")];
  const [chanceCard, flowCard] = [card(chanceTitle, chances), card(el("h2", {}, "Flow"), flows)];
  const pair = el(".pair", {}, chanceCard, flowCard);

  async function load(state) {
    if (param("detector") === null) choose((await initialDetector(network, state)).id);
    const detector = namedDetector(network, param("detector"));
    const query = { detector_id: detector.id };
    const [own, outlook] = await Promise.all([fetchCached("page/detector", { ...query, issued_at: cycleOf(state) }), loadOutlook(state, "speed-outlook", query)]);
    return { detector, outlook, ...own };
  }

  function show(data) {
    const { detector, measured, usual, matches, outlook, measured_flow: measuredFlow } = data;
    const past = PAST_STEPS;
    const [forecast, low, high, chance, ...flow] = [...data.forecast, data.congestion, ...data.forecast_flow].map((steps) => [...Array(past).fill(null), ...steps]);
    const { x, xaxis } = timeAxis(data.issued_at, -past, STEPS);
    const { road, direction, detectors } = detector.way;
    const neighbour = (text, by) => {
      const other = detectors[detectors.indexOf(detector) + by];
      return other && link(text, { view: "detector", detector: other.id }, { "data-key": text });
    };
    picker.set(detector);
    setChildren(title, placeOf(detector), el("span.soft", {}, ` ${nameOf(detector)}`));
    setChildren(links, neighbour("Upstream", -1), neighbour("Downstream", 1), link("Corridor", { view: "corridor", road, direction }), link("On the network", { detector: detector.id, focus: detector.id }));
    setChildren(problemBox, problemText(data.problem), problemText(forecast[past] === null && "This detector has no forecast in this cycle."));

    const last = measured.slice(0, past).findLastIndex((kmh) => kmh !== null);
    const slowest = forecast.indexOf(Math.min(...data.forecast[0]));
    const detail = (at) => `range ${inUnits(low[at])}–${inUnits(high[at])}${chance[at] === null ? "" : `; ${percent(chance[at])} chance of congestion`}`;
    const ahead = (label, at) => forecast[at] && tile(`${label}, ${x[at]}`, speed(forecast[at]), detail(at), forecast[at] < network.congested_kmh);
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
    const { shapes, annotations } = issueMark(past);
    if (data.modelled) shapes.push(shade("Modelled from a closure", ...data.modelled.map((step) => past + step), "#a3129b18"));
    draw(picture, traces, { xaxis, yaxis: { title: { text: speedUnit() }, hoverformat: ".0f" }, shapes, annotations });
    numbers.set(
      ["Time", "Measured", "Forecast", "p10", "p90", "Usual", "Chance of congestion", "Measured flow", "Forecast flow"],
      x.map((time, i) => [time, ...[measured, forecast, low, high, usual].map((kmh) => inUnits(kmh[i])), chance[i] === null ? null : percent(chance[i]), fixed(measuredFlow[i]), fixed(flow[0][i])]),
    );

    [chanceCard.hidden, flowCard.hidden] = [chance, [...measuredFlow, ...flow[0]]].map((values) => values.every((value) => value === null));
    pair.hidden = chanceCard.hidden && flowCard.hidden;
    chanceTitle.textContent = `Chance of a speed below ${speed(network.congested_kmh)}`;
    if (!chanceCard.hidden) drawChances(chances, data.issued_at, data.congestion);
    if (!flowCard.hidden) drawFlows(flows, data.issued_at, measuredFlow, flow);
    const ownWeek = outlook?.outlook?.[0];
    const weekSpeeds = ownWeek && [ownWeek.speed_kmh, ownWeek.speed_p10_kmh, ownWeek.speed_p90_kmh].map((kmh) => kmh.map(convert));
    week.show(outlook?.target_times, weekSpeeds, { unit: speedUnit(), decimals: 0, worstOf: Math.min, rangemode: "tozero" });
    setChildren(why, explanation(data));
  }

  const main = card(el(".row", {}, title, picker.nodes), links, problemBox, picture, numbers.node);
  return { nodes: [tiles, main, pair, week.node, why], load, show };
}

function drawChances(picture, issuedAt, probabilities) {
  const { x, xaxis } = timeAxis(issuedAt, 0, STEPS);
  const area = line("Chance", x, probabilities, "#d6402b", { fill: "tozeroy", fillcolor: "#d6402b30" });
  draw(picture, [area], { xaxis, yaxis: { range: [0, 1.02], tickformat: ".0%", hoverformat: ".0%" }, showlegend: false });
}

function drawFlows(picture, issuedAt, measured, [forecast, low, high]) {
  const hasForecast = forecast.some((value) => value !== null);
  const stop = hasForecast ? STEPS : Math.max(measured.findLastIndex((value) => value !== null) + 1 - PAST_STEPS, 0);
  const { x, xaxis } = timeAxis(issuedAt, -PAST_STEPS, stop, hasForecast);
  const forecastTraces = hasForecast ? [...band(x, low, high, 0), line("Forecast", x, forecast, BLUE, { line: { width: 3 }, legendrank: 2 })] : [];
  const yaxis = { title: { text: "vehicles in five minutes" }, hoverformat: ".0f" };
  draw(picture, [...forecastTraces, line("Measured", x, measured, INK, { legendrank: 1 })], { xaxis, yaxis, ...(hasForecast && issueMark(PAST_STEPS)) });
}

function explanation({ matches, method, notes, day_type: dayType }) {
  const rows = [...matches].sort((a, b) => b.weight - a.weight).map((match) =>
    [date(match.matched_date), DAY_TYPES[match.day_type], match.weather, percent(match.weight), match.distance?.toPrecision(3)]);
  const usual = ` "Usual" is the median of recent dates of this date's type (${DAY_TYPES[dayType]}).`;
  return [
    el("h2", {}, "Why: the past days that looked like today"),
    mutedText(rows.length ? `The method ${method} drew on these for this stretch of road. The heaviest are in the chart.` : `The method ${method} matched no date here.`, usual),
    rows.length > 0 && table("Matched days", ["Date", "Day type", "Weather", "Weight", "Distance"], rows, 3),
    ...notes.map((note) => mutedText(`Noted for this section: ${note}`)),
  ];
}
