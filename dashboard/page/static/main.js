// The page's entry point: it mounts the chosen view, draws the header and warnings, and polls for new data.

import { clearCache, fetchJson, hasToken, setToken } from "./data.js";
import { el, setChildren, toggle } from "./dom.js";
import { ago, clock, counted, dateTime, day, inMiles, setTimeZone, zone } from "./format.js";
import { loadNetwork } from "./network.js";
import { loadLibrary, purgeCharts } from "./plot.js";
import { link, param, setParams } from "./state.js";
import { corridorView } from "./views/corridor.js";
import { demandView } from "./views/demand.js";
import { detectorView } from "./views/detector.js";
import { operationsView } from "./views/operations.js";
import { overviewView } from "./views/overview.js";
import { routeView } from "./views/route.js";

const POLL_MS = 4000;
// A view is made once for a network. Its `load` fetches, and its `show` draws what was fetched.
const VIEWS = {
  network: { title: "Network", make: overviewView, needsForecast: true },
  corridor: { title: "Corridor", make: corridorView, needsForecast: true, hasCharts: true },
  detector: { title: "Detector", make: detectorView, needsForecast: true, hasCharts: true },
  route: { title: "Route", make: routeView, needsForecast: true, hasCharts: true },
  demand: { title: "Demand", make: demandView, hasCharts: true, isOffered: () => state?.demand },
  operations: { title: "Operations", make: operationsView, hasCharts: true },
};

const root = document.querySelector("main");
const units = toggle("Units", { kmh: "km/h", mph: "mph" }, (value) => setParams({ units: value === "mph" ? value : null }));
let state, network, failure, mounted, lastStateJson;
let renderCount = 0;

const isDemandAlone = () => state?.demand && !network.detectors.length;
const viewName = () => (Object.hasOwn(VIEWS, param("view")) ? param("view") : isDemandAlone() ? "demand" : "network");

async function poll() {
  const hadFailed = failure || mounted?.isTransientError;
  try {
    const next = await fetchJson("page/state");
    if (next.network !== network?.version) network = await loadNetwork();
    setTimeZone(next.status.timezone);
    [state, failure] = [next, null];
  } catch (error) {
    failure = error;
  }
  const isNew = lastStateJson !== (lastStateJson = JSON.stringify([failure?.status, state], (key, value) => (key === "now" || key === "feeds" ? 0 : value)));
  if (!failure && (isNew || hadFailed)) clearCache();
  if (isNew || hadFailed) return render();
  showFrame();
  mounted?.tick?.(state);
}

async function render() {
  const renderId = ++renderCount;
  const name = viewName();
  showFrame();
  if (failure?.status === 401) return showNotice(hasToken() ? "wrong token" : "token", tokenForm);
  if (!state) return failure && showMessage("Nothing to show yet", failure.message);
  if (VIEWS[name].needsForecast && !state.issue) return showNotice(`empty ${lastStateJson}`, gettingStarted);
  const view = mounted?.name === name && mounted.network === network ? mounted : { name, network, ...VIEWS[name].make(network) };
  root.setAttribute("aria-busy", true);
  try {
    const [data] = await Promise.all([view.load(state), VIEWS[name].hasCharts && loadLibrary()]);
    if (renderId !== renderCount) return;
    if (view !== mounted) mount(view);
    view.show(data, state);
    root.setAttribute("aria-busy", false);
  } catch (error) {
    if (error instanceof TypeError) console.error(error);
    if (renderId !== renderCount) return;
    // The network has changed since it was last asked for. The next poll brings the new one.
    if (error.status === 409) return;
    // The warning banner already reports the failure, and the last forecast is more useful than an error.
    if (failure && view === mounted) return root.setAttribute("aria-busy", false);
    showMessage("This cannot be shown", error.message, link("Start this view afresh", { view: name }));
    mounted.isTransientError = error.status === 0 || error.status >= 500;
  }
}

function mount(view) {
  mounted?.leave?.();
  purgeCharts(root);
  const hadFocus = root.contains(document.activeElement);
  root.replaceChildren(...view.nodes);
  if (hadFocus) root.focus({ preventScroll: true });
  mounted = view;
}

function showNotice(key, make) {
  if (mounted?.key !== key) mount({ key, nodes: [el("section.card.empty", {}, make())] });
  root.setAttribute("aria-busy", false);
}

function showMessage(title, message, ...more) {
  const parts = message.split("`").map((part, i) => (i % 2 ? el("code", {}, part) : part));
  showNotice(`${viewName()} ${message}`, () => [el("h1", {}, title), el("p", {}, parts), ...more]);
}

function tokenForm() {
  const input = el("input", { type: "password", required: "", autocomplete: "current-password" });
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(input.value);
    poll();
  };
  return [
    el("h1", {}, hasToken() ? "That token was not accepted" : "This dashboard needs a token"),
    el("p", {}, "It is the setting ", el("code", {}, "api_token"), " of whoever runs Roadcast. This tab keeps it until it is closed."),
    el("form.row", { onsubmit }, el("label", {}, "Token", input), el("button", {}, "Open")),
  ];
}

function gettingStarted() {
  const { status } = state;
  if (status.feeds.length && !status.last_cycle) {
    return [el("h1", {}, "Waiting for the first readings"), el("p", {}, "The first forecast follows at the next five-minute mark after they come. This page will show it by itself.")];
  }
  const steps = [
    [network.detectors.length && counted(network.detectors.length, "detector"), "Load the network", "roadcast init FOLDER --timezone TZ"],
    [status.data_until && `readings until ${dateTime(status.data_until)}`, "Load readings", "roadcast ingest PATH"],
    [null, "Forecast", "roadcast cycle"],
  ];
  return [
    el("h1", {}, "No forecast yet"),
    el("ol", {}, steps.map(([done, step, command]) => el("li", {}, `${step}: `, done ? `done (${done})` : el("code", {}, command)))),
    status.last_cycle && el("p.problem", {}, `The last cycle failed. ${status.last_cycle.errors[0] ?? ""}`),
    el("p", {}, "For demand alone: ", el("code", {}, "roadcast demand ingest PATH"), ", then ", el("code", {}, "roadcast demand forecast"), "."),
    el("p", {}, "This page will show it by itself. To see simulated traffic first, run ", el("code", {}, "roadcast demo --serve --home demo"), "."),
  ];
}

function showFrame() {
  const name = viewName();
  document.title = `${VIEWS[name].title} · Roadcast`;
  const offered = Object.entries(VIEWS).filter(([view, { isOffered, needsForecast }]) =>
    view === name || (isOffered ? isOffered() : !(needsForecast && isDemandAlone())));
  const tabs = offered.map(([view, { title }]) => link(title, { view, detector: param("detector") }, { "data-key": view, "aria-current": view === name ? "page" : null }));
  setChildren(document.querySelector("nav"), tabs);
  units.set(inMiles() ? "mph" : "kmh");
  units.node.hidden = name === "demand";
  const at = (name === "demand" ? state?.demand : state?.issue)?.issued_at;
  const issued = at ? ["Forecast of ", el("b", {}, `${clock(at)} ${zone(at)}`), `, ${day(at)}`] : [];
  setChildren(document.querySelector("#issued"), [el("span", {}, issued)]);
  document.querySelector("#credits").textContent = state?.credits.length ? `Data: ${state.credits.join("; ")}` : "";
  const lines = warnings().filter(Boolean).map(([lead, rest]) => el("p", {}, el("b", {}, lead), " ", rest));
  const banner = document.querySelector("#warnings");
  setChildren(banner, lines);
  document.body.style.setProperty("--warnings", `${banner.offsetHeight}px`);
}

function warnings() {
  if (!state || failure?.status === 401) return [];
  const { status, issue } = state;
  const last = status.last_cycle;
  const lost = failure && ["This page is not up to date.", `${failure.message} Its last news is from ${clock(status.now)}.`];
  if (viewName() === "demand") {
    const { demand } = state;
    const cause = demand && `It was issued ${ago(demand.issued_at, status.now)}, from demand until ${dateTime(demand.data_until)}.`;
    return [lost, status.demand_forecast_stale && ["This forecast is stale.", cause]];
  }
  return [
    lost,
    network.is_demo && ["This is the demo.", "Its roads and their traffic are simulated."],
    ...status.feeds.filter((feed) => feed.error).map((feed) => [`The feed ${feed.name} is failing.`, "Operations has the cause."]),
    issue && status.forecast_stale && !network.is_demo && ["This forecast is stale.", `It was issued ${ago(issue.issued_at, status.now)}.`],
    issue?.stale && ["It was made from stale readings.", "Some sections have gone silent, and follow what is usual."],
    issue && last.status !== "complete" && [
      last.status === "partial" ? "Some roads have no forecast." : "The newest cycle failed.",
      `${counted(last.errors.length, "section")} failed; Operations has the causes.`,
    ],
  ];
}

async function keepPolling() {
  if (!document.hidden || !state) await poll();
  setTimeout(keepPolling, POLL_MS);
}

document.querySelector("#units").append(units.node);
addEventListener("statechange", render);
document.addEventListener("visibilitychange", () => document.hidden || poll());
showFrame();
keepPolling();
