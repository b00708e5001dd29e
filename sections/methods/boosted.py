"""The `boosted` method, the default: a trained model corrects a base forecast from analogs and the usual profile.

The method is Roadcast's own, not a paper's. Its features and its learners, gradient-boosted trees and small
neural networks, are in `sections.learning`.
"""

import numpy as np

from sections.clock import HORIZON_STEPS, SLOT_MIN
from sections.history.last_readings import last_speeds, silent_section_notes
from sections.history.nan_statistics import nan_quantiles, nan_to_zero
from sections.history.view import History
from sections.learning.features import feature_table
from sections.learning.model import PREDICTED_STEPS
from sections.methods.contract import SpeedEstimate
from sections.scoring.calibration import spread_scenarios

_INTERPOLATION = np.array(
    [np.interp(HORIZON_STEPS, PREDICTED_STEPS, unit) for unit in np.eye(len(PREDICTED_STEPS))], np.float32
).T
"""(step, predicted step): the weights of linear interpolation."""


def boosted(history: History) -> SpeedEstimate:
    """Predict the speed and its range at the PREDICTED_STEPS, and interpolate the steps between.

    Raises RoadcastError if the history has no model that was trained on earlier dates with these features.
    """
    model = history.model
    table = feature_table(history, model.analog)
    predicted = model.predict(table.names, table.values)
    predicted[0] += table.base_kmh
    speed, below, above = _INTERPOLATION @ predicted
    matches, date_speeds = table.analogs.top_dates(history)
    # Between the predicted steps, the forecast takes on half of the matched dates' departure from a straight line.
    (shape,) = nan_quantiles(date_speeds, [0.5])
    speed += nan_to_zero(shape - _INTERPOLATION @ shape[PREDICTED_STEPS]) / 2
    p10, p90 = speed - below, speed + above
    window_min = model.analog.window_min
    notes = silent_section_notes(history, last_speeds(history, window_min // SLOT_MIN)[0], window_min)
    return SpeedEstimate(speed, spread_scenarios(date_speeds, speed, p10, p90), matches, notes, (p10, p90))
