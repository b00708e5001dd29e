"""The `gknn` method: Mk-NN without its third layer, so that dates are matched by demand alone.

This is the baseline Gk-NN ("global") of Tak, Kim, Oh and Yeo (2016).
"""

from dataclasses import replace

import numpy as np

from sections.arrays import Ints
from sections.history.view import History
from sections.matching.layers import Ranking, rank_by_demand
from sections.matching.neighbours import find_neighbours
from sections.methods.contract import SpeedEstimate
from sections.methods.mknn import average_nearest_dates


def gknn(history: History) -> SpeedEstimate:
    """Forecast every local section from the dates whose demand in the global section was nearest to today's."""
    # The thresholds for a rematch are distances of local state, and cannot be applied to distances of demand.
    no_thresholds = np.full(len(history.section.local_sections), np.inf)
    estimate = average_nearest_dates(history, find_neighbours(history, _rank_by_demand_only, no_thresholds))
    if _has_demand(history):
        return estimate
    note = f"{history.section.section_id}: no source of demand, so all dates tie and the newest are used"
    return replace(estimate, notes=(note, *estimate.notes))


def _rank_by_demand_only(history: History, days: Ints) -> list[Ranking | None]:
    """Give every local section the same ranking: by demand, or newest first if today has no counts."""
    ranking = rank_by_demand(history, days) or Ranking(np.sort(days)[::-1], np.zeros(len(days)))
    return [ranking] * len(history.section.local_sections)


def _has_demand(history: History) -> bool:
    return rank_by_demand(history, np.empty(0, np.int64)) is not None
