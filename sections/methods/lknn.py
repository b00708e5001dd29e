"""Mk-NN without its second layer: the dates that are nearest by each local section's state."""

from sections.history.view import History
from sections.matching.layers import rank_by_state
from sections.matching.neighbours import find_neighbours, rematch_thresholds
from sections.methods.contract import Estimate
from sections.methods.mknn import blend


def lknn(history: History) -> Estimate:
    return blend(history, find_neighbours(history, rank_by_state, rematch_thresholds(history)))
