"""Classes of demand, laid out by week, weekday and time of day."""

import numpy as np

from demand.periods import Periods
from sections.arrays import Ints
from sections.clock import date_of, weekday


def times_of_day(periods: Periods) -> list[str]:
    return ["{:02}:{:02}".format(*divmod(i * periods.interval_min, 60)) for i in range(periods.per_day)]


def in_weeks(first_day: int, per_day: int, classes: Ints) -> tuple[list[str], Ints]:
    """Each Monday's date, and (week, weekday, interval). `classes` begin at a midnight; 0 is none."""
    days_before = int(weekday(first_day))
    before = days_before * per_day
    weeks = np.pad(classes, (before, -(before + len(classes)) % (7 * per_day))).reshape(-1, 7, per_day)
    return [str(date_of(first_day - days_before + 7 * week)) for week in range(len(weeks))], weeks
