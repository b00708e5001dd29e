"""Scores of forecast probabilities: the Brier score, its skill against a reference, and reliability."""

from dataclasses import dataclass
from math import nan

import numpy as np

from sections.arrays import Floats

RELIABILITY_BINS = 11
"""Probabilities are grouped by the nearest tenth, from 0 to 1."""


@dataclass(frozen=True)
class BrierSummary:
    """The mean squared errors of the forecast and the reference probabilities, on the same points."""

    points: int = 0
    brier: float = nan
    reference_brier: float = nan

    @property
    def skill_pct(self) -> float:
        """The share of the reference's error that the forecast removes; NaN if the reference made none."""
        return 100 * (1 - self.brier / self.reference_brier) if self.reference_brier > 0 else nan


@dataclass(frozen=True)
class ReliabilityBin:
    """The points whose probability is nearest to `nearest_pct`: their mean probability, and how many came true."""

    nearest_pct: int
    points: int
    forecast_pct: float
    observed_pct: float


class ProbabilityScores:
    """Accumulates the scores of the probabilities of an event, for each of some horizons."""

    def __init__(self, horizons: int) -> None:
        self._errors = np.zeros((3, horizons))
        """(points, squared error or the reference's squared error; horizon)."""
        self._bins = np.zeros((3, RELIABILITY_BINS))
        """(points, sum of probabilities or events; bin)."""

    def add(self, probability: Floats, reference: Floats, outcome: Floats) -> None:
        """Add probabilities, the reference's probabilities and the outcomes (0 or 1), all as (case, horizon).

        NaN means unknown. A point without a reference counts for reliability, but not for the Brier scores.
        """
        known = ~np.isnan(probability + outcome)
        compared = known & ~np.isnan(reference)
        terms = np.ones_like(outcome), (probability - outcome) ** 2, (reference - outcome) ** 2
        self._errors += [term.sum(axis=0, where=compared, dtype=np.float64) for term in terms]
        given = probability[known]
        bins = np.rint(given * (RELIABILITY_BINS - 1)).astype(np.int64)
        self._bins += [np.bincount(bins, each, RELIABILITY_BINS) for each in (None, given, outcome[known])]

    def summary(self, horizon: int | None = None) -> BrierSummary:
        """Return the Brier scores at the horizon with this index, or else over all the horizons."""
        points, own, reference = self._errors[:, slice(None) if horizon is None else [horizon]].sum(axis=1)
        if not points:
            return BrierSummary()
        return BrierSummary(int(points), float(own / points), float(reference / points))

    def reliability(self) -> list[ReliabilityBin]:
        """Return the bins that have points, over all the horizons."""
        width_pct = 100 // (RELIABILITY_BINS - 1)
        return [
            ReliabilityBin(index * width_pct, int(points), 100 * given / points, 100 * events / points)
            for index, (points, given, events) in enumerate(self._bins.T.tolist())
            if points
        ]
