"""The health-masked distance between today's last hours and the same hours of past dates."""

import numpy as np

from sections.arrays import Floats, Ints, Packed, compiled
from sections.matching.prefetch import prefetch
from sections.measures import MISSING
from sections.readings import Readings

_LINE = 32
"""Readings in a line of the processor's cache."""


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
        by_column = squared_gaps(series.values, starts[-1], starts, np.ones(rows, np.float32))
        _add_by_group(*by_column, groups, squared_error, shared_cells)
    with np.errstate(invalid="ignore"):
        # Dividing by the count, not its root, ranks well-observed dates ahead of lucky sparse ones.
        distance = np.sqrt(squared_error[:-1]) / readings.need.measure.scale / shared_cells[:-1]
    return distance, shared_cells[-1].astype(np.int64)


@compiled
def squared_gaps(
    values: Packed, today_start: int, starts: Ints, row_weights: Floats
) -> tuple[Floats, Floats]:
    """For each past window and column: Σ w (X − D)² and Σ w, over the rows that both have.

    Windows are `len(row_weights)` rows of `values` from their start; rows outside it are missing.
    Each column has its own sums, so the inner loop vectorises without reordering additions.
    """
    rows, columns = len(row_weights), values.shape[1]
    # Rows are read on into the next, to a width that leaves the vector loop no remainder.
    width, cells = -(-columns // _LINE) * _LINE, values.reshape(-1)
    today = np.full((rows, width), MISSING, np.int16)
    for row in range(max(-today_start, 0), min(rows, len(values) - today_start)):
        for column in range(columns):
            today[row, column] = values[today_start + row, column]
    squared, shared = np.zeros((len(starts), width), np.float32), np.zeros((len(starts), width), np.float32)
    for window in range(len(starts)):
        start, squared_here, shared_here = starts[window], squared[window], shared[window]
        next_start = starts[min(window + 1, len(starts) - 1)]
        for row in range(max(-start, 0), min(rows, len(values) - start)):
            for line in range(0, width, _LINE):
                prefetch(cells, (next_start + row) * columns + line)
            first = (start + row) * columns
            past_row, today_row, row_weight = cells[first : first + width], today[row], row_weights[row]
            for column in range(len(past_row)):
                weight = row_weight if np.int16(past_row[column] | today_row[column]) >= 0 else np.float32(0)
                gap = np.float32(np.int16(past_row[column] - today_row[column]))
                squared_here[column] += weight * gap * gap
                shared_here[column] += weight
    return squared[:, :columns], shared[:, :columns]


@compiled
def _add_by_group(
    squared: Floats, shared: Floats, groups: Ints, squared_sum: Floats, shared_sum: Floats
) -> None:
    for first in range(0, len(squared), 8):
        # Eight windows at a time stay in the cache, and their additions do not wait for each other.
        for column in range(len(groups)):
            for window in range(first, min(first + 8, len(squared))):
                squared_sum[window, groups[column]] += squared[window, column]
                shared_sum[window, groups[column]] += shared[window, column]
