"""The stored demand as a method sees it: a view that ends at an issue time.

Methods are handed only this view, which keeps them from seeing the future, live and in a backtest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from demand.forecasting.parameters import DemandParameters
from demand.matrices import SparseMatrices, SparseMatrix
from demand.periods import Periods
from sections.arrays import Bools, Floats, Ints
from sections.history.calendar import Calendar
from sections.history.date_list import DateList
from sections.history.weather import UNKNOWN


class StoredTrips(Protocol):
    """Reads the stored matrices. The storage layer implements it."""

    def matrices(self, day: int) -> SparseMatrices:
        """Return the matrices of each interval of a day."""

    def zone_totals(self, days: Sequence[int]) -> list[Floats]:
        """Return each day's entries and exits, as (interval, 2, zone), for the zones known when it was stored."""


@dataclass(frozen=True, eq=False)
class DemandContext:
    """All that is known about demand apart from the matrices. It is small enough to travel with each task."""

    periods: Periods
    zones: tuple[str, ...]
    first_day: int
    totals: Floats
    """(day, interval): all trips, from `first_day` on. NaN where an interval is missing."""
    calendar: Calendar
    parameters: DemandParameters
    usable_share: float = 0.5

    def date_list(self) -> DateList:
        """Return the dates that have demand. A date's health is the share of its intervals that are known."""
        health = (~np.isnan(self.totals)).mean(axis=1)
        days = self.first_day + np.flatnonzero(health)
        return DateList(days, self.calendar.day_types(days), np.full(len(days), UNKNOWN), health[health > 0])

    @property
    def end(self) -> int:
        """The period after the last known period."""
        return (
            self.first_day * self.periods.per_day
            + int(np.flatnonzero(~np.isnan(self.totals.ravel()))[-1])
            + 1
        )


class DemandHistory:
    """Demand as it was known when period `now` began."""

    def __init__(self, context: DemandContext, stored: StoredTrips, now: int) -> None:
        self._context, self._stored, self.now = context, stored, now
        self.periods, self.zones, self.parameters = context.periods, context.zones, context.parameters
        self.today = now // self.periods.per_day
        self.calendar = context.calendar
        self.day_type = int(self.calendar.day_types(self.today))
        self.window = np.arange(-self.periods.covering(self.parameters.window_min), 0)
        self.horizon = np.arange(self.periods.covering(self.parameters.horizon_min))
        """The steps to forecast. Like `window`, they are offsets from `now`, in periods."""

    @cached_property
    def dates(self) -> DateList:
        """The usable dates before today."""
        earlier = self._context.date_list().between(self.today - self.parameters.history_days, self.today)
        return earlier.where(earlier.usable(self._context.usable_share))

    def same_time(self, days: ArrayLike, offsets: Ints) -> Ints:
        """Return (day, offset): the periods at the same time of day on `days` as `now` + `offsets` are today."""
        return np.asarray(
            self.now + (np.asarray(days, np.int64)[:, None] - self.today) * self.periods.per_day + offsets
        )

    def totals(self, periods: ArrayLike) -> Floats:
        """Return all trips of each period: NaN if it is missing, repeated, too old, or has not ended."""
        periods, per_day, totals = np.asarray(periods), self.periods.per_day, self._totals
        index = periods - self._context.first_day * per_day
        oldest = (self.today - self.parameters.history_days - 1) * per_day
        inside = (index >= 0) & (index < len(totals)) & (periods >= oldest) & (periods < self.now)
        return np.where(inside, totals[np.where(inside, index, 0)], np.nan)

    @cached_property
    def _totals(self) -> Floats:
        """The totals by period. A period that holds both passes of an hour is NaN, or it would look like a surge."""
        totals = self._context.totals.ravel()
        periods = self._context.first_day * self.periods.per_day + np.arange(len(totals))
        return np.where(self.periods.is_repeated(periods), np.nan, totals)

    def known(self, periods: ArrayLike) -> Bools:
        """Return whether each period's matrix may be read."""
        return np.asarray(~np.isnan(self.totals(periods)))

    @cached_property
    def known_window(self) -> Ints:
        """The offsets of `window` for which today's demand is known."""
        return np.asarray(self.window[self.known(self.now + self.window)])

    @cached_property
    def candidates(self) -> DateList:
        """The dates that can be matched with today: those with all of `known_window`, and some of the horizon."""
        dates = self.dates
        has_window = self.known(self.same_time(dates.day, self.known_window)).all(axis=1)
        goes_on = self.known(self.same_time(dates.day, self.horizon)).any(axis=1)
        return dates.where(np.asarray(has_window & goes_on))

    def known_until(self) -> int | None:
        """Return the period after the last known period, or None if no period is known."""
        earlier = np.arange(self._context.first_day * self.periods.per_day, min(self.now, self._context.end))
        known = earlier[self.known(earlier)]
        return int(known[-1]) + 1 if len(known) else None

    def zone_totals(self, periods: Ints) -> Floats:
        """Return each zone's entries and exits, as (*periods.shape, 2, zone). NaN where a period is not known."""
        flat = periods.ravel()
        found = np.full((len(flat), 2, len(self.zones)), np.nan, np.float32)
        places = np.flatnonzero(self.known(flat))
        places = places[np.argsort(flat[places], kind="stable")]
        found[places] = 0
        days, firsts = np.unique(flat[places] // self.periods.per_day, return_index=True)
        for totals, own in zip(
            self._stored.zone_totals(days.tolist()), np.split(places, firsts)[1:], strict=True
        ):
            found[own, :, : totals.shape[2]] = totals[flat[own] % self.periods.per_day]
        return found.reshape(*periods.shape, 2, len(self.zones))

    def matrices(self, periods: Ints) -> list[SparseMatrix]:
        """Return the matrix of each period. Raises LookupError if any period is not known."""
        if not self.known(periods).all():
            raise LookupError("a matrix was asked for that is missing, or lies in the future")
        places = (divmod(period, self.periods.per_day) for period in periods.tolist())
        return [self._stored.matrices(day)[index] for day, index in places]

    def weighted_sum(self, periods: Ints, weights: ArrayLike = 1.0) -> Floats:
        """Return the weighted sum of the known matrices among `periods`, as (origin, destination)."""
        total, known = np.zeros((len(self.zones),) * 2, np.float32), self.known(periods)
        for matrix, weight in zip(
            self.matrices(periods[known]), (known * np.asarray(weights))[known], strict=True
        ):
            matrix.add_to(total, weight)
        return total

    def mean(self, periods: Ints, weights: ArrayLike = 1.0) -> Floats:
        """Return the weighted mean over the days of (day, offset) `periods`, as (offset, origin, destination).

        An offset that no day has is NaN.
        """
        shares = self.known(periods) * np.reshape(weights, (-1, 1))
        mean = np.full((periods.shape[1], len(self.zones), len(self.zones)), np.nan, np.float32)
        for offset in np.flatnonzero(shares.sum(axis=0)):
            mean[offset] = self.weighted_sum(periods[:, offset], shares[:, offset] / shares[:, offset].sum())
        return mean
