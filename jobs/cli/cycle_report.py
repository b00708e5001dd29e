"""Print a cycle's summary: how it went, the unusual queues, the worst coming delays, and a small chart."""

import sys
from datetime import UTC, datetime, timedelta

import numpy as np

from jobs.cli.terminal import say, say_table, warn
from jobs.cycle import CycleOutcome
from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, SLOT_MIN, SLOTS_PER_HOUR
from sections.wording import pluralise
from storage.database.tables.cycles import Cycle

_ROUTES_SHOWN = 5
_NOTES_SHOWN = 4
_MAX_NOTE_LENGTH = 160
_CHART_LINES = 5
_NOTABLE_DELAY_MIN = 0.5


def report_cycle(outcome: CycleOutcome) -> int:
    """Print the summary of a cycle, and return the exit status: 1 if nothing was forecast."""
    cycle, detectors = outcome.cycle, outcome.cycle.detector_count
    say(
        f"Forecast issued at {cycle.issued_at:%Y-%m-%d %H:%M %Z} by {cycle.method}: {pluralise(detectors, 'detector')} "
        f"in {len(cycle.succeeded)} of {pluralise(len(cycle.sections), 'section')}, six hours ahead"
    )
    notes = [note for _, forecast in cycle.succeeded for note in forecast.notes] + list(cycle.notes)
    for note in notes[:_NOTES_SHOWN]:
        say(f"  {note if len(note) <= _MAX_NOTE_LENGTH else note[:_MAX_NOTE_LENGTH] + '...'}")
    if len(notes) > _NOTES_SHOWN:
        say(f"  ... and {len(notes) - _NOTES_SHOWN} more notes, in the views cycle_sections and cycles")
    for section in cycle.sections:
        if section.error is not None:
            warn(f"Section {section.section_id} failed: {section.error}")
    _report_alerts(outcome)
    _report_delays(outcome)
    if cycle.in_advance:
        warn_made_in_advance(cycle.issued_at, "`route` and `export`")
    return int(not detectors)


def warn_made_in_advance(issued_at: datetime, commands: str) -> None:
    """Say that a forecast for a time still to come is not the newest, and which `commands` can read it."""
    warn(
        f"Warning: {issued_at:%Y-%m-%d %H:%M %Z} is still in the future. This forecast is stored, but it will never "
        f"count as the newest: the latest_ views, `status` and the dashboard leave it out. "
        f"To read it, pass its time to {commands} with --at."
    )


def _report_alerts(outcome: CycleOutcome) -> None:
    """Print the open alerts, the worst first."""
    if not outcome.alerts:
        return
    say("\nUnusual queues")
    for alert in sorted(outcome.alerts, key=lambda each: -each.extra_delay_min)[:_ROUTES_SHOWN]:
        place = f"{alert.road} {alert.direction}, km {alert.position_km:.1f}"
        sizes = f"{alert.queue_km:.1f} km at {alert.speed_kmh:.0f} km/h"
        sizes += f", {alert.extra_delay_min:.0f} minutes more than usual"
        say(f"  {place}: {sizes}" + (f". {alert.cause}" if alert.cause else ""))


def _report_delays(outcome: CycleOutcome) -> None:
    """Print the routes with the worst coming delays, and a chart of the worst route."""
    cycle, times = outcome.cycle, outcome.cycle.across.result().travel_times
    delay = np.nan_to_num(times.minutes - times.free_flow_minutes[:, None], nan=-np.inf)
    # A carriageway of one section is two routes with the same ends. Only the first is listed.
    by_ends = {
        (r.from_detector, r.to_detector): i for i, r in reversed(list(enumerate(outcome.layout.routes)))
    }
    ranked = sorted(by_ends.values(), key=lambda route: -delay[route].max())
    worst = [route for route in ranked[:_ROUTES_SHOWN] if delay[route].max() >= _NOTABLE_DELAY_MIN]
    if not worst:
        say("\nNo delays are expected." if np.isfinite(delay).any() else "\nNo route has a travel time.")
        return
    say("\nWorst coming delays")
    say_table(
        ["route", "km", "leaving at", "minutes", "range", "free flow", "delay"],
        [
            [
                outcome.layout.routes[route].route_id,
                f"{outcome.layout.paths[route].length_km.sum():.1f}",
                f"{_departure_time(cycle, step):%H:%M}",
                f"{times.minutes[route, step]:.1f}",
                f"{times.p10[route, step]:.1f} to {times.p90[route, step]:.1f}",
                f"{times.free_flow_minutes[route]:.1f}",
                f"+{delay[route, step]:.1f}",
            ]
            for route, step in zip(worst, delay[worst].argmax(axis=1).tolist(), strict=True)
        ],
        right=[False, *[True] * 6],
    )
    say(f"\nMinutes on {outcome.layout.routes[worst[0]].route_id}, by time of departure")
    _print_chart(cycle, times.minutes[worst[0]], float(times.free_flow_minutes[worst[0]]))


def _print_chart(cycle: Cycle, minutes: Floats, free_flow_minutes: float) -> None:
    """Print a bar chart of travel time, with one column for each five-minute step of departure."""
    blocks = " ▁▂▃▄▅▆▇█" if (sys.stdout.encoding or "").lower().startswith("utf") else " ...:::##"
    low, high = min(float(minutes.min()), free_flow_minutes), float(minutes.max())
    eighths = np.maximum(np.rint((minutes - low) / (high - low) * 8 * _CHART_LINES), 1).astype(int)
    for line in reversed(range(_CHART_LINES)):
        label = {_CHART_LINES - 1: f"{high:.1f}", 0: f"{low:.1f}"}.get(line, "")
        say(f"{label:>6} |{''.join(blocks[height] for height in np.clip(eighths - 8 * line, 0, 8))}".rstrip())
    hours = (f"{_departure_time(cycle, step):%H:%M}" for step in range(0, HORIZON_SLOTS, SLOTS_PER_HOUR))
    say((" " * 8 + "".join(hour.ljust(SLOTS_PER_HOUR) for hour in hours)).rstrip())


def _departure_time(cycle: Cycle, step: int) -> datetime:
    """Return the local time of a step. The sum is taken in UTC, as the clocks may change in between."""
    later = cycle.issued_at.astimezone(UTC) + timedelta(minutes=step * SLOT_MIN)
    return later.astimezone(cycle.issued_at.tzinfo)
