"""The distance between today's last hours of readings and the same hours of past dates.

A cell (one detector in one interval) counts only if both windows have a reading in it, so a masked or silent
detector drops out. Below, X is today's reading and D is the past date's, as in Tak, Kim, Oh and Yeo (2016).

The kernels work on the stored int16 readings, in which a negative value is missing. Their inner loops run
along a row without branches, so that the compiler vectorises them. The order of the float32 additions
decides the last bits of a distance, and so which date wins a near tie: changing it changes forecasts.
"""

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.compiling import compiled
from sections.history.readings import Readings
from sections.measures import MISSING

_COLUMN_PADDING = 32
"""Rows are padded to a multiple of this many columns, so that a vectorised loop has no slow remainder."""
_ROWS_PER_PASS = 4
"""The inner loops add this many rows each time that they load and store the columns' sums."""


def distances(
    readings: Readings, now: int, past: Ints, window_slots: int, groups: Ints, group_count: int
) -> tuple[Floats, Ints]:
    """Compare the window that ends at slot `now` with the windows that end at the slots `past`.

    `groups` gives each column's group. Returns sqrt(Σ (X − D)²) / n as (date, group), where n counts the
    cells that both windows have, and NaN if there are none; and for each group the number of cells that
    today has.
    """
    ends = np.append(past, now)
    squared_error = np.zeros((len(ends), group_count))
    shared_cells = np.zeros((len(ends), group_count))
    for series in readings.series:
        rows = -(-window_slots // series.step)
        starts = series.rows_ended_by(ends) - rows
        today = _padded_today(series.values, starts[-1], rows)
        _add_unweighted_gaps(series.values.reshape(-1), today, starts, groups, squared_error, shared_cells)
    with np.errstate(invalid="ignore"):
        # Dividing by the count, not its root, ranks well-observed dates ahead of lucky sparse ones.
        distance = np.sqrt(squared_error[:-1]) / readings.request.measure.scale / shared_cells[:-1]
    return distance, shared_cells[-1].astype(np.int64)


def add_squared_gaps(
    values: Packed,
    today_start: int,
    starts: Ints,
    row_weights: Floats,
    groups: Ints,
    squared_sums: Floats,
    shared_sums: Floats,
) -> None:
    """Add Σ w (X − D)² to `squared_sums` and Σ w to `shared_sums`, which are both (window, group).

    `values` is (row, column), and `groups` gives each column's group. A window is `len(row_weights)` rows
    from its start, and w is the row's weight. Rows outside `values` are missing.
    """
    today = _padded_today(values, today_start, len(row_weights))
    weights = np.zeros(len(today), np.float32)
    weights[: len(row_weights)] = row_weights
    _add_weighted_gaps(values.reshape(-1), today, starts, weights, groups, squared_sums, shared_sums)


@compiled
def _add_weighted_gaps(
    cells: Packed,
    today: Packed,
    starts: Ints,
    weights: Floats,
    groups: Ints,
    squared_sums: Floats,
    shared_sums: Floats,
) -> None:
    (rows, width), columns = today.shape, len(groups)
    squared, shared = np.empty(width, np.float32), np.empty(width, np.float32)
    for window in range(len(starts)):
        past = _past_window(cells, starts[window], rows, columns)
        for column in range(width):
            squared[column] = shared[column] = 0
        for first in range(0, rows, _ROWS_PER_PASS):
            _add_weighted_rows(
                past[first * columns :], columns, today[first:], weights[first:], squared, shared
            )
        for column in range(columns):
            squared_sums[window, groups[column]] += squared[column]
            shared_sums[window, groups[column]] += shared[column]


@compiled
def _add_weighted_rows(
    past: Packed, stride: int, today: Packed, weights: Floats, squared: Floats, shared: Floats
) -> None:
    """Add the first four rows to each column's sums. Row r of the flat `past` starts at r × `stride`."""
    past_0, past_1, past_2, past_3 = past, past[stride:], past[2 * stride :], past[3 * stride :]
    weight_0, weight_1, weight_2, weight_3 = weights[0], weights[1], weights[2], weights[3]
    for column in range(len(squared)):
        term_0, used_0 = _weighted_square(past_0[column], today[0, column], weight_0)
        term_1, used_1 = _weighted_square(past_1[column], today[1, column], weight_1)
        term_2, used_2 = _weighted_square(past_2[column], today[2, column], weight_2)
        term_3, used_3 = _weighted_square(past_3[column], today[3, column], weight_3)
        squared[column] = squared[column] + term_0 + term_1 + term_2 + term_3
        shared[column] = shared[column] + used_0 + used_1 + used_2 + used_3


@compiled
def _weighted_square(past: np.int16, today: np.int16, weight: np.float32) -> tuple[np.float32, np.float32]:
    """Return w (X − D)² and w, or zeros if either reading is missing."""
    used, gap = weight if (past | today) >= 0 else np.float32(0), np.float32(np.int16(past - today))
    return used * gap * gap, used


@compiled
def _add_unweighted_gaps(
    cells: Packed,
    today: Packed,
    starts: Ints,
    groups: Ints,
    squared_sums: Floats,
    shared_sums: Floats,
) -> None:
    """Do what `add_squared_gaps` does when every weight is 1, but faster, by squaring integers."""
    (rows, width), columns = today.shape, len(groups)
    squared, shared = np.empty(width, np.float32), np.empty(width, np.int16)
    run_stops = [c + 1 for c in range(columns) if c + 1 == columns or groups[c + 1] != groups[c]]
    for window in range(len(starts)):
        past = _past_window(cells, starts[window], rows, columns)
        for column in range(width):
            squared[column] = shared[column] = 0
        for row in range(0, rows, _ROWS_PER_PASS):
            _add_unweighted_rows(past[row * columns :], columns, today[row:], squared, shared)
        # Each run of columns in one group is summed as integers, since each addition of floats would wait
        # for the last. The indices are unsigned, to spare numba's test for a negative index.
        first = 0
        for stop in run_stops:
            total = count = 0
            for column in range(np.uint64(first), np.uint64(stop)):
                total, count = total + int(squared[column]), count + shared[column]
            squared_sums[window, groups[first]] += total
            shared_sums[window, groups[first]] += count
            first = stop


@compiled
def _add_unweighted_rows(past: Packed, stride: int, today: Packed, squared: Floats, shared: Packed) -> None:
    """Add the first four rows to each column's sums. Row r of the flat `past` starts at r × `stride`."""
    past_0, past_1, past_2, past_3 = past, past[stride:], past[2 * stride :], past[3 * stride :]
    for column in range(len(squared)):
        term_0, used_0 = _square(past_0[column], today[0, column])
        term_1, used_1 = _square(past_1[column], today[1, column])
        term_2, used_2 = _square(past_2[column], today[2, column])
        term_3, used_3 = _square(past_3[column], today[3, column])
        # Two squares of the largest gap, 32,000, still fit in an int32.
        first_pair, second_pair = np.float32(np.int32(term_0 + term_1)), np.float32(np.int32(term_2 + term_3))
        squared[column] = squared[column] + first_pair + second_pair
        shared[column] += used_0 + used_1 + used_2 + used_3


@compiled
def _square(past: np.int16, today: np.int16) -> tuple[np.int32, np.int16]:
    """Return (X − D)² and 1, or zeros if either reading is missing.

    numba widens all integer arithmetic to 64 bits; the casts let the compiler use narrow vectors again.
    """
    both_known = np.int16(past | today) >= 0
    gap = np.int16(past - today) if both_known else np.int16(0)
    return np.int32(gap * gap), np.int16(both_known)


def _padded_today(values: Packed, start: int, rows: int) -> Packed:
    """Copy today's window as (row, column), padded with missing cells, which never count."""
    columns = values.shape[1]
    shape = rows + -rows % _ROWS_PER_PASS, columns + -columns % _COLUMN_PADDING
    today = np.full(shape, MISSING, np.int16)
    held = values[max(start, 0) : max(start + rows, 0)]
    today[max(-start, 0) :][: len(held), :columns] = held
    return today


@compiled
def _past_window(cells: Packed, start: int, rows: int, columns: int) -> Packed:
    """Return a window of the flattened readings; it is copied only if it overhangs an end of them.

    A padded row reads on into the next row, so the window includes some cells after its last row.
    """
    first, stop = start * columns, (start + rows) * columns + _COLUMN_PADDING
    if first >= 0 and stop <= len(cells):
        return cells[first:stop]
    padded = np.empty(stop - first, np.int16)
    for cell in range(first, stop):
        padded[cell - first] = cells[cell] if 0 <= cell < len(cells) else MISSING
    return padded
