"""Readings of one measure in memory, each step on its own regular time axis."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Floats, Ints, Packed
from sections.compiling import compiled
from sections.measures import MISSING, Measure


@dataclass(frozen=True, eq=False)
class Series:
    """Packed readings at one regular step.

    `values` is (interval, detector). Interval i starts at slot `first_slot + i * step`.
    """

    values: Packed
    first_slot: int
    step: int

    def between(self, first_slot: int, stop_slot: int) -> Self:
        """Return the intervals that lie wholly between two slots. No data is copied."""
        first = max(-((self.first_slot - first_slot) // self.step), 0)
        stop = max((stop_slot - self.first_slot) // self.step, first)
        return type(self)(self.values[first:stop], self.first_slot + first * self.step, self.step)

    def rows_ended_by(self, slots: ArrayLike) -> Ints:
        """Return how many rows have ended by each slot. The count is not clipped to the rows held."""
        return (np.asarray(slots, np.int64) - self.first_slot) // self.step


@dataclass(frozen=True, eq=False)
class ReadingRequest:
    """The readings that a method asks for: one measure of some of a section's columns."""

    measure: Measure
    columns: Ints
    days: int | None = None
    """How many days back to read, if less than the whole history."""

    def days_to_load(self, history_days: int) -> int:
        """Return how many days of readings to load.

        That is two more than are matched, for windows that start on the eve of the oldest date, in any zone.
        """
        return min(self.days or history_days, history_days) + 2


@dataclass(frozen=True, eq=False)
class Readings:
    """The readings that answer one `ReadingRequest`."""

    request: ReadingRequest
    series: tuple[Series, ...]
    """One series for each step that the store holds, finest first."""

    def between(self, first_slot: int, stop_slot: int) -> Self:
        return type(self)(
            self.request, tuple(series.between(first_slot, stop_slot) for series in self.series)
        )

    def of_five_minutes(self) -> Self:
        """Return these readings without those of a coarser step."""
        return type(self)(self.request, tuple(series for series in self.series if series.step == 1))

    def read(self, starts: ArrayLike, length: int) -> Floats:
        """Return `length` slots from each start, as (start, slot, column) in real units, NaN where missing.

        A coarse reading fills the slots of its interval that have no finer reading. Counts are then vehicles
        in five minutes.
        """
        starts = np.asarray(starts, np.int64)
        out = np.full((len(starts), length, len(self.request.columns)), np.nan, np.float32)
        for series in self.series:
            divisor = self.request.measure.scale * (series.step if self.request.measure.is_count else 1)
            _fill_missing(out, series.values, starts - series.first_slot, series.step, np.float32(divisor))
        return out

    def at(self, slots: Ints) -> Floats:
        """Return the readings at some slots, as (*slots.shape, column), in the units of `read`."""
        return self.read(slots.ravel(), 1).reshape(*slots.shape, len(self.request.columns))

    def before(self, slot: int, length: int) -> Floats:
        """Return the `length` slots before `slot`, as (slot, column)."""
        return np.asarray(self.read([slot - length], length)[0])

    def as_one_series(self) -> Series:
        """Return a single series: at its own step if only one step has readings, else on the five-minute
        grid.
        """
        held = self.series
        if len(held) > 1:
            held = tuple(series for series in held if series.values.max(initial=MISSING) >= 0)
        if len(held) < 2:
            return held[0] if held else Series(np.empty((0, len(self.request.columns)), np.int16), 0, 1)
        first = min(series.first_slot for series in held)
        stop = max(series.first_slot + len(series.values) * series.step for series in held)
        return Series(self.request.measure.pack(self.read([first], stop - first)[0]), first, 1)

    def mean(self, columns: Ints) -> Floats:
        """Return the mean of all the readings of each column; NaN for a column that has none."""
        total, count = np.zeros(len(columns)), np.zeros(len(columns))
        for series in self.series:
            _accumulate(series.values, columns, total, count)
        return np.where(count > 0, total / np.maximum(count, 1) / self.request.measure.scale, np.nan)


@compiled
def _fill_missing(out: Floats, values: Packed, starts: Ints, step: int, divisor: np.float32) -> None:
    """Unpack readings into the cells of `out` that are still NaN."""
    for i in range(len(starts)):
        for slot in range(out.shape[1]):
            row = (starts[i] + slot) // step
            if row < 0 or row >= len(values):
                continue
            source, target = values[row], out[i, slot]
            for column in range(len(source)):
                value, held = source[column], target[column]
                target[column] = np.float32(value) / divisor if (value >= 0) & (held != held) else held


@compiled
def _accumulate(values: Packed, columns: Ints, total: Floats, count: Floats) -> None:
    for row in range(len(values)):
        for i in range(len(columns)):
            if values[row, columns[i]] >= 0:
                total[i] += values[row, columns[i]]
                count[i] += 1
