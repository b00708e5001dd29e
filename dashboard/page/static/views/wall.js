// Wall: a dark view for a control room's screen. It follows the newest cycle, and tours the queues by itself.

import { colouring, colouringName, legend } from "../colours.js";
import { el, setChildren } from "../dom.js";
import { loadForecast } from "../forecast.js";
import { PAST_STEPS, clock, counted, day, length, speed, timeAt } from "../format.js";
import { placeOf } from "../network.js";
import { bestStep, classesOf, isActive, isLikely, queueParts, severity } from "../queues.js";
import { layoutOf, roadPicture } from "../roads/picture.js";
import { link, navigate } from "../state.js";
import { timeline } from "../timeline.js";

const STOP_MS = 12_000;
const USUAL_STOPS = 3;
const MAX_ENTRIES = 12;

// A wall that called out every queue that only might come would soon be ignored.
const likelyUnusual = ({ listed }) => listed.filter((queue) => queue.unusual && isLikely(queue));
const standingNow = ({ listed }) => listed.filter((queue) => isActive(queue, 0) && isLikely(queue)).sort((a, b) => severity(b) - severity(a));

/** Return the queues to visit: the unusual ones, or on an ordinary day the worst that stand now. */
const tourOf = (forecast) => (likelyUnusual(forecast).length ? likelyUnusual(forecast) : standingNow(forecast).slice(0, USUAL_STOPS));

export function wallView(network) {
  const picture = roadPicture(network, { isWall: true });
  const time = timeline();
  const [headline, now, caption, scale, entries, more] = [el("h1"), el(".now"), el(".stop"), el(".legend"), el("ol.queues"), el("p.soft")];
  const leaveLink = link("Leave the wall", {}, { class: "leave" });
  let forecast, state, stopKey, timer, wakeLock;

  /** Go on to the tour's next stop. After the last comes the whole network, which has no key. */
  function advance() {
    const tour = tourOf(forecast);
    stopKey = tour[tour.findIndex((queue) => queue.key === stopKey) + 1]?.key;
    draw();
  }

  function draw() {
    const stop = tourOf(forecast).find((queue) => queue.key === stopKey);
    const step = stop && !isActive(stop, 0) ? bestStep(stop) : 0;
    const colour = colouring(network, colouringName(forecast.hasChances), true);
    const queues = forecast.listed.filter((queue) => isActive(queue, step) && isLikely(queue));
    const rank = (queue) => (queue === stop ? 2e6 : queue.unusual ? 1e6 - queue.number : severity(queue));
    const slowKm = forecast.slowKm(0);
    const unusual = likelyUnusual(forecast).length;
    const calm = forecast.hasUsual ? "No unusual queue" : counted(forecast.queues.length, "coming queue");
    headline.textContent = unusual ? counted(unusual, "unusual queue") : calm;
    headline.classList.toggle("unusual", unusual > 0);
    setChildren(
      caption,
      el("b", {}, stop ? [placeOf(stop.detector), stop.detector.name].filter(Boolean).join(" · ") : "Whole network"),
      el(step ? "span.ahead" : "span", {}, step ? `Forecast for ${clock(timeAt(forecast.issuedAt, step))}` : `At ${clock(forecast.issuedAt)}`),
      !stop && el("span", {}, `${length(slowKm[PAST_STEPS])} below ${speed(network.congested_kmh)}`),
    );
    setChildren(scale, legend(colour));
    time.show(forecast.issuedAt, step, slowKm);
    picture.show({
      layout: layoutOf(network),
      tiles: state.tiles,
      selected: stop?.detector,
      focus: stop?.pieces,
      colouring: colour,
      queues: queues.sort((a, b) => rank(b) - rank(a)),
      events: forecast.events.filter((event) => isActive(event, step)),
      valueOf: (detector) => colour.value(forecast.reading(0, detector, step)),
    });
    listQueues(stop);
  }

  /** List as many queues as fit whole, with the tour's stop among them. */
  function listQueues(stop) {
    const ordered = [...new Set([...likelyUnusual(forecast), ...standingNow(forecast), ...forecast.listed])];
    const at = Math.max(ordered.indexOf(stop), 0);
    const first = Math.max(at - MAX_ENTRIES / 2, 0);
    const items = ordered.slice(first, first + MAX_ENTRIES).map((queue) => {
      const classes = classesOf(queue) + (isActive(queue, 0) ? ".active" : "");
      return el("li", { "aria-current": queue === stop ? "true" : null }, el(`div${classes}`, {}, queueParts(queue)));
    });
    const kept = items[at - first];
    entries.replaceChildren(...items);
    more.textContent = "\u00a0";
    while (entries.children.length > 1 && entries.scrollHeight > entries.clientHeight) {
      (entries.lastChild === kept ? entries.firstChild : entries.lastChild).remove();
    }
    const left = forecast.queues.length - entries.children.length;
    if (left || !items.length) more.textContent = left ? `${left} more in the next six hours` : "No queue is expected in the next six hours.";
  }

  function tick(next, isLost) {
    state = next;
    // The demo's day is long past, so its clock is that of its forecast.
    const at = network.is_demo ? state.issue.issued_at : state.status.now;
    setChildren(now, !isLost && [el("span.soft", {}, day(at)), el("b", {}, clock(at))]);
    // The browser lets go of the lock whenever the tab is hidden.
    if (wakeLock?.released === false || document.hidden) return;
    wakeLock = { released: false };
    navigator.wakeLock?.request("screen").then((lock) => (timer ? (wakeLock = lock) : lock.release()), () => null);
  }

  const onKey = (event) => event.key === "Escape" && navigate({});

  function show(next, nextState, isLost) {
    const isNew = forecast !== (forecast = next);
    if (!timer) {
      timer = setInterval(advance, STOP_MS);
      addEventListener("keydown", onKey);
      addEventListener("resize", draw);
    }
    tick(nextState, isLost);
    draw();
    if (isNew) next.fetchLayers(["measured"]).then(() => timer && forecast === next && draw());
  }

  async function load({ issue }) {
    const next = await loadForecast(network, issue.issued_at, forecast);
    await next.fetchLayers(next.layersFor(colouringName(next.hasChances), 0));
    return next;
  }

  function leave() {
    timer = clearInterval(timer);
    removeEventListener("keydown", onKey);
    removeEventListener("resize", draw);
    wakeLock?.release?.();
    picture.leave();
  }

  const roads = el(".wall-roads", {}, caption, picture.node, el(".wall-foot", {}, time.node, scale));
  return { nodes: [roads, el(".wall-list", {}, now, headline, entries, more), leaveLink], load, show, tick, leave };
}
