"""Trying a forecaster on held-out dates: its error, and the stretch that its ranges need."""

from dataclasses import dataclass

import numpy as np

from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import Plan
from jobs.runtime.forecasting.replay import replay
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_DAY
from sections.scoring.calibration import SPEED_FLOOR_KMH, TRAVEL_FLOOR_SHARE, Calibration, fit_stretch

_DETECTOR_TIMES, _FEWEST_TIMES, _TIMES_A_DAY = 60_000, 7, 24
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Trial:
    calibration: Calibration
    day: Ints
    errors: Floats
    """For each issue time, the sum of absolute errors and their number."""
    failed_sections: frozenset[str]

    def mae_kmh(self, days: Ints) -> float | None:
        total, count = self.errors[np.isin(self.day, days)].sum(axis=0)
        return float(total / count) if count else None


def trial_slots(plan: Plan, days: Ints) -> Ints:
    """Issue times spread evenly over the dates and over the hours of the day, fewer for a large network."""
    count = int(
        np.clip(_DETECTOR_TIMES // len(plan.snapshot.network.detectors), _FEWEST_TIMES, 7 * _TIMES_A_DAY)
    )
    each_day = -(-count // 7)
    times_of_day = (np.arange(each_day) + days[:, None] * _GOLDEN % 1) * SLOTS_PER_DAY / each_day
    return np.unique(plan.snapshot.clock.slot(days[:, None], times_of_day.astype(np.int64)))


def try_out(workspace: Workspace, plan: Plan, forecaster: Forecaster, days: Ints) -> Trial:
    """Sees nothing after the last of `days`."""
    clock, slots = plan.snapshot.clock, trial_slots(plan, days)
    replayed = replay(
        workspace, plan, forecaster, slots.tolist(), int(clock.midnight(days[-1] + 1)), skip_failures=True
    )
    speeds, minutes, errors, failed = [], [], [], set[str]()
    for issue in workspace.progress.track(replayed, "Calibrating", len(slots)):
        times, measured = issue.travel_times()
        speeds.append(np.array([issue.speed_kmh, issue.p10_kmh, issue.p90_kmh, issue.measured_kmh]))
        minutes.append(np.array([times.minutes, times.p10, times.p90, measured]))
        error = np.abs(issue.speed_kmh - issue.measured_kmh)
        errors.append((np.nansum(error, dtype=np.float64), np.count_nonzero(~np.isnan(error))))
        failed |= {section.section_id for section in issue.layout.sections} - issue.forecasts.keys()
    speed, travel = np.concatenate(speeds, axis=1), np.concatenate(minutes, axis=1)
    calibration = Calibration(
        fit_stretch(speed, SPEED_FLOOR_KMH), fit_stretch(travel, TRAVEL_FLOOR_SHARE * travel[0])
    )
    return Trial(calibration, clock.day(slots), np.array(errors), frozenset(failed))
