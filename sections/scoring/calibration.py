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
"""Added to each side of a method's own range, so that even one of no width can be stretched."""

_TAIL = 0.1
_BANDS = (0, 1, 2, 4, 8, 14, 24, 40, 56, HORIZON_SLOTS)
_FEWEST_ERRORS = 50


@dataclass(frozen=True, eq=False)
class Stretch:
    """For each step, the factors by which the lower and upper side of a method's own range are stretched."""

    low: Floats
    high: Floats

    def apply(
        self, forecast: Floats, p10: Floats, p90: Floats, floor: Floats | float, steps: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The last axis is the 72 steps, or else `steps`."""
        low, high = self.low, self.high
        if steps is not None:
            low, high = (np.interp(steps, np.arange(HORIZON_SLOTS), side) for side in (low, high))
        return forecast - low * (forecast - p10 + floor), forecast + high * (p90 - forecast + floor)


@dataclass(frozen=True, eq=False)
class Calibration:
    speed: Stretch | None = None
    travel: Stretch | None = None


def fit_stretch(cases: Floats, floor: Floats | float) -> Stretch | None:
    """The stretch that leaves a tenth of the truths on each side; None with too few of them.

    `cases` is (4, case, step): the forecast, its own p10 and p90, and the truth. The stretch is a
    conformal quantile in each band of steps, interpolated between the bands.
    """
    forecast, p10, p90, truth = cases
    sides = []
    for needed in (
        (forecast - truth) / (forecast - p10 + floor),
        (truth - forecast) / (p90 - forecast + floor),
    ):
        bands = [(first, stop, needed[:, first:stop]) for first, stop in pairwise(_BANDS)]
        found = {
            (first + stop - 1) / 2: max(float(np.nanquantile(band, 1 - _TAIL)), 0.0)
            for first, stop, band in bands
            if np.count_nonzero(~np.isnan(band)) >= _FEWEST_ERRORS
        }
        if not found:
            return None
        sides.append(
            np.interp(np.arange(HORIZON_SLOTS), list(found), list(found.values())).astype(np.float32)
        )
    return Stretch(*sides)


def spread_scenarios(dates: Floats, speed: Floats, p10: Floats, p90: Floats) -> Floats:
    """Scenarios that fill the forecast's own range, and are slow where and when past dates were.

    `dates` is (scenario, step, detector). In each cell a date's rank picks its quantile, so the
    scenarios keep the dates' queues whole while their spread is the forecast's.
    """
    normal, count = NormalDist(), len(dates)
    levels = (np.arange(2 * count - 1) + 1) / (2 * count)
    reach = np.array([normal.inv_cdf(level) / normal.inv_cdf(1 - _TAIL) for level in levels], np.float32)
    flat = [np.ascontiguousarray(cells, np.float32).ravel() for cells in (speed, p10, p90)]
    return _by_rank(dates.reshape(count, -1), flat[0], flat[1], flat[2], reach).reshape(dates.shape)


@compiled
def _by_rank(dates: Floats, speed: Floats, p10: Floats, p90: Floats, reach: Floats) -> Floats:
    """`reach` is by half ranks. A missing value ties with every other."""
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
