"""Scores of forecasts against measurements, as sums that merge and take constant memory."""

from dataclasses import dataclass
from math import nan, sqrt
from typing import Literal

import numpy as np

from sections.arrays import Bools, Floats
from sections.compiling import compiled
from sections.measures import CONGESTED_KMH

TrafficState = Literal["all", "free flow", "congestion"]
TRAFFIC_STATES: tuple[TrafficState, ...] = ("all", "free flow", "congestion")
WORST_SHARE = 0.1

_STATES = {"all": slice(0, 2), "free flow": slice(0, 1), "congestion": slice(1, 2)}
_POINTS, _ERROR, _ABSOLUTE, _SQUARED, _RELATIVE, _BELOW, _ABOVE, _EXCEEDED = range(8)
# The leading bits of a float32 are its logarithm: 32 bins to an octave, from 2 ** -12 to 2 ** 12.
_BIN_SHIFT, _FIRST_BIN, _BINS = 18, (127 - 12) * 32, 24 * 32


@dataclass(frozen=True)
class ErrorSummary:
    """Error statistics, in the unit of the values or in percent; NaN without points."""

    points: int = 0
    mae: float = nan
    rmse: float = nan
    mape_pct: float = nan
    mean_error: float = nan
    """The bias: forecast minus truth."""
    worst_mape_pct: float = nan
    """The MAPE of the tenth of the points with the largest relative errors."""
    worst_rmse: float = nan
    """The RMSE of the tenth of the points with the largest errors."""
    below_pct: float = nan
    """The share of the truths under p10."""
    above_pct: float = nan
    """The share of the truths over p90."""
    exceeded_pct: float = nan
    """The share of the truths over the forecast, which is 50 for a true median."""

    @property
    def coverage_pct(self) -> float:
        return abs(100 - self.below_pct - self.above_pct)  # rounding may leave it a hair under zero


class ErrorScores:
    """Accumulates errors for each of some horizons, separately for free flow and for congestion.

    >>> scores, forecast = ErrorScores(horizons=1), np.array([[90.0], [50.0], [70.0]])
    >>> scores.add(forecast, forecast - 5, forecast + 5, truth=np.array([[92.0], [40.0], [np.nan]]))
    >>> scores.summary().mae, scores.summary().coverage_pct, scores.summary(0, "congestion").mape_pct
    (6.0, 50.0, 25.0)
    """

    def __init__(self, horizons: int) -> None:
        self._sums = np.zeros((2, horizons, 8))
        self._tails = np.zeros((2, horizons, 2, _BINS, 2))
        """(state, horizon, squared or relative error, bin, count or sum)."""

    def add(
        self, forecast: Floats, p10: Floats, p90: Floats, truth: Floats, congested: Bools | None = None
    ) -> None:
        """Add forecasts and their truths, all as (case, horizon).

        A point counts if it has a forecast and a truth above zero. Without `congested`, the values are speeds
        and the truth decides which points are congested.
        """
        congested = truth < CONGESTED_KMH if congested is None else congested
        shapes = {values.shape for values in (forecast, p10, p90, truth, congested)}
        if shapes != {(len(truth), self._sums.shape[1])}:
            raise ValueError(f"shapes {shapes} are not (case, {self._sums.shape[1]})")
        cases = np.array([forecast, p10, p90, truth], np.float32, order="C")
        _add(cases, np.ascontiguousarray(congested), self._sums, self._tails)

    def __add__(self, other: "ErrorScores") -> "ErrorScores":
        merged = ErrorScores(0)
        merged._sums, merged._tails = self._sums + other._sums, self._tails + other._tails
        return merged

    def summary(self, horizon: int | None = None, traffic: TrafficState = "all") -> ErrorSummary:
        """Summarise the errors at the horizon with this index, or else over all the horizons."""
        chosen = _STATES[traffic], slice(None) if horizon is None else [horizon]
        sums = self._sums[chosen].sum(axis=(0, 1))
        if not sums[_POINTS]:
            return ErrorSummary()
        mean = (sums / sums[_POINTS]).tolist()
        worst_squared, worst_relative = map(_mean_of_worst, self._tails[chosen].sum(axis=(0, 1)))
        return ErrorSummary(
            points=int(sums[_POINTS]),
            mae=mean[_ABSOLUTE],
            rmse=sqrt(mean[_SQUARED]),
            mape_pct=100 * mean[_RELATIVE],
            mean_error=mean[_ERROR],
            worst_mape_pct=100 * worst_relative,
            worst_rmse=sqrt(worst_squared),
            below_pct=100 * mean[_BELOW],
            above_pct=100 * mean[_ABOVE],
            exceeded_pct=100 * mean[_EXCEEDED],
        )


def _mean_of_worst(histogram: Floats) -> float:
    """Return the mean of the worst WORST_SHARE of the points, from a histogram (bin, count or sum).

    In the bin where that share ends, the points that are needed count at the bin's mean.
    """
    counts, sums = histogram[::-1].T
    wanted = WORST_SHARE * counts.sum()
    taken = np.clip(wanted - (np.cumsum(counts) - counts), 0, counts)
    return float((sums * taken / np.maximum(counts, 1)).sum() / wanted)


@compiled
def _add(cases: Floats, congested: Bools, sums: Floats, tails: Floats) -> None:
    for case in range(cases.shape[1]):
        for horizon in range(cases.shape[2]):
            truth = cases[3, case, horizon]
            error = np.float64(cases[0, case, horizon]) - truth
            if not (truth > 0 and np.isfinite(error)):
                continue
            state, size = int(congested[case, horizon]), abs(error)
            relative = size / truth
            sums[state, horizon, _POINTS] += 1
            sums[state, horizon, _ERROR] += error
            sums[state, horizon, _ABSOLUTE] += size
            sums[state, horizon, _SQUARED] += size * size
            sums[state, horizon, _RELATIVE] += relative
            sums[state, horizon, _BELOW] += truth < cases[1, case, horizon]
            sums[state, horizon, _ABOVE] += truth > cases[2, case, horizon]
            sums[state, horizon, _EXCEEDED] += error < 0
            for kind, (rank, value) in enumerate(((size, size * size), (relative, relative))):
                place = int(np.float32(rank).view(np.int32) >> _BIN_SHIFT) - _FIRST_BIN
                place = min(max(place, 0), _BINS - 1)
                tails[state, horizon, kind, place, 0] += 1
                tails[state, horizon, kind, place, 1] += value
