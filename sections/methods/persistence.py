"""The `persistence` method, the naive baseline: nothing changes."""

import numpy as np

from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.history.last_readings import last_speeds, silent_section_notes
from sections.history.view import History
from sections.methods.contract import SpeedEstimate

_MAX_AGE_MIN = 24 * 60


def persistence(history: History) -> SpeedEstimate:
    """Forecast each detector's last speed for every step, if that reading is under a day old."""
    last_kmh, _ = last_speeds(history, _MAX_AGE_MIN // SLOT_MIN)
    speed = np.tile(last_kmh, (HORIZON_SLOTS, 1))
    return SpeedEstimate(
        speed, speed[None].copy(), notes=silent_section_notes(history, last_kmh, _MAX_AGE_MIN)
    )
