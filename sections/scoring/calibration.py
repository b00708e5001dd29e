"""Ranges around a forecast, and their calibration on past errors."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import NormalDist

import numpy as np

from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS
from sections.compiling import compiled

SPEED_FLOOR_KMH = 0.5
TRAVEL_FLOOR_SHARE = 0.005
"""These floors are added to each side of a method's own range, so that a range of no width can be scaled."""

_TAIL = 0.1
"""The share of the outcomes that should fall on each side of the range from p10 to p90."""
_BAND_EDGES = (0, 1, 2, 4, 8, 14, 24, 40, 56, HORIZON_SLOTS)
"""The edges of the bands of steps whose errors are pooled."""
_MIN_ERRORS = 50


@dataclass(frozen=True, eq=False)
class RangeScale:
    """For each step, the factors that scale the lower and the upper side of a method's own range."""

    low: Floats
    high: Floats

    def apply(
        self, forecast: Floats, p10: Floats, p90: Floats, floor: Floats | float, steps: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the calibrated p10 and p90. The last axis is the 72 steps, or else `steps`."""
        low, high = self.low, self.high
        if steps is not None:
            low, high = (np.interp(steps, np.arange(HORIZON_SLOTS), side) for side in (low, high))
        return forecast - low * (forecast - p10 + floor), forecast + high * (p90 - forecast + floor)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A method's range scales for speeds and for travel times; None where not yet fitted."""

    speed: RangeScale | None = None
    travel: RangeScale | None = None


def fit_range_scale(cases: Floats, floor: Floats | float) -> RangeScale | None:
    """Fit the scale that leaves a tenth of the outcomes on each side of the range; None with too few.

    `cases` is (4, case, step): the forecast, its own p10 and p90, and the truth. The scale is a conformal
    quantile in each band of steps, interpolated between the bands.
    """
    forecast, p10, p90, truth = cases
    sides = []
    for needed in (
        (forecast - truth) / (forecast - p10 + floor),
        (truth - forecast) / (p90 - forecast + floor),
    ):
        bands = [(first, stop, needed[:, first:stop]) for first, stop in pairwise(_BAND_EDGES)]
        found = {
            (first + stop - 1) / 2: max(float(np.nanquantile(band, 1 - _TAIL)), 0.0)
            for first, stop, band in bands
            if np.count_nonzero(~np.isnan(band)) >= _MIN_ERRORS
        }
        if not found:
            return None
        sides.append(
            np.interp(np.arange(HORIZON_SLOTS), list(found), list(found.values())).astype(np.float32)
        )
    return RangeScale(*sides)


def spread_scenarios(dates: Floats, speed: Floats, p10: Floats, p90: Floats) -> Floats:
    """Return scenarios that take their pattern from past dates and their spread from the forecast's range.

    `dates` is (scenario, step, detector). In each cell, a date's rank among the dates picks a quantile of the
    forecast's range. A scenario is therefore slow where and when its date was, and a queue covers
    neighbouring detectors together.
    """
    normal, count = NormalDist(), len(dates)
    levels = (np.arange(2 * count - 1) + 1) / (2 * count)
    reach = np.array([normal.inv_cdf(level) / normal.inv_cdf(1 - _TAIL) for level in levels], np.float32)
    flat = [np.ascontiguousarray(cells, np.float32).ravel() for cells in (speed, p10, p90)]
    return _speeds_by_rank(dates.reshape(count, -1), flat[0], flat[1], flat[2], reach).reshape(dates.shape)


@compiled
def _speeds_by_rank(dates: Floats, speed: Floats, p10: Floats, p90: Floats, reach: Floats) -> Floats:
    """Map each date's rank in each cell to a speed.

    `reach` is indexed by half ranks, and gives the distance from the forecast as a multiple of the distance
    to p10 (negative) or p90. A missing value ties with every other value.
    """
    scenarios, half_ranks = np.empty_like(dates), np.empty(len(speed), np.int32)
    for scenario in range(len(dates)):
        own = dates[scenario]
        for cell in range(len(speed)):
            half_ranks[cell] = len(dates) - 1
        for other in dates:
            for cell in range(len(speed)):
                half_ranks[cell] += np.int32(own[cell] > other[cell]) - np.int32(own[cell] < other[cell])
        for cell in range(len(speed)):
            out = reach[half_ranks[cell]]
            side = speed[cell] - p10[cell] if out < 0 else p90[cell] - speed[cell]
            scenarios[scenario, cell] = speed[cell] + out * side
    return scenarios
