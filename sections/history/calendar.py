"""The calendar of a network: its weekends, holidays and make-up working days, and so each day's type."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Bools, Ints
from sections.clock import weekday
from sections.history.date_list import FRIDAY, HOLIDAY, MON_THU, SATURDAY, SUNDAY

_NEAREST_FIRST = np.array([0, -1, 1, -2, 2, -3, 3])
"""The offsets of the days of the week around a day."""


@dataclass(frozen=True)
class Weekend:
    """The weekdays that are off from `first_day` on, with Monday as 0."""

    first_day: int
    weekdays: tuple[int, ...]


@dataclass(frozen=True)
class Calendar:
    """Tells the type of any day, past or future. Each method takes day numbers in an array of any shape.

    >>> week = [4, 5, 6, 7, 8, 9, 10]  # Monday to Sunday
    >>> Calendar(holidays=frozenset({4})).day_types(week)
    array([4, 0, 0, 0, 1, 2, 3])
    >>> Calendar(weekends=(Weekend(0, (4, 5)),)).day_types(week)
    array([0, 0, 0, 1, 2, 3, 0])
    """

    holidays: frozenset[int] = frozenset()
    working_days: frozenset[int] = frozenset()
    """The days that are worked even if they fall on a weekend. None of them is among `holidays`."""
    weekends: tuple[Weekend, ...] = ()
    """Each change of the weekend, oldest first. Before the first, the weekend is Saturday and Sunday."""

    def day_types(self, days: ArrayLike) -> Ints:
        """Return each day's type, as an index into DAY_TYPES.

        `friday` is the last working day before a weekend, and `mon_thu` any other working day. `sunday` is a
        weekend's last or only day, and `saturday` an earlier one. A holiday changes no other day's type.
        """
        days = np.asarray(days, np.int64)
        return np.where(_is_among(days, self.holidays), HOLIDAY, self._types_without_holidays(days))

    def travel_types(self, days: ArrayLike) -> Ints:
        """Return the day type whose traffic each day resembles, counting holidays as weekend. None is `holiday`.

        The eve of any day off is like a Friday. A day off is like a Saturday if another follows, and else
        like a Sunday. People leave for a long weekend, and come back from it, as they do for a short one.
        """
        days = np.asarray(days, np.int64)
        return _types_of(self.is_day_off(days), self.is_day_off(days + 1))

    def is_day_off(self, days: ArrayLike) -> Bools:
        """Return whether each day is a holiday or part of a weekend."""
        days = np.asarray(days, np.int64)
        return np.asarray(self.is_weekend(days) | _is_among(days, self.holidays))

    def is_weekend(self, days: ArrayLike) -> Bools:
        """Return whether each day is part of a weekend, holiday or not. A make-up working day is not."""
        days = np.asarray(days, np.int64)
        return np.asarray(self._is_usual_weekend(days) & ~_is_among(days, self.working_days))

    def same_weekday(self, days: ArrayLike, other_days: ArrayLike) -> Bools:
        """Return whether days have the same place in the working week, holiday or not. The arrays broadcast.

        A make-up working Saturday counts as a Friday, and the Friday before it as a Thursday. A Friday that
        was worked differs from one that was off, in a country that has moved its weekend.
        """
        (weekdays, types), (other_weekdays, other_types) = map(self._place_in_week, (days, other_days))
        return np.asarray((weekdays == other_weekdays) & (types == other_types))

    def _place_in_week(self, days: ArrayLike) -> tuple[Ints, Ints]:
        """Return the nearest weekday that usually has each day's type, and that type."""
        days = np.asarray(days, np.int64)
        types, around = self._types_without_holidays(days), days[..., None] + _NEAREST_FIRST
        usual = _types_of(self._is_usual_weekend(around), self._is_usual_weekend(around + 1))
        return weekday(days + _NEAREST_FIRST[(usual == types[..., None]).argmax(axis=-1)]), types

    def _types_without_holidays(self, days: Ints) -> Ints:
        return _types_of(self.is_weekend(days), self.is_weekend(days + 1))

    def _is_usual_weekend(self, days: Ints) -> Bools:
        first_days, is_off = self._weekend_table
        return np.asarray(is_off[np.searchsorted(first_days, days, side="right"), weekday(days)])

    @cached_property
    def _weekend_table(self) -> tuple[Ints, Bools]:
        """The first day of each change, and (1 + change, weekday): whether that weekday is then off."""
        is_off = np.zeros((len(self.weekends) + 1, 7), np.bool_)
        for row, weekdays in enumerate([(5, 6), *(weekend.weekdays for weekend in self.weekends)]):
            is_off[row, list(weekdays)] = True
        return np.array([weekend.first_day for weekend in self.weekends], np.int64), is_off


def _types_of(is_weekend: Bools, next_is_weekend: Bools) -> Ints:
    return np.where(
        is_weekend, np.where(next_is_weekend, SATURDAY, SUNDAY), np.where(next_is_weekend, FRIDAY, MON_THU)
    )


def _is_among(days: Ints, listed: frozenset[int]) -> Bools:
    ordered = _sorted_days(listed)
    return np.asarray(ordered[ordered.searchsorted(days)] == days)


@lru_cache(maxsize=8)
def _sorted_days(listed: frozenset[int]) -> Ints:
    """Return the days in order, followed by one that no search can pass."""
    return np.array([*sorted(listed), np.iinfo(np.int64).max])
