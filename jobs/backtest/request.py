"""What a backtest is asked to replay."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Ints
from sections.clock import HORIZON_SLOTS, SLOT_MIN, SLOTS_PER_DAY, Clock
from sections.errors import InputError
from sections.methods.registry import method_named

EVERY_MIN = 30
HORIZONS_MIN = (15, 30, 60, 240, 360)
ALL_HORIZONS_MIN = tuple(range(SLOT_MIN, (HORIZON_SLOTS + 1) * SLOT_MIN, SLOT_MIN))


def step_of(horizon_min: int) -> int:
    """
    >>> step_of(5), step_of(360)
    (0, 71)
    """
    return horizon_min // SLOT_MIN - 1


@dataclass(frozen=True)
class Request:
    days: range
    methods: tuple[str, ...]
    every_min: int = EVERY_MIN
    horizons_min: tuple[int, ...] = HORIZONS_MIN

    def __post_init__(self) -> None:
        for method in self.methods:
            method_named(method)
        if self.every_min not in range(SLOT_MIN, (SLOTS_PER_DAY + 1) * SLOT_MIN, SLOT_MIN):
            raise InputError(f"--every {self.every_min}: give a multiple of 5 minutes, from 5 to 1440.")
        for horizon_min in self.horizons_min:
            if horizon_min not in ALL_HORIZONS_MIN:
                raise InputError(f"--horizons {horizon_min}: give multiples of 5 minutes, from 5 to 360.")

    @property
    def departures_min(self) -> tuple[int, ...]:
        """Now and at the horizons. A trip that leaves at the very last one has no forecast to drive through."""
        return (0, *(minutes for minutes in self.horizons_min if minutes < ALL_HORIZONS_MIN[-1]))

    def issue_slots(self, clock: Clock) -> Ints:
        """By the wall clock, from each midnight on."""
        slots = np.arange(*clock.midnight([self.days.start, self.days.stop]))
        return np.asarray(slots[clock.wall(slots) % SLOTS_PER_DAY % (self.every_min // SLOT_MIN) == 0])
