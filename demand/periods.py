"""Demand's time axis. A period is one interval of the wall clock, counted from 1970.

Every date then has the same periods, which intervals of 8 or 24 hours need. When the clocks go back, a
period holds both passes; one that they skip does not exist.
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
    """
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
    return f"{minutes / 60:g}h" if minutes % 60 == 0 else f"{minutes:g}min"


@dataclass(frozen=True)
class Periods:
    clock: Clock
    interval_min: int

    @property
    def per_day(self) -> int:
        return DAY_MIN // self.interval_min

    @property
    def slots(self) -> int:
        return self.interval_min // SLOT_MIN

    def covering(self, minutes: float) -> int:
        """How many it takes."""
        return int(-(-minutes // self.interval_min))

    def start(self, periods: ArrayLike) -> Ints:
        """As slots. One whose start is skipped begins as the clocks change."""
        wall = np.asarray(periods, np.int64) * self.slots
        slots = self.clock.slot(0, wall)
        return np.asarray(slots - (self.clock.wall(slots) != wall) * (wall % SLOTS_PER_HOUR))

    def time(self, period: int) -> datetime:
        return self.clock.time(int(self.start(period)))

    def exists(self, periods: ArrayLike) -> Bools:
        return np.asarray(self.clock.wall(self.start(periods)) // self.slots == periods)

    def is_repeated(self, periods: ArrayLike) -> Bools:
        """It lies within an hour that comes twice."""
        later = self.clock.wall(self.start(periods) + SLOTS_PER_HOUR) // self.slots
        return np.asarray((later == periods) & (self.slots <= SLOTS_PER_HOUR))

    def is_expected(self, periods: ArrayLike) -> Bools:
        """It comes once, so a method would see it unless it is missing."""
        return self.exists(periods) & ~self.is_repeated(periods)

    def under_way(self, slot: int) -> int:
        """The first that has not ended. One that is about to be repeated has not."""
        return int(self.clock.wall(slot + np.arange(2 * SLOTS_PER_HOUR + 1)).min()) // self.slots
