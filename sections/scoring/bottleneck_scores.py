"""How well bottlenecks were foretold."""

from dataclasses import dataclass
from math import nan

import numpy as np

from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.queues.bottlenecks import Bottlenecks

LEADS = {
    "under way": range(1),
    "within 1 h": range(1, 12),
    "1 to 3 h": range(12, 36),
    "3 to 6 h": range(36, 72),
}
"""By the step at which a bottleneck starts."""
_LEAST_MEASURED_SHARE = 0.7


@dataclass(frozen=True)
class BottleneckSummary:
    forecast: int
    measured: int
    precision_pct: float
    recall_pct: float
    start_error_min: float
    """Mean and absolute, over the measured ones that were foretold and had not yet begun."""
    probability_pct: float
    """The mean of the forecast ones, which should be near the precision."""


class BottleneckScores:
    """Sums by the step of the start. A forecast and a measured bottleneck that meet are a hit for both."""

    def __init__(self) -> None:
        self._sums = np.zeros((7, HORIZON_SLOTS))

    def add(self, forecast: Bottlenecks, measured: Bottlenecks, measured_kmh: Floats) -> None:
        """A forecast one counts only if its detector then measured most of its time in (detector, step)."""
        heard = np.pad(np.cumsum(~np.isnan(measured_kmh[forecast.detector]), axis=1), ((0, 0), (1, 0)))
        each, meets = np.arange(len(forecast)), forecast.meets(measured)
        steps_heard = heard[each, forecast.stop_step] - heard[each, forecast.first_step]
        right, foretold = meets.any(axis=1), meets.any(axis=0)
        judged = right | (steps_heard >= _LEAST_MEASURED_SHARE * (forecast.stop_step - forecast.first_step))
        earliest = np.where(meets, forecast.first_step[:, None], HORIZON_SLOTS).min(
            axis=0, initial=HORIZON_SLOTS
        )
        timed = foretold & (measured.first_step > 0)
        of_forecast = judged, right, judged * forecast.probability
        of_measured = np.ones(len(measured)), foretold, timed, timed * abs(earliest - measured.first_step)
        self._sums += [
            np.bincount(found.first_step, weights, HORIZON_SLOTS)
            for found, all_weights in ((forecast, of_forecast), (measured, of_measured))
            for weights in all_weights
        ]

    def summary(self, starts: range = range(HORIZON_SLOTS)) -> BottleneckSummary:
        forecast, right, probability, measured, foretold, timed, steps_off = self._sums[:, starts].sum(axis=1)
        return BottleneckSummary(
            int(forecast),
            int(measured),
            100 * _ratio(right, forecast),
            100 * _ratio(foretold, measured),
            SLOT_MIN * _ratio(steps_off, timed),
            100 * _ratio(probability, forecast),
        )


def _ratio(total: float, count: float) -> float:
    return float(total / count) if count else nan
