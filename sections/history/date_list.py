"""Day types, and the date list that the first layer of matching chooses from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Bools, Floats, Ints
from sections.history.weather import UNKNOWN

DAY_TYPES = ("mon_thu", "friday", "saturday", "sunday", "holiday")
"""Named for a Saturday and Sunday weekend. `Calendar.day_types` says what they mean in any country."""
MON_THU, FRIDAY, SATURDAY, SUNDAY, HOLIDAY = range(len(DAY_TYPES))
PROFILE_DATES = 8
"""The historical profile is the mean of this many of the latest dates like today."""


def is_day_off(day_type: ArrayLike) -> Bools:
    """Return whether each day type is a day of a weekend or a holiday."""
    return np.asarray(day_type) >= SATURDAY


@dataclass(frozen=True, eq=False)
class DateList:
    """The dates on which a section has readings, oldest first."""

    day: Ints
    day_type: Ints
    weather: Ints
    """Index into WEATHERS, or UNKNOWN."""
    health: Floats
    """The share of the section's expected readings that are present and sound."""

    def between(self, first_day: int, stop_day: int) -> Self:
        return self.where(slice(*np.searchsorted(self.day, [first_day, stop_day])))

    def where(self, keep: Bools | slice) -> Self:
        return replace(
            self,
            day=self.day[keep],
            day_type=self.day_type[keep],
            weather=self.weather[keep],
            health=self.health[keep],
        )

    def usable(self, share_of_usual: float) -> Bools:
        """Return which dates have at least this share of the section's median health.

        Comparing with the median means that long-dead detectors disqualify no date.
        """
        alive = self.health > 0
        if not alive.any():
            return alive
        return np.asarray(alive & (self.health >= share_of_usual * np.median(self.health[alive])))

    def days_of_type(self, day_type: int) -> Ints:
        return np.asarray(self.day[self.day_type == day_type])

    def days_of_type_or_all(self, day_type: int, min_days: int = 1) -> Ints:
        """Return the days of one type, or all the days if that type has too few."""
        days = self.days_of_type(day_type)
        return days if len(days) >= min_days else self.day

    def with_type_and_weather(self, day_type: int, weather: int) -> Self:
        """Return the dates of this day type and weather. Unknown weather, on either side, matches any."""
        same_weather = (self.weather == weather) | (self.weather == UNKNOWN) | (weather == UNKNOWN)
        return self.where((self.day_type == day_type) & same_weather)
