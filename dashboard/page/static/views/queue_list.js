// The list beside the network: the unusual queues, then the closures and incidents, then the daily queues.

import { el, mutedText, setChildren } from "../dom.js";
import { speedUnit } from "../format.js";
import { classesOf, eventParts, isActive, queueParts } from "../queues.js";

const MAX_EVENTS_LISTED = 40;
const EVENTS_SHOWN_OPEN = 3;

export function queueList(onQueue, onEvent) {
  const body = el(".lists");
  let listed, buttons, eventsAreOpen;

  function rebuild({ queues, listed: numbered, events }) {
    const item = (subject, key, parts, onclick) => {
      const button = el(`button${classesOf(subject)}`, { type: "button", "data-key": key, onclick }, parts);
      buttons.set(subject, button);
      return el("li", {}, button);
    };
    const queueItems = (some) => el("ol.queues", {}, some.map((queue) => item(queue, queue.key, queueParts(queue), () => onQueue(queue))));
    const [unusual, usual] = [true, false].map((wanted) => numbered.filter((queue) => queue.unusual === wanted));
    const total = queues.length - unusual.length;
    // Those that are over come last, and the most recent start first among those under way.
    const distance = (event) => (event.stop <= 0 ? 2e9 - event.stop : event.first > 0 ? 1e9 + event.first : -event.first);
    const someEvents = [...events].sort((a, b) => distance(a) - distance(b)).slice(0, MAX_EVENTS_LISTED);
    const [top, focused] = [body.scrollTop, body.contains(document.activeElement) && document.activeElement.dataset.key];
    buttons = new Map();
    const folded = events.length > 0 && el(
      "details",
      { open: (eventsAreOpen ?? events.length <= EVENTS_SHOWN_OPEN) ? "" : null },
      el("summary", { "data-key": "events", onclick: () => (eventsAreOpen = !folded.open) }, el("h2", {}, `Closures and incidents (${events.length})`)),
      events.length > someEvents.length && mutedText(`The ${someEvents.length} nearest in time. The map has them all.`),
      el("ul.events", {}, someEvents.map((event) => item(event, `${event.kind} ${event.id}`, eventParts(event), () => onEvent(event)))),
    );
    // The buttons belong to this forecast, so they replace the old ones even if they look the same.
    body.replaceChildren();
    setChildren(
      body,
      unusual.length > 0 && [el("h2.unusual", {}, `Unusual queues (${unusual.length})`), queueItems(unusual)],
      folded,
      el("h2", {}, unusual.length ? "Other coming bottlenecks" : "Coming bottlenecks"),
      mutedText(total ? `${usual.length < total ? `The worst ${usual.length} of ${total}` : total} in the next six hours. Choose one to see it.` : "None is expected in the next six hours."),
      queueItems(usual),
    );
    body.scrollTop = top;
    if (focused) body.querySelector(`[data-key="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
  }

  function show(forecast, step, selected) {
    const content = speedUnit() + forecast.signature;
    if (listed !== (listed = content)) rebuild(forecast);
    for (const [subject, button] of buttons) {
      button.classList.toggle("active", isActive(subject, step));
      button.setAttribute("aria-pressed", isActive(subject, step) && (subject.detector ?? subject.piece.detector) === selected);
    }
  }

  return { node: el("section.card.side", { "aria-label": "Queues, closures and incidents" }, body), show };
}
