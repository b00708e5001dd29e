// Lay the roads out as a map, in the Web Mercator projection of street tiles. Each direction is moved to the side
// that it drives on, so both show at any zoom.

import { convert, lengthUnit, roundStep } from "../format.js";
import { numberParam, param, setParams } from "../state.js";

const KM_PER_DEGREE = 111.2;
const RADIAN = 180 / Math.PI;
const MARGIN_PX = 36;
const MAX_PX_PER_DEGREE = 2e5;
const ARROWS_PX = 130;
const SMOOTH_PX = 7;
const FOCUS_SHARE = 0.7;
const FOCUS_MARGIN_PX = 75;
const MIN_FOCUS_KM = 4;

// The projected plane has degrees of longitude on both axes.
const northing = (lat) => RADIAN * Math.asinh(Math.tan(Math.max(Math.min(lat, 85), -85) / RADIAN));
const latitude = (y) => RADIAN * Math.atan(Math.sinh(y / RADIAN));
const planeLine = (piece) => (piece.planeLine ??= piece.line.map(([lon, lat]) => [lon, northing(lat)]));

function boundsOf(pieces) {
  const points = pieces.flatMap(planeLine);
  return [0, 1].map((axis) => points.reduce(([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]));
}

export const WHOLE_NETWORK = { zoom: null, lon: null, lat: null, focus: null, reach: null };

export function mapLayout(network) {
  const placed = network.carriageways.filter((way) => way.pieces[0].line.length);
  const [[west, east], [south, north]] = boundsOf(placed.flatMap((way) => way.pieces));
  let frame, cachedScene;

  const moveTo = (zoom, x, y) =>
    setParams({ ...WHOLE_NETWORK, ...(zoom > 1 && { zoom: +zoom.toFixed(3), lon: x.toFixed(6), lat: latitude(y).toFixed(6) }) });

  function urlCamera() {
    const lat = numberParam("lat", null, latitude(south), latitude(north));
    return { zoom: numberParam("zoom", 1, 1, Infinity), x: numberParam("lon", (west + east) / 2, west, east), y: lat === null ? (south + north) / 2 : northing(lat) };
  }

  /** Return the camera that shows some pieces of road in the middle, with their surroundings. */
  function cameraOn(pieces, width, height, fitting) {
    const [[left, right], [bottom, top]] = boundsOf(pieces);
    const [x, y] = [(left + right) / 2, (bottom + top) / 2];
    const least = MIN_FOCUS_KM / KM_PER_DEGREE / Math.cos(latitude(y) / RADIAN);
    const [wide, high] = [width, height].map((px) => Math.min(FOCUS_SHARE * px, px - 2 * FOCUS_MARGIN_PX));
    const perDegree = Math.min(wide / Math.max(right - left, least), high / Math.max(top - bottom, least));
    return { zoom: Math.max(perDegree / fitting, 1.001), x, y };
  }

  /** Return the scene around the pieces of `focus`, or else where the URL says. */
  function scene(width, height, focus) {
    const fitting = Math.max(Math.min((width - 2 * MARGIN_PX) / (east - west), (height - 2 * MARGIN_PX) / (north - south), MAX_PX_PER_DEGREE / 2), 2);
    const camera = focus?.[0].line.length ? cameraOn(focus, width, height, fitting) : urlCamera();
    const perDegree = Math.min(fitting * camera.zoom, MAX_PX_PER_DEGREE);
    frame = { ...camera, width, height, perDegree, zoom: perDegree / fitting, lon: camera.x, lat: latitude(camera.y) };
    const key = JSON.stringify([frame, lengthUnit()]);
    if (cachedScene?.key !== key) cachedScene = { key, frame, ...buildScene(network, placed, frame) };
    return cachedScene;
  }

  function pan(dx, dy) {
    moveTo(frame.zoom, frame.x - dx / frame.perDegree, frame.y + dy / frame.perDegree);
  }

  function zoom(factor, [x, y] = [frame.width / 2, frame.height / 2]) {
    const possible = Math.min(factor, MAX_PX_PER_DEGREE / frame.perDegree);
    const shift = (1 - 1 / possible) / frame.perDegree;
    moveTo(frame.zoom * possible, frame.x + (x - frame.width / 2) * shift, frame.y - (y - frame.height / 2) * shift);
  }

  /** Bring a detector into view, if it is outside. */
  function reveal({ piece }) {
    if (!piece?.line.length) return;
    const [x, y] = planeLine(piece)[0];
    const isOutside = 2 * frame.perDegree * Math.abs(x - frame.x) > frame.width || 2 * frame.perDegree * Math.abs(y - frame.y) > frame.height;
    if (isOutside) moveTo(frame.zoom, x, y);
  }

  return { scene, pan, zoom, reveal, isZoomed: () => param("zoom") !== null || param("focus") !== null };
}

function buildScene(network, ways, { width, height, x: middleX, y: middleY, lat, perDegree }) {
  const perKm = perDegree / KM_PER_DEGREE / Math.cos(lat / RADIAN);
  const thickness = Math.min(Math.max(3 + 1.6 * Math.log2(perKm), 3.5), 9);
  const aside = (network.keeps_left ? -1 : 1) * (thickness / 2 + 1);
  const project = ([x, y]) => [width / 2 + (x - middleX) * perDegree, height / 2 - (y - middleY) * perDegree];
  const isInside = ([x, y]) => x > 24 && y > 16 && x < width - 56 && y < height - 16;
  const isNear = (line) => [width, height].every((size, axis) => line.some((point) => point[axis] > -40) && line.some((point) => point[axis] < size + 40));
  const [strokes, arrows, tags, courses] = [[], [], [], []];
  for (const way of ways) {
    const lines = way.pieces.map((piece) => planeLine(piece).map(project));
    if (!lines.some(isNear)) continue;
    const course = headings(lines.flat());
    let at = 0;
    way.pieces.forEach(({ detector }, i) => {
      const own = course.slice(at, (at += lines[i].length));
      if (isNear(lines[i])) strokes.push({ detector, points: own.map((each) => offsetPoint(each, aside)) });
    });
    const marks = pointsEvery(course, ARROWS_PX).filter((each) => isInside(each.point));
    arrows.push(...marks.map((each) => ({ point: offsetPoint(each, aside * 2 + Math.sign(aside) * 5), angle: Math.atan2(each.dy, each.dx) })));
    courses.push([way.road, pointsEvery(course.filter((each) => Math.abs(each.point[0]) + Math.abs(each.point[1]) < 1e4), 12)]);
  }
  const road = courses.flatMap(([, marks]) => marks.map((each) => each.point)).filter(isInside);
  const isClear = ([x, y], others, px) => others.every((other) => Math.abs(other[0] - x) > px + 12 || Math.abs(other[1] - y) > px);
  for (const [text, marks] of courses) {
    if (tags.some((tag) => tag.text === text)) continue;
    // A road's name stands beside it, clear of every road and of the other names, nearest to its middle.
    const beside = marks.map((each) => offsetPoint(each, thickness + 18 + 12 * Math.abs(each.dy))).filter(isInside);
    const byMiddle = beside.map((point, i) => [Math.abs(i - beside.length * 0.6), point]).sort((a, b) => a[0] - b[0]).slice(0, 60);
    const spots = byMiddle.map(([, point]) => point).filter((point) => isClear(point, road, 17) && isClear(point, tags.map((tag) => tag.spots[0]), 36));
    if (spots.length) tags.push({ text, spots });
  }
  const units = roundStep(convert(160 / perKm), 2);
  const barPx = (units / convert(1)) * perKm;
  const rules = [[[width - 16 - barPx, height - 26], [width - 16, height - 26]]];
  const texts = [{ text: `${+units.toPrecision(2)} ${lengthUnit()}`, point: [width - 16, height - 36], align: "right" }];
  const kerbside = (Math.sign(aside) * Math.PI) / 2;
  return { width, height, thickness, kerbside, cap: "round", pinsApartPx: perKm < 5 ? 56 : 22, namesPlaces: perKm > 20, strokes, arrows, tags, rules, texts };
}

const offsetPoint = ({ point: [x, y], dx, dy }, by) => [x - dy * by, y + dx * by];

/** Return each point with its distance from the start and its heading, smoothed over a few pixels. */
function headings(points) {
  let px = 0;
  const along = points.map(([x, y], i) => (px += i && Math.hypot(x - points[i - 1][0], y - points[i - 1][1])));
  let [back, on] = [0, 0];
  return points.map((point, i) => {
    while (along[back + 1] < along[i] - SMOOTH_PX) back++;
    while (on < points.length - 1 && along[on] <= along[i] + SMOOTH_PX) on++;
    const [dx, dy] = [points[on][0] - points[back][0], points[on][1] - points[back][1]];
    const size = Math.hypot(dx, dy) || 1;
    return { point, px: along[i], dx: dx / size, dy: dy / size };
  });
}

function pointsEvery(course, everyPx) {
  const found = [];
  let next = Math.min(everyPx, course.at(-1)?.px) / 2 + course[0]?.px;
  course.forEach((to, i) => {
    for (const from = course[i - 1]; i && next < to.px; next += everyPx) {
      const share = (next - from.px) / (to.px - from.px);
      found.push({ ...(share < 0.5 ? from : to), point: from.point.map((own, axis) => own + share * (to.point[axis] - own)) });
    }
  });
  return found;
}
