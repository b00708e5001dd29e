"""The historical matrix of the live methods: the mean of the latest dates like today."""

import numpy as np

from demand.forecasting.history import DemandHistory
from sections.arrays import Floats, Ints
from sections.history.date_list import PROFILE_DATES

_SMOOTHING_MIN = 20


def dates_like_today(history: DemandHistory) -> Ints:
    return history.dates.of_type_or_all(history.day_type)[-PROFILE_DATES:]


def mean_of_dates(history: DemandHistory, days: Ints, offsets: Ints) -> Floats:
    """(offset, origin, destination), NaN where no date has it. Nothing of today is used."""
    periods = history.same_time(days, offsets)
    return history.mean(np.where(periods < history.today * history.periods.per_day, periods, history.now))


def historical(history: DemandHistory, offsets: range) -> Floats:
    """(offset, origin, destination). Short intervals borrow from their neighbours, as most of a pair's
    five minutes is chance."""
    reach = _SMOOTHING_MIN // history.periods.interval_min
    mean = mean_of_dates(
        history, dates_like_today(history), np.arange(offsets.start - reach, offsets.stop + reach)
    )
    known, mean = ~np.isnan(mean[:, :1, :1]), np.nan_to_num(mean, copy=False)
    total, weights = np.zeros_like(mean[: len(offsets)]), np.zeros((len(offsets), 1, 1), np.float32)
    for shift in range(2 * reach + 1):
        weight, own = reach + 1 - abs(shift - reach), slice(shift, shift + len(offsets))
        total += weight * mean[own]
        weights += weight * known[own]
    with np.errstate(invalid="ignore"):
        return np.asarray(total / weights)
