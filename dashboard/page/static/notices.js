// What the page says in place of a view, or above one: the token form, the first steps, and the warnings.

import { hasToken, setToken } from "./data.js";
import { el } from "./dom.js";
import { ago, counted, dateTime } from "./format.js";

export function tokenForm(onToken) {
  const input = el("input", { type: "password", required: "", autocomplete: "current-password" });
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(input.value);
    onToken();
  };
  return [
    el("h1", {}, hasToken() ? "That token was not accepted" : "This dashboard needs a token"),
    el("p", {}, "It is the setting ", el("code", {}, "api_token"), " of whoever runs Roadcast. This tab keeps it until it is closed."),
    el("form.row", { onsubmit }, el("label", {}, "Token", input), el("button", {}, "Open")),
  ];
}

export function gettingStarted({ status }, network) {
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

/** Return the warnings for a view, each as { lead, rest, isGrave }. A grave one means that the view is out of date. */
export function warnings(viewName, state, network, failure, replayed) {
  if (!state || failure?.status === 401) return [];
  const { status, issue, demand } = state;
  const last = status.last_cycle;
  const warning = (lead, rest, isGrave = false) => ({ lead, rest, isGrave });
  const staleReadings = (cycle) => cycle?.stale && !network.is_demo && warning("It was made from stale readings.", "Some sections have gone silent, and follow what is usual.");
  const always = [
    failure && warning("This page is not up to date.", `${failure.message} Its last news is from ${dateTime(status.now)}.`, true),
    network.is_demo && warning("This is the demo.", "Its roads and their traffic are simulated."),
  ];
  if (viewName === "demand") {
    const cause = demand && `It was issued ${ago(demand.issued_at, status.now)}, from demand until ${dateTime(demand.data_until)}.`;
    return [...always, status.demand_forecast_stale && warning("This forecast is stale.", cause, true)].filter(Boolean);
  }
  if (replayed) return [...always, staleReadings(replayed)].filter(Boolean);
  return [
    ...always,
    issue && status.forecast_stale && warning("This forecast is stale.", `It was issued ${ago(issue.issued_at, status.now)}.`, true),
    ...status.feeds.filter((feed) => feed.error).map((feed) => warning(`The feed ${feed.name} is failing.`, "Operations has the cause.")),
    staleReadings(issue),
    // On the wall, forecasts that keep coming must not hide that every reading has stopped.
    viewName === "wall" && issue && status.data_stale && !status.forecast_stale && warning("The readings have stopped.", `The last are from ${dateTime(status.data_until)}.`, true),
    issue && last.status !== "complete" && warning(
      last.status === "partial" ? "Some roads have no forecast." : "The newest cycle failed.",
      `${counted(last.errors.length, "section")} failed; Operations has the causes.`,
    ),
  ].filter(Boolean);
}
