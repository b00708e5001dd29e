// Format numbers in the chosen units, and times in the network's zone.

import { param } from "./state.js";

export const STEP_MIN = 5;
export const STEPS = 72;
export const PAST_STEPS = 36;
const KM_PER_MILE = 1.609344;
const numberFormats = [];
let formats;

const numberFormat = (decimals) =>
  (numberFormats[decimals] ??= new Intl.NumberFormat("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals }));

export const inMiles = () => param("units") === "mph";
export const speedUnit = () => (inMiles() ? "mph" : "km/h");
export const lengthUnit = () => (inMiles() ? "mi" : "km");
export const convert = (metric) => (metric == null ? null : metric / (inMiles() ? KM_PER_MILE : 1));
export const fixed = (value, decimals = 0) => (value == null ? "–" : numberFormat(decimals).format(value));
export const inUnits = (metric, decimals = 0) => fixed(convert(metric), decimals);
export const speed = (kmh) => `${inUnits(kmh)} ${speedUnit()}`;
export const length = (km) => `${inUnits(km, 1)} ${lengthUnit()}`;
export const milepost = (km) => `${inMiles() ? "mile" : "km"} ${inUnits(km, 1)}`;
export const minutes = (value) => `${fixed(value, value < 100 ? 1 : 0)} min`;
export const percent = (share) => `${fixed(100 * share)}%`;
export const counted = (count, noun) => `${fixed(count)} ${noun}${count === 1 ? "" : "s"}`;

export function setTimeZone(timeZone) {
  if (formats?.timeZone === timeZone) return;
  const formatter = (locale, options) => new Intl.DateTimeFormat(locale, { timeZone, ...options });
  const date = { weekday: "short", day: "numeric", month: "short", year: "numeric" };
  formats = {
    timeZone,
    clock: formatter("en-GB", { hour: "2-digit", minute: "2-digit", hourCycle: "h23" }),
    day: formatter("en-GB", date),
    date: formatter("en-GB", { ...date, timeZone: "UTC" }),
    zone: formatter("en-US", { timeZoneName: "short" }),
  };
}

export const clock = (time) => formats.clock.format(new Date(time));
export const day = (time) => formats.day.format(new Date(time)).replace(",", "");
export const zone = (time) => formats.zone.formatToParts(new Date(time)).at(-1).value;
export const dateTime = (time) => (time ? `${day(time)}, ${clock(time)}` : "never");
/** Format a local date such as 2024-05-31, without shifting it to any zone. */
export const date = (text) => formats.date.format(new Date(text)).replace(",", "");
/** Format a time for the page's URL, in UTC, which needs no escaping and has no repeated hour. */
export const urlTime = (time) => `${new Date(time).toISOString().slice(0, 16)}Z`;
export const timeAt = (issuedAt, step) => Date.parse(issuedAt) + step * STEP_MIN * 60_000;
export const stepAt = (issuedAt, time) => (new Date(time) - Date.parse(issuedAt)) / (STEP_MIN * 60_000);

export function duration(totalMin) {
  const whole = Math.max(Math.round(totalMin), 0);
  if (whole >= 2 * 1440) return `${fixed(whole / 1440)} days`;
  return [whole >= 60 && `${Math.floor(whole / 60)} h`, (whole % 60 || !whole) && `${whole % 60} min`].filter(Boolean).join(" ");
}

export const ago = (time, now) => `${duration((Date.parse(now) - Date.parse(time)) / 60_000)} ago`;

/** Return a round step that divides `extent` into about `parts` parts. */
export function roundStep(extent, parts) {
  const power = 10 ** Math.floor(Math.log10(extent / parts));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= extent / parts);
}
