"""Combining lanes into a station's reading as MnDOT does, so that history and live readings share one scale."""

import numpy as np

from sections.arrays import Floats

PERIOD_S = 30
PERIODS_PER_HOUR = 3600 // PERIOD_S
_FEET_PER_MILE = 5280
_MIN_DENSITY_PER_MILE = 1.2


def estimate_speeds_mph(flows_per_hour: Floats, occupancies_pct: Floats, field_lengths_ft: Floats) -> Floats:
    """Estimate single loops' speeds as flow over density. NaN where there is too little traffic to tell."""
    densities = occupancies_pct / 100 * _FEET_PER_MILE / field_lengths_ft
    is_usable = (densities > _MIN_DENSITY_PER_MILE) & (flows_per_hour > 0)
    return flows_per_hour / np.where(is_usable, densities, np.nan)


def combine_lanes(flows_per_hour: Floats, speeds_mph: Floats, occupancies_pct: Floats) -> Floats:
    """Average over the lanes that have a value. The arguments are (lanes, ...), with NaN where missing.

    Returns (3, ...): flow per lane, speed and occupancy. Flow and speed are whole numbers, as MnDOT publishes them.
    """
    lanes = np.stack([flows_per_hour, np.where(speeds_mph > 0, speeds_mph, np.nan), occupancies_pct])
    counts = np.isfinite(lanes).sum(axis=1)
    means: Floats = np.nansum(lanes, axis=1) / np.where(counts, counts, np.nan)
    means[:2] = np.floor(means[:2] + 0.5)
    return means
