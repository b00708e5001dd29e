"""The health-masked distance between today's last hours and the same hours of past dates."""

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.compiling import compiled
from sections.history.readings import Readings
from sections.matching.simd import LANES, plain_sums, weighted_sums
from sections.measures import MISSING


def distances(
    readings: Readings, now: int, past: Ints, window_slots: int, groups: Ints, group_count: int
) -> tuple[Floats, Ints]:
    """Compare the window that ends at slot `now` with those that end at the slots `past`.

    `groups` gives each column's group. Returns sqrt(Σ (X − D)²) / n as (date, group), NaN where
    the two share no cell; and for each group the number of cells that today has.
    """
    ends = np.append(past, now)
    squared_error = np.zeros((len(ends), group_count))
    shared_cells = np.zeros((len(ends), group_count))
    for series in readings.series:
        rows = -(-window_slots // series.step)
        starts = series.rows_ended_by(ends) - rows
        _add_plain_gaps(series.values, starts[-1], starts, rows, groups, squared_error, shared_cells)
    with np.errstate(invalid="ignore"):
        # Dividing by the count, not its root, ranks well-observed dates ahead of lucky sparse ones.
        distance = np.sqrt(squared_error[:-1]) / readings.need.measure.scale / shared_cells[:-1]
    return distance, shared_cells[-1].astype(np.int64)


@compiled
def add_squared_gaps(
    values: Packed,
    today_start: int,
    starts: Ints,
    row_weights: Floats,
    groups: Ints,
    squared_sums: Floats,
    shared_sums: Floats,
) -> None:
    """To (window, group) sums, add Σ w (X − D)² and Σ w over the cells that today and a past window both have.

    Windows are `len(row_weights)` rows of `values` from their start; rows outside it are missing.
    """
    rows, columns = len(row_weights), values.shape[1]
    strips, cells = -(-columns // LANES), values.reshape(-1)
    today, sums = _in_strips(values, today_start, rows, rows), np.empty((2, LANES), np.float32)
    for window in range(len(starts)):
        start, next_start = starts[window], starts[min(window + 1, len(starts) - 1)]
        past = _window(cells, start, rows, columns)
        for strip in range(strips):
            left, end = strip * LANES, min((strip + 1) * LANES, columns)
            ahead = (next_start - start) * columns + left * (rows - 1)
            weighted_sums(past, left, columns, today[strip], ahead + left, row_weights, sums)
            squared = shared = 0.0
            for column in range(left, end):
                squared, shared = squared + sums[0, column - left], shared + sums[1, column - left]
                if column + 1 == end or groups[column + 1] != groups[column]:
                    squared_sums[window, groups[column]] += squared
                    shared_sums[window, groups[column]] += shared
                    squared = shared = 0.0


@compiled
def _add_plain_gaps(
    values: Packed,
    today_start: int,
    starts: Ints,
    rows: int,
    groups: Ints,
    squared_sums: Floats,
    shared_sums: Floats,
) -> None:
    """Like `add_squared_gaps` with every weight 1, and twice as quick."""
    columns, even_rows, cells = values.shape[1], rows + rows % 2, values.reshape(-1)
    today = _in_strips(values, today_start, rows, even_rows)
    squared, shared = np.empty(len(today) * LANES, np.float32), np.empty(len(today) * LANES, np.int16)
    run_stops = [c + 1 for c in range(columns) if c + 1 == columns or groups[c + 1] != groups[c]]
    for window in range(len(starts)):
        start, next_start = starts[window], starts[min(window + 1, len(starts) - 1)]
        past = _window(cells, start, even_rows, columns)
        for strip in range(len(today)):
            left = strip * LANES
            ahead = (next_start - start) * columns + left * even_rows
            plain_sums(past, left, columns, today[strip], ahead, squared[left:], shared[left:])
        # Whole numbers, since each addition of floats would wait for the last. Unsigned, to spare
        # numba's test for a negative index.
        first = 0
        for stop in run_stops:
            total = count = 0
            for column in range(np.uint64(first), np.uint64(stop)):
                total, count = total + int(squared[column]), count + shared[column]
            squared_sums[window, groups[first]] += total
            shared_sums[window, groups[first]] += count
            first = stop


@compiled
def _in_strips(values: Packed, start: int, rows: int, padded_rows: int) -> Packed:
    """(strip, row, LANES), missing where `values` ends."""
    columns = values.shape[1]
    strips = np.full((-(-columns // LANES), padded_rows, LANES), MISSING, np.int16)
    for row in range(max(-start, 0), min(rows, len(values) - start)):
        for column in range(columns):
            strips[column // LANES, row, column % LANES] = values[start + row, column]
    return strips


@compiled
def _window(cells: Packed, start: int, rows: int, columns: int) -> Packed:
    """The last strip reads on into the next row, so a window has some cells after it."""
    first, stop = start * columns, (start + rows) * columns + LANES
    if first >= 0 and stop <= len(cells):
        return cells[first:stop]
    padded = np.full(stop - first, MISSING, np.int16)
    for cell in range(max(first, 0), min(stop, len(cells))):
        padded[cell - first] = cells[cell]
    return padded
