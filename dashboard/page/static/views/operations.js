// Quality and operations: live scores beside the baselines, detectors' health, cycles and workers.

import { fetchCached } from "../data.js";
import { card, el, figuresTable, mutedText, problemText, setChildren, table, tile } from "../dom.js";
import { ago, clock, convert, counted, date, dateTime, day, fixed, inUnits, percent, speedUnit } from "../format.js";
import { BLUE, COLOURS, chart, draw, isNarrow, line } from "../plot.js";
import { link } from "../state.js";

const BASELINES = ["weekly", "persistence"];
const FOCUS_MIN = 60;
const NO_SCORES = "Nothing is scored yet. The daily job scores each date's forecasts once their six hours have been measured.";

export function operationsView(network) {
  const [tiles, troubles, feeds, regions, health] = [el(".tiles"), card(), card(), card(), card()];
  const byHorizon = panel("Error by horizon");
  const byDate = panel("Error an hour ahead, by date");
  const cycleTimes = panel("Cycle times");
  const unscored = card(el("h2", {}, "Live scores"), mutedText(NO_SCORES));
  const scored = el(".pair", {}, byHorizon.node, byDate.node);

  let hour;

  function tick({ status, demand }) {
    const hasSpeeds = !demand || status.regions.length > 0;
    regions.hidden = health.hidden = !hasSpeeds;
    feeds.hidden = !status.feeds.length;
    setChildren(feeds, el("h2", {}, "Feeds"), feedParts(status));
    const last = status.last_cycle;
    const age = (time, isStale) => (network.is_demo ? `${day(time)}, simulated` : `${ago(time, status.now)}${isStale ? ": stale" : ""}`);
    const fresh = (label, time, isStale) => tile(label, time ? clock(time) : "None", time ? age(time, isStale) : "", isStale);
    setChildren(
      tiles,
      hasSpeeds && fresh("Readings until", status.data_until, status.data_stale),
      hasSpeeds && fresh("Newest forecast", status.forecast_issued_at, status.forecast_stale),
      demand && fresh("O-D forecast", demand.issued_at, status.demand_forecast_stale),
      last && tile("Last cycle", `${fixed(last.seconds, 1)} s`, `${last.status}, by ${last.method}`, last.status !== "complete"),
      hour && tile("Error an hour ahead", `${inUnits(hour.mae, 1)} ${speedUnit()}`, `${fixed(hour.coverage)}% within the range; the aim is 80%`),
    );
  }

  function show([{ scores }, { health: healthReport, cycles }], state) {
    const { status } = state;
    hour = pooled(scores.filter((row) => row.horizon_min === FOCUS_MIN && !BASELINES.includes(row.method)));
    tick(state);
    const failures = [...(status.last_cycle?.errors ?? []), ...status.jobs.filter((job) => job.error).map((job) => `${job.job} is failing (last success: ${dateTime(job.succeeded_at)}): ${job.error}`)];
    setChildren(troubles, el("h2", {}, "Failures"), failures.map(problemText));
    [troubles.hidden, unscored.hidden, scored.hidden, cycleTimes.node.hidden] = [!failures.length, scores.length > 0 || health.hidden, !scores.length, !cycles.length];
    if (scores.length) showScores(byHorizon, byDate, scores);
    if (cycles.length) showCycles(cycleTimes, cycles);
    const rows = status.regions.map((each) =>
      [each.region, each.sections, each.workers, each.sections_failed, each.sections_stale, fixed(each.seconds, 2)]);
    const header = ["Region", "Sections", "Workers", "Failed", "Silent", "Seconds"];
    setChildren(regions, el("h2", {}, "Workers by region"), mutedText("In the last cycle. Seconds are the work of the region's busiest worker."), table("Regions", header, rows));
    setChildren(health, el("h2", {}, "Detector health"), healthParts(healthReport));
  }

  return {
    nodes: [tiles, troubles, feeds, unscored, scored, el(".pair", {}, cycleTimes.node, regions), health],
    load: () => Promise.all([fetchCached("api/v1/scores"), fetchCached("page/operations")]),
    show,
    tick,
  };
}

function feedParts({ feeds, now }) {
  const rows = feeds.map((feed) => [
    feed.name,
    feed.error ? "Failing" : "Working",
    feed.last_success_at ? ago(feed.last_success_at, now) : "Never",
    feed.data_until && dateTime(feed.data_until),
    feed.history_days_left,
  ]);
  const header = ["Feed", "State", "Last success", "Readings until", "Days of history to go"];
  return [table("Feeds", header, rows, 4), ...feeds.map((feed) => problemText(feed.error && `${feed.name}: ${feed.error}`))];
}

function panel(title) {
  const [about, picture, numbers] = [mutedText(), chart(`${title}. The figures follow.`), figuresTable()];
  return { node: card(el("h2", {}, title), about, picture, numbers.node), about, picture, numbers };
}

function pooled(rows) {
  const points = rows.reduce((total, row) => total + row.points, 0);
  const mean = (name) => rows.reduce((total, row) => total + row[name] * row.points, 0) / points;
  return points ? { mae: mean("mae_kmh"), coverage: mean("coverage_pct") } : null;
}

function showScores(byHorizon, byDate, scores) {
  const distinct = (name) => [...new Set(scores.map((row) => row[name]))];
  const methods = [...distinct("method").filter((method) => !BASELINES.includes(method)), ...BASELINES];
  const [dates, horizons] = [distinct("date"), distinct("horizon_min").sort((a, b) => a - b)];

  function compare({ picture, numbers }, label, x, rowsAt, xaxis) {
    const errors = methods.map((method) => x.map((_, i) => pooled(rowsAt(i).filter((row) => row.method === method))?.mae));
    const traces = methods.map((method, i) => {
      const baseline = BASELINES.indexOf(method);
      const style = { mode: "lines+markers", line: baseline < 0 ? { width: 3 } : { dash: ["dash", "dot"][baseline] } };
      return line(method, x, errors[i].map(convert), baseline < 0 ? COLOURS[(2 * i) % COLOURS.length] : ["#e69f00", "#6b7783"][baseline], style);
    });
    draw(picture, traces, { xaxis, yaxis: { title: { text: `mean absolute error, ${speedUnit()}` }, hoverformat: ".2f" } });
    numbers.set([label, ...methods], x.map((at, i) => [at, ...errors.map((each) => inUnits(each[i], 2))]));
  }

  byHorizon.about.textContent = `Live forecasts from ${date(dates[0])} to ${date(dates.at(-1))}. Lower is better.`;
  byDate.about.textContent = "Beside the mean of past weeks (weekly) and the last reading (persistence).";
  compare(byHorizon, "Minutes ahead", horizons, (i) => scores.filter((row) => row.horizon_min === horizons[i]), { dtick: isNarrow() ? 120 : 60, ticksuffix: " min" });
  const atFocus = (i) => scores.filter((row) => row.date === dates[i] && row.horizon_min === FOCUS_MIN);
  compare(byDate, "Date", dates.map((each) => date(each).slice(0, -5)), atFocus, { type: "category", nticks: 5, tickangle: 0 });
}

function showCycles({ about, picture, numbers }, cycles) {
  const x = cycles.map((each) => dateTime(each.issued_at));
  const color = cycles.map((each) => (each.status === "complete" ? BLUE : "#d55e00"));
  const ticked = cycles.map((_, i) => i).filter((i) => i % Math.ceil(Math.max(cycles.length, 12) / (isNarrow() ? 3 : 5)) === 0);
  const label = ({ issued_at: at }) => `${clock(at)}<br>${day(at).slice(0, -5)}`;
  const bars = { type: "bar", x: x.map((_, i) => i), y: cycles.map((each) => each.seconds), marker: { color }, customdata: cycles.map((each, i) => `${x[i]}, ${each.status}`) };
  about.textContent = `The last ${counted(cycles.length, "cycle")}. One that was not complete is orange.`;
  draw(picture, [{ ...bars, hovertemplate: "%{customdata}: %{y:.2f} s<extra></extra>" }], {
    xaxis: { tickvals: ticked, ticktext: ticked.map((i) => label(cycles[i])), tickangle: 0, range: [Math.min(cycles.length - 12, 0) - 0.6, cycles.length - 0.4] },
    yaxis: { title: { text: "seconds" } },
    hovermode: "closest",
    showlegend: false,
  });
  numbers.set(["Issued", "Status", "Seconds"], cycles.map((each, i) => [x[i], each.status, fixed(each.seconds, 2)]).reverse(), 2);
}

function healthParts({ date: judged, detectors, sound_from: soundFrom, faults, worst }) {
  if (!judged) return [mutedText("No date has been judged yet. The daily job does that.")];
  const unhealthy = Object.values(faults).reduce((total, count) => total + count, 0);
  const causes = Object.entries(faults).map(([fault, count]) => `${fixed(count)} ${fault}`).join(", ");
  const rows = worst.map(({ detector_id: id, kind, fault, health }) =>
    [kind === "gate" ? id : link(id, { view: "detector", detector: id }), fault ?? "gaps", percent(health)]);
  return [
    mutedText(`On ${date(judged)}, ${fixed(detectors - unhealthy)} of ${counted(detectors, "detector")} were sound for ${percent(soundFrom)} of the day or more.${causes && ` The others by fault: ${causes}.`}`, unhealthy > rows.length && ` The worst ${rows.length} follow.`),
    rows.length > 0 && table("Unsound detectors", ["Detector", "Fault", "Sound readings"], rows, 2),
  ];
}
