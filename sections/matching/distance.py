"""The health-masked distance between today's last hours and the same hours of past dates."""

import numpy as np

from sections.arrays import Floats, Ints, Packed, compiled
from sections.matching.lanes import LANES, strip_sums
from sections.measures import MISSING
from sections.readings import Readings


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
        weights = np.ones(rows, np.float32)
        add_squared_gaps(series.values, starts[-1], starts, weights, groups, squared_error, shared_cells)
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
    today = np.full((strips, rows, LANES), MISSING, np.int16)
    for row in range(max(-today_start, 0), min(rows, len(values) - today_start)):
        for column in range(columns):
            today[column // LANES, row, column % LANES] = values[today_start + row, column]
    sums = np.empty((2, LANES), np.float32)
    for window in range(len(starts)):
        start, next_start = starts[window], starts[min(window + 1, len(starts) - 1)]
        # The last strip reads on into the next row, so the window needs some cells after it.
        first, stop = start * columns, (start + rows) * columns + LANES
        past = cells[first:stop] if first >= 0 and stop <= len(cells) else _padded(cells, first, stop)
        for strip in range(strips):
            left, end = strip * LANES, min((strip + 1) * LANES, columns)
            ahead = (next_start - start) * columns + left * (rows - 1)
            strip_sums(past[left:], columns, today[strip], row_weights, ahead, sums)
            squared = shared = 0.0
            for column in range(left, end):
                squared, shared = squared + sums[0, column - left], shared + sums[1, column - left]
                if column + 1 == end or groups[column + 1] != groups[column]:
                    squared_sums[window, groups[column]] += squared
                    shared_sums[window, groups[column]] += shared
                    squared = shared = 0.0


@compiled
def _padded(cells: Packed, first: int, stop: int) -> Packed:
    padded = np.full(stop - first, MISSING, np.int16)
    for cell in range(max(first, 0), min(stop, len(cells))):
        padded[cell - first] = cells[cell]
    return padded
