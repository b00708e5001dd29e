// Lay the roads out as strips, one for each direction, by milepost. Each road has its own scale.

import { convert, lengthUnit, roundStep } from "../format.js";

const [STRIP_PX, FOCUSED_STRIP_PX] = [16, 30];
const [LEFT_PX, RIGHT_PX] = [58, 20];
const [ABOVE_PX, BELOW_PX] = [46, 26];
const NAMES_PX = 70;
const MIN_SURROUNDINGS_KM = 4;

/** Return the height that all the roads need. */
export function schematicHeight({ carriageways }) {
  return new Set(carriageways.map((way) => way.road)).size * (ABOVE_PX + BELOW_PX) + carriageways.length * (STRIP_PX + 4);
}

/** Return the scene of all the roads or, with a `focus`, of the road around those pieces, with room to name its places. */
export function schematicLayout(network, width, minHeight, focus) {
  const roads = new Map();
  for (const way of network.carriageways) roads.set(way.road, [...(roads.get(way.road) ?? []), way]);
  const kerbside = ((network.keeps_left ? -1 : 1) * Math.PI) / 2;
  const scene = { width, height: minHeight, kerbside, cap: "butt", pinsApartPx: 18, strokes: [], arrows: [], tags: [], rules: [], texts: [] };
  if (focus) {
    const { road } = focus[0].detector.way;
    const marks = focus.flatMap((piece) => piece.km);
    const [low, high] = [Math.min(...marks), Math.max(...marks)];
    const around = Math.max(0.6 * (high - low), MIN_SURROUNDINGS_KM);
    Object.assign(scene, { thickness: FOCUSED_STRIP_PX, namesPlaces: true });
    addRoad(scene, road, roads.get(road), network, Math.max(minHeight / 2 - 170, 0), [low - around, high + around], NAMES_PX);
    return scene;
  }
  const needed = schematicHeight(network);
  const spare = Math.min(Math.max(minHeight - needed, 0) / (roads.size + 1), 40);
  Object.assign(scene, { thickness: STRIP_PX, height: Math.max(needed, minHeight), pinsOnRoad: true });
  let y = 0;
  for (const [road, ways] of roads) y = addRoad(scene, road, ways, network, y + spare);
  return scene;
}

/** Add one road's strips and scale to the scene, and return the y at which the next road may begin. */
function addRoad({ width, thickness, strokes, arrows, rules, texts }, road, ways, network, top, [from, to] = [-Infinity, Infinity], namesPx = 0) {
  const edges = ways.flatMap((way) => way.pieces.flatMap((piece) => piece.km));
  const [low, high] = [Math.max(Math.min(...edges), from), Math.min(Math.max(...edges), to)];
  const x = (km) => LEFT_PX + ((km - low) / (high - low || 1)) * (width - LEFT_PX - RIGHT_PX);
  // As seen from above: where traffic keeps right, the lower strip runs to the right.
  const ordered = [...ways].sort((a, b) => (a.ascending - b.ascending) * (network.keeps_left ? -1 : 1));
  let y = top + ABOVE_PX + namesPx;
  texts.push({ text: road, point: [12, top + 18], isBold: true });
  for (const way of ordered) {
    const middle = y + thickness / 2;
    const pieces = way.pieces.filter(({ km }) => Math.max(...km) >= low && Math.min(...km) <= high);
    strokes.push(...pieces.map(({ detector, km }) => ({ detector, points: km.map((each) => [x(Math.min(Math.max(each, low), high)), middle]) })));
    texts.push({ text: way.direction, point: [12, middle], maxWidthPx: LEFT_PX - 32 });
    arrows.push({ point: [LEFT_PX - 13, middle], angle: way.ascending ? 0 : Math.PI });
    y += thickness + 4;
  }
  y += namesPx;
  if (namesPx) rules.push([[LEFT_PX, y - 2], [width - RIGHT_PX, y - 2]]);
  const every = roundStep(convert(high - low) || 1, width / 90);
  for (let mark = Math.ceil(convert(low) / every) * every; mark <= convert(high); mark += every) {
    const at = x(mark / convert(1));
    rules.push([[at, y - 2], [at, y + 3]]);
    texts.push({ text: String(+mark.toFixed(2)), point: [at, y + 12], align: "center" });
  }
  texts.push({ text: lengthUnit(), point: [12, y + 12] });
  let free = 0;
  for (const { km, meets } of network.junctions.filter((each) => each.road === road && low <= each.km && each.km <= high).sort((a, b) => a.km - b.km)) {
    rules.push([[x(km), top + ABOVE_PX - 8], [x(km), y - 2 - namesPx]]);
    if (x(km) - 30 < free) continue;
    texts.push({ text: meets, point: [Math.min(x(km), width - 32), top + ABOVE_PX - 15], align: "center", maxWidthPx: 60 });
    free = x(km) + 30;
  }
  return y + BELOW_PX;
}
