// What is shown lives in the URL's query, so that it can be bookmarked and shared.

import { el } from "./dom.js";

const QUIET_MS = 350;
let query = new URLSearchParams(location.search);
let pending;

export const param = (name) => query.get(name);

export function numberParam(name, usual, low, high) {
  const value = Number.parseFloat(param(name));
  return Number.isFinite(value) ? Math.min(Math.max(value, low), high) : usual;
}

function merged(base, changes) {
  const next = new URLSearchParams(base);
  for (const [name, value] of Object.entries(changes)) value == null ? next.delete(name) : next.set(name, value);
  return next;
}

const address = (values) => (values.size ? `?${values}` : location.pathname);
const announce = () => dispatchEvent(new Event("statechange"));

function remember() {
  clearTimeout(pending);
  pending = undefined;
  history.replaceState(null, "", address(query));
}

/** Change the present view. The URL follows a little later, as browsers limit how often it may change. */
export function change(changes) {
  query = merged(query, changes);
  pending ??= setTimeout(remember, QUIET_MS);
  announce();
}

const target = (values) => merged({}, { units: param("units"), ...values });

/** Go to another view, which the Back button leaves again. Only the units carry over. */
export function go(values) {
  remember();
  query = target(values);
  history.pushState(null, "", address(query));
  announce();
}

export function link(text, values, attributes = {}) {
  const onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(values);
  };
  return el("a", { href: address(target(values)), "data-key": JSON.stringify([text, values]), onclick, ...attributes }, text);
}

addEventListener("popstate", () => {
  query = new URLSearchParams(location.search);
  announce();
});
