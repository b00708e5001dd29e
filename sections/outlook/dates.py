"""Which past dates each day of the outlook resembles, and how much.

The weights depend on the calendar alone. All sections therefore share them, and a trip across sections can be
driven through one past date from end to end.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import weekday
from sections.history.calendar import Calendar
from sections.history.date_list import HOLIDAY, DateList
from sections.parameters import Parameters

AHEAD_DAYS = 7
"""A trip can be planned until the end of this many days after the date of a cycle."""
OUTLOOK_DAYS = AHEAD_DAYS + 2
"""Its own day, the days ahead, and one more for the cycles that run before the next day's `daily`."""
SCENARIOS = 21

_RECENT_DATES = 56
_AGE_POWER = 0.7
# A date's weight is multiplied by each of these that applies.
_OTHER_WEEKDAY = 0.5
_ONLY_ONE_IS_A_HOLIDAY = 0.5
_ONLY_ONE_IS_OFF = 0.03
_WORKED_UNLIKE_THE_HOLIDAY = 0.1  # Many people work on the lesser holidays.
_ONLY_ONE_FOLLOWS_A_DAY_OFF = 0.6
_ONLY_ONE_PRECEDES_A_DAY_OFF = {"working day": 0.3, "day off": 0.6}

_LAST_YEARS_SHARE = 0.6
"""The share of the weight that goes to the same day of last year's holiday, if the history has it."""
_YEAR_DAYS = range(325, 406)
"""How long ago last year's holiday may have been. Easter and the lunar holidays move by weeks."""
_LONGEST_BREAK_DAYS = 10


@dataclass(frozen=True, eq=False)
class DateWeights:
    """The past dates that an outlook draws on, and their weight on each of its days."""

    first_day: int
    days: Ints
    """The past dates, oldest first."""
    weights: Floats
    """(day of the outlook, past date). Each row adds up to 1."""

    def scenario_days(self) -> Ints:
        """Return the past date that each scenario follows, as (day of the outlook, scenario).

        This is systematic resampling: a date's share of the scenarios is as near as can be to its weight.
        """
        levels = (np.arange(SCENARIOS) + 0.5) / SCENARIOS
        heaviest_first = np.argsort(-self.weights, axis=1, kind="stable")
        return np.array(
            [
                self.days[order[np.searchsorted(np.cumsum(row[order]), levels)]]
                for row, order in zip(self.weights, heaviest_first, strict=True)
            ]
        )


def usable_days(date_lists: Iterable[DateList], first_day: int, parameters: Parameters) -> Ints:
    """Return the dates before `first_day` that are usable in at least half as many sections as is usual."""
    rules = parameters.dates
    earlier = [dates.between(first_day - rules.history_days, first_day) for dates in date_lists]
    usable = [dates.day[dates.usable(rules.usable_share)] for dates in earlier]
    days, sections = np.unique(np.concatenate([np.empty(0, np.int64), *usable]), return_counts=True)
    return days[2 * sections >= np.median(sections)] if len(days) else days


def weigh_dates(
    calendar: Calendar, holiday_names: Mapping[int, str], days: Ints, first_day: int
) -> DateWeights:
    """Weigh the past `days`, of which there must be one, for each day of an outlook that begins on `first_day`.

    A date counts for more the more recent it is, and the more its place among the days off is like the day's.
    """
    targets = first_day + np.arange(OUTLOOK_DAYS)
    weights = _likeness(calendar, targets[:, None], days) / (targets[:, None] - days) ** _AGE_POWER
    weights[:, :-_RECENT_DATES] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    for row, target in zip(weights, targets.tolist(), strict=True):
        if (is_last_years := days == _same_day_last_year(calendar, holiday_names, target)).any():
            row[:] = (1 - _LAST_YEARS_SHARE) * row + _LAST_YEARS_SHARE * is_last_years
    used = weights.any(axis=0)
    return DateWeights(first_day, days[used], weights[:, used])


def _likeness(calendar: Calendar, targets: Ints, days: Ints) -> Floats:
    """Return 1 for a date that the calendar cannot tell from the target, and less for each difference.

    A holiday counts as a day off, so its eve is like a Friday and a long weekend's last day like a Sunday.
    """
    is_off, is_holiday = calendar.is_day_off, calendar.day_types(targets) == HOLIDAY
    precedes = _ONLY_ONE_PRECEDES_A_DAY_OFF
    differences = [
        (is_off(targets) != is_off(days), np.where(is_holiday, _WORKED_UNLIKE_THE_HOLIDAY, _ONLY_ONE_IS_OFF)),
        (
            is_off(targets + 1) != is_off(days + 1),
            np.where(is_off(targets), precedes["day off"], precedes["working day"]),
        ),
        (is_off(targets - 1) != is_off(days - 1), np.array(_ONLY_ONE_FOLLOWS_A_DAY_OFF)),
        (weekday(targets) != weekday(days), np.array(_OTHER_WEEKDAY)),
        (is_holiday != (calendar.day_types(days) == HOLIDAY), np.array(_ONLY_ONE_IS_A_HOLIDAY)),
    ]
    return np.asarray(np.prod([np.where(differs, factor, 1.0) for differs, factor in differences], axis=0))


def _same_day_last_year(calendar: Calendar, holiday_names: Mapping[int, str], day: int) -> int | None:
    """Return the date that lay as far from last year's holiday as `day` lies from this year's.

    Only the days of a break that includes a named holiday have one, and that break's eve. The two dates must
    both be off, or both be the eve of a day off.
    """
    holidays = [each for each in _break_at(calendar, day) if each in holiday_names]
    for holiday in sorted(holidays, key=lambda each: abs(each - day)):
        namesakes = sorted(each for each, name in holiday_names.items() if name == holiday_names[holiday])
        # Several days in a row may share a name, so both years are counted from the first of them.
        first = next(each for each in namesakes if each > holiday - _LONGEST_BREAK_DAYS)
        for earlier in [each for each in namesakes if first - each in _YEAR_DAYS][:1]:
            same = earlier + day - first
            if calendar.is_day_off(same) == calendar.is_day_off(day) and earlier in _break_at(calendar, same):
                return same
    return None


def _break_at(calendar: Calendar, day: int) -> range:
    """Return the run of days off that includes `day` or begins the day after. It is empty if there is none."""
    first = stop = day if calendar.is_day_off(day) else day + 1
    while stop < day + _LONGEST_BREAK_DAYS and calendar.is_day_off(stop):
        stop += 1
    while first > day - _LONGEST_BREAK_DAYS and calendar.is_day_off(first - 1):
        first -= 1
    return range(first, stop)


def effective_dates(weights: Floats) -> Floats:
    """Return how many dates of equal weight the last axis is worth: Kish's effective sample size."""
    return np.asarray(weights.sum(axis=-1) ** 2 / np.maximum((weights**2).sum(axis=-1), 1e-30))
