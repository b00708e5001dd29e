"""Mk-NN without its third layer: the dates that are nearest by the global section's demand."""

from dataclasses import replace

import numpy as np

from sections.arrays import Ints
from sections.history.view import History
from sections.matching.layers import Ranking, rank_by_demand
from sections.matching.neighbours import find_neighbours
from sections.methods.contract import Estimate
from sections.methods.mknn import blend


def gknn(history: History) -> Estimate:
    # The thresholds for a rematch are local distances, which say nothing of demand.
    no_thresholds = np.full(len(history.section.local_sections), np.inf)
    estimate = blend(history, find_neighbours(history, _by_demand, no_thresholds))
    if _has_demand(history):
        return estimate
    note = f"{history.section.section_id}: no source of demand, so all dates tie and the newest are used"
    return replace(estimate, notes=(note, *estimate.notes))


def _by_demand(history: History, days: Ints) -> list[Ranking | None]:
    ranking = rank_by_demand(history, days) or Ranking(np.sort(days)[::-1], np.zeros(len(days)))
    return [ranking] * len(history.section.local_sections)


def _has_demand(history: History) -> bool:
    return rank_by_demand(history, np.empty(0, np.int64)) is not None
