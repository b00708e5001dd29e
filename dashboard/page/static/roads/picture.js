// Show the roads on a canvas, which stays quick with thousands of detectors, and handle pointer and keys.

import { el } from "../dom.js";
import { setParams } from "../state.js";
import { mapLayout } from "./map.js";
import { paint } from "./paint.js";
import { schematicLayout } from "./schematic.js";

const REACH_PX = 18;
const DRAG_PX = 4;
const HELP = "Roads coloured by speed. Left and right arrows move along a carriageway, up and down to another. "
  + "On the map, plus and minus zoom.";

export function roadPicture(network, onPoint) {
  const canvas = el("canvas", { tabindex: 0, role: "application", "aria-label": HELP });
  const box = el(".canvas", {}, canvas);
  const map = mapLayout(network);
  const button = (text, label, onclick) => el("button", { type: "button", "aria-label": label, title: label, onclick }, text);
  const zoom = el(".zoom", {}, button("+", "Zoom in", () => map.zoom(2)), button("−", "Zoom out", () => map.zoom(0.5)), button("⌂", "Show all", map.reset));
  const pointers = new Map();
  let shown, scene, dragged;

  function redraw() {
    if (!shown || !box.clientWidth) return;
    const isMap = shown.layout === "map";
    zoom.hidden = !isMap;
    scene = isMap ? map.scene(box.clientWidth, box.clientHeight) : schematicLayout(network, box.clientWidth, box.clientHeight);
    // Until the map is zoomed, a finger scrolls the page.
    canvas.style.touchAction = isMap && map.isZoomed() ? "none" : "pan-y";
    paint(canvas, scene, shown, network.colours);
  }

  function detectorAt({ offsetX: x, offsetY: y }) {
    let [nearest, minDistance] = [undefined, REACH_PX];
    for (const { detector, points } of scene.strokes) {
      for (let i = 1; i < points.length; i++) {
        const [[ax, ay], [bx, by]] = [points[i - 1], points[i]];
        const along = Math.min(Math.max(((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2) || 0, 0), 1);
        const distance = Math.hypot(ax + along * (bx - ax) - x, ay + along * (by - ay) - y);
        if (distance < minDistance) [nearest, minDistance] = [detector, distance];
      }
    }
    return nearest;
  }

  function reveal(detector) {
    canvas.scrollIntoView({ block: "nearest" });
    const point = scene.strokes.find((stroke) => stroke.detector === detector)?.points[0];
    if (point && shown.layout === "map") map.reveal(point);
    else if (point) box.scrollTo({ top: point[1] - box.clientHeight / 2 });
  }

  function neighbourOf(along, across) {
    const { carriageways: ways } = network;
    const from = shown.selected;
    if (!from) return ways[0].pieces[0].detector;
    const { pieces, ascending } = ways.at((from.way.index + across) % ways.length);
    const gaps = pieces.map((piece) => (piece.detector === from ? -1 : Math.abs(piece.detector.km - from.km)));
    const index = gaps.indexOf(Math.min(...gaps));
    return (pieces[index + (ascending ? along : -along)] ?? pieces[index]).detector;
  }

  function onKey(event) {
    const move = { ArrowRight: [1, 0], ArrowLeft: [-1, 0], ArrowDown: [0, 1], ArrowUp: [0, -1] }[event.key];
    const factor = shown.layout === "map" && { "+": 2, "=": 2, "-": 0.5 }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(move || factor || event.key === "Escape")) return;
    event.preventDefault();
    if (factor) return map.zoom(factor);
    const detector = move && neighbourOf(...move);
    setParams({ detector: detector?.id });
    if (detector) reveal(detector);
  }

  function onMove(event) {
    const [last, here] = [pointers.get(event.pointerId), [event.offsetX, event.offsetY]];
    if (!last) {
      const detector = detectorAt(event);
      canvas.style.cursor = detector ? "pointer" : "";
      return onPoint(detector);
    }
    dragged ||= Math.hypot(here[0] - last[0], here[1] - last[1]) > DRAG_PX;
    if (!dragged || shown.layout !== "map") return;
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    const apart = ([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1;
    pointers.set(event.pointerId, here);
    other ? map.zoom(apart(here) / apart(last), other) : map.pan(here[0] - last[0], here[1] - last[1]);
  }

  const listeners = {
    keydown: onKey,
    pointermove: onMove,
    pointerdown(event) {
      pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      canvas.setPointerCapture(event.pointerId);
      dragged = false;
    },
    lostpointercapture: (event) => pointers.delete(event.pointerId),
    pointerleave: () => onPoint(),
    click: (event) => dragged || setParams({ detector: detectorAt(event)?.id }),
    wheel(event) {
      if (shown.layout !== "map") return;
      event.preventDefault();
      map.zoom(Math.exp(-Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY) / 300, 0.4)), [event.offsetX, event.offsetY]);
    },
  };
  for (const [type, listener] of Object.entries(listeners)) canvas.addEventListener(type, listener, { passive: false });
  const observer = new ResizeObserver(() => requestAnimationFrame(redraw));
  observer.observe(box);
  return {
    node: el(".stage", {}, box, zoom),
    show(next) {
      shown = next;
      redraw();
    },
    reveal,
    leave: () => observer.disconnect(),
  };
}
