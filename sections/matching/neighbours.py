"""Choosing each local section's nearest dates for Mk-NN and its variants.

The first search is among the dates like today. If it finds too few, or its best distance is unusually large,
a second search, the rematch, is made among all usable dates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.history.view import History
from sections.matching.layers import Ranking, dates_like_today, rank_by_demand, rank_by_state

DateRanker = Callable[[History, Ints], list[Ranking | None]]
"""A function that ranks the given dates for each local section."""

_MIN_DATES_FOR_THRESHOLD = 5


@dataclass(frozen=True, eq=False)
class Neighbours:
    """One local section's nearest dates, and the reason for a rematch if there was one."""

    ranking: Ranking | None
    """None if the local section has no reading today."""
    rematched_because: str | None = None


def rank_by_demand_then_state(history: History, days: Ints) -> list[Ranking | None]:
    """Keep the `global_keep` dates that are nearest by demand (layer 2), and rank those by state (layer 3).

    Layer 2 discards nothing if today has no counts, or if there are no more than `global_keep` dates.
    """
    by_demand = rank_by_demand(history, days)
    if by_demand is not None:
        days = by_demand.first(history.parameters.matching.global_keep).days
    return rank_by_state(history, days)


def find_neighbours(history: History, rank_dates: DateRanker, thresholds: Floats) -> list[Neighbours]:
    """Return each local section's k nearest dates: among those like today, or after a rematch among all usable dates.

    `thresholds` gives, for each local section, the best distance above which it is rematched.
    """
    count = history.parameters.matching.neighbours
    first_try = _keep_nearest(rank_dates(history, dates_like_today(history)), count)
    reasons = [
        _rematch_reason(ranking, count, limit) for ranking, limit in zip(first_try, thresholds, strict=True)
    ]
    if not any(reasons):
        return [Neighbours(ranking) for ranking in first_try]
    second_try = _keep_nearest(rank_dates(history, history.usable_dates.day), count)
    return [
        Neighbours(second if reason else first, reason)
        for first, second, reason in zip(first_try, second_try, reasons, strict=True)
    ]


def best_distances(history: History) -> Floats:
    """Return each local section's distance to its nearest date before any rematch; NaN if it has no such date."""
    nearest = _keep_nearest(rank_by_demand_then_state(history, dates_like_today(history)), 1)
    return np.array([r.distance[0] if r is not None and len(r.days) else np.nan for r in nearest])


def rematch_thresholds(history: History) -> Floats:
    """Return, for each local section, a high percentile of its past best distances in this hour of the day.

    With fewer than five past distances the threshold is infinite, so that no distance causes a rematch.
    """
    hour = history.slot_of_day // SLOTS_PER_HOUR
    past = np.array([of_day[hour] for of_day in history.past_best_distances()])
    past = np.sort(past.reshape(len(past), len(history.section.local_sections)), axis=0)
    share = history.parameters.matching.rematch_percentile / 100
    return np.array(
        [
            np.interp(share * (known - 1), np.arange(known), best[:known])
            if known >= _MIN_DATES_FOR_THRESHOLD
            else np.inf
            for best, known in zip(past.T, (~np.isnan(past)).sum(axis=0).tolist(), strict=True)
        ]
    )


def _keep_nearest(rankings: list[Ranking | None], count: int) -> list[Ranking | None]:
    """Cut each ranking to its first `count` dates, leaving out any that are infinitely far."""
    return [None if r is None else r.first(min(count, int(np.isfinite(r.distance).sum()))) for r in rankings]


def _rematch_reason(ranking: Ranking | None, count: int, threshold: float) -> str | None:
    if ranking is None:
        return None
    if len(ranking.days) < count:
        return f"only {len(ranking.days)} of the {count} dates needed have today's day type and weather"
    if ranking.distance[0] > threshold:
        return f"the best distance, {ranking.distance[0]:.3g}, is above the threshold of {threshold:.3g}"
    return None
