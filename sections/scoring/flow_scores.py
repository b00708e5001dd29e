"""Scores of forecast flows against counts. Unlike a speed, a count of zero is a reading like any other."""

from dataclasses import dataclass
from math import nan, sqrt

import numpy as np

from sections.arrays import Floats


@dataclass(frozen=True)
class FlowSummary:
    """Error statistics, in vehicles in five minutes or in percent; NaN without points."""

    points: int = 0
    mae: float = nan
    rmse: float = nan
    weighted_mape_pct: float = nan
    """The total absolute error, as a share of the total count."""
    mean_error: float = nan
    """The bias: forecast minus count."""
    coverage_pct: float = nan
    """The share of the counts within p10 to p90, both included."""


class FlowScores:
    """Accumulates the errors of flows for each of some horizons."""

    def __init__(self, horizons: int) -> None:
        self._sums = np.zeros((6, horizons))

    def add(self, flow: Floats, p10: Floats, p90: Floats, counted: Floats) -> None:
        """Add forecasts and their counts, all as (case, horizon), with NaN for unknown."""
        error = flow - counted
        known, within = ~np.isnan(error), (p10 <= counted) & (counted <= p90)
        terms = known, np.abs(error), error**2, error, counted, within
        self._sums += [term.sum(axis=0, where=known, dtype=np.float64) for term in terms]

    def summary(self, horizon: int | None = None) -> FlowSummary:
        """Summarise the errors at the horizon with this index, or else over all the horizons."""
        points, *totals = self._sums[:, slice(None) if horizon is None else [horizon]].sum(axis=1)
        if not points:
            return FlowSummary()
        absolute, squared, error, counted, within = (float(total / points) for total in totals)
        weighted_mape_pct = 100 * absolute / counted if counted else nan
        return FlowSummary(int(points), absolute, sqrt(squared), weighted_mape_pct, error, 100 * within)
