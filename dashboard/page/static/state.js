// What is shown lives in the URL's query, so that it can be bookmarked and shared.

import { el } from "./dom.js";

const URL_DELAY_MS = 350;
let query = new URLSearchParams(location.search);
let pending;

export const param = (name) => query.get(name);

export function numberParam(name, fallback, low, high) {
  const value = Number.parseFloat(param(name));
  return Number.isFinite(value) ? Math.min(Math.max(value, low), high) : fallback;
}

function merged(base, changes) {
  const next = new URLSearchParams(base);
  for (const [name, value] of Object.entries(changes)) value == null ? next.delete(name) : next.set(name, value);
  return next;
}

const address = (values) => (values.size ? `?${values}`.replaceAll("%3A", ":") : location.pathname);
const announce = () => dispatchEvent(new Event("statechange"));

function writeUrl() {
  clearTimeout(pending);
  pending = undefined;
  history.replaceState(null, "", address(query));
}

/** Set or remove (with null) parameters of the current view. The URL follows a little later, as browsers limit how often it may change. */
export function setParams(changes) {
  query = merged(query, changes);
  pending ??= setTimeout(writeUrl, URL_DELAY_MS);
  announce();
}

const target = (values) => merged({}, { units: param("units"), cycle: param("cycle"), ...values });

/** Go to another view, with a history entry for the Back button. Only the units and the replayed cycle carry over. */
export function navigate(values) {
  writeUrl();
  query = target(values);
  history.pushState(null, "", address(query));
  announce();
}

export function link(text, values, attributes = {}) {
  const onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    navigate(values);
  };
  return el("a", { href: address(target(values)), "data-key": JSON.stringify([text, values]), onclick, ...attributes }, text);
}

export function reload() {
  writeUrl();
  location.reload();
}

addEventListener("popstate", () => {
  query = new URLSearchParams(location.search);
  announce();
});
