import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm, rankdata

from sections.scoring.calibration import (
    RangeScale,
    fit_probability_scale,
    fit_range_scale,
    fit_speed_range_scale,
    spread_scenarios,
)

FLOOR_KMH = 0.5


def _cases(seed, side_kmh, count=2000):
    """Errors are skewed to the slow side, and grow over the first hours. A tenth of the truths are missing."""
    random, shape = np.random.default_rng(seed), (count, 72)
    forecast = random.uniform(60, 110, shape)
    truth = forecast + (2 - random.gamma(2, 1, shape)) * (5 - 3 * np.exp(-np.arange(72) / 20))
    truth[random.random(shape) < 0.1] = np.nan
    return np.array([forecast, forecast - side_kmh, forecast + side_kmh, truth])


@pytest.mark.parametrize("side_kmh", [0, 2, 40])
def test_calibration_leaves_a_tenth_of_fresh_truths_on_each_side_at_every_step(side_kmh):
    forecast, p10, p90, truth = _cases(1, side_kmh)
    p10, p90 = fit_range_scale(_cases(0, side_kmh), FLOOR_KMH).apply(forecast, p10, p90, FLOOR_KMH)
    for outside in (truth < p10, truth > p90):
        assert_allclose(outside.sum(axis=0) / np.isfinite(truth).sum(axis=0), 0.1, atol=0.03)


def test_range_holds_the_forecast_even_if_that_was_always_too_high():
    forecast, p10, p90, _ = cases = _cases(0, 2)
    cases[3] = forecast - 10
    p10, p90 = fit_range_scale(cases, FLOOR_KMH).apply(forecast, p10, p90, FLOOR_KMH)
    assert_allclose(p10, forecast - 10, rtol=1e-5)
    assert_allclose(p90, forecast)


def test_a_handful_of_errors_calibrates_nothing():
    assert fit_range_scale(_cases(0, 2, count=1), FLOOR_KMH) is None


def test_stretch_between_two_steps_is_interpolated():
    range_scale = RangeScale(low=np.arange(72.0), high=np.full(72, 2.0))
    ranges = range_scale.apply(np.array([50.0]), np.array([47.0]), np.array([51.0]), 1, steps=np.array([2.5]))
    assert_allclose(ranges, [[50 - 2.5 * 4], [50 + 2 * 2]])


@given(st.integers(0, 2**32 - 1), st.integers(1, 9))
def test_scenarios_take_the_quantile_of_their_dates_rank(seed, count):
    random = np.random.default_rng(seed)
    dates = random.integers(1, 6, (count, 4, 3)).astype(np.float32)
    speed, below, above = random.uniform(1, 30, (3, 4, 3))
    reach = norm.ppf((rankdata(dates, axis=0) - 0.5) / count) / norm.ppf(0.9)
    slow = speed + reach * np.where(reach < 0, below, above)
    assert_allclose(spread_scenarios(dates, speed, speed - below, speed + above), slow, atol=1e-4)


def test_scenario_follows_the_forecast_where_its_date_has_no_reading():
    dates, speed = np.array([np.nan, 20, 90], np.float32).reshape(3, 1, 1), np.full((1, 1), 70.0)
    missing, slow, fast = spread_scenarios(dates, speed, speed - 10, speed + 10).ravel()
    assert slow < missing == 70 < fast


def _cases_with_queues(seed, queue_share):
    """The method's range is right in free flow, at 110 km/h, and half as wide as it should be at 50 km/h."""
    random, shape = np.random.default_rng(seed), (3000, 72)
    forecast = np.where(random.random(shape) < queue_share, 50.0, 110.0)
    truth = forecast + random.normal(0, np.where(forecast == 50, 8, 4))
    side = 4 * norm.ppf(0.9) - FLOOR_KMH
    return np.array([forecast, forecast - side, forecast + side, truth])


def _coverage(scale, cases, speed_kmh):
    p10, p90 = scale.apply(*cases[:3], FLOOR_KMH)
    return ((p10 <= cases[3]) & (cases[3] <= p90))[cases[0] == speed_kmh].mean()


def test_ranges_hold_in_each_band_of_forecast_speed():
    scale, fresh = fit_speed_range_scale(_cases_with_queues(0, 0.4), True), _cases_with_queues(1, 0.4)
    assert [_coverage(scale, fresh, kmh) for kmh in (50, 110)] == pytest.approx([0.8, 0.8], abs=0.02)


def test_a_band_that_the_held_out_dates_lacked_keeps_a_learned_range():
    calm = _cases_with_queues(0, 0)
    calm[3] = 110 + (calm[3] - 110) / 2
    scale, fresh = fit_speed_range_scale(calm, True), _cases_with_queues(1, 0.4)
    assert _coverage(scale, fresh, 50) == pytest.approx(2 * norm.cdf(norm.ppf(0.9) / 2) - 1, abs=0.02)


def test_probabilities_move_towards_the_true_frequency_and_right_ones_stay():
    random = np.random.default_rng(0)
    log_odds = random.normal(0, 2, (4000, 72))
    outcome = (random.logistic(size=log_odds.shape) < log_odds).astype(float)
    true, timid = 1 / (1 + np.exp(-log_odds)), 1 / (1 + np.exp(-log_odds / 1.6))
    assert_allclose(fit_probability_scale(true, outcome).apply(true), true, atol=0.02)
    corrected = fit_probability_scale(timid, outcome).apply(timid)
    assert np.abs(corrected - true).mean() < 0.45 * np.abs(timid - true).mean()
    assert fit_probability_scale(np.full_like(true, np.nan), outcome) is None
