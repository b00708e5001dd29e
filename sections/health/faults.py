"""The faults that a detector can have, the spans of readings that they spoil, and the search for stuck
values.

A detector is stuck if it repeats one value while traffic goes on.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from sections.arrays import Bools, Floats, Ints, Packed
from sections.clock import SLOTS_PER_DAY, SLOTS_PER_HOUR, Clock
from sections.compiling import compiled
from sections.history.readings import Series
from sections.measures import FLOW, OCCUPANCY, SPEED, Measure

SOUND, NO_DATA, IMPUTED, IMPOSSIBLE, STUCK, NO_OCCUPANCY, WRONG_UNIT = range(7)
"""The fault codes. These numbers are stored; the view detector_health gives their names."""

SPAN = np.dtype([(name, "<i4") for name in ("day", "column", "measure", "first", "stop", "level", "usual")])
"""A span of faulty readings: the slots from `first` to `stop` of one of a section's columns.

`measure` is an index into MEASURES. Where the unit seems wrong, `level` is that day's packed level and
`usual` that of the earlier days; otherwise both are 0.
"""
Spans = NDArray[np.void]
NO_SPANS: Spans = np.empty(0, SPAN)


_STANDSTILL_KMH = 15
_MIN_STUCK_SLOTS, _MIN_STUCK_READINGS = 3 * SLOTS_PER_HOUR, 6
_MIN_STUCK_VALUE = {SPEED: 0, FLOW: 5, OCCUPANCY: 3}
"""The lowest value that can be stuck. Smaller counts and occupancies repeat by chance."""
_MIN_CHANGE_SHARE = 0.3
"""A source that changes in a smaller share of its intervals is coarse by nature, so a repeat says nothing."""
_MIN_PAIRS = 12
_DAYTIME = range(6 * SLOTS_PER_HOUR, 22 * SLOTS_PER_HOUR)

_MovingTest = Callable[[int, int, int], Bools]
"""Takes a column, a first slot and a stop slot, and returns whether vehicles were passing in each slot."""


def find_stuck_runs(
    series: Series, measure: Measure, since: int, moving: _MovingTest
) -> Iterator[tuple[int, int, int]]:
    """Yield the column, first slot and stop slot of each stuck run, clipped to start no earlier than `since`.

    A standstill or an empty road repeats its value too, so only the time in which traffic moved counts,
    unless the run lasts a whole day. `series` may have masked readings, and must end with the last reading
    known.
    """
    offset = max(int(series.rows_ended_by(since - SLOTS_PER_DAY)), 0)
    shortest = max(_MIN_STUCK_SLOTS // series.step, _MIN_STUCK_READINGS)
    for column, *rows in _constant_runs(
        series.values[offset:], shortest, _MIN_STUCK_VALUE[measure] * measure.scale
    ).tolist():
        first, stop = (series.first_slot + (offset + row) * series.step for row in rows)
        if stop <= since:
            continue
        if stop - first < SLOTS_PER_DAY and moving(column, first, stop).sum() < _MIN_STUCK_SLOTS:
            continue
        if _should_vary(series.values, column, offset + rows[0], offset + rows[1]):
            yield column, max(first, since), stop


def is_moving(clock: Clock, first: int, speed_kmh: Floats, flow: Floats | None = None) -> Bools:
    """Return whether traffic was moving in each slot from `first` on.

    Where there is no count, the road is taken to be empty at night.
    """
    time_of_day = clock.wall_slots(first + np.arange(len(speed_kmh))) % SLOTS_PER_DAY
    busy = (time_of_day >= _DAYTIME.start) & (time_of_day < _DAYTIME.stop)
    if flow is not None:
        busy = np.where(np.isnan(flow), busy, flow >= 1)
    return np.asarray(busy & ~(speed_kmh < _STANDSTILL_KMH))


def unmask(values: Packed) -> Packed:
    """Return packed values with the masked ones restored; see `sections.health.masking`."""
    return np.where(values < -1, -2 - values, values)


def _should_vary(values: Packed, column: int, first: int, stop: int) -> bool:
    """Return whether the column varied outside these rows, or most other columns varied within them."""
    own = unmask(values[:, column : column + 1]).copy()
    own[first:stop] = -1
    if _share_of_changes(own)[0] >= _MIN_CHANGE_SHARE:
        return True
    others = np.delete(
        _share_of_changes(unmask(values[first:stop]), min_pairs=_MIN_STUCK_READINGS - 1), column
    )
    return bool((others >= _MIN_CHANGE_SHARE).sum() > (others < _MIN_CHANGE_SHARE).sum())


def _share_of_changes(values: Packed, min_pairs: int = _MIN_PAIRS) -> Floats:
    """Return each column's share of consecutive readings that differ; NaN with too few pairs to tell."""
    both = (values[1:] >= 0) & (values[:-1] >= 0)
    pairs, changes = both.sum(axis=0), (both & (values[1:] != values[:-1])).sum(axis=0)
    return np.where(pairs >= min_pairs, changes / np.maximum(pairs, 1), np.nan)


def _constant_runs(values: Packed, shortest: int, lowest: int) -> Ints:
    """Return (run, 3): the column, first row and stop row of each long run of one value."""
    rows, columns = values.shape
    found = np.empty((columns * (rows // shortest), 3), np.int64)
    scratch, length = np.full((3, columns), -1, np.int16), np.zeros(columns, np.int32)
    return found[: _list_constant_runs(values, shortest, lowest, scratch, length, found)]


@compiled
def _list_constant_runs(
    values: Packed, shortest: int, lowest: int, scratch: Packed, length: Ints, found: Ints
) -> int:
    """Fill the first rows of `found`, and return their number. `scratch` starts as -1, and `length` as 0."""
    rows, columns = values.shape
    last, now, none, count = scratch[0], scratch[1], scratch[2], 0
    for row in range(rows + 1):
        source, some_ended = values[row] if row < rows else none, False
        for column in range(columns):
            now[column] = -2 - source[column] if source[column] < -1 else source[column]
            some_ended |= (now[column] != last[column]) & (length[column] >= shortest)
        for column in range(columns if some_ended else 0):
            if now[column] != last[column] and length[column] >= shortest:
                found[count, 0], found[count, 1], found[count, 2] = column, row - length[column], row
                count += 1
        for column in range(columns):
            length[column] = (length[column] * (now[column] == last[column]) + 1) * (now[column] >= lowest)
            last[column] = now[column]
    return count
