// The bar that picks which kept cycle is replayed. The URL's `cycle` holds the choice, in every view.

import { fetchCached } from "./data.js";
import { dropdown, el } from "./dom.js";
import { clock, date, urlTime, zone } from "./format.js";
import { param, setParams } from "./state.js";

export const isReplay = () => param("cycle") !== null;
/** Return the issue time of the cycle to show. */
export const cycleOf = (state) => param("cycle") ?? state.issue.issued_at;
export const replay = (time) => setParams({ cycle: time && urlTime(time), alert: null, at: null });

/** Return the kept cycles around the replayed one, or null if that is not kept. */
export const loadCycles = () => fetchCached("page/cycles", { issued_at: param("cycle") }).catch(() => null);

export function replayBar() {
  let shown;
  const dates = dropdown("Date", replay);
  const times = dropdown("Issued", replay);
  const button = (text, label, side) => el("button", { type: "button", "aria-label": label, title: label, onclick: () => replay(shown[side]) }, text);
  const [earlier, later] = [button("‹", "Earlier forecast", "previous"), button("›", "Later forecast", "next")];
  const picker = el(".row", {}, dates.node, times.node, el(".toggle", {}, earlier, later));
  const leave = el("button", { type: "button", onclick: () => replay(null) }, "Back to the newest");

  function show(cycles) {
    picker.hidden = !(shown = cycles);
    if (!cycles) return;
    const labels = cycles.times.map(clock);
    const label = (time, i) => (labels.indexOf(labels[i]) === labels.lastIndexOf(labels[i]) ? labels[i] : `${labels[i]} ${zone(time)}`);
    dates.set(cycles.dates.map((each) => [urlTime(each.first), date(each.date)]), urlTime(cycles.times[0]));
    times.set(cycles.times.map((time, i) => [urlTime(time), label(time, i)]), urlTime(cycles.issue.issued_at));
    [earlier.disabled, later.disabled] = [!cycles.previous, !cycles.next];
  }

  return { nodes: [el("b", {}, "Replay"), picker, el("span.soft.grow", {}, "A kept forecast, beside what then happened."), leave], show };
}
