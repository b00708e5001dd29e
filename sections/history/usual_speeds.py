"""What is usual at a detector: its profile over the day and its speed on a free road."""

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, HORIZON_STEPS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.history.date_list import PROFILE_DATES, is_day_off
from sections.history.last_readings import newest_interval
from sections.history.nan_statistics import moving_average, nan_mean, nan_quantiles
from sections.history.readings import Series
from sections.history.view import History, cached_per_day
from sections.measures import FLOW, SPEED, Measure
from sections.methods.contract import OBSERVED_SLOTS, Counts, ObservedSpeeds

FREE_FLOW_DAYS = 7
_FREE_FLOW_QUANTILE = 0.85
_MIN_USUAL_DATES = 3
_MAX_OVERDUE_SLOTS = 3
_RECENT_COUNT_SLOTS = 3


def usual_values(history: History, measure: Measure, offsets: Ints) -> Floats:
    """Return the usual readings at some offsets from now, as (offset, column), with NaN where none is known.

    Each is the median of the latest dates of today's type, so that one bad day does not become the usual. With
    too few of those, it is that of the latest working days or days off, and then that of any dates.
    """
    readings, dates = history.readings(measure), history.usable_dates
    choices = (
        dates.days_of_type(history.day_type),
        dates.day[is_day_off(dates.day_type) == is_day_off(history.day_type)],
    )
    days = next((each for each in choices if len(each) >= _MIN_USUAL_DATES), choices[1])
    if not len(days := days if len(days) else dates.day):
        return np.full((len(offsets), len(readings.request.columns)), np.nan, np.float32)
    return np.asarray(
        nan_quantiles(readings.at(history.same_times(days[-PROFILE_DATES:], offsets)), [0.5])[0]
    )


def usual_and_observed(history: History) -> tuple[Floats, ObservedSpeeds]:
    """Return the usual speeds of the next six hours as (detector, step), and the last speeds beside theirs.

    Readings that are a little late are taken as the newest. Older ones say nothing of the present.
    """
    newest = newest_interval(history)
    is_fresh = newest is not None and newest.overdue_slots(history.now) <= _MAX_OVERDUE_SLOTS
    end = newest.end if newest is not None and is_fresh else history.now
    offsets = np.append(np.arange(-OBSERVED_SLOTS, 0) + end - history.now, HORIZON_STEPS)
    usual = usual_values(history, SPEED, offsets).T
    observed = ObservedSpeeds(
        history.readings(SPEED).before(end, OBSERVED_SLOTS).T, usual[:, :OBSERVED_SLOTS]
    )
    return usual[:, OBSERVED_SLOTS:], observed


def recent_and_usual_counts(history: History) -> Counts:
    """Return the last counts and the usual ones. The history must hold the flows."""
    recent = nan_mean(history.readings(FLOW).before(history.now, _RECENT_COUNT_SLOTS))
    return Counts(recent, usual_values(history, FLOW, HORIZON_STEPS).T)


def historical_profile(history: History, columns: Ints) -> Floats:
    """Return the usual speeds of the next six hours, as (step, column).

    Each is the mean of recent dates of today's type at that time. The fallbacks are the mean of recent dates
    of any type, and then the mean of all the detector's readings. Only a detector with no speed at all gives
    NaN.
    """
    speeds, dates = history.readings(SPEED), history.usable_dates
    profile = np.full((HORIZON_SLOTS, len(columns)), np.nan, np.float32)
    for days in (dates.days_of_type(history.day_type), dates.day):
        past = speeds.at(history.same_times(days[-PROFILE_DATES:], HORIZON_STEPS))[:, :, columns]
        profile = np.where(np.isnan(profile), nan_mean(past), profile)
        if not np.isnan(profile).any():
            return profile
    lacking = np.flatnonzero(np.isnan(profile).any(axis=0))
    profile[:, lacking] = np.where(
        np.isnan(profile[:, lacking]), speeds.mean(columns[lacking]), profile[:, lacking]
    )
    return profile


def free_flow_kmh(history: History) -> Floats:
    """Return each detector's free-flow speed: the 85th percentile of the week before today, or NaN."""
    return weekly_quantile(history, SPEED, _FREE_FLOW_QUANTILE)


@cached_per_day
def weekly_quantile(history: History, measure: Measure, level: float) -> Floats:
    """Return a quantile of each detector's hourly samples in the week before today; NaN if it has none."""
    return _quantile_before(
        history.series(measure), measure, int(history.clock.midnight(history.today)), level
    )


def free_flow_before(speeds: Series, midnight: int) -> Floats:
    """Return what `free_flow_kmh` gives on the day that starts at the slot `midnight`."""
    return _quantile_before(speeds, SPEED, midnight, _FREE_FLOW_QUANTILE)


def _quantile_before(series: Series, measure: Measure, midnight: int, level: float) -> Floats:
    hours = np.arange(midnight - FREE_FLOW_DAYS * SLOTS_PER_DAY, midnight, SLOTS_PER_HOUR)
    samples = np.sort(moving_average(series, measure.scale, hours, (1,)).T.copy())
    known = (~np.isnan(samples)).sum(axis=1)
    return np.asarray(samples[np.arange(len(samples)), (known * level).astype(np.int64)])
