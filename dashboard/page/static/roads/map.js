// Lay the roads out as a map. Each direction is moved to the side that it drives on, so both show at any zoom.

import { convert, lengthUnit, roundStep } from "../format.js";
import { numberParam, param, setParams } from "../state.js";

const KM_PER_DEGREE = 111.2;
const MARGIN_PX = 36;
const MAX_ZOOM = 2000;
const ARROWS_PX = 130;
const SMOOTH_PX = 7;

export function mapLayout(network) {
  const placed = network.carriageways.filter((way) => way.pieces[0].line.length);
  const corners = placed.flatMap((way) => way.pieces.flatMap((piece) => piece.line));
  const [[west, east], [south, north]] = [0, 1].map((axis) =>
    corners.reduce(([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]));
  const lonScale = Math.cos(((south + north) / 360) * Math.PI);
  let frame, cachedScene;

  const moveTo = (zoom, lon, lat) =>
    setParams(zoom > 1 ? { zoom: +zoom.toFixed(3), lon: lon.toFixed(6), lat: lat.toFixed(6) } : { zoom: null, lon: null, lat: null });

  function scene(width, height) {
    const zoom = numberParam("zoom", 1, 1, MAX_ZOOM);
    const [lon, lat] = [numberParam("lon", (west + east) / 2, west, east), numberParam("lat", (south + north) / 2, south, north)];
    const fitting = Math.min((width - 2 * MARGIN_PX) / ((east - west) * lonScale), (height - 2 * MARGIN_PX) / (north - south), 1e5);
    frame = { width, height, zoom, lon, lat, perDegree: fitting * zoom };
    const key = JSON.stringify([frame, lengthUnit()]);
    if (cachedScene?.key !== key) cachedScene = { key, ...buildScene(network, placed, frame, lonScale) };
    return cachedScene;
  }

  function pan(dx, dy) {
    moveTo(frame.zoom, frame.lon - dx / frame.perDegree / lonScale, frame.lat + dy / frame.perDegree);
  }

  function zoom(factor, [x, y] = [frame.width / 2, frame.height / 2]) {
    const next = Math.min(frame.zoom * factor, MAX_ZOOM);
    const shift = (1 - frame.zoom / next) / frame.perDegree;
    moveTo(next, frame.lon + ((x - frame.width / 2) * shift) / lonScale, frame.lat - (y - frame.height / 2) * shift);
  }

  function reveal([x, y]) {
    if (x < 0 || y < 0 || x > frame.width || y > frame.height) pan(frame.width / 2 - x, frame.height / 2 - y);
  }

  return { scene, pan, zoom, reveal, reset: () => moveTo(1), isZoomed: () => param("zoom") !== null };
}

function buildScene(network, ways, { width, height, lon, lat, perDegree }, lonScale) {
  const perKm = perDegree / KM_PER_DEGREE;
  const thickness = Math.min(Math.max(3 + 1.6 * Math.log2(perKm), 3.5), 9);
  const aside = (network.keeps_left ? -1 : 1) * (thickness / 2 + 1);
  const project = ([x, y]) => [width / 2 + (x - lon) * lonScale * perDegree, height / 2 - (y - lat) * perDegree];
  const isInside = ([x, y]) => x > 24 && y > 16 && x < width - 56 && y < height - 16;
  const [strokes, arrows, tags, courses] = [[], [], [], []];
  for (const way of ways) {
    const lines = way.pieces.map((piece) => piece.line.map(project));
    const course = headings(lines.flat());
    let at = 0;
    way.pieces.forEach(({ detector }, i) =>
      strokes.push({ detector, points: course.slice(at, (at += lines[i].length)).map((each) => offsetPoint(each, aside)) }));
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
  const rules = [[[width - 16 - barPx, height - 14], [width - 16, height - 14]]];
  const texts = [{ text: `${+units.toPrecision(2)} ${lengthUnit()}`, point: [width - 16, height - 24], align: "right" }];
  return { width, height, thickness, cap: "round", pinsApartPx: perKm < 5 ? 56 : 22, strokes, arrows, tags, rules, texts };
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
