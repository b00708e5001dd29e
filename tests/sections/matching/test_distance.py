import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan

from sections.matching.distance import add_squared_gaps, distances
from sections.measures import FLOW, MEASURES, SPEED
from tests.sections.histories import make_readings
from tests.sections.methods import slow_mknn


def distance(by_step, now, then, window_slots, measure=SPEED):
    readings = make_readings(measure, by_step)
    one_group = np.zeros_like(readings.request.columns)
    return distances(readings, now, np.array([then]), window_slots, one_group, 1)[0].item()


def column(*values):
    return np.array(values, np.float64)[:, None]


def test_only_cells_that_both_days_have_count():
    past_then_today = column(97, 94, 80, nan, 100, 90, nan, 60)
    assert 0.8 * distance({1: past_then_today}, now=8, then=4, window_slots=4) == pytest.approx(2)


def test_the_same_gap_seen_in_four_times_the_cells_is_half_as_far():
    assert distance({1: column(94, nan, nan, nan, *[100] * 4)}, 8, 4, 4) == pytest.approx(6)
    assert distance({1: column(*[94] * 4, *[100] * 4)}, 8, 4, 4) == pytest.approx(3)


def test_a_reading_of_zero_is_not_missing():
    assert distance({1: column(0, 4, 3, 0)}, 4, 2, 2) == pytest.approx(5 / 2)


def test_windows_that_share_no_cell_have_no_distance():
    assert math.isnan(distance({1: column(90, nan, nan, 90)}, 4, 2, 2))


def test_the_largest_counts_do_not_overflow():
    counts = np.repeat([[0.0] * 100, [32_000.0] * 100], 144, axis=0)
    assert distance({1: counts}, 288, 144, 144, FLOW) == pytest.approx(32_000 / 120, rel=1e-5)


def test_a_coarse_interval_is_one_cell_and_counts_once_it_has_ended():
    hourly = column(100, 200, 0, 103, 204, 999)
    assert distance({12: hourly}, now=71, then=35, window_slots=24, measure=FLOW) == pytest.approx(5 / 2)


def test_detectors_of_different_steps_share_one_sum():
    fine = np.array([[100, nan]] * 3 + [[102, nan]] * 3)
    coarse = np.array([[nan, 50], [nan, 52]])
    assert distance({1: fine, 3: coarse}, 6, 3, 3) == pytest.approx(math.sqrt(4 * 2**2) / 4)


def test_rows_can_be_weighted():
    values = np.array([[10], [20], [-1], [13], [24], [5]], np.int16)
    (squared, shared), first = np.zeros((2, 1, 1)), np.array([0])
    add_squared_gaps(values, 3, first, np.array([0.5, 2, 7], np.float32), first, squared, shared)
    assert (squared.item(), shared.item()) == (0.5 * 9 + 2 * 16, 2.5)


@settings(max_examples=100)
@given(
    seed=st.integers(0, 2**32 - 1),
    measure=st.sampled_from(MEASURES),
    step=st.sampled_from([1, 3, 12]),
    window=st.integers(1, 48),
    missing=st.sampled_from([0, 0.3, 0.9, 1]),
    extreme=st.booleans(),
)
def test_distances_agree_with_plain_loops(seed, measure, step, window, missing, extreme):
    random = np.random.default_rng(seed)
    shape = rows, columns = random.integers(1, 80), random.integers(1, 70)
    values = random.integers(0, measure.max_value * measure.scale, shape, endpoint=True) / measure.scale
    if extreme:
        values = random.choice([0.0, measure.max_value], shape)
    values[random.random(shape) < missing] = nan
    groups, first_slot = random.integers(0, 3, columns), step * random.integers(0, 1000)
    last_rows = random.integers(-5, rows + window + 5, 6)  # some windows hang over either end
    *past, now = first_slot + (last_rows + 1) * step + random.integers(0, step)

    readings = make_readings(measure, {step: values}, first_slot)
    found, cells_today = distances(readings, now, np.array(past), window * step, groups, 3)

    *past_rows, today_row = last_rows.tolist()
    for group in range(3):
        table = values[:, groups == group].tolist()
        expected = [slow_mknn.source_distance(table, today_row, row, window) for row in past_rows]
        np.testing.assert_allclose(np.nan_to_num(found[:, group], nan=math.inf), expected, rtol=1e-5)
        todays = [row for i, row in enumerate(table) if today_row - window < i <= today_row]
        assert cells_today[group] == sum(not math.isnan(value) for row in todays for value in row)


def test_float32_sums_are_added_in_a_fixed_order():
    """Another order would move the last bits of a distance, and with them the winner of a near tie."""
    random, rows, columns = np.random.default_rng(0), 46, np.arange(37)
    values = random.integers(0, 20_000, (2 * rows, len(columns)), np.int16)
    gaps, weights = values[:rows].astype(np.int32) - values[rows:], random.random(rows, np.float32)

    squared, shared = np.zeros((2, 1, len(columns)), np.float32)
    add_squared_gaps(values, rows, np.array([0]), weights, columns, squared, shared)
    row_by_row = sum(w * gap * gap for w, gap in zip(weights, gaps.astype(np.float32), strict=True))
    np.testing.assert_array_equal(squared[0], row_by_row)

    readings = make_readings(FLOW, {1: values.astype(np.float64)})
    found, _ = distances(readings, 2 * rows, np.array([rows]), rows, columns, len(columns))
    pair_by_pair = sum((gaps[::2] ** 2 + gaps[1::2] ** 2).astype(np.float32))
    np.testing.assert_array_equal(found[0], np.sqrt(pair_by_pair, dtype=np.float64) / rows)
