"""Try a forecaster on held-out dates, which gives its error and the scale that its ranges need."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import ForecastPlan
from jobs.runtime.forecasting.replay import ReplayedForecast, replay_together
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_DAY
from sections.measures import CONGESTED_KMH
from sections.scoring.calibration import (
    TRAVEL_FLOOR_SHARE,
    Calibration,
    fit_probability_scale,
    fit_range_scale,
    fit_speed_range_scale,
)

_VALIDATION_DETECTOR_TIMES, _MIN_VALIDATION_TIMES, _MAX_VALIDATION_TIMES_PER_DAY = 60_000, 7, 24
"""The size of a validation: detectors times issue times, with bounds on the number of issue times."""
_GOLDEN_FRACTION = (5**0.5 - 1) / 2
"""Shifts each day's issue times by the golden ratio, so that the days cover different times of day."""


@dataclass(frozen=True, eq=False)
class ValidationResult:
    """A forecaster's errors on held-out dates, and the calibration that its ranges need."""

    calibration: Calibration
    day: Ints
    """The day of each issue time."""
    errors: Floats
    """(issue time, 2): the sum of absolute errors in km/h, and their number."""
    failed_sections: frozenset[str]

    def mae_kmh(self, days: Ints) -> float | None:
        total, count = self.errors[np.isin(self.day, days)].sum(axis=0)
        return float(total / count) if count else None


def validation_slots(plan: ForecastPlan, days: Ints) -> Ints:
    """Return issue times spread evenly over `days` and over the hours of the day; fewer for a large network."""
    count = int(
        np.clip(
            _VALIDATION_DETECTOR_TIMES // len(plan.snapshot.network.detectors),
            _MIN_VALIDATION_TIMES,
            7 * _MAX_VALIDATION_TIMES_PER_DAY,
        )
    )
    each_day = -(-count // 7)
    times_of_day = (np.arange(each_day) + days[:, None] * _GOLDEN_FRACTION % 1) * SLOTS_PER_DAY / each_day
    return np.unique(plan.snapshot.clock.slot(days[:, None], times_of_day.astype(np.int64)))


def replay_held_out(
    workspace: Workspace, plan: ForecastPlan, forecasters: Sequence[Forecaster], days: Ints
) -> Iterator[list[ReplayedForecast]]:
    """Replay forecasters of one method on a sample of the issue times of `days`. Nothing after `days` is seen."""
    slots, end = validation_slots(plan, days).tolist(), int(plan.snapshot.clock.midnight(days[-1] + 1))
    replayed = replay_together(
        workspace, plan, forecasters, slots, end, skip_failures=True, needs_flows=False
    )
    return workspace.progress.track(replayed, "Calibrating", len(slots))


def score_held_out(issues: Iterable[ReplayedForecast]) -> ValidationResult:
    """Measure the error of replayed forecasts, and fit their calibration."""
    days, speeds, minutes, errors, failed = [], [], [], [], set[str]()
    for issue in issues:
        days.append(int(issue.snapshot.clock.day(issue.now)))
        times, measured = issue.travel_times()
        speeds.append(
            np.array(
                [
                    issue.speed_kmh,
                    issue.p10_kmh,
                    issue.p90_kmh,
                    issue.measured_kmh,
                    issue.congestion_probability,
                ]
            )
        )
        minutes.append(np.array([times.minutes, times.p10, times.p90, measured]))
        error = np.abs(issue.speed_kmh - issue.measured_kmh)
        errors.append((np.nansum(error, dtype=np.float64), np.count_nonzero(~np.isnan(error))))
        failed |= {section.section_id for section in issue.layout.sections} - issue.forecasts.keys()
    speed, travel = np.concatenate(speeds, axis=1), np.concatenate(minutes, axis=1)
    measured_kmh, probability = speed[3:]
    calibration = Calibration(
        fit_speed_range_scale(speed[:4], is_learned=not np.isnan(probability).all()),
        fit_range_scale(travel, TRAVEL_FLOOR_SHARE * travel[0]),
        fit_probability_scale(
            probability, np.where(np.isnan(measured_kmh), np.nan, measured_kmh < CONGESTED_KMH)
        ),
    )
    return ValidationResult(calibration, np.array(days), np.array(errors), frozenset(failed))
