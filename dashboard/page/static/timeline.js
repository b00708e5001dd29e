// The slider through a cycle's window, under bars of how much road is congested.

import { el, setChildren } from "./dom.js";
import { PAST_STEPS, STEPS, clock, timeAt } from "./format.js";

const PLAY_MS = 140;
const WINDOW_STEPS = PAST_STEPS + STEPS;

/** Build the timeline. Without `onMove` it only shows, as on the wall. */
export function timeline(onMove) {
  const slider = onMove && el("input", { type: "range", min: -PAST_STEPS, max: STEPS - 1, "aria-label": "Time", oninput: () => onMove(slider.valueAsNumber) });
  const button = onMove && el("button", { type: "button", onclick: () => play(!playing) }, "Play");
  const bars = Array.from({ length: WINDOW_STEPS }, (_, i) => el(i < PAST_STEPS ? "i.past" : "i"));
  const outcome = bars.slice(PAST_STEPS).map(() => el("i"));
  const hours = el(".hours", { "aria-hidden": true });
  const halves = el(".halves", {}, el("span", {}, "measured"), el("span", {}, "forecast"));
  let playing;

  function play(on) {
    clearInterval(playing);
    playing = on && setInterval(() => onMove(slider.valueAsNumber < STEPS - 1 ? slider.valueAsNumber + 1 : -PAST_STEPS), PLAY_MS);
    button.textContent = on ? "Pause" : "Play";
  }

  /** `slowKm` and `happenedKm` have a value for each step of the window. The second is drawn as marks over the bars. */
  function show(issuedAt, step, slowKm, happenedKm = []) {
    const most = Math.max(...slowKm, ...happenedKm, 1);
    if (slider) {
      slider.value = step;
      slider.setAttribute("aria-valuetext", `${clock(timeAt(issuedAt, step))}, ${step < 0 ? "measured" : "forecast"}`);
    }
    outcome.forEach((mark, i) => {
      const km = happenedKm[PAST_STEPS + i] ?? null;
      Object.assign(mark.style, { height: `${(100 * km) / most}%`, visibility: km === null ? "hidden" : "" });
    });
    setChildren(hours, bars.map((bar, i) => {
      bar.style.height = `${(100 * slowKm[i]) / most}%`;
      bar.classList.toggle("on", i === PAST_STEPS + step);
      const label = clock(timeAt(issuedAt, i - PAST_STEPS));
      return label.endsWith(":00") && el("span", { style: `left: ${(100 * (i + 0.5)) / WINDOW_STEPS}%` }, label);
    }));
  }

  const chart = el(".bars", { "aria-hidden": true }, bars, el(".outcome", {}, outcome));
  return { node: el(".timeline", {}, button, el("div", {}, halves, chart, slider, hours)), show, stop: () => clearInterval(playing) };
}
