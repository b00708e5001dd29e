// The page's entry point: it mounts the chosen view, draws the header and warnings, and polls for new data.

import { clearCache, fetchJson, hasToken } from "./data.js";
import { el, setChildren, toggle } from "./dom.js";
import { prefetchForecast } from "./forecast.js";
import { clock, day, inMiles, setTimeZone, zone } from "./format.js";
import { loadNetwork } from "./network.js";
import { gettingStarted, tokenForm, warnings } from "./notices.js";
import { loadLibrary, purgeCharts } from "./plot.js";
import { isReplay, loadCycles, replay, replayBar } from "./replay.js";
import { searchBox } from "./search.js";
import { link, param, reload, setParams } from "./state.js";
import { corridorView } from "./views/corridor.js";
import { demandView } from "./views/demand.js";
import { detectorView } from "./views/detector.js";
import { operationsView } from "./views/operations.js";
import { overviewView } from "./views/overview.js";
import { routeView } from "./views/route.js";
import { wallView } from "./views/wall.js";

const POLL_MS = 4000;
// A view is made once for a network. Its `load` fetches, and its `show` draws what was fetched.
const VIEWS = {
  network: { title: "Network", make: overviewView, needsForecast: true, replays: true },
  corridor: { title: "Corridor", make: corridorView, needsForecast: true, replays: true, hasCharts: true },
  detector: { title: "Detector", make: detectorView, needsForecast: true, replays: true, hasCharts: true },
  route: { title: "Route", make: routeView, needsForecast: true, replays: true, hasCharts: true },
  demand: { title: "Demand", make: demandView, hasCharts: true, isOffered: () => state?.demand },
  operations: { title: "Operations", make: operationsView, hasCharts: true },
  wall: { title: "Wall", make: wallView, needsForecast: true },
};

const root = document.querySelector("main");
const part = (id) => document.getElementById(id);
const units = toggle("Units", { kmh: "km/h", mph: "mph" }, (value) => setParams({ units: value === "mph" ? value : null }));
const picker = replayBar();
let state, network, failure, mounted, pending, cycles, lastStateJson, mustRetry;
let renderCount = 0;

const isDemandAlone = () => state?.demand && !network.detectors.length;
const viewName = () => (Object.hasOwn(VIEWS, param("view")) ? param("view") : isDemandAlone() ? "demand" : "network");
const isReplaying = () => isReplay() && Boolean(VIEWS[viewName()].replays && state?.issue);

async function poll() {
  const [hadFailed, isFirst] = [failure || mustRetry, !lastStateJson];
  try {
    const next = await fetchJson("page/state");
    // Only a server that has just answered is asked for the page again, since a browser's error page never recovers.
    if (state && next.page !== state.page) return reload();
    if (isFirst && next.issue && viewName() === "network" && !isReplay()) prefetchForecast(next.network, next.issue.issued_at);
    if (next.network !== network?.version) network = await loadNetwork();
    setTimeZone(next.status.timezone);
    // The demo's day is simulated, so its age means nothing.
    if (network.is_demo) Object.assign(next.status, { data_stale: false, forecast_stale: false, demand_forecast_stale: false });
    [state, failure] = [next, null];
  } catch (error) {
    failure = error;
  }
  const isNew = lastStateJson !== (lastStateJson = JSON.stringify([failure?.status, state], (key, value) => (key === "now" || key === "feeds" ? 0 : value)));
  if (!failure && !isFirst && (isNew || hadFailed)) clearCache();
  if (isNew || hadFailed) return render();
  showFrame();
  mounted?.tick?.(state);
}

async function render() {
  const renderId = ++renderCount;
  const name = viewName();
  mustRetry = false;
  showFrame();
  if (failure?.status === 401) return showNotice(hasToken() ? "wrong token" : "token", () => tokenForm(poll));
  if (!state) return failure && showMessage("Nothing to show yet", failure.message);
  if (VIEWS[name].needsForecast && !state.issue) return showNotice(`empty ${lastStateJson}`, () => gettingStarted(state, network));
  // A view may change the URL while it loads. The render that this starts goes on with the same view.
  const view = (pending = [mounted, pending].find((each) => each?.name === name && each.network === network) ?? { name, network, ...VIEWS[name].make(network) });
  root.setAttribute("aria-busy", true);
  try {
    const [data, kept] = await Promise.all([view.load(state), isReplaying() && loadCycles(), VIEWS[name].hasCharts && loadLibrary()]);
    if (renderId !== renderCount) return;
    cycles = kept;
    showFrame();
    if (view !== mounted) mount(view);
    view.show(data, state, Boolean(failure));
    root.setAttribute("aria-busy", false);
  } catch (error) {
    if (error instanceof TypeError) console.error(error);
    if (renderId !== renderCount) return;
    // Nobody is there to reload the wall, so it tries again after any error.
    mustRetry = error.status === 0 || error.status >= 500 || name === "wall";
    // The network has changed since it was last asked for. The next poll brings the new one.
    if (error.status === 409) return;
    // The warning banner already reports the failure, and the last forecast is more useful than an error.
    if (failure && view === mounted) return root.setAttribute("aria-busy", false);
    cycles = null;
    showFrame();
    showMessage("This cannot be shown", error.message, link("Start this view afresh", { view: name, cycle: null }));
  }
}

function mount(view) {
  mounted?.leave?.();
  purgeCharts(root);
  const hadFocus = root.contains(document.activeElement);
  root.replaceChildren(...view.nodes);
  if (hadFocus) root.focus({ preventScroll: true });
  [mounted, pending] = [view, undefined];
}

function showNotice(key, make) {
  if (mounted?.key !== key) mount({ key, nodes: [el("section.card.empty", {}, make())] });
  root.setAttribute("aria-busy", false);
}

function showMessage(title, message, ...more) {
  const parts = message.split("`").map((part, i) => (i % 2 ? el("code", {}, part) : part));
  showNotice(`${viewName()} ${message}`, () => [el("h1", {}, title), el("p", {}, parts), ...more]);
}

function showFrame() {
  const name = viewName();
  const replayed = isReplaying() ? cycles?.issue : undefined;
  const lines = warnings(name, state, network, failure, replayed);
  document.title = `${VIEWS[name].title} · Roadcast`;
  document.documentElement.classList.toggle("wall", name === "wall");
  document.documentElement.classList.toggle("outdated", lines.some((line) => line.isGrave));
  const offered = Object.entries(VIEWS).filter(([view, { isOffered, needsForecast }]) =>
    view === name || (isOffered ? isOffered() : !(needsForecast && isDemandAlone())));
  const carried = (view) => (view === "wall" ? { cycle: null, layout: param("layout") } : { detector: param("detector") });
  const tabs = offered.map(([view, { title }]) =>
    link(title, { view, colour: param("colour"), ...carried(view) }, { "data-key": view, "aria-current": view === name ? "page" : null }));
  setChildren(document.querySelector("nav"), tabs);
  units.set(inMiles() ? "mph" : "kmh");
  units.node.hidden = name === "demand";
  part("search").hidden = !network?.carriageways.length || failure?.status === 401;
  part("start-replay").hidden = !VIEWS[name].replays || !state?.issue || isReplaying();
  part("replay").hidden = !isReplaying();
  picker.show(replayed && cycles);
  const at = (name === "demand" ? state?.demand : isReplaying() ? replayed : state?.issue)?.issued_at;
  const issued = at ? ["Forecast of ", el("b", {}, `${clock(at)} ${zone(at)}`), ", ", el("span.whole", {}, day(at))] : [];
  setChildren(part("issued"), [el("span", {}, issued)]);
  part("credits").textContent = state?.credits.length ? `Data: ${state.credits.join("; ")}` : "";
  setChildren(part("warnings"), lines.map(({ lead, rest, isGrave }) => el(isGrave ? "p.grave" : "p", {}, el("b", {}, lead), " ", rest)));
  document.body.style.setProperty("--above", `${part("top").offsetHeight}px`);
}

async function keepPolling() {
  try {
    if (!document.hidden || !state) await poll();
  } finally {
    setTimeout(keepPolling, POLL_MS);
  }
}

part("units").append(units.node);
part("search").append(...searchBox(() => network));
part("replay").append(...picker.nodes);
part("start-replay").addEventListener("click", () => {
  replay(state.issue.issued_at);
  root.focus({ preventScroll: true });
});
addEventListener("statechange", render);
document.addEventListener("visibilitychange", () => document.hidden || poll());
showFrame();
keepPolling();
