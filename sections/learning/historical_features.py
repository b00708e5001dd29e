"""Historical features: each detector's speed and flow at the same time of day, over several pools of past dates."""

import numpy as np

from sections.arrays import Floats, Ints
from sections.history.date_list import HOLIDAY, is_day_off
from sections.history.nan_statistics import moving_average, nan_mean, nan_quantiles
from sections.history.view import History, cached_per_day
from sections.measures import FLOW, SPEED

SMOOTHING_WEIGHTS = (1, 2, 2, 2, 1)
"""The weights of the 25-minute moving average that smooths readings."""
_FLOW_DATES = 6
_RIPPLE_KMH = 3
"""A reading's difference from its moving average, the ripple, is clipped to this."""
_SIDE_OFFSETS = np.array([-5, 5])[:, None, None]
"""The profile is also read this many slots earlier and later."""


class DatePools:
    """The usable past dates, oldest first, in pools that resemble today more and more closely.

    `any` has all of them. `alike` has the working days on a working day, and the days off on a day off.
    `same_type` has today's travel type, so that the first day of a long weekend goes with Saturdays and its eve
    with Fridays. `same_weekday` has those of them that have today's place in the week, and no holiday.
    A pool that would be empty takes the dates of the next wider pool, so none is empty if any date is usable.
    """

    def __init__(self, history: History) -> None:
        dates, holiday = history.usable_dates, history.day_type == HOLIDAY
        self.any = dates.day
        self.alike = _days_or_fallback(
            dates.day[is_day_off(dates.day_type) == is_day_off(history.day_type)], self.any
        )
        same_type = history.calendar.travel_types(dates.day) == history.calendar.travel_types(history.today)
        self.same_type_count = min(int(same_type.sum()), 12)
        self.same_type = _days_or_fallback(dates.day[same_type], self.alike)
        same_weekday = same_type & history.calendar.same_weekday(dates.day, history.today)
        same_weekday &= (dates.day_type != HOLIDAY) & (not holiday)
        self.same_weekday = _days_or_fallback(dates.day[same_weekday], self.same_type)
        pools = (self.alike[-20:], self.same_type[-12:], self.same_weekday[-6:], self.any[-42:])
        self.pooled = np.unique(np.concatenate(pools))
        """Every date that is in a pool, so that each is read once."""
        self.pools = [np.searchsorted(self.pooled, pool) for pool in pools]
        """Indices into `pooled` of the latest dates that are alike, of the same type, of the same weekday, and any."""


@cached_per_day
def date_pools(history: History) -> DatePools:
    """Return today's DatePools, which are computed once for each day."""
    return DatePools(history)


def speed_profiles(history: History, dates: DatePools, offsets: Ints) -> dict[str, Floats]:
    """Return, by name, quantiles and means of past dates' speeds at `offsets` slots from now.

    Each profile is (offset, detector) in km/h, and is NaN only where no recent date has the cell.
    """
    slots = history.same_times(dates.pooled, offsets)
    past = moving_average(history.series(SPEED), SPEED.scale, slots, SMOOTHING_WEIGHTS)
    alike, same_type, same_weekday, latest = (past[pool] for pool in dates.pools)
    profiles: dict[str, Floats] = {}
    for name, pool, percents in (
        ("alike", alike, (10, 30, 50, 70, 90)),
        ("same_type", same_type, (50,)),
        ("same_weekday", same_weekday, (50,)),
        ("last_four_alike", alike[-4:], (50,)),
        ("last_week", latest[-7:], (50, 75)),
        ("six_weeks", latest, (50,)),
        ("yesterday", latest[-1:], (50,)),
        ("week_ago", same_weekday[-1:], (50,)),
    ):
        found = nan_quantiles(pool, [percent / 100 for percent in percents])
        profiles |= {f"{name}_p{percent}": cells for percent, cells in zip(percents, found, strict=True)}
    profiles["same_type_mean"] = nan_mean(same_type)
    # Some feeds have a pattern of their own that repeats to the very interval, which smoothing hides.
    ripple = moving_average(history.series(SPEED), SPEED.scale, slots[dates.pools[0]], (1,)) - alike
    profiles["alike_unsmoothed"] = profiles["alike_p50"] + nan_mean(ripple.clip(-_RIPPLE_KMH, _RIPPLE_KMH))
    # In free flow the profile changes slowly, and a wider view of it has less noise.
    sides = moving_average(
        history.series(SPEED), SPEED.scale, slots[dates.pools[0]] + _SIDE_OFFSETS, SMOOTHING_WEIGHTS
    )
    ((earlier, later),) = nan_quantiles(sides.swapaxes(0, 1), [0.5])
    profiles |= {"alike_earlier": earlier, "alike_later": later}
    stacked = np.array(list(profiles.values()))
    for fallback in (profiles["alike_p50"], profiles["six_weeks_p50"]):
        np.copyto(stacked, fallback, where=np.isnan(stacked))
    return dict(zip(profiles, stacked, strict=True))


def usual_profiles(history: History, dates: DatePools, offsets: Ints) -> Floats:
    """Return the network model's usual speeds, as (detector, offset, profile) in km/h.

    The profiles are the median, a low and a high quantile, and the median of the last four alike dates.
    """
    days = np.union1d(dates.pools[0], dates.pools[1])
    slots = history.same_times(dates.pooled[days], offsets)
    past = moving_average(history.series(SPEED), SPEED.scale, slots, SMOOTHING_WEIGHTS)
    alike, same_type = (past[np.searchsorted(days, pool)] for pool in dates.pools[:2])
    low, median, high = nan_quantiles(alike, [0.2, 0.5, 0.8])
    median = nan_mean(np.stack([median, *nan_quantiles(same_type, [0.5])]))
    return np.ascontiguousarray(np.stack([median, low, high, *nan_quantiles(alike[-4:], [0.5])]).T)


def usual_flow(history: History, dates: DatePools, offsets: Ints) -> Floats:
    """Return the mean flow of the last six dates of today's type, as (offset, detector) in vehicles an interval."""
    slots = history.same_times(dates.same_type[-_FLOW_DATES:], offsets)
    return nan_mean(moving_average(history.series(FLOW), FLOW.scale, slots, SMOOTHING_WEIGHTS))


def _days_or_fallback(days: Ints, fallback: Ints) -> Ints:
    return days if len(days) else fallback
