"""The median of each detector's analogs, with today's gap to them carried on and fading."""

import numpy as np

from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.history.last_readings import last_speeds, silent_section_notes
from sections.history.nan_statistics import or_zero, quantiles
from sections.history.view import History
from sections.matching.analogs import find_analogs
from sections.methods.contract import Estimate
from sections.scoring.calibration import spread_scenarios


def analog(history: History) -> Estimate:
    rules = history.parameters.analog
    analogs = find_analogs(history, rules)
    low, median, high = quantiles(analogs.speeds(history, np.arange(-1, HORIZON_SLOTS)), [0.1, 0.5, 0.9])
    last_kmh, age_slots = last_speeds(history, rules.window_min // SLOT_MIN)
    ahead_min = (np.arange(1, HORIZON_SLOTS + 1)[:, None] + age_slots) * SLOT_MIN
    gap = or_zero(last_kmh - median[0]) * np.exp(-ahead_min / rules.fade_min, dtype=np.float32)
    speed, p10, p90 = median[1:] + gap, low[1:] + gap, high[1:] + gap
    matches, dates = analogs.explain(history)
    notes = silent_section_notes(history, last_kmh, rules.window_min)
    return Estimate(speed, spread_scenarios(dates, speed, p10, p90), matches, notes, (p10, p90))
