"""The forecast of flows: a profile of alike dates, corrected by how today has differed from it."""

import numpy as np

from sections.arrays import Floats
from sections.history.view import History
from sections.learning.flow_features import flow_features


def forecast_flows(history: History) -> Floats | None:
    """Forecast the vehicles in five minutes, then their p10 and p90, as (3, step, detector).

    A detector without counts is NaN, and a section without any gives None.
    """
    features = flow_features(history)
    if features is None:
        return None
    widths = np.array([0, -1.4, 1.4])[:, None, None] * features.scale
    return np.maximum(features.base + widths, 0).astype(np.float32)
