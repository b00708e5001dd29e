"""Scores of the ranges of speeds, grouped by the speed that was forecast.

Grouping by the measured speed would select the surprises, which even a perfect range misses.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sections.arrays import Floats

WIDE_RANGE_KMH = 100
"""A range wider than this says next to nothing."""
_EDGES_KMH = (20, 40, 60, 80, 100)
SPEED_BANDS = (
    f"under {_EDGES_KMH[0]}",
    *(f"{low} to {high}" for low, high in pairwise(_EDGES_KMH)),
    f"{_EDGES_KMH[-1]} and over",
)
"""The bands of forecast speed, in km/h. A band includes its lower edge."""


@dataclass(frozen=True)
class RangeSummary:
    """Where the measured speeds fell against the range from p10 to p90, and how wide that range was."""

    points: int
    below_pct: float
    coverage_pct: float
    above_pct: float
    mean_width_kmh: float
    wide_pct: float
    """The share of the ranges that were wider than WIDE_RANGE_KMH."""


class RangeScores:
    """Accumulates the coverage and the width of ranges in each band of forecast speed, over all horizons."""

    def __init__(self) -> None:
        self._sums = np.zeros((6, len(SPEED_BANDS)))

    def add(self, speed_kmh: Floats, p10_kmh: Floats, p90_kmh: Floats, measured_kmh: Floats) -> None:
        """Add arrays of one shape. A point counts if it has a forecast and a measured speed above zero."""
        known = ~np.isnan(speed_kmh) & (measured_kmh > 0)
        low, high, measured = p10_kmh[known], p90_kmh[known], measured_kmh[known]
        below, above, width = measured < low, measured > high, high - low
        band = np.digitize(speed_kmh[known], _EDGES_KMH)
        terms = None, below, ~(below | above), above, width, width > WIDE_RANGE_KMH
        self._sums += [np.bincount(band, term, len(SPEED_BANDS)) for term in terms]

    def summaries(self) -> dict[str, RangeSummary]:
        """Summarise each band that has points, and then all of them together as "any"."""
        sums = dict(zip(SPEED_BANDS, self._sums.T, strict=True)) | {"any": self._sums.sum(axis=1)}
        found = {}
        for band, (points, *totals) in sums.items():
            if points:
                below, within, above, width_kmh, wide = (float(total / points) for total in totals)
                found[band] = RangeSummary(
                    int(points), 100 * below, 100 * within, 100 * above, width_kmh, 100 * wide
                )
        return found
