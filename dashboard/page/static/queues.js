// A cycle's queues, closures and incidents: placed on the network, ranked, and put into words.

import { fetchCached } from "./data.js";
import { el } from "./dom.js";
import { STEPS, clock, counted, day, inUnits, length, milepost, minutes, percent, speed, stepAt } from "./format.js";
import { kmOutside, pieceNearest, stretchBehind } from "./network.js";

const MAX_USUAL_LISTED = 40;
const MAX_OFF_ROAD_KM = 5;
const CAUSE_REACH_KM = 1.5;

export const severity = (queue) => queue.delay_min * queue.probability;
/** Return whether a queue was measured, or is more likely to come than not. */
export const isLikely = (queue) => (queue.probability ?? 1) >= 0.5;
export const isActive = ({ first, stop }, step) => first <= step && step < stop;

/**
 * Return a cycle's `queues`, the unusual first; the `listed` ones among them, numbered; and its `events`.
 * Each has the steps `first` and `stop` between which it shows. The `signature` changes whenever any of them does.
 */
export async function loadQueues(network, issuedAt) {
  const reply = await fetchCached("page/queues", { issued_at: issuedAt });
  return (reply.placed ??= { signature: JSON.stringify(reply), ...placed(network, reply) });
}

function placed(network, { issued_at: issuedAt, bottlenecks, alerts, events: allEvents }) {
  const step = (time) => (time ? stepAt(issuedAt, time) : Infinity);
  const onRoad = (queue) => network.byId.get(queue.detector_id)?.way;
  const located = (queue) => {
    const detector = network.byId.get(queue.detector_id);
    return { ...queue, detector, pieces: stretchBehind(detector, queue.queue_km) };
  };
  const events = allEvents.flatMap((event) => {
    const way = network.carriageways.find(({ road, direction }) => road === event.road && direction === event.direction);
    const piece = way && pieceNearest(way, event.position_km);
    if (!piece || kmOutside(piece, event.position_km) > MAX_OFF_ROAD_KM) return [];
    return { ...event, way, piece, issuedAt, first: Math.floor(step(event.starts_at)), stop: Math.ceil(step(event.shown_until)) };
  });
  const measured = alerts.filter(onRoad).map((alert) => ({
    ...located(alert),
    key: `alert ${alert.alert_id}`,
    unusual: true,
    first: step(alert.raised_at),
    stop: Math.min(Math.max(step(alert.expected_end_at), 1), STEPS),
  }));
  const coming = [];
  const seen = new Map();
  for (const queue of bottlenecks.filter(onRoad).map(located)) {
    const [first, stop] = [step(queue.starts_at), step(queue.ends_at)];
    // An alert and the forecast of its queue are one queue.
    const alert = queue.unusual && measured.find((each) => first < each.stop && each.pieces.some((piece) => queue.pieces.includes(piece)));
    if (alert) {
      alert.modelled ||= queue.modelled;
      continue;
    }
    seen.set(queue.detector, (seen.get(queue.detector) ?? 0) + 1);
    const cause = queue.unusual ? causeOf({ ...queue, first, stop }, events) : null;
    const extra = queue.delay_min - (queue.usual_delay_min ?? 0);
    coming.push({ ...queue, key: `${queue.detector_id} ${seen.get(queue.detector)}`, first, stop, cause, extra_delay_min: extra });
  }
  const worstFirst = (a, b) => isLikely(b) - isLikely(a) || b.extra_delay_min * (b.probability ?? 1) - a.extra_delay_min * (a.probability ?? 1);
  const unusual = [...measured.sort(worstFirst), ...coming.filter((queue) => queue.unusual).sort(worstFirst)];
  const usual = coming.filter((queue) => !queue.unusual);
  const worst = new Set([...usual].sort((a, b) => severity(b) - severity(a)).slice(0, MAX_USUAL_LISTED));
  const listed = [...unusual, ...usual.filter((queue) => worst.has(queue))];
  listed.forEach((queue, index) => (queue.number = index + 1));
  return { queues: [...unusual, ...usual], listed, events };
}

/** Return the words for a closure or incident that is at a forecast queue's head while it lasts, or null. */
function causeOf(queue, events) {
  // An incident whose end is not known explains only a queue that stands already.
  const stopOf = (event) => (event.kind === "incident" && !event.ends_at ? Math.min(event.stop, 1) : event.stop);
  const found = events.find((event) => event.way === queue.detector.way && event.first < queue.stop && queue.first < stopOf(event)
    && !isHindsight(event) && kmOutside(queue.pieces.at(-1), event.position_km) <= CAUSE_REACH_KM);
  return found ? [eventTitle(found), found.description].filter(Boolean).join(": ") : null;
}

/** Return the step that shows a queue best: now for one that was measured, and else the middle of its time. */
export const bestStep = (queue) => (queue.alert_id ? 0 : Math.floor((queue.first + queue.stop - 1) / 2));
const delayText = (queue) => `+${minutes(queue.unusual ? queue.extra_delay_min : queue.delay_min)}`;
/** Return the classes of a queue's entry in a list. */
export const classesOf = (queue) => (queue.unusual ? `.unusual${isLikely(queue) ? ".likely" : ""}` : "");

export function badgesOf(queue) {
  const kind = queue.alert_id ? "Alert" : isLikely(queue) ? "Expected" : "Possible";
  return [queue.unusual && el(isLikely(queue) ? "span.badge" : "span.badge.plain", {}, kind), queue.modelled && el("span.badge.plain", {}, "Modelled")];
}

export function timesOf(queue) {
  if (!queue.alert_id) return `${queue.first ? `${clock(queue.starts_at)} to` : "Until"} ${clock(queue.ends_at)}${queue.stop === STEPS ? " or later" : ""}`;
  const expected = queue.expected_end_at ? `expected to end at ${clock(queue.expected_end_at)}` : "no end within six hours";
  return `Since ${clock(queue.raised_at)}, ${queue.cleared_at ? `cleared at ${clock(queue.cleared_at)}` : expected}`;
}

/** Return the parts of a queue's entry in a list. */
export function queueParts(queue) {
  const { detector, unusual, modelled } = queue;
  const wide = (...text) => el("span.soft.wide", {}, ...text);
  const extent = `${length(queue.queue_km)} ${queue.alert_id ? `at ${speed(queue.speed_kmh)}, usually ${inUnits(queue.usual_speed_kmh)}` : `· ${percent(queue.probability)} likely`}`;
  // An alert keeps only its last state, so of one that has cleared the worst delay says more.
  const delay = queue.cleared_at ? `+${minutes(queue.worst_extra_delay_min)}` : delayText(queue);
  const beyond = unusual && el("span.soft.beyond", {}, queue.cleared_at ? "extra, at worst" : "beyond the usual");
  return [
    el("span.pin", {}, el("span", {}, queue.number)),
    el("b", {}, `${detector.way.label}, `, el("span.whole", {}, milepost(detector.km))),
    el("b.delay", {}, delay),
    (unusual || modelled || detector.name) && el("span.badges.wide", {}, badgesOf(queue), detector.name && el("span.soft", {}, detector.name), beyond),
    queue.cause && el("span.wide.cause", {}, queue.cause),
    ...(queue.alert_id ? [wide(timesOf(queue)), !queue.cleared_at && wide(extent)] : [wide(`${timesOf(queue)} · ${extent}`)]),
  ];
}

/** Return whether a closure or incident became known only after the cycle was issued. */
const isHindsight = (event) => Date.parse(event.known_from) > Date.parse(event.issuedAt);
const eventPlace = (event) => `${event.way.label}, ${milepost(event.position_km)}`;

export function eventTitle({ kind, lanes_closed: lanes }) {
  if (kind === "incident") return "Incident";
  return lanes === "all" ? "Road closed" : Number(lanes) ? `${counted(Number(lanes), "lane")} closed` : "Closure";
}

export function eventTimes(event) {
  const when = (time) => (day(time) === day(event.issuedAt) ? clock(time) : `${day(time).slice(0, -5)} ${clock(time)}`);
  const times = event.ends_at ? `${when(event.starts_at)} to ${when(event.ends_at)}` : `From ${when(event.starts_at)}, end not known`;
  return `${times}${isHindsight(event) ? "; not known to this forecast" : ""}`;
}

/** Return the parts of a closure's or an incident's entry in a list. */
export function eventParts(event) {
  return [
    el(`span.sign.${event.kind}`, { "aria-hidden": true }),
    el("b", {}, eventPlace(event)),
    el("span", {}, eventTitle(event)),
    event.description && el("span.wide.cause", {}, event.description),
    el("span.soft.wide", {}, eventTimes(event)),
  ];
}
