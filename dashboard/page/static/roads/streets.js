// Street tiles under the roads, drawn by the MapLibre in plotly.js. The roads never wait for them or depend on them.

import { el } from "../dom.js";
import { loadLibrary } from "../plot.js";

const RETRY_MS = 60_000;
const WORLD_PX = 512;
let hasWebGl;

function canUseWebGl() {
  if (hasWebGl === undefined) {
    const context = document.createElement("canvas").getContext("webgl2");
    context?.getExtension("WEBGL_lose_context")?.loseContext();
    hasWebGl = Boolean(context);
  }
  return hasWebGl;
}

/** Build the layer of streets for `tiles`, with its credit. It holds one WebGL context until `leave`. */
export function streetLayer(tiles) {
  const [node, credit] = [el(".streets", { "aria-hidden": true }), el(".credit", { hidden: "" })];
  let map, camera, retry, isStarted, isLeft, hasStreets;

  function say(text) {
    credit.textContent = text ?? "";
    credit.hidden = !text;
  }

  function tryAgainLater() {
    if (isLeft) return;
    if (!hasStreets) say("The street map cannot be loaded");
    retry ??= setTimeout(() => {
      retry = undefined;
      map ? map.getSource("streets").setTiles([tiles.url]) : start();
    }, RETRY_MS);
  }

  function release() {
    map = hasStreets = undefined;
    globalThis.Plotly?.purge(node);
  }

  async function start() {
    try {
      await loadLibrary();
      if (isLeft) return;
      // The style is empty, so there are no fonts or icons to fetch. The tiles are added once the map is up, since
      // plotly.js gives up on a map at its first error.
      const layout = { map: { style: { version: 8, sources: {}, layers: [] } }, margin: { l: 0, r: 0, t: 0, b: 0 }, paper_bgcolor: "#0000" };
      await Plotly.newPlot(node, [{ type: "scattermap", lon: [], lat: [] }], layout, { staticPlot: true });
      if (isLeft) return release();
      // plotly.js has no public way to hear of failing tiles, or to move the map within a frame.
      const started = (map = node._fullLayout.map._subplot.map);
      map.on("error", tryAgainLater);
      map.on("sourcedata", ({ tile }) => {
        if (tile?.state !== "loaded") return;
        hasStreets = true;
        say(tiles.attribution);
      });
      map.on("webglcontextlost", () => setTimeout(() => {
        if (map !== started) return;
        release();
        tryAgainLater();
      }));
      follow(camera, true);
      map.addSource("streets", { type: "raster", tiles: [tiles.url], tileSize: 256, maxzoom: 18 });
      map.addLayer({ id: "streets", type: "raster", source: "streets", paint: { "raster-fade-duration": 0 } });
    } catch {
      release();
      tryAgainLater();
    }
  }

  /** Show the streets around `lon` and `lat`, at `perDegree` pixels for a degree of longitude. */
  function follow(next, force = false) {
    const [last, changed] = [camera, (name) => force || last?.[name] !== next[name]];
    camera = next;
    if (!isStarted) {
      isStarted = true;
      // Loading the library blocks the page for a moment, so the roads are painted first.
      requestAnimationFrame(() => setTimeout(() => (canUseWebGl() ? start() : say("The street map needs WebGL"))));
    }
    if (["width", "height"].some(changed)) map?.resize();
    if (["lon", "lat", "perDegree"].some(changed)) map?.jumpTo({ center: [next.lon, next.lat], zoom: Math.log2((360 * next.perDegree) / WORLD_PX) });
  }

  function leave() {
    isLeft = true;
    clearTimeout(retry);
    release();
  }

  return { node, credit, follow, leave };
}
