"""The steps of the horizon that the models predict, and the interpolation of the others."""

import numpy as np

from sections.arrays import Floats
from sections.clock import HORIZON_STEPS

PREDICTED_STEPS = np.array([0, 1, 2, 3, 5, 8, 11, 17, 23, 35, 47, 59, 71])
"""The steps that the models predict, from 5 minutes to 6 hours ahead."""
BANDS = {"near": slice(0, 5), "middle": slice(5, 9), "far": slice(9, 13)}
"""Slices of the PREDICTED_STEPS, each with its own learners.

The next half hour depends mostly on the present state, and the last hours mostly on the kind of date.
"""
MAX_LAG_SLOTS = 24
"""If readings are up to two hours late, the forecast is made from where they end, and its first steps dropped."""

_WEIGHTS = np.array(
    [
        np.interp(np.arange(len(HORIZON_STEPS) + MAX_LAG_SLOTS), PREDICTED_STEPS, unit)
        for unit in np.eye(len(PREDICTED_STEPS))
    ],
    np.float32,
).T


def interpolation(lag_slots: int) -> Floats:
    """Return the (step, predicted step) weights that give the 72 steps from predictions made `lag_slots` earlier.

    Steps beyond the last predicted one repeat it.
    """
    return _WEIGHTS[lag_slots : lag_slots + len(HORIZON_STEPS)]


def change_between_steps(predicted_kmh: Floats, lag_slots: int) -> Floats:
    """Return by how much each step's speed would differ if a change between two predicted steps came early or late.

    From (predicted step, detector) to (step, detector). It is zero at the predicted steps, and half the
    change midway between two.
    """
    weights = interpolation(lag_slots)
    variance = weights @ predicted_kmh**2 - (weights @ predicted_kmh) ** 2
    return np.asarray(np.sqrt(np.maximum(variance, 0)))
