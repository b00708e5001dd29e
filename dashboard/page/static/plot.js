// Draw charts with plotly.js. That library is large, so it is fetched only for the first view that has one.

import { RequestError } from "./data.js";
import { el } from "./dom.js";
import { clock, timeAt, zone } from "./format.js";

export const INK = "#1b2733";
export const BLUE = "#0b62a4";
export const COLOURS = [BLUE, "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#7b52ab", "#56b4e9"];
let library;

/** Escape a label, which plotly.js would otherwise read as markup and as a template. */
export const escapeLabel = (text) => String(text).replace(/[&<>%$]/g, (mark) => `&#${mark.charCodeAt(0)};`);
export const isNarrow = () => innerWidth < 640;
export const chart = (label, tall = false) => el(tall ? ".chart.tall" : ".chart", { role: "img", "aria-label": label });

export function loadLibrary() {
  return (library ??= new Promise((onload, fail) => {
    const onerror = ({ target }) => {
      target.remove();
      library = undefined;
      fail(new RequestError(0, "The chart library could not be loaded."));
    };
    document.head.append(el("script", { src: "static/plotly.js", onload, onerror }));
  }));
}

export function draw(node, traces, { xaxis, yaxis, ...layout }) {
  const axis = { automargin: true, fixedrange: true, gridcolor: "#e8ebee", zeroline: false };
  const defaults = {
    margin: { l: 10, r: 12, t: 22, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    hovermode: "x unified",
    legend: { orientation: "h", yref: "container", y: 0, yanchor: "bottom", traceorder: "normal" },
    showlegend: true,
    uirevision: "kept",
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, rangemode: "tozero", ticksuffix: " ", ...yaxis },
  };
  // A chart that was hidden, or that has been given a neighbour, no longer has the size that it was drawn at.
  if (node.drawnWidth && node.drawnWidth !== node.clientWidth) Plotly.purge(node);
  node.drawnWidth = node.clientWidth;
  Plotly.react(node, traces, { ...defaults, ...layout }, { responsive: true, displayModeBar: false });
}

export function purgeCharts(root) {
  for (const node of root.querySelectorAll(".js-plotly-plot")) Plotly.purge(node);
}

/** Return a time axis and its labels. Times are categories, which stay evenly spaced and in order when the clocks change. */
export function timeAxis(issuedAt, firstStep, stopStep, isHalfWide = false) {
  const times = Array.from({ length: stopStep - firstStep }, (_, i) => timeAt(issuedAt, firstStep + i));
  const labels = times.map(clock);
  const x = labels.map((label, i) => (labels.indexOf(label) < i ? `${label} ${zone(times[i])}` : label));
  const tickvals = x.filter((label) => label.slice(3, 5) === "00" && !((isNarrow() || isHalfWide) && label.slice(0, 2) % 2));
  return { x, xaxis: { type: "category", categoryarray: x, tickvals, tickangle: 0, range: [-0.5, x.length - 0.5] } };
}

export function line(name, x, y, color, more = {}) {
  return { name: escapeLabel(name), x, y, mode: "lines", ...more, line: { color, width: 2, ...more.line } };
}

export function band(x, low, high, decimals) {
  const edge = { x, mode: "lines", line: { width: 0 }, legendgroup: "range" };
  const hovertemplate = `%{customdata:.${decimals}f} to %{y:.${decimals}f}`;
  return [
    { ...edge, y: low, showlegend: false, hoverinfo: "skip" },
    { ...edge, y: high, name: "Range (8 in 10)", fill: "tonexty", fillcolor: "#0b62a428", customdata: low, hovertemplate },
  ];
}

/** Return the shape that shades the categories from `first` up to `stop`, with its name in the legend. */
export function shade(name, first, stop, fillcolor) {
  return { type: "rect", name, showlegend: true, x0: first - 0.5, x1: stop - 0.5, yref: "paper", y0: 0, y1: 1, fillcolor, line: { width: 0 }, layer: "below" };
}

/** Return the vertical line between what was measured and what is forecast. */
export function issueMark(pastSteps, after = "forecast") {
  const x = pastSteps - 0.5;
  const label = (text, xanchor) => ({ text, x, xanchor, yref: "paper", y: 1, yanchor: "bottom", showarrow: false });
  return {
    shapes: [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: INK, width: 1.5 } }],
    annotations: [label("measured ", "right"), label(` ${after}`, "left")],
  };
}
