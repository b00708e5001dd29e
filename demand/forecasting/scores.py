"""The scores of O-D forecasts, kept as sums so that the scores of several issue times can be added."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from demand.forecasting.contract import DemandForecast
from demand.matrices import zone_totals
from sections.arrays import Floats

TOP_SHARES = (100, 90, 80, 70)
SCORES = (
    "total MAPE",
    "pair WMAPE",
    *(f"top {share}% {score}" for score in ("MAPE", "WMAPE") for share in TOP_SHARES),
    "zone totals in range",
    "total in range",
)
"""All in percent. "Top 90%" means the largest pairs that together carried 90% of the interval's trips."""


@dataclass(eq=False)
class DemandScores:
    """The running sums of each of SCORES by step, and the seconds that each forecast took."""

    sums: Floats
    """(score, 2, step): each score's numerator and denominator."""
    seconds: list[float] = field(default_factory=list)

    @classmethod
    def empty(cls, steps: int) -> Self:
        return cls(np.zeros((len(SCORES), 2, steps)))

    def add(self, forecast: DemandForecast, happened: Floats) -> None:
        """Score one forecast against what `happened`: (step, origin, destination), NaN for a missing step."""
        for step in np.flatnonzero(~np.isnan(happened[:, 0, 0])):
            own, truth, covered = forecast.trips[step], happened[step], [(0.0, 0.0)] * 2
            if (ranges := forecast.ranges) is not None:
                # A zone that is not in use would count as a hit.
                counts, in_use = zone_totals(truth), zone_totals(own + truth) > 0
                covered = [_coverage(counts[in_use], *ranges.zone_totals[:, step, in_use])]
                covered.append(_coverage(np.asarray(truth.sum()), *ranges.total[:, step]))
            self.sums[:, :, step] += [
                *_error_sums(own.astype(np.float64), truth.astype(np.float64)),
                *covered,
            ]

    def __iadd__(self, other: Self) -> Self:
        self.sums += other.sums
        self.seconds += other.seconds
        return self

    def by_step(self, score: str) -> Floats:
        """Return one of SCORES for each step, in percent. NaN where there was nothing to score."""
        with np.errstate(invalid="ignore", divide="ignore"):
            numerator, denominator = self.sums[SCORES.index(score)]
            return np.asarray(np.where(denominator > 0, 100 * numerator / denominator, np.nan))


def _error_sums(forecast: Floats, truth: Floats) -> list[tuple[float, float]]:
    """Return the numerator and denominator of each error in SCORES, for one step."""
    total, errors = truth.sum(), abs(forecast - truth)
    order = np.argsort(-truth[truth > 0], kind="stable")
    trips, off = truth[truth > 0][order], errors[truth > 0][order]
    carried_before = np.cumsum(trips) - trips
    tops = [carried_before < total * share / 100 for share in TOP_SHARES]
    return [
        (abs(forecast.sum() - total) / total, 1) if total else (0, 0),
        (errors.sum(), total),
        *(((off / trips)[top].sum(), top.sum()) for top in tops),
        *((off[top].sum(), trips[top].sum()) for top in tops),
    ]


def _coverage(counts: Floats, low: Floats, high: Floats) -> tuple[float, float]:
    """Return how many of the counts lie in their range, and how many counts there are."""
    return float(((low <= counts) & (counts <= high)).sum()), counts.size
