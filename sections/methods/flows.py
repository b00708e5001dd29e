"""The forecast of flows: profiles of alike dates, corrected by how today has differed from them.

A small shipped model weighs the corrections and gives the range, so a store needs no training of its own.
"""

from sections.arrays import Floats
from sections.history.view import History
from sections.learning.flow_features import flow_features
from sections.learning.flow_model import load_flow_model


def forecast_flows(history: History) -> Floats | None:
    """Forecast the vehicles in five minutes, then their p10 and p90, as (3, step, detector).

    The history must hold the flows and speeds of all the section's loops and probes. A detector without counts
    is NaN, and a section without any gives None.
    """
    features = flow_features(history)
    return None if features is None else load_flow_model().predict(features)
