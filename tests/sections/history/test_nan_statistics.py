"""The kernels, against slow and obvious versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sections.history.nan_statistics import moving_average, nan_mean, nan_means, nan_quantiles
from sections.history.readings import Series

SEEDS, GAP_SHARES = st.integers(0, 2**32 - 1), st.sampled_from([0, 0.3, 0.9, 1])


def _speeds(seed, shape, gap_share):
    """Whole numbers, so that some tie."""
    random = np.random.default_rng(seed)
    return np.where(random.random(shape) < gap_share, np.nan, random.integers(1, 40, shape)).astype(
        np.float32
    )


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@given(SEEDS, st.integers(1, 25), st.sampled_from([1, 5, 128, 150]), GAP_SHARES, st.floats(0, 1))
def test_quantiles_are_numpys(seed, dates, detectors, gap_share, level):
    values, levels = _speeds(seed, (dates, 2, detectors), gap_share), [0, level, 0.5, 1]
    assert_allclose(nan_quantiles(values, levels), np.nanquantile(values, levels, axis=0), rtol=1e-5)


def test_nothing_pools_to_nan():
    nothing = np.empty((0, 3), np.float32)
    assert_allclose(nan_quantiles(nothing, [0.5]), [[np.nan] * 3])
    assert_allclose(nan_mean(nothing), [np.nan] * 3)


@given(SEEDS, st.integers(1, 12), GAP_SHARES)
def test_means_weigh_only_what_is_known(seed, dates, gap_share):
    values = _speeds(seed, (dates, 3, 4), gap_share)
    weights = np.random.default_rng(seed).uniform(0.01, 5, (2, dates))
    slow = [
        np.ma.average(np.ma.masked_invalid(values), axis=0, weights=row).filled(np.nan) for row in weights
    ]
    assert_allclose(nan_means(values, weights), slow, rtol=1e-5)


@given(SEEDS, st.sampled_from([1, 3, 12]), st.sampled_from([(1,), (1, 2, 1), (1, 2, 2, 2, 1)]), GAP_SHARES)
def test_smoothing_averages_the_intervals_around_each_slot(seed, step, taps, gap_share):
    speeds, first_slot = _speeds(seed, (6, 2), gap_share), 24
    series = Series(np.nan_to_num(speeds * 100, nan=-1).astype(np.int16), first_slot, step)
    by_slot = dict(enumerate(np.repeat(speeds, step, axis=0), first_slot))
    slots = range(first_slot - 4, first_slot + 6 * step + 4)

    def slow(slot):
        around = [by_slot.get(slot + i - len(taps) // 2, [np.nan] * 2) for i in range(len(taps))]
        return np.ma.average(np.ma.masked_invalid(around), axis=0, weights=taps).filled(np.nan)

    assert_allclose(moving_average(series, 100, slots, taps), [slow(slot) for slot in slots], rtol=1e-5)


def test_the_sorting_network_of_every_size_sorts():
    for count in range(1, 100):
        values = np.random.default_rng(count).random((count, 200), np.float32)
        levels = np.linspace(0, 1, count).tolist()
        np.testing.assert_allclose(nan_quantiles(values, levels), np.sort(values, axis=0), atol=1e-6)
