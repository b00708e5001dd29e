// Paint a scene from map.js or schematic.js on the canvas.

import { UNUSUAL } from "../colours.js";
import { milepost } from "../format.js";
import { kmOutside, lengthOf } from "../network.js";
import { isLikely } from "../queues.js";

const THEMES = {
  light: { ink: "#14304a", soft: "#55626f", casing: "#4a5866", paper: "#fff", unusual: UNUSUAL, halo: "#d65fd099" },
  dark: { ink: "#e8eef4", soft: "#a3b2c1", casing: "#0b1219", paper: "#111b25", unusual: "#ff7bf2", halo: "#ff4fef80" },
};
const PIN_PX = 10;
const SIGN_PX = 9;

/**
 * Paint the roads in the colours of `valueOf`, with the `queues` and the `events`. Everything is drawn `magnify` times
 * as large as the scene says.
 */
export function paint(canvas, scene, { selected, queues, events, valueOf, colouring }, { isDark, magnify }) {
  const { width, height, thickness, strokes } = scene;
  const theme = THEMES[isDark ? "dark" : "light"];
  canvas.style.height = `${Math.floor(height * magnify)}px`;
  // Browsers refuse a canvas much taller than this.
  const density = Math.min(devicePixelRatio * magnify, 16_000 / height);
  [canvas.width, canvas.height] = [width * density, height * density];
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  Object.assign(pen, { lineCap: scene.cap, lineJoin: "round", textBaseline: "middle" });
  const stroke = (lines, strokeStyle, lineWidth) => {
    Object.assign(pen, { strokeStyle, lineWidth }).beginPath();
    for (const points of lines) points.forEach(([x, y], i) => (i ? pen.lineTo(x, y) : pen.moveTo(x - 0.2, y)));
    pen.stroke();
  };
  const pointsOf = (piece) => scene.pointsByDetector.get(piece.detector);
  const haloed = queues.filter((queue) => queue.unusual && isLikely(queue)).flatMap((queue) => queue.pieces);
  const paintRoads = (roads) => {
    stroke(roads.map((each) => each.points), theme.casing, thickness + 1.6);
    // A dark red needs a light edge to show on a dark ground.
    const edged = isDark ? roads.filter(({ value }) => value !== null && colouring.isBad(value)) : [];
    for (const each of roads) {
      if (each === edged[0]) stroke(edged.map(({ points }) => points), "#fff", thickness + 3);
      stroke([each.points], colouring.colour(each.value), thickness);
    }
  };

  stroke(scene.rules, theme.soft, 1);
  stroke(haloed.map(pointsOf).filter(Boolean), theme.halo, thickness + 18);
  // The worst come last, so that a short queue shows on a map of a whole country.
  const valued = strokes.map((each) => ({ ...each, value: valueOf(each.detector) }));
  valued.sort((a, b) => colouring.badness(a.value) - colouring.badness(b.value) || 0);
  // Close up, the selected carriageway lies on top, since a viaduct may run right over it.
  const isOnTop = ({ detector }) => scene.namesPlaces && detector.way === selected?.way;
  paintRoads(valued.filter((each) => !isOnTop(each)));
  paintRoads(valued.filter(isOnTop));
  const chosen = !isDark && valued.find((each) => each.detector === selected);
  for (const [colour, more] of chosen ? [[theme.ink, 9], [theme.paper, 4], [colouring.colour(chosen.value), 0]] : []) {
    stroke([chosen.points], colour, thickness + more);
  }
  for (const arrow of scene.arrows) paintArrow(pen, theme, arrow);
  for (const text of scene.texts) paintText(pen, theme, text);

  const isSeen = ([x, y]) => x > 0 && y > 0 && x < width && y < height;
  const taken = [];
  const claim = (point, apartPx) => isSeen(point) && taken.every(([x, y]) => Math.hypot(x - point[0], y - point[1]) >= apartPx) && taken.push(point);
  const signs = events.flatMap((event) => {
    const spot = pointsOf(event.piece) && spotAt(pointsOf(event.piece), event.piece, event.position_km);
    // Where the pins lie on the road, the signs stand beside it.
    const point = spot && moved(spot.point, scene.pinsOnRoad ? thickness / 2 + SIGN_PX : 0, spot.angle + scene.kerbside);
    return point && claim(point, SIGN_PX) ? [[point, event.kind]] : [];
  });
  taken.length = 0;
  // Where pins would hide each other and the roads, only the first queue gets a pin. Zooming in shows the rest.
  const pins = queues.flatMap((queue) => {
    const head = queue.pieces.at(-1);
    const pin = pointsOf(head) && pinFor(spotAt(pointsOf(head), head, head.km[1]), scene);
    return pin && claim(pin.centre, queue.unusual ? 1.6 * PIN_PX : scene.pinsApartPx) ? [[pin, queue]] : [];
  });
  taken.push(...signs.map(([point]) => point));
  const boxes = taken.map(([x, y]) => [x - 14, y - 13, x + 14, y + 13]);
  if (selected && scene.namesPlaces) paintPlaces(pen, theme, scene, selected, boxes);
  for (const tag of scene.tags) paintTag(pen, theme, tag, boxes);
  for (const [pin, queue] of pins.reverse()) paintPin(pen, theme, pin, queue);
  for (const [point, kind] of signs) paintSign(pen, point, kind);
}

const moved = ([x, y], px, angle) => [x + px * Math.cos(angle), y + px * Math.sin(angle)];

/** Return the point at a kilometre mark on the `points` of a piece, and the heading there. */
function spotAt(points, piece, km) {
  const lengths = points.slice(1).map(([x, y], i) => Math.hypot(x - points[i][0], y - points[i][1]));
  const share = Math.max(Math.min((km - piece.km[0]) / (piece.km[1] - piece.km[0]), 1), 0) || 0;
  let [left, i] = [share * lengths.reduce((total, each) => total + each), 0];
  while (i < lengths.length - 1 && left > lengths[i] + 1e-6) left -= lengths[i++];
  const [from, to] = [points[i], points[i + 1]];
  return { point: from.map((own, axis) => own + (to[axis] - own) * (left / lengths[i] || 0)), angle: Math.atan2(to[1] - from[1], to[0] - from[0]) };
}

const overlaps = (box, boxes) => boxes.some((other) => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3]);

/** Name the detectors along the selected one's carriageway, nearest first, wherever `boxes` leave room. */
function paintPlaces(pen, theme, scene, selected, boxes) {
  const pieces = selected.way.pieces.filter((piece) => scene.pointsByDetector.has(piece.detector) && lengthOf(piece));
  for (const piece of pieces.sort((a, b) => kmOutside(a, selected.km) - kmOutside(b, selected.km))) {
    const { km, name } = piece.detector;
    const { point: [x, y], angle } = spotAt(scene.pointsByDetector.get(piece.detector), piece, km);
    const [dx, dy] = [Math.cos(angle + scene.kerbside), Math.sin(angle + scene.kerbside)];
    pen.font = font(11);
    const text = truncate(pen, name ? `${milepost(km)} · ${name}` : milepost(km), 230);
    const textPx = pen.measureText(text).width;
    for (const away of [20, 42, 64].map((px) => px + scene.thickness / 2)) {
      const [atX, atY] = [x + away * dx, y + away * dy];
      const left = atX - textPx * (Math.abs(dx) < 0.3 ? 0.5 : Number(dx < 0));
      const box = [left - 4, atY - 9, left + textPx + 4, atY + 9];
      const isInside = box[0] > 0 && box[1] > 0 && box[2] < scene.width && box[3] < scene.height;
      if (!isInside || overlaps(box, boxes)) continue;
      boxes.push(box);
      const along = (px) => [x + px * dx, y + px * dy];
      Object.assign(pen, { strokeStyle: theme.soft, lineWidth: 0.7 }).stroke(new Path2D(`M${along(scene.thickness / 2 + 2)}L${along(away - 7)}`));
      Object.assign(pen, { strokeStyle: theme.paper, lineWidth: 3, textAlign: "left" }).strokeText(text, left, atY);
      paintText(pen, theme, { text, point: [left, atY], colour: theme.ink });
      break;
    }
  }
}

function paintArrow(pen, theme, { point, angle }) {
  pen.save();
  pen.translate(...point);
  pen.rotate(angle);
  Object.assign(pen, { strokeStyle: theme.soft, lineWidth: 1.3 }).stroke(new Path2D("M-6 0H6M2.5-3L6 0L2.5 3"));
  pen.restore();
}

const font = (size, isBold) => `${isBold ? 700 : 400} ${size}px system-ui, sans-serif`;

function paintText(pen, theme, { text, point, align = "left", isBold = false, maxWidthPx = 320, colour = isBold ? theme.ink : theme.soft, size = isBold ? 14 : 11 }) {
  Object.assign(pen, { font: font(size, isBold), textAlign: align, fillStyle: colour });
  pen.fillText(truncate(pen, text, maxWidthPx), ...point);
}

function truncate(pen, text, maxWidthPx) {
  let shown = text;
  for (let keep = Math.min(text.length, 80) - 1; keep > 0 && pen.measureText(shown).width > maxWidthPx; keep--) {
    shown = `${text.slice(0, keep)}…`;
  }
  return shown;
}

function paintShape(pen, path, fillStyle, strokeStyle, lineWidth) {
  Object.assign(pen, { fillStyle, strokeStyle, lineWidth }).fill(path);
  pen.stroke(path);
}

const circle = ([x, y], radius) => new Path2D(`M${x - radius} ${y}a${radius} ${radius} 0 1 0 ${2 * radius} 0a${radius} ${radius} 0 1 0 ${-2 * radius} 0Z`);

/** Paint a road's name at the first of its spots that `boxes` leave free. */
function paintTag(pen, theme, { text, spots }, boxes) {
  pen.font = font(11, true);
  const [width, box] = [pen.measureText(truncate(pen, text, 110)).width + 10, new Path2D()];
  const boxAt = ([x, y]) => [x - width / 2, y - 10, x + width / 2, y + 10];
  const spot = spots.find((each) => !overlaps(boxAt(each), boxes));
  if (!spot) return;
  const [x, y] = spot;
  boxes.push(boxAt(spot));
  box.roundRect(x - width / 2, y - 9, width, 18, 4);
  paintShape(pen, box, theme.paper, theme.soft, 1);
  paintText(pen, theme, { text, point: [x, y + 0.5], align: "center", isBold: true, size: 11, maxWidthPx: 110 });
}

/** Place a pin at a queue's head. Where there is room it stands aside on a stalk, so that it hides no road. */
function pinFor({ point: head, angle }, { kerbside, thickness, pinsOnRoad }) {
  const [away, towards] = pinsOnRoad ? [PIN_PX, angle] : [19 + thickness / 2, angle + kerbside];
  return { head, centre: moved(head, away, towards) };
}

/** Paint a queue's number: in a disc, or in a larger diamond if the queue is unusual. The diamond of an unlikely one is hollow. */
function paintPin(pen, theme, { head, centre: [x, y] }, queue) {
  const { number, unusual } = queue;
  const [colour, reach] = [unusual ? theme.unusual : theme.ink, 1.5 * PIN_PX];
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5 }).stroke(new Path2D(`M${head}L${x} ${y}`));
  const diamond = `M${x - reach} ${y}L${x} ${y - reach}L${x + reach} ${y}L${x} ${y + reach}Z`;
  const [fill, edge] = unusual && !isLikely(queue) ? [theme.paper, colour] : [colour, theme.paper];
  paintShape(pen, unusual ? new Path2D(diamond) : circle([x, y], PIN_PX), fill, edge, 1.5);
  paintText(pen, theme, { text: String(number), point: [x, y + 0.5], align: "center", isBold: true, size: 11, colour: edge });
}

/** Paint a closure as a no-entry sign, and an incident as a warning triangle. */
function paintSign(pen, [x, y], kind) {
  const isClosure = kind === "closure";
  const triangle = `M${x} ${y - SIGN_PX - 2}l${SIGN_PX + 1.5} ${2 * SIGN_PX}h${-2 * SIGN_PX - 3}Z`;
  paintShape(pen, isClosure ? circle([x, y], SIGN_PX) : new Path2D(triangle), isClosure ? "#1b2733" : "#ffd633", isClosure ? "#fff" : "#1b2733", 1.6);
  const mark = isClosure ? `M${x - 5} ${y}h10` : `M${x} ${y - 4.5}v5.5m0 1.7v2`;
  Object.assign(pen, { strokeStyle: isClosure ? "#fff" : "#1b2733", lineWidth: isClosure ? 3.2 : 2, lineCap: "butt" }).stroke(new Path2D(mark));
}
