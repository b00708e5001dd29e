"""Fast means and quantiles that skip missing readings: over neighbouring intervals, and over dates."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Floats, Ints, Packed
from sections.compiling import compiled
from sections.history.readings import Series

_BLOCK_CELLS = 256


def moving_average(series: Series, scale: int, slots: ArrayLike, taps: Sequence[float]) -> Floats:
    """Return the weighted mean of the readings around each slot, as (*slots.shape, column).

    `taps` are the weights of a window centred on the slot. A window without a reading gives NaN.

    >>> series = Series(np.array([[10], [-1], [40], [70]], np.int16), first_slot=0, step=1)
    >>> moving_average(series, 1, [1, 2], taps=(1, 2, 1)).tolist()
    [[25.0], [50.0]]
    """
    slots = np.asarray(slots, np.int64)
    means = np.empty((slots.size, series.values.shape[1]), np.float32)
    firsts = slots.ravel() - series.first_slot - len(taps) // 2
    _smooth(series.values, series.step, firsts, np.array(taps, np.float32), np.float32(scale), means)
    return means.reshape(*slots.shape, means.shape[1])


def nan_quantiles(values: Floats, levels: Sequence[float]) -> Floats:
    """Return quantiles over the first axis, skipping NaN, as (level, *values.shape[1:]).

    The result is that of `np.nanquantile`, and comes far quicker when the first axis is short.

    >>> nan_quantiles(np.array([[1], [np.nan], [2], [4]], np.float32), [0.5, 0.75]).tolist()
    [[2.0], [3.0]]
    """
    cells = math.prod(values.shape[1:])
    found = np.empty((len(levels), cells), np.float32)
    flat = np.ascontiguousarray(values, np.float32).reshape(len(values), cells)
    _quantiles(flat, _sorting_network(len(values)), np.array(levels, float), found)
    return found.reshape(len(levels), *values.shape[1:])


@cache
def _sorting_network(count: int) -> Ints:
    """Return the pairs of places whose exchange, where they are out of order, sorts any `count` values.

    This is Batcher's merge exchange (Knuth, The Art of Computer Programming, algorithm 5.2.2M).

    >>> _sorting_network(4).tolist()
    [[0, 2], [1, 3], [0, 1], [2, 3], [1, 2]]
    """
    pairs: list[tuple[int, int]] = []
    powers = [1 << bit for bit in reversed(range(max(count - 1, 0).bit_length()))]
    for power in powers:
        for apart, bit in [(power, 0), *((larger - power, power) for larger in powers if larger > power)]:
            pairs += [(place, place + apart) for place in range(count - apart) if place & power == bit]
    return np.array(pairs, np.int64).reshape(-1, 2)


def nan_to_zero(values: Floats) -> Floats:
    """Replace NaN with 0, at a fifth of the cost of `np.nan_to_num` on a small array."""
    return np.where(np.isnan(values), 0, values)


def nan_mean(values: Floats, weights: Floats | None = None) -> Floats:
    """Return the mean over the first axis, with the weights renormalised over the values that are not NaN."""
    return np.asarray(nan_means(values, np.ones((1, len(values))) if weights is None else weights[None])[0])


def nan_means(values: Floats, weights: Floats) -> Floats:
    """Return one `nan_mean` of the values for each row of `weights`."""
    cells = math.prod(values.shape[1:])
    found = np.empty((len(weights), cells), np.float32)
    flat = np.ascontiguousarray(values, np.float32).reshape(len(values), cells)
    _means(flat, np.ascontiguousarray(weights, np.float64), found)
    return found.reshape(len(weights), *values.shape[1:])


@compiled
def _smooth(values: Packed, step: int, firsts: Ints, taps: Floats, scale: np.float32, means: Floats) -> None:
    weight = np.empty(values.shape[1], np.float32)
    for i in range(len(firsts)):
        total = means[i]
        for column in range(len(total)):
            total[column] = weight[column] = 0
        for tap in range(len(taps)):
            row = firsts[i] + tap if step == 1 else (firsts[i] + tap) // step
            if row < 0 or row >= len(values):
                continue
            source, tap_weight = values[row], taps[tap]
            for column in range(len(total)):
                counted = tap_weight * np.float32(source[column] >= 0)
                total[column] += counted * np.float32(source[column])
                weight[column] += counted
        for column in range(len(total)):
            total[column] /= weight[column] * scale


@compiled
def _means(values: Floats, weights: Floats, found: Floats) -> None:
    total, weight = np.empty(values.shape[1]), np.empty(values.shape[1])
    for mean in range(len(weights)):
        for cell in range(len(total)):
            total[cell] = weight[cell] = 0
        for i in range(len(values)):
            row, row_weight = values[i], weights[mean, i]
            for cell in range(len(total)):
                known = row[cell] == row[cell]
                total[cell] += row_weight * row[cell] if known else 0.0
                weight[cell] += row_weight if known else 0.0
        for cell in range(len(total)):
            found[mean, cell] = total[cell] / weight[cell]


@compiled
def _quantiles(values: Floats, pairs: Ints, levels: Floats, found: Floats) -> None:
    """Fill `found`, sorting many cells at once with a sorting network, whose fixed comparisons vectorise."""
    ordered, known = np.empty((len(values) + 1, _BLOCK_CELLS), np.float32), np.empty(_BLOCK_CELLS, np.int32)
    for first in range(0, values.shape[1], _BLOCK_CELLS):
        cells = min(_BLOCK_CELLS, values.shape[1] - first)
        for cell in range(cells):
            known[cell] = 0
        for i in range(len(values)):
            row = values[i, first:]
            for cell in range(cells):
                known[cell] += row[cell] == row[cell]
                ordered[i, cell] = row[cell] if row[cell] == row[cell] else np.float32(np.inf)
        for pair in range(len(pairs)):
            lower, upper = ordered[pairs[pair, 0]], ordered[pairs[pair, 1]]
            for cell in range(cells):
                one, other = lower[cell], upper[cell]
                lower[cell] = one if one < other else other
                upper[cell] = other if one < other else one
        for level in range(len(levels)):
            for cell in range(cells):
                position = levels[level] * (known[cell] - 1 if known[cell] else 0)
                below = np.int64(position)
                low, high = ordered[below, cell], ordered[below + (position > below), cell]
                found[level, first + cell] = (
                    low + (high - low) * (position - below) if known[cell] else np.nan
                )
