"""Small O-D histories: in memory for the methods, and as tables for the commands."""

import csv
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np

from demand.forecasting.history import DemandContext, DemandHistory
from demand.forecasting.parameters import DemandParameters
from demand.matrices import SparseMatrices, zone_totals
from demand.periods import Periods
from sections.clock import Clock, day_of
from sections.history.calendar import Calendar
from tests.support.commands import Roadcast
from tests.support.tables import Row, times

MONDAY = day_of(date(2024, 4, 1))


@dataclass
class InMemory:
    """A source of O-D matrices, backed by one array (day, interval, origin, destination)."""

    trips: np.ndarray

    def matrices(self, day):
        return SparseMatrices.of(np.nan_to_num(self.trips[day - MONDAY]))

    def zone_totals(self, days):
        return [zone_totals(self.trips[day - MONDAY]) for day in days]


def demand_history(
    trips: Any, day: int, interval: int, holidays: tuple[int, ...] = (), **parameters: Any
) -> DemandHistory:
    """Build the demand history as known at an interval of a day, with days counted from MONDAY.

    `trips` is (day, interval, origin, destination), with NaN for a missing interval.
    """
    trips = np.asarray(trips, np.float32)
    periods, zones = Periods(Clock("UTC"), 1440 // trips.shape[1]), tuple(map(str, range(trips.shape[2])))
    totals, off = trips.sum(axis=(2, 3), dtype=float), frozenset(MONDAY + day for day in holidays)
    context = DemandContext(periods, zones, MONDAY, totals, Calendar(off), DemandParameters(**parameters))
    return DemandHistory(context, InMemory(trips), (MONDAY + day) * periods.per_day + interval)


def od_rows(first: str, stop: str, zone: str = "UTC", step_min: int = 60) -> list[Row]:
    """Return an O-D table in which a → b has the hour plus one, and b → a has 5, but 50 on the 9th."""
    return [
        {"time": time, "origin": origin, "destination": destination, "trips": trips}
        for time in times(first, stop, step_min, zone)
        for origin, destination, trips in (("a", "b", time.hour + 1), ("b", "a", 50 if time.day == 9 else 5))
    ]


def stored_trips(roadcast: Roadcast) -> dict[tuple[str, str, str], float]:
    """Export the stored trips, keyed by local time (without the year), origin and destination.

    An interval that is known to be empty has a zero.
    """
    path = Path(roadcast.home, "trips.csv")
    roadcast.ok("demand", "export", "--out", path)
    return {
        (f"{datetime.fromisoformat(row['time']):%m-%d %H:%M}", row["origin"], row["destination"]): float(
            row["trips"]
        )
        for row in csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    }
