"""The time axis of demand. A period is one interval of the wall clock, counted from 1970.

Every date then has the same periods, which intervals of 8 or 24 hours need. When the clocks go back, a
period holds both passes of the repeated hour. A period that the clocks skip does not exist.
"""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Bools, Ints
from sections.clock import SLOT_MIN, SLOTS_PER_HOUR, Clock
from sections.errors import InputError

DAY_MIN = 1440
_UNITS_MIN = {"": 1, "m": 1, "min": 1, "h": 60, "d": DAY_MIN}


def parse_interval(text: str) -> int:
    """Return the minutes of an interval that the user typed, which must divide a day into whole slots.

    >>> [parse_interval(text) for text in ("5min", "90", "1.5h", "1d")]
    [5, 90, 90, 1440]
    """
    found = re.fullmatch(r"([0-9]{1,4}(?:\.[0-9]+)?) ?(|m|min|h|d)", text.strip().lower())
    minutes = float(found[1]) * _UNITS_MIN[found[2]] if found else 0
    if not minutes or minutes % SLOT_MIN or DAY_MIN % minutes:
        raise InputError(
            f'--interval: "{text}" is not a multiple of 5 minutes that divides a day. Give one like 15min, 1h or 1d.'
        )
    return int(minutes)


def interval_text(minutes: float) -> str:
    """Format minutes as an interval, such as "15min" or "8h"."""
    return f"{minutes / 60:g}h" if minutes % 60 == 0 else f"{minutes:g}min"


@dataclass(frozen=True)
class Periods:
    """Converts between periods, slots and times, for one time zone and one length of interval."""

    clock: Clock
    interval_min: int

    @property
    def per_day(self) -> int:
        return DAY_MIN // self.interval_min

    @property
    def slots(self) -> int:
        """The number of five-minute slots in one period."""
        return self.interval_min // SLOT_MIN

    def covering(self, minutes: float) -> int:
        """Return how many periods it takes to cover `minutes`, rounding up."""
        return int(-(-minutes // self.interval_min))

    def start(self, periods: ArrayLike) -> Ints:
        """Return the first slot of each period. If the clocks skip its start, a period begins as they change."""
        wall = np.asarray(periods, np.int64) * self.slots
        slots = self.clock.slot(0, wall)
        return np.asarray(slots - (self.clock.wall_slots(slots) != wall) * (wall % SLOTS_PER_HOUR))

    def time(self, period: int) -> datetime:
        """Return the local time at which a period starts."""
        return self.clock.time(int(self.start(period)))

    def exists(self, periods: ArrayLike) -> Bools:
        """Return False for each period that the clocks skip entirely."""
        return np.asarray(self.clock.wall_slots(self.start(periods)) // self.slots == periods)

    def is_repeated(self, periods: ArrayLike) -> Bools:
        """Return whether each period lies within the hour that comes twice when the clocks go back."""
        later = self.clock.wall_slots(self.start(periods) + SLOTS_PER_HOUR) // self.slots
        return np.asarray((later == periods) & (self.slots <= SLOTS_PER_HOUR))

    def is_expected(self, periods: ArrayLike) -> Bools:
        """Return whether each period comes exactly once, so that a method sees it unless its data is missing."""
        return self.exists(periods) & ~self.is_repeated(periods)

    def under_way(self, slot: int) -> int:
        """Return the first period that has not ended by `slot`. A period about to be repeated has not ended."""
        return int(self.clock.wall_slots(slot + np.arange(2 * SLOTS_PER_HOUR + 1)).min()) // self.slots
