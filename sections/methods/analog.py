"""The `analog` method: each detector follows the past moments that looked most like now.

The method is Roadcast's own variant of k-nearest neighbours, not a paper's. It needs no training, so it is
also the last fallback of `boosted`.
"""

import numpy as np

from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.history.last_readings import last_speeds, silent_section_notes
from sections.history.nan_statistics import nan_quantiles, nan_to_zero
from sections.history.view import History
from sections.matching.analogs import find_analogs
from sections.methods.contract import SpeedEstimate
from sections.scoring.calibration import spread_scenarios


def analog(history: History) -> SpeedEstimate:
    """Forecast the median of what followed each detector's analogs, corrected by today's gap to that median.

    The gap is that of the detector's last reading, and fades exponentially with the time since that reading.
    The range is the analogs' p10 to p90, moved by the same gap.
    """
    settings = history.parameters.analog
    analogs = find_analogs(history, settings)
    # Row 0 is the interval before the issue time, to measure the gap in; the 72 steps follow.
    low, median, high = nan_quantiles(analogs.speeds(history, np.arange(-1, HORIZON_SLOTS)), [0.1, 0.5, 0.9])
    last_kmh, age_slots = last_speeds(history, settings.window_min // SLOT_MIN)
    ahead_min = (np.arange(1, HORIZON_SLOTS + 1)[:, None] + age_slots) * SLOT_MIN
    gap = nan_to_zero(last_kmh - median[0]) * np.exp(-ahead_min / settings.fade_min, dtype=np.float32)
    speed, p10, p90 = median[1:] + gap, low[1:] + gap, high[1:] + gap
    matches, date_speeds = analogs.top_dates(history)
    notes = silent_section_notes(history, last_kmh, settings.window_min)
    return SpeedEstimate(speed, spread_scenarios(date_speeds, speed, p10, p90), matches, notes, (p10, p90))
