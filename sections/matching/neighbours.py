"""Choosing each local section's nearest dates, with a second try when the first is poor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.history.view import History
from sections.matching.layers import Ranking, dates_like_today, rank_by_demand, rank_by_state

Layers = Callable[[History, Ints], list[Ranking | None]]
"""Ranks the given dates for each local section."""

_FEWEST_FOR_A_THRESHOLD = 5


@dataclass(frozen=True, eq=False)
class Neighbours:
    ranking: Ranking | None
    """None if the local section has no reading today."""
    rematched_because: str | None = None


def by_demand_then_state(history: History, days: Ints) -> list[Ranking | None]:
    by_demand = rank_by_demand(history, days)
    if by_demand is not None:
        days = by_demand.first(history.parameters.matching.global_keep).days
    return rank_by_state(history, days)


def find_neighbours(history: History, layers: Layers, thresholds: Floats) -> list[Neighbours]:
    """The K nearest dates of each local section: of those like today, or else of all usable ones."""
    count = history.parameters.matching.neighbours
    first_try = _nearest(layers(history, dates_like_today(history)), count)
    reasons = [
        _why_rematch(ranking, count, limit) for ranking, limit in zip(first_try, thresholds, strict=True)
    ]
    if not any(reasons):
        return [Neighbours(ranking) for ranking in first_try]
    second_try = _nearest(layers(history, history.usable_dates.day), count)
    return [
        Neighbours(second if reason else first, reason)
        for first, second, reason in zip(first_try, second_try, reasons, strict=True)
    ]


def best_distances(history: History) -> Floats:
    """Each local section's distance to its nearest date before any rematch; NaN if it has none."""
    nearest = _nearest(by_demand_then_state(history, dates_like_today(history)), 1)
    return np.array([r.distance[0] if r is not None and len(r.days) else np.nan for r in nearest])


def rematch_thresholds(history: History) -> Floats:
    """For each local section, a high percentile of its past best distances in this hour of the day."""
    hour = history.slot_of_day // SLOTS_PER_HOUR
    past = np.array([of_day[hour] for of_day in history.past_best_distances()])
    past = np.sort(past.reshape(len(past), len(history.section.local_sections)), axis=0)
    share = history.parameters.matching.rematch_percentile / 100
    return np.array(
        [
            np.interp(share * (known - 1), np.arange(known), best[:known])
            if known >= _FEWEST_FOR_A_THRESHOLD
            else np.inf
            for best, known in zip(past.T, (~np.isnan(past)).sum(axis=0).tolist(), strict=True)
        ]
    )


def _nearest(rankings: list[Ranking | None], count: int) -> list[Ranking | None]:
    return [None if r is None else r.first(min(count, int(np.isfinite(r.distance).sum()))) for r in rankings]


def _why_rematch(ranking: Ranking | None, count: int, threshold: float) -> str | None:
    if ranking is None:
        return None
    if len(ranking.days) < count:
        return f"only {len(ranking.days)} of the {count} dates needed have today's day type and weather"
    if ranking.distance[0] > threshold:
        return f"the best distance, {ranking.distance[0]:.3g}, is above the threshold of {threshold:.3g}"
    return None
