// Paint a scene from map.js or schematic.js on the canvas.

const [DEEP, SOFT, CASING] = ["#14304a", "#55626f", "#4a5866"];
const PIN_PX = 10;

export function paint(canvas, scene, { selected, pins, speedOf }, colours) {
  const { width, height, thickness, strokes } = scene;
  canvas.style.height = `${height}px`;
  // Browsers refuse a canvas much taller than this.
  const density = Math.min(devicePixelRatio, 16_000 / height);
  [canvas.width, canvas.height] = [width * density, height * density];
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  Object.assign(pen, { lineCap: scene.cap, lineJoin: "round", textBaseline: "middle" });
  const stroke = (lines, strokeStyle, lineWidth) => {
    Object.assign(pen, { strokeStyle, lineWidth }).beginPath();
    for (const points of lines) points.forEach(([x, y], i) => (i ? pen.lineTo(x, y) : pen.moveTo(x - 0.2, y)));
    pen.stroke();
  };

  stroke(scene.rules, SOFT, 1);
  stroke(strokes.map((each) => each.points), CASING, thickness + 1.6);
  // The slowest come last, so that a short queue shows on a map of a whole country.
  const coloured = strokes.map((each) => ({ ...each, kmh: speedOf(each.detector) })).sort((a, b) => (b.kmh || 999) - (a.kmh || 999));
  for (const { points, kmh } of coloured) stroke([points], colours[kmh], thickness);
  const chosen = coloured.find((each) => each.detector === selected);
  for (const [colour, more] of chosen ? [[DEEP, 10], ["#fff", 4], [colours[chosen.kmh], 0]] : []) {
    stroke([chosen.points], colour, thickness + more);
  }
  for (const arrow of scene.arrows) paintArrow(pen, arrow);
  for (const text of scene.texts) paintText(pen, text);
  const taken = [];
  const pinned = [];
  for (const { detector, number } of pins) {
    const points = strokes.find((each) => each.detector === detector)?.points;
    const pin = points && pinFor(points, scene.cap === "round");
    // Where pins would hide each other and the roads, only the worse queue gets a pin. Zooming in shows the rest.
    if (!pin || taken.some(([x, y]) => Math.hypot(x - pin.centre[0], y - pin.centre[1]) < scene.pinsApartPx)) continue;
    taken.push(pin.centre);
    pinned.push([pin, number]);
  }
  const isFree = ([x, y]) => taken.every((centre) => Math.abs(centre[0] - x) > 34 || Math.abs(centre[1] - y) > 20);
  for (const { text, spots } of scene.tags) paintTag(pen, { text, point: spots.find(isFree) ?? spots[0] });
  for (const [pin, number] of pinned) paintPin(pen, pin, number);
}

function paintArrow(pen, { point, angle }) {
  pen.save();
  pen.translate(...point);
  pen.rotate(angle);
  Object.assign(pen, { strokeStyle: SOFT, lineWidth: 1.3 }).stroke(new Path2D("M-6 0H6M2.5-3L6 0L2.5 3"));
  pen.restore();
}

function paintText(pen, { text, point, align = "left", isBold = false, maxWidthPx = 320, colour = isBold ? DEEP : SOFT, size = isBold ? 14 : 11 }) {
  Object.assign(pen, { font: `${isBold ? 700 : 400} ${size}px system-ui, sans-serif`, textAlign: align, fillStyle: colour });
  pen.fillText(truncate(pen, text, maxWidthPx), ...point);
}

function truncate(pen, text, maxWidthPx) {
  let shown = text;
  for (let keep = Math.min(text.length, 80) - 1; keep > 0 && pen.measureText(shown).width > maxWidthPx; keep--) {
    shown = `${text.slice(0, keep)}…`;
  }
  return shown;
}

function paintTag(pen, { text, point: [x, y] }) {
  pen.font = "700 11px system-ui, sans-serif";
  const width = pen.measureText(truncate(pen, text, 110)).width + 10;
  Object.assign(pen, { fillStyle: "#fff", strokeStyle: SOFT, lineWidth: 1 }).beginPath();
  pen.roundRect(x - width / 2, y - 9, width, 18, 4);
  pen.fill();
  pen.stroke();
  paintText(pen, { text, point: [x, y + 0.5], align: "center", isBold: true, size: 11, maxWidthPx: 110 });
}

/** Place a pin at the queue's head. On the map the pin stands aside on a stalk, so that it hides no road. */
function pinFor(points, standsAside) {
  const [[fromX, fromY], head] = [points[0], points.at(-1)];
  const angle = Math.atan2(head[1] - fromY, head[0] - fromX) + (standsAside ? Math.PI / 2 : 0);
  const away = standsAside ? 24 : PIN_PX;
  return { head, centre: [head[0] + away * Math.cos(angle), head[1] + away * Math.sin(angle)] };
}

function paintPin(pen, { head, centre }, number) {
  Object.assign(pen, { strokeStyle: DEEP, lineWidth: 1.5 }).stroke(new Path2D(`M${head}L${centre}`));
  Object.assign(pen, { fillStyle: DEEP, strokeStyle: "#fff", lineWidth: 1.5 }).beginPath();
  pen.arc(...centre, PIN_PX, 0, 2 * Math.PI);
  pen.fill();
  pen.stroke();
  paintText(pen, { text: String(number), point: [centre[0], centre[1] + 0.5], align: "center", isBold: true, size: 11, colour: "#fff" });
}
