"""Travel time reliability, computed like the measures of the US Federal Highway Administration (FHWA).

The level of travel time reliability (LOTTR) follows 23 CFR 490, and the three indices follow the Urban
Congestion Report. The official figures come from a prescribed data set and from single segments over a year.
These come from whole routes, over whichever days are given.
"""

from dataclasses import dataclass
from math import nan

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.clock import SLOTS_PER_DAY, SLOTS_PER_HOUR, Clock
from sections.history.calendar import Calendar

RELIABLE_BELOW = 1.5
"""A road is reliable if its LOTTR is below this in all of `LOTTR_PERIODS`."""
QUARTER_SLOTS = 3

_Hours = tuple[tuple[int, ...], tuple[int, ...]]
"""The local hours that count on weekdays, and those that count at weekends."""
_NIGHT = (*range(6), *range(20, 24))
PERIODS: dict[str, _Hours] = {
    "weekday_am": (tuple(range(6, 10)), ()),
    "weekday_midday": (tuple(range(10, 16)), ()),
    "weekday_pm": (tuple(range(16, 20)), ()),
    "weekend": ((), tuple(range(6, 20))),
    "overnight": (_NIGHT, _NIGHT),
    "peak": ((6, 7, 8, 16, 17, 18), ()),
}
LOTTR_PERIODS = tuple(PERIODS)[:4]
_OFF_PEAK: _Hours = ((*range(9, 16), 19, 20, 21), tuple(range(6, 22)))
_FREE_FLOW_PERCENTILE = 15
"""The 85th percentile of a route's speeds is the 15th of its travel times."""


@dataclass(frozen=True)
class Reliability:
    """One route's measures in one period. The indices are NaN if no off-peak trip was measured."""

    departures: int
    mean_minutes: float
    p50_minutes: float
    p80_minutes: float
    p95_minutes: float
    free_flow_minutes: float
    travel_time_index: float
    planning_time_index: float
    buffer_index: float
    """In percent."""
    lottr: float


@dataclass(frozen=True, eq=False)
class QuarterHours:
    """One route's mean travel time in each quarter of an hour that has a measured departure."""

    seconds: Floats
    """Rounded to whole seconds, as the federal rule has it."""
    departures: Ints
    slot_of_day: Ints
    is_weekend: Bools

    @classmethod
    def of_trips(cls, slots: Ints, minutes: Floats, clock: Clock, calendar: Calendar) -> "QuarterHours":
        """Average the trips that depart at `slots`. A trip of NaN minutes was not measured."""
        known = ~np.isnan(minutes)
        quarters, member, counts = np.unique(
            slots[known] // QUARTER_SLOTS, return_inverse=True, return_counts=True
        )
        seconds = np.rint(60 * np.bincount(member, minutes[known]) / counts).clip(1)
        days, slot_of_day = np.divmod(clock.wall_slots(quarters * QUARTER_SLOTS), SLOTS_PER_DAY)
        return cls(seconds, counts, slot_of_day, calendar.is_weekend(days))

    def free_flow_minutes(self) -> float:
        """Return the travel time at the 85th percentile of off-peak speeds, or NaN without an off-peak trip."""
        off_peak = self.seconds[self._within(_OFF_PEAK)]
        return percentile(off_peak, _FREE_FLOW_PERCENTILE) / 60 if len(off_peak) else nan

    def reliability(self) -> dict[str, Reliability]:
        """Return the measures of each period that has a trip. Holidays count as ordinary days."""
        free_flow, found = self.free_flow_minutes(), {}
        for period, hours in PERIODS.items():
            if (chosen := self._within(hours)).any():
                minutes = self.seconds[chosen] / 60
                mean, p50, p80, p95 = float(minutes.mean()), *(percentile(minutes, p) for p in (50, 80, 95))
                found[period] = Reliability(
                    int(self.departures[chosen].sum()),
                    mean_minutes=round(mean, 3),
                    p50_minutes=round(p50, 3),
                    p80_minutes=round(p80, 3),
                    p95_minutes=round(p95, 3),
                    free_flow_minutes=round(free_flow, 3),
                    travel_time_index=round(mean / free_flow, 2),
                    planning_time_index=round(p95 / free_flow, 2),
                    buffer_index=round(100 * (p95 - mean) / mean, 1) + 0.0,
                    lottr=round(p80 / p50, 2),
                )
        return found

    def _within(self, hours: _Hours) -> Bools:
        hour = self.slot_of_day // SLOTS_PER_HOUR
        return np.where(self.is_weekend, np.isin(hour, hours[1]), np.isin(hour, hours[0]))


def percentile(values: Floats, percent: int) -> float:
    """Return the lowest value that `percent` of the values do not exceed, without interpolating.

    >>> percentile(np.arange(1.0, 11.0), 80)
    8.0
    """
    return float(np.sort(values)[-(-len(values) * percent // 100) - 1])
