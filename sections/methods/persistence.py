"""Each detector keeps the speed of its last reading."""

import numpy as np

from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.forecast import Estimate
from sections.history import History
from sections.profile import last_speeds, silent_section_notes


def persistence(history: History) -> Estimate:
    window_min = history.parameters.baselines.persistence_min
    last_kmh, _ = last_speeds(history, window_min // SLOT_MIN)
    speed = np.tile(last_kmh, (HORIZON_SLOTS, 1))
    return Estimate(speed, speed[None].copy(), notes=silent_section_notes(history, last_kmh, window_min))
