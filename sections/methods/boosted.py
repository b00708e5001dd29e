"""Boosted trees and a small neural network predict what the analogs and the usual profile leave."""

import numpy as np

from sections.clock import HORIZON_STEPS, SLOT_MIN
from sections.history.last_readings import last_speeds, silent_section_notes
from sections.history.nan_statistics import or_zero, quantiles
from sections.history.view import History
from sections.learning.features import feature_table
from sections.learning.model import ANCHORS
from sections.methods.contract import Estimate
from sections.scoring.calibration import spread_scenarios

_INTERPOLATION = np.array(
    [np.interp(HORIZON_STEPS, ANCHORS, unit) for unit in np.eye(len(ANCHORS))], np.float32
).T


def boosted(history: History) -> Estimate:
    model = history.model
    table = feature_table(history, model.analog)
    predicted = model.predict(table.names, table.values)
    predicted[0] += table.base_kmh
    speed, below, above = _INTERPOLATION @ predicted
    matches, dates = table.analogs.explain(history)
    # Between the anchors the forecast bends as the matched dates do.
    (shape,) = quantiles(dates, [0.5])
    speed += or_zero(shape - _INTERPOLATION @ shape[ANCHORS]) / 2
    p10, p90 = speed - below, speed + above
    window_min = model.analog.window_min
    notes = silent_section_notes(history, last_speeds(history, window_min // SLOT_MIN)[0], window_min)
    return Estimate(speed, spread_scenarios(dates, speed, p10, p90), matches, notes, (p10, p90))
