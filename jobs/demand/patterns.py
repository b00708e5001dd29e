"""`demand patterns`: classifies the stored matrices, and tests how well the next class can be predicted."""

from dataclasses import dataclass

import numpy as np

from dashboard.reports.patterns import PatternFindings
from demand.forecasting.od_patterns import busiest_zones, matrices_between
from demand.forecasting.pattern_study import random_like, study_patterns, training_length
from demand.periods import Periods, interval_text
from jobs.demand.snapshot import DemandSnapshot
from sections.errors import InputError

_MIN_INTERVALS, _MAX_INTERVALS, _MAX_CELLS = 20, 12_000, 200_000_000
_DEFAULT_INTERVAL_MIN, _STEPS = 480, 6


@dataclass(frozen=True)
class PatternRequest:
    """What the user asked `demand patterns` to do."""

    days: range
    interval_min: int | None
    """By default eight hours if the store's intervals add up to that, and otherwise the store's interval."""
    zones: int
    classes: int
    delta: float | None


def find_patterns(snapshot: DemandSnapshot, request: PatternRequest) -> PatternFindings:
    """Study the patterns of the busiest zones' matrices, and those of random data as a control."""
    context, stored_min = snapshot.context, snapshot.context.periods.interval_min
    interval_min = request.interval_min or (
        stored_min if _DEFAULT_INTERVAL_MIN % stored_min else _DEFAULT_INTERVAL_MIN
    )
    if interval_min % stored_min:
        raise InputError(f"--interval: give a multiple of the store's, which is {interval_text(stored_min)}.")
    periods, parts = Periods(context.periods.clock, interval_min), interval_min // stored_min
    first = max(request.days.start, context.first_day) * periods.per_day
    wanted = np.arange(first, min(request.days.stop * periods.per_day, context.end // parts))
    if len(wanted) > _MAX_INTERVALS or len(wanted) * min(request.zones, len(context.zones)) ** 2 > _MAX_CELLS:
        raise InputError(
            f"{len(wanted):,} matrices of up to {request.zones} zones are too many. "
            "Give a longer --interval, fewer --zones, or --from and --to."
        )
    history = snapshot.history(context.end, len(context.totals))
    stored = wanted[:, None] * parts + np.arange(parts)
    zones = busiest_zones(history, stored[: training_length(len(stored))], request.zones)
    matrices, known = matrices_between(history, stored, zones)
    learned = known[: training_length(len(known))].sum()
    if learned < _MIN_INTERVALS or learned == known.sum():
        raise InputError(
            f"There are {known.sum()} whole intervals of {interval_text(interval_min)}, too few to learn from and to "
            "test on. Load more dates, or give a shorter --interval."
        )
    found = study_patterns(matrices, known, periods.per_day, _STEPS, request.classes, request.delta)
    control = study_patterns(
        random_like(matrices), known, periods.per_day, _STEPS, int(found.labels.max()) + 1, None
    )
    trips = [
        matrices[found.labels[known] == label].sum(axis=1).mean() for label in range(found.labels.max() + 1)
    ]
    return PatternFindings(periods, context.calendar, first, len(zones), found, control, trips)
