"""Scores of forecast bottlenecks against the bottlenecks that were then measured."""

from dataclasses import dataclass
from math import nan

import numpy as np

from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, SLOT_MIN, SLOTS_PER_HOUR
from sections.queues.bottlenecks import Bottlenecks

LEAD_TIME_BANDS = {
    "under way": range(1),
    "within 1 h": range(1, 12),
    "1 to 3 h": range(12, 36),
    "3 to 6 h": range(36, 72),
}
"""The bands of lead time that are reported, as the steps at which a bottleneck starts."""
_MIN_MEASURED_SHARE = 0.7


@dataclass(frozen=True)
class BottleneckSummary:
    """The numbers of forecast and measured bottlenecks, and how well they agree."""

    forecast: int
    measured: int
    precision_pct: float
    recall_pct: float
    start_error_min: float
    """The mean absolute error of the start, over measured bottlenecks that were forecast before they began.
    """
    probability_pct: float
    """The mean probability of the forecast bottlenecks, which should be near the precision."""

    @property
    def f1_pct(self) -> float:
        """The harmonic mean of precision and recall. It is 0 if either is, even if the other is undefined."""
        if self.precision_pct == 0 or self.recall_pct == 0:
            return 0.0
        return 2 * self.precision_pct * self.recall_pct / (self.precision_pct + self.recall_pct)


class BottleneckScores:
    """Accumulates hits and misses by the step at which a bottleneck starts.

    A forecast and a measured bottleneck that overlap are a hit for both.
    """

    def __init__(self) -> None:
        self._sums, self._new_sums = np.zeros((2, 7, HORIZON_SLOTS))

    def add(self, forecast: Bottlenecks, measured: Bottlenecks, measured_kmh: Floats) -> None:
        """Add the bottlenecks of one cycle. `measured_kmh` is (detector, step).

        A forecast bottleneck counts as false only if its detector has readings for most of its duration.
        """
        self._sums += self._count(forecast, measured, measured_kmh)
        begun_places = measured.place[measured.first_step == 0]
        new_forecast, new_measured = (
            found.where((abs(found.place[:, None] - begun_places) > 1).all(axis=1))
            for found in (forecast, measured)
        )
        self._new_sums += self._count(new_forecast, new_measured, measured_kmh)

    @staticmethod
    def _count(forecast: Bottlenecks, measured: Bottlenecks, measured_kmh: Floats) -> list[np.ndarray]:
        readings_before = np.pad(
            np.cumsum(~np.isnan(measured_kmh[forecast.detector]), axis=1), ((0, 0), (1, 0))
        )
        each, meets = np.arange(len(forecast)), forecast.overlaps(measured)
        steps_measured = (
            readings_before[each, forecast.stop_step] - readings_before[each, forecast.first_step]
        )
        confirmed, predicted = meets.any(axis=1), meets.any(axis=0)
        judged = confirmed | (
            steps_measured >= _MIN_MEASURED_SHARE * (forecast.stop_step - forecast.first_step)
        )
        earliest = np.where(meets, forecast.first_step[:, None], HORIZON_SLOTS).min(
            axis=0, initial=HORIZON_SLOTS
        )
        timed = predicted & (measured.first_step > 0)
        of_forecast = judged, confirmed, judged * forecast.probability
        of_measured = np.ones(len(measured)), predicted, timed, timed * abs(earliest - measured.first_step)
        return [
            np.bincount(found.first_step, weights, HORIZON_SLOTS)
            for found, all_weights in ((forecast, of_forecast), (measured, of_measured))
            for weights in all_weights
        ]

    def summary(self, starts: range = range(HORIZON_SLOTS)) -> BottleneckSummary:
        """Summarise the bottlenecks that start at these steps."""
        return self._summarise(self._sums[:, starts])

    def onset_summary(self) -> BottleneckSummary:
        """Summarise the bottlenecks that start within an hour, at places where none had begun.

        A place with a measured queue at the first step is left out, with its two neighbours. A forecast that
        merely keeps a queue going therefore earns nothing when that queue pauses and starts again.
        """
        return self._summarise(self._new_sums[:, :SLOTS_PER_HOUR])

    @staticmethod
    def _summarise(sums: Floats) -> BottleneckSummary:
        forecast, confirmed, probability, measured, predicted, timed, steps_off = sums.sum(axis=1)
        return BottleneckSummary(
            int(forecast),
            int(measured),
            100 * _ratio(confirmed, forecast),
            100 * _ratio(predicted, measured),
            SLOT_MIN * _ratio(steps_off, timed),
            100 * _ratio(probability, forecast),
        )


def _ratio(total: float, count: float) -> float:
    return float(total / count) if count else nan
