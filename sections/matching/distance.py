"""The health-masked distance between today's last hours and the same hours of past dates."""

import numpy as np

from sections.arrays import Floats, Ints, Packed, compiled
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
    today = np.zeros((rows, columns), np.float32)
    weights = np.zeros((rows, columns), np.float32)
    for row in range(max(-today_start, 0), min(rows, len(values) - today_start)):
        for column in range(columns):
            today[row, column] = values[today_start + row, column]
            weights[row, column] = row_weights[row] if today[row, column] >= 0 else 0
    squared = np.zeros((len(starts), columns), np.float32)
    shared = np.zeros((len(starts), columns), np.float32)
    for window in range(len(starts)):
        start, squared_here, shared_here = starts[window], squared[window], shared[window]
        for row in range(max(-start, 0), min(rows, len(values) - start)):
            past_row, today_row, weight_row = values[start + row], today[row], weights[row]
            for column in range(columns):
                value = np.float32(past_row[column])
                weight = weight_row[column] * np.float32(value >= 0)
                gap = value - today_row[column]
                squared_here[column] += weight * gap * gap
                shared_here[column] += weight
    return squared, shared


@compiled
def _add_by_group(
    squared: Floats, shared: Floats, groups: Ints, squared_sum: Floats, shared_sum: Floats
) -> None:
    for column in range(len(groups)):
        for window in range(len(squared)):
            squared_sum[window, groups[column]] += squared[window, column]
            shared_sum[window, groups[column]] += shared[window, column]
