// Load the network, link its parts for the views, and find places on it.

import { fetchJson } from "./data.js";
import { milepost } from "./format.js";

export async function loadNetwork() {
  const network = await fetchJson("page/network");
  network.byId = new Map(network.detectors.map((detector) => [detector.id, detector]));
  network.detectors.forEach((detector, index) => (detector.index = index));
  network.carriageways.forEach((way, index) => {
    Object.assign(way, { index, label: `${way.road} ${way.direction}` });
    way.detectors = way.detectors.map((each) => Object.assign(network.detectors[each], { way }));
    for (const piece of way.pieces) piece.detector = Object.assign(network.detectors[piece.detector], { piece });
  });
  network.pieces = network.carriageways.flatMap((way) => way.pieces);
  return network;
}

export const placeOf = (detector) => `${detector.way.label}, ${milepost(detector.km)}`;
export const nameOf = (detector) => detector.name ?? detector.id;
export const wayOptions = (network) => network.carriageways.map((way) => [way.index, way.label]);
export const detectorOptions = (way) => way.detectors.map((each) => [each.id, `${milepost(each.km)} · ${nameOf(each)}`]);
export const lengthOf = (piece) => Math.abs(piece.km[1] - piece.km[0]);
export const kmOutside = (piece, km) => Math.max(Math.min(...piece.km) - km, km - Math.max(...piece.km), 0);
export const pieceNearest = (way, km) => way.pieces.reduce((best, piece) => (kmOutside(piece, km) < kmOutside(best, km) ? piece : best));

/** Return the loop or probe that the URL names, or undefined if it names none. An unknown id throws. */
export function namedDetector(network, id) {
  const detector = network.byId.get(id);
  if (id !== null && !detector?.way) throw new Error(`There is no loop or probe "${id}".`);
  return detector;
}

/** Return the pieces of road, in driving order, that a queue of `reachKm` with its head at a detector covers. */
export function stretchBehind({ way, piece, km }, reachKm) {
  const head = piece ?? pieceNearest(way, km);
  const stop = way.pieces.indexOf(head) + 1;
  const kmBack = (other) => Math.abs(head.km[1] - (other.km[0] + other.km[1]) / 2);
  let first = stop - 1;
  while (first > 0 && kmBack(way.pieces[first - 1]) < reachKm) first--;
  return way.pieces.slice(first, stop);
}
