"""The weather of a date, as far as it is known at a given moment."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from sections.arrays import Bools, Floats, Ints

WEATHERS = ("dry", "rain", "snow")
DRY, RAIN, SNOW = range(3)
UNKNOWN = -1


@dataclass(frozen=True, eq=False)
class Weather:
    """Reports, each for an hour or a whole date on one road, in the order of their local day."""

    day: Ints
    road: Ints
    """Tells the reports of different roads apart."""
    known_from: Ints
    """The slot at which the report's interval has ended."""
    daily: Bools
    """Whether the report covers a whole date rather than an hour."""
    given: Ints
    """The class that the report states: an index into WEATHERS, or UNKNOWN."""
    precipitation_mm: Floats
    snow_mm: Floats

    @classmethod
    def none(cls) -> Self:
        whole, real = np.empty(0, np.int64), np.empty(0)
        return cls(whole, whole, whole, np.empty(0, np.bool_), whole, real, real)

    def where(self, keep: Bools | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[keep] for field in fields(self)))

    def between(self, first_day: int, stop_day: int) -> Self:
        return self.where(slice(*np.searchsorted(self.day, [first_day, stop_day])))

    def classify_day(self, day: int, now: int, wet_mm: float) -> int:
        """Return the class of the day's worst weather on any road, from what is known at slot `now`."""
        reports = self.between(day, day + 1)
        by_road = (reports.where(reports.road == road) for road in set(reports.road.tolist()))
        return max((on_road._classify(now, wet_mm) for on_road in by_road), default=UNKNOWN)

    def precipitation_before(self, now: int, slots: int) -> float:
        """Return the millimetres on the wettest road, in the hourly reports that ended in the last `slots`."""
        counted = ~self.daily & (self.known_from <= now) & (self.known_from > now - slots)
        if not counted.any():
            return 0.0
        return float(
            np.bincount(self.road[counted], np.nan_to_num(self.precipitation_mm[counted])).max(initial=0)
        )

    def _classify(self, now: int, wet_mm: float) -> int:
        """Return the class of the reports of one road on one day."""
        # A class given for the whole date counts as a forecast, and so is known all day.
        forecast = int(self.given[self.daily].max(initial=UNKNOWN))
        if forecast != UNKNOWN:
            return forecast
        ended = self.where(self.known_from <= now)
        if not len(ended.day):
            return UNKNOWN
        # Sums of tenths must not fall short of the limit through rounding.
        if _total_mm(ended.snow_mm, ended.daily) >= wet_mm - 1e-6:
            return SNOW
        measured = RAIN if _total_mm(ended.precipitation_mm, ended.daily) >= wet_mm - 1e-6 else DRY
        return max(measured, int(ended.given.max()))


def _total_mm(amounts_mm: Floats, daily: Bools) -> float:
    """Return the daily report's total if it states this amount, else the sum of the hourly reports."""
    totals_mm = amounts_mm[daily & ~np.isnan(amounts_mm)]
    return float(np.nansum(totals_mm if len(totals_mm) else amounts_mm))
