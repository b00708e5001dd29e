"""Mk-NN in plain loops, written from its description and sharing no code with the real one.

A table is a list of intervals, each a list of detectors' values, with NaN for a missing one.
Days are counted from zero, and a step is an index into a table.
"""

import math
from dataclasses import dataclass

Table = list[list[float]]

DEMAND_WEIGHTS = {"inflow": 0.8, "outflow": 0.8, "flow": 0.2}
STATE_WEIGHTS = {"occupancy": 0.8, "loop_speed": 0.8, "probe_speed": 0.2}


@dataclass(frozen=True)
class Day:
    """A line of the date list, with the step at which the day's clock read the same as now."""

    number: int
    step: int
    day_type: int
    weather: str | None
    usable: bool


def cell(table: Table, step: int, detector: int) -> float:
    return table[step][detector] if 0 <= step < len(table) else math.nan


def source_distance(table: Table, now: int, then: int, window: int) -> float:
    """Compare the windows that end with the steps `now` and `then`; infinite if nothing is shared."""
    squares, shared = 0.0, 0
    for back in range(window):
        for detector in range(len(table[0])):
            today, past = cell(table, now - back, detector), cell(table, then - back, detector)
            if not math.isnan(today) and not math.isnan(past):
                squares += (today - past) ** 2
                shared += 1
    return math.sqrt(squares) / shared if shared else math.inf


def is_observed(table: Table, now: int, window: int) -> bool:
    return source_distance(table, now, now, window) == 0


def rank(
    sources: list[tuple[float, Table]], now: int, days: list[Day], window: int
) -> list[tuple[float, Day]] | None:
    """Order days by sources lacked, then distance, then the newer first; None if today has no source."""
    observed = [(weight, table) for weight, table in sources if is_observed(table, now, window)]
    if not observed:
        return None
    scored = []
    for day in days:
        terms = [weight * source_distance(table, now, day.step, window) for weight, table in observed]
        known = [term for term in terms if term < math.inf]
        scored.append((len(terms) - len(known), sum(known) if known else math.inf, -day.number, day))
    ranked, farthest = [], 0.0
    for _, distance, _, day in sorted(scored):
        farthest = max(farthest, distance)  # a short sum must not outweigh the days ranked before it
        ranked.append((farthest, day))
    return ranked


def is_alike(day: Day, today: Day) -> bool:
    same_weather = day.weather is None or today.weather is None or day.weather == today.weather
    return day.day_type == today.day_type and same_weather


def neighbours(
    tables: dict[str, Table],
    today: Day,
    past: list[Day],
    window: int,
    threshold: float = math.inf,
    global_keep: int = 20,
    keep: int = 3,
) -> list[tuple[float, Day]]:
    """Run the three layers, and again without the first if they match poorly."""
    demand = [(weight, tables[name]) for name, weight in DEMAND_WEIGHTS.items() if name in tables]
    state = [(weight, tables[name]) for name, weight in STATE_WEIGHTS.items() if name in tables]

    def last_two_layers(days: list[Day]) -> list[tuple[float, Day]]:
        by_demand = rank(demand, today.step, days, window)
        if by_demand is not None:
            days = [day for _, day in by_demand[:global_keep]]
        by_state = rank(state, today.step, days, window) or []
        return [(distance, day) for distance, day in by_state[:keep] if distance < math.inf]

    usable = [day for day in past if day.usable]
    best = last_two_layers([day for day in usable if is_alike(day, today)])
    if len(best) < keep or best[0][0] > threshold:
        return last_two_layers(usable)
    return best


def forecast(speeds: Table, now: int, matched: list[tuple[float, Day]], horizon: int) -> Table:
    """Average what followed on the matched days; NaN where the profile has to stand in."""
    rows = []
    for ahead in range(1, horizon + 1):
        row = []
        for detector in range(len(speeds[0])):
            total, weights = 0.0, 0.0
            for distance, day in matched:
                speed = cell(speeds, day.step + ahead, detector)
                if day.step + ahead <= now and not math.isnan(speed):
                    total += speed / max(distance, 0.001)
                    weights += 1 / max(distance, 0.001)
            row.append(total / weights if weights else math.nan)
        rows.append(row)
    return rows
