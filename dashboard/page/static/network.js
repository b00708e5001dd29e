// Load the network and link its parts for the views; and the colour scale of speeds.

import { fetchJson } from "./data.js";
import { el } from "./dom.js";
import { inUnits, milepost, speedUnit } from "./format.js";

export const NO_SPEED = "#b4bcc4";

export async function loadNetwork() {
  const network = await fetchJson("page/network");
  network.byId = new Map(network.detectors.map((detector) => [detector.id, detector]));
  network.detectors.forEach((detector, index) => (detector.index = index));
  network.carriageways.forEach((way, index) => {
    Object.assign(way, { index, label: `${way.road} ${way.direction}` });
    way.detectors = way.detectors.map((each) => Object.assign(network.detectors[each], { way }));
    for (const piece of way.pieces) piece.detector = Object.assign(network.detectors[piece.detector], { piece });
  });
  network.colours = colours(network.scale);
  return network;
}

export const placeOf = (detector) => `${detector.way.label}, ${milepost(detector.km)}`;
export const nameOf = (detector) => detector.name ?? detector.id;
export const wayOptions = (network) => network.carriageways.map((way) => [way.index, way.label]);
export const detectorOptions = (way) => way.detectors.map((each) => [each.id, `${milepost(each.km)} · ${nameOf(each)}`]);
export const severity = (queue) => queue.delay_min * queue.probability;

/** Return the loop or probe that the URL names, or undefined if it names none. An unknown id throws. */
export function namedDetector(network, id) {
  const detector = network.byId.get(id);
  if (id !== null && !detector?.way) throw new Error(`There is no loop or probe "${id}".`);
  return detector;
}

/** Return a colour for each whole km/h. Index 0 is the colour for no speed. */
function colours(scale) {
  const channels = (hex) => [1, 3, 5].map((at) => Number.parseInt(hex.slice(at, at + 2), 16));
  return Array.from({ length: 256 }, (_, kmh) => {
    const above = scale.findIndex(([stop]) => stop >= kmh);
    if (above <= 0) return kmh ? scale.at(-1)[1] : NO_SPEED;
    const [[low, from], [high, to]] = [scale[above - 1], scale[above]];
    return `rgb(${channels(from).map((own, i) => Math.round(own + ((channels(to)[i] - own) * (kmh - low)) / (high - low)))})`;
  });
}

export function legend(network) {
  const top = network.scale.at(-1)[0];
  const bar = el("div");
  bar.style.background = `linear-gradient(to right, ${network.scale.map(([kmh, colour]) => `${colour} ${(100 * kmh) / top}%`)})`;
  const marks = [0, 1, 2, 3, 4].map((quarter) => el("span", {}, inUnits((top * quarter) / 4)));
  return [bar, el("div", {}, marks), el("span.unit", {}, speedUnit())];
}
