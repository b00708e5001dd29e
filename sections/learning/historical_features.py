"""What past dates say about each detector at the same time of day, pooled in several ways."""

import numpy as np

from sections.arrays import Floats, Ints
from sections.history.date_list import HOLIDAY, SUNDAY, is_day_off
from sections.history.nan_statistics import mean_of_known, quantiles, smoothed
from sections.history.view import History, once_a_day
from sections.measures import FLOW, SPEED

TAPS = (1, 2, 2, 2, 1)
_FLOW_DATES = 6
_RIPPLE_KMH = 3
_SIDES = np.array([-5, 5])[:, None, None]


class PastDates:
    """The usable dates by their kinship with today, oldest first. None is empty if any date is usable."""

    def __init__(self, history: History) -> None:
        dates, holiday = history.usable_dates, history.day_type == HOLIDAY
        self.any = dates.day
        self.alike = _or_else(dates.day[is_day_off(dates.day_type) == is_day_off(history.day_type)], self.any)
        same_type = dates.day_type >= SUNDAY if holiday else dates.day_type == history.day_type
        self.same_type = _or_else(dates.day[same_type], self.alike)
        same_weekday = ((history.today - dates.day) % 7 == 0) & (dates.day_type != HOLIDAY) & (not holiday)
        self.same_weekday = _or_else(dates.day[same_weekday], self.same_type)
        pools = (self.alike[-20:], self.same_type[-12:], self.same_weekday[-6:], self.any[-42:])
        self.pooled = np.unique(np.concatenate(pools))
        self.pools = [np.searchsorted(self.pooled, pool) for pool in pools]


@once_a_day
def past_dates(history: History) -> PastDates:
    return PastDates(history)


def speed_guides(history: History, dates: PastDates, offsets: Ints) -> dict[str, Floats]:
    """Each is (offset, detector) in km/h; NaN only where no recent date has the cell."""
    slots = history.same_times(dates.pooled, offsets)
    past = smoothed(history.series(SPEED), SPEED.scale, slots, TAPS)
    alike, same_type, same_weekday, latest = (past[pool] for pool in dates.pools)
    guides: dict[str, Floats] = {}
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
        found = quantiles(pool, [percent / 100 for percent in percents])
        guides |= {f"{name}_p{percent}": cells for percent, cells in zip(percents, found, strict=True)}
    guides["same_type_mean"] = mean_of_known(same_type)
    # Some feeds have a pattern of their own that repeats to the very interval, which smoothing hides.
    ripple = smoothed(history.series(SPEED), SPEED.scale, slots[dates.pools[0]], (1,)) - alike
    guides["alike_unsmoothed"] = guides["alike_p50"] + mean_of_known(ripple.clip(-_RIPPLE_KMH, _RIPPLE_KMH))
    # In free flow the profile changes slowly, and a wider view of it has less noise.
    sides = smoothed(history.series(SPEED), SPEED.scale, slots[dates.pools[0]] + _SIDES, TAPS)
    ((earlier, later),) = quantiles(sides.swapaxes(0, 1), [0.5])
    guides |= {"alike_earlier": earlier, "alike_later": later}
    stacked = np.array(list(guides.values()))
    for stand_in in (guides["alike_p50"], guides["six_weeks_p50"]):
        np.copyto(stacked, stand_in, where=np.isnan(stacked))
    return dict(zip(guides, stacked, strict=True))


def usual_flow(history: History, dates: PastDates, offsets: Ints) -> Floats:
    """(offset, detector), in vehicles an interval."""
    slots = history.same_times(dates.same_type[-_FLOW_DATES:], offsets)
    return mean_of_known(smoothed(history.series(FLOW), FLOW.scale, slots, TAPS))


def _or_else(days: Ints, other: Ints) -> Ints:
    return days if len(days) else other
