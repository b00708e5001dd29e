"""What is usual at a detector: its profile over the day, and its speed on a free road."""

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.history import History
from sections.measures import SPEED

_PROFILE_DATES = 8
_FREE_FLOW_DAYS = 7
_FREE_FLOW_QUANTILE = 0.85


def mean_of_known(values: Floats, weights: Floats | None = None) -> Floats:
    """The mean over the first axis, with weights renormalised over what is not NaN."""
    known = ~np.isnan(values)
    weight = known if weights is None else known * weights.reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(invalid="ignore"):
        return np.asarray((np.where(known, values, 0) * weight).sum(axis=0) / weight.sum(axis=0), np.float32)


def historical_profile(history: History, columns: Ints) -> Floats:
    """(step, column) speeds for the next six hours; NaN only for a detector with no speed at all.

    The mean of recent dates of today's type at that time; failing that, of recent dates of any
    type; failing that, of all the detector's readings.
    """
    speeds, dates = history.readings(SPEED), history.usable_dates
    profile = np.full((HORIZON_SLOTS, len(columns)), np.nan, np.float32)
    for days in (dates.day[dates.day_type == history.day_type], dates.day):
        past = speeds.read(history.same_time(days[-_PROFILE_DATES:]), HORIZON_SLOTS)[:, :, columns]
        profile = np.where(np.isnan(profile), mean_of_known(past), profile)
        if not np.isnan(profile).any():
            return profile
    lacking = np.flatnonzero(np.isnan(profile).any(axis=0))
    profile[:, lacking] = np.where(
        np.isnan(profile[:, lacking]), speeds.mean(columns[lacking]), profile[:, lacking]
    )
    return profile


def free_flow_kmh(history: History) -> Floats:
    """Each detector's 85th percentile of hourly samples in the week before today; NaN if it has none."""
    midnight = int(history.clock.midnight(history.today))
    hours = np.arange(midnight - _FREE_FLOW_DAYS * SLOTS_PER_DAY, midnight, SLOTS_PER_HOUR)
    samples = np.sort(history.readings(SPEED).read(hours, 1)[:, 0].T)
    known = (~np.isnan(samples)).sum(axis=1)
    return np.asarray(samples[np.arange(len(samples)), (known * _FREE_FLOW_QUANTILE).astype(np.int64)])
