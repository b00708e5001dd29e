// The header's search for a place by its name, its detector's id, its road and mark, or a route's name.

import { el, setChildren } from "./dom.js";
import { convert, milepost } from "./format.js";
import { nameOf, placeOf } from "./network.js";
import { navigate, param } from "./state.js";

const MAX_SHOWN = 12;
const KEPT_ON_THE_NETWORK = ["colour", "layout", "case", "ahead", "at"];

const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
const nearest = (detectors, km) => detectors.reduce((best, each) => (Math.abs(each.km - km) < Math.abs(best.km - km) ? each : best));
const detectorEntry = (detector) => ({ title: nameOf(detector), about: placeOf(detector), detector });

/** Return all that can be found, each with the `names` that it is known by. */
function searchIndex({ carriageways, junctions, routes }) {
  const entries = [
    ...carriageways.map((way) => ({ title: way.label, about: "Carriageway", way, names: [way.label, way.road] })),
    ...junctions.flatMap(({ name, road, km }) => {
      const way = carriageways.find((each) => each.road === road);
      return way ? { title: name, about: `Junction on ${road}, ${milepost(km)}`, detector: nearest(way.detectors, km), names: [name] } : [];
    }),
    ...carriageways.flatMap((way) => way.detectors.map((each) => ({ ...detectorEntry(each), names: [each.name, each.id], road: way.label }))),
    ...routes.map((route) => ({ title: route.name ?? route.route_id, about: "Route", route, names: [route.name, route.route_id] })),
  ];
  for (const entry of entries) {
    entry.names = entry.names.filter(Boolean).map(folded);
    entry.text = `${entry.names.join(" ")} ${folded(entry.road ?? "")}`;
  }
  return entries;
}

/** Return the detectors nearest to a road's mark, for a text such as "N1 174" or "N1 N km 174". */
function atMark({ carriageways }, text) {
  const [, road, mark] = text.match(/^(.+?),? (?:km |mile |mi )?(\d+(?:\.\d*)?)$/) ?? [];
  const ways = carriageways.filter((way) => [way.road, way.label].some((name) => folded(name) === road));
  return ways.map((way) => detectorEntry(nearest(way.detectors, mark / convert(1))));
}

/** Return the entries that hold every word: whole names first, then names that begin so, then the rest. */
function matching(entries, text) {
  const words = text.split(" ");
  const rank = ({ names, route }) => (names.includes(text) ? 0 : route ? 3 : names.some((name) => name.startsWith(text)) ? 1 : 2);
  return entries.filter((entry) => words.every((word) => entry.text.includes(word))).sort((a, b) => rank(a) - rank(b));
}

/** Go to what was found. A place stays in the Corridor and Detector views, and is otherwise shown on the network. */
function go({ way, route, detector }) {
  const [view, colour] = [param("view"), param("colour")];
  const corridor = ({ road, direction }) => ({ view: "corridor", road, direction, colour });
  if (route) return navigate({ view: "route", from: route.from_detector, to: route.to_detector });
  if (way) return navigate(corridor(way));
  if (view === "corridor") return navigate({ ...corridor(detector.way), detector: detector.id });
  if (view === "detector") return navigate({ view, detector: detector.id });
  const kept = Object.fromEntries(KEPT_ON_THE_NETWORK.map((name) => [name, param(name)]));
  navigate({ ...kept, detector: detector.id, focus: detector.id });
}

export function searchBox(currentNetwork) {
  const list = el("ul", { id: "found", role: "listbox", "aria-label": "Places found", hidden: "" });
  const input = el("input", {
    type: "search", role: "combobox", placeholder: "Find a place", "aria-label": "Find a place", autocomplete: "off",
    "aria-autocomplete": "list", "aria-controls": "found", "aria-expanded": false,
    oninput: search, onfocus: search, onblur: () => show(null), onkeydown,
  });
  let found, current, index;

  function search() {
    const [network, text] = [currentNetwork(), folded(input.value).trim().replace(/\s+/g, " ")];
    if (!network || !text) return show(null);
    if (index?.network !== network || index.unit !== convert(1)) index = { network, unit: convert(1), entries: searchIndex(network) };
    show([...atMark(network, text), ...matching(index.entries, text)].slice(0, MAX_SHOWN));
  }

  function show(entries, at = 0) {
    [found, current] = [entries, at];
    list.hidden = !entries;
    input.setAttribute("aria-expanded", Boolean(entries));
    input.setAttribute("aria-activedescendant", entries?.length ? `found-${at}` : "");
    const options = (entries ?? []).map((entry, i) =>
      el("li", { id: `found-${i}`, role: "option", "aria-selected": i === at, onclick: () => choose(found[i]) }, el("b", {}, entry.title), el("span.soft", {}, entry.about)));
    setChildren(list, options.length ? options : entries && el("li.soft", {}, "Nothing has that name."));
    list.children[at]?.scrollIntoView({ block: "nearest" });
  }

  function choose(entry) {
    input.value = "";
    show(null);
    go(entry);
  }

  function onkeydown(event) {
    const by = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Escape") return show(null);
    // While Chinese or Korean is being composed, Enter and the arrows belong to the input method.
    if (event.isComposing || !found?.length || !(by || event.key === "Enter")) return;
    event.preventDefault();
    by ? show(found, (current + by + found.length) % found.length) : choose(found[current]);
  }

  // The input keeps the focus, or the list would close before the click.
  list.addEventListener("mousedown", (event) => event.preventDefault());
  return [input, list];
}
