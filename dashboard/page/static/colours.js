// The ways to colour the roads, and their legends.

import { dropdown, el } from "./dom.js";
import { inUnits, speedUnit } from "./format.js";
import { param, setParams } from "./state.js";

export const NO_SPEED = "#b4bcc4";
export const UNUSUAL = "#a3129b";
const share = (kmh, of) => (kmh && of ? (100 * kmh) / of : null);
const percentMark = (value) => `${value}%`;

// `value` takes { kmh, free, usual, chance }, any of which may be null. On the wall, the calm end of each scale is
// dimmed, so that the eye goes to the queues. `isBad` says which values are drawn wider there.
const COLOURINGS = {
  speed: { label: "Speed", value: ({ kmh }) => kmh, unit: speedUnit, mark: inUnits, isBad: (kmh) => kmh < 60, dimmed: { 82: "#a89868", 100: "#47708f", 120: "#386388" } },
  free: { label: "Share of free flow", value: ({ kmh, free }) => share(kmh, free), unit: () => "of free flow", isBad: (pct) => pct < 55, dimmed: { 75: "#a89868", 90: "#47708f", 100: "#386388" } },
  usual: { label: "Against the usual", value: ({ kmh, usual }) => share(kmh, usual), unit: () => "of the usual speed", isBad: (pct) => pct < 65, dimmed: { 88: "#47708f", 115: "#47708f" } },
  chance: { label: "Chance of congestion", value: ({ chance }) => chance, unit: () => "chance of congestion", isBad: (pct) => pct > 50, highIsBad: true, dimmed: { 0: "#386388", 10: "#a89868" } },
};
const built = new Map();

/** Return the name of the colouring that the URL asks for. A forecast without chances is coloured by speed. */
export function colouringName(hasChances) {
  const name = param("colour");
  return Object.hasOwn(COLOURINGS, name) && (name !== "chance" || hasChances) ? name : "speed";
}

/** Return a colouring with its `stops`, its `top`, `colour(value)`, and `badness(value)` to order the painting. */
export function colouring(network, name, isDark = false) {
  const key = `${name} ${isDark}`;
  if (!built.has(key)) {
    const own = COLOURINGS[name];
    const stops = network.scales[name].map(([value, colour]) => [value, (isDark && own.dimmed[value]) || colour]);
    const [top, colours] = [stops.at(-1)[0], interpolated(stops)];
    const colour = (value) => (value === null ? (isDark ? "#2a343f" : NO_SPEED) : colours[Math.min(Math.round(value), top)]);
    const badness = (value) => (value === null ? -Infinity : own.highIsBad ? value : -value);
    built.set(key, { mark: percentMark, ...own, name, stops, top, colour, badness });
  }
  return built.get(key);
}

/** Return a colour for each whole value from 0 to the last stop. */
function interpolated(stops) {
  const channels = (hex) => [1, 3, 5].map((at) => Number.parseInt(hex.slice(at, at + 2), 16));
  return Array.from({ length: stops.at(-1)[0] + 1 }, (_, value) => {
    const above = Math.max(stops.findIndex(([stop]) => stop >= value), 1);
    const [[low, from], [high, to]] = [stops[above - 1], stops[above]];
    return `rgb(${channels(from).map((own, i) => Math.round(own + ((channels(to)[i] - own) * (value - low)) / (high - low)))})`;
  });
}

export function legend({ stops, top, mark, unit }) {
  const bar = el("div");
  bar.style.background = `linear-gradient(to right, ${stops.map(([value, colour]) => `${colour} ${(100 * value) / top}%`)})`;
  const marks = [0, 1, 2, 3, 4].map((quarter) => el("span", {}, mark((top * quarter) / 4)));
  return [bar, el("div", {}, marks), el("span.unit", {}, unit())];
}

export function colouringChooser() {
  const { node, set } = dropdown("Colour", (name) => setParams({ colour: name === "speed" ? null : name }));
  const options = Object.entries(COLOURINGS).map(([name, { label }]) => [name, label]);
  return { node, set: (chosen, hasChances) => set(options.filter(([name]) => name !== "chance" || hasChances), chosen) };
}
