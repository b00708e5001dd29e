// The chart of the week's outlook, for a detector's speed or a route's travel time.

import { fetchCached } from "../data.js";
import { card, el, figuresTable, mutedText } from "../dom.js";
import { date, fixed } from "../format.js";
import { BLUE, band, chart, draw, isNarrow, line } from "../plot.js";
import { isReplay } from "../replay.js";

/** Fetch from an endpoint of the outlook. There is none in a replay, since the outlook belongs to no cycle. */
export const loadOutlook = (state, endpoint, query) => state.outlook && !isReplay() && fetchCached(`api/v1/${endpoint}`, query).catch(() => null);

export function weekCard(about) {
  const [picture, numbers] = [chart("The outlook for seven days. Each day's worst time follows."), figuresTable()];
  const node = card(el("h2", {}, "The week ahead"), mutedText(about), picture, numbers.node);

  /** Draw the values and their range at `times`, which are in the network's zone. `worstOf` is Math.min or Math.max. */
  function show(times, series, { unit, decimals, worstOf, rangemode }) {
    node.hidden = !series;
    if (!series) return;
    const [values, low, high] = series;
    const x = times.map((time) => time.slice(0, 16));
    const dates = [...new Set(x.map((time) => time.slice(0, 10)))];
    const midnights = dates.map((each) => ({ type: "line", x0: each, x1: each, yref: "paper", y0: 0, y1: 1, layer: "below", line: { color: "#cfd6dd", width: 1 } }));
    const ticktext = dates.map((each) => date(each).slice(0, isNarrow() ? 3 : -5));
    draw(picture, [...band(x, low, high, decimals), line("Outlook", x, values, BLUE, { line: { width: 1.5 }, legendrank: 1 })], {
      xaxis: { type: "date", tickvals: dates.map((each) => `${each}T12:00`), ticktext, tickangle: 0, showgrid: false, hoverformat: "%a %-d %b, %H:%M" },
      yaxis: { title: { text: unit }, hoverformat: `.${decimals}f`, rangemode },
      shapes: midnights,
    });
    const rows = dates.flatMap((each) => {
      const known = x.map((_, i) => i).filter((i) => x[i].startsWith(each) && values[i] !== null);
      const worst = worstOf(...known.map((i) => values[i]));
      const at = known.find((i) => values[i] === worst);
      return known.length ? [[date(each), x[at].slice(11), fixed(worst, decimals), `${fixed(low[at], decimals)} to ${fixed(high[at], decimals)}`]] : [];
    });
    numbers.set(["Date", "Worst time", unit, "p10 to p90"], rows);
  }

  return { node, show };
}
