"""The `lknn` method: Mk-NN without its second layer, so that dates are matched by speed and occupancy alone.

This is the baseline Lk-NN ("local") of Tak, Kim, Oh and Yeo (2016). `mknn.py` explains when it equals Mk-NN.
"""

from sections.history.view import History
from sections.matching.layers import rank_by_state
from sections.matching.neighbours import find_neighbours, rematch_thresholds
from sections.methods.contract import SpeedEstimate
from sections.methods.mknn import average_nearest_dates


def lknn(history: History) -> SpeedEstimate:
    """Forecast each local section from the dates whose speeds and occupancies were nearest to today's."""
    return average_nearest_dates(
        history, find_neighbours(history, rank_by_state, rematch_thresholds(history))
    )
