// Show the roads on a canvas, which stays quick with thousands of detectors, and handle pointer and keys.

import { el } from "../dom.js";
import { param, setParams } from "../state.js";
import { WHOLE_NETWORK, mapLayout } from "./map.js";
import { paint } from "./paint.js";
import { schematicHeight, schematicLayout } from "./schematic.js";
import { streetLayer } from "./streets.js";

const REACH_PX = 18;
const DRAG_PX = 4;
const MIN_PLACED_SHARE = 0.8;
const WALL_HEIGHT_PX = 500;
const HELP = "The roads, in the legend's colours. Left and right arrows move along a carriageway, up and down to another. "
  + "On the map, plus and minus zoom.";

export const unplacedCount = (network) => network.pieces.filter((piece) => !piece.line.length).length;

/** Return the layout that the URL asks for, or else a map if enough detectors have coordinates. */
export function layoutOf(network) {
  const placedShare = 1 - unplacedCount(network) / network.pieces.length;
  if (placedShare && ["map", "schematic"].includes(param("layout"))) return param("layout");
  return placedShare >= MIN_PLACED_SHARE ? "map" : "schematic";
}

/**
 * Build a picture of the roads. `onPoint` hears of the detector under the pointer. A picture for the wall is dark,
 * grows with its screen, never scrolls, and takes no input.
 */
export function roadPicture(network, { onPoint, isWall = false }) {
  const canvas = el("canvas.roads", isWall ? { role: "img", "aria-label": "The roads, in the legend's colours" } : { tabindex: 0, role: "application", "aria-label": HELP });
  const box = el(".canvas", {}, canvas);
  const map = mapLayout(network);
  const button = (text, label, onclick) => el("button", { type: "button", "aria-label": label, title: label, onclick }, text);
  const zoomers = [button("+", "Zoom in", () => map.zoom(2)), button("−", "Zoom out", () => map.zoom(0.5))];
  const showAll = button("⌂", "Show all", () => setParams(WHOLE_NETWORK));
  const node = el(".stage", {}, box, !isWall && el(".zoom", {}, zoomers, showAll));
  const pointers = new Map();
  let shown, scene, dragged, streets;

  function redraw() {
    if (!shown || !box.clientWidth || !box.clientHeight) return;
    const { layout, focus } = shown;
    const isMap = layout === "map";
    const neededPx = isMap || focus ? 0 : schematicHeight(network);
    const magnify = isWall ? Math.min(Math.max(box.clientHeight / WALL_HEIGHT_PX, 1), box.clientHeight / neededPx) : 1;
    const [width, height] = [box.clientWidth / magnify, box.clientHeight / magnify];
    scene = isMap ? map.scene(width, height, focus) : schematicLayout(network, width, height, focus);
    scene.pointsByDetector ??= new Map(scene.strokes.map(({ detector, points }) => [detector, points]));
    for (const zoomer of zoomers) zoomer.hidden = !isMap;
    showAll.hidden = !isMap && !focus;
    // Until the map is zoomed, a finger scrolls the page.
    canvas.style.touchAction = isMap && map.isZoomed() ? "none" : "pan-y";
    paint(canvas, scene, shown, { isDark: isWall, magnify });
    showStreets(isMap && shown.tiles, magnify);
  }

  function showStreets(tiles, magnify) {
    if (tiles && !streets) {
      streets = streetLayer(tiles);
      node.prepend(streets.node);
      node.append(streets.credit);
    }
    node.classList.toggle("without-streets", !tiles);
    if (tiles) streets.follow({ ...scene.frame, width: box.clientWidth, height: box.clientHeight, perDegree: scene.frame.perDegree * magnify });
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
    const point = scene.pointsByDetector.get(detector)?.[0];
    if (shown.layout === "map") map.reveal(detector);
    else if (point) box.scrollTo({ top: point[1] - box.clientHeight / 2 });
    else setParams({ focus: detector.id, reach: null });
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
  for (const [type, listener] of Object.entries(isWall ? {} : listeners)) canvas.addEventListener(type, listener, { passive: false });
  const observer = new ResizeObserver(() => requestAnimationFrame(redraw));
  observer.observe(box);
  return {
    node,
    box,
    /** Return whether the lower left of the picture has more of the focused road than the lower right. */
    isBusierOnTheLeft() {
      const points = (shown.focus ?? []).flatMap((piece) => scene?.pointsByDetector.get(piece.detector) ?? []);
      return points.reduce((lead, [x, y]) => lead + Math.max(y - scene.height / 2, 0) * (scene.width / 2 - x), 0) > 1000;
    },
    show(next) {
      shown = next;
      redraw();
    },
    leave() {
      shown = undefined;
      observer.disconnect();
      streets?.leave();
    },
  };
}
