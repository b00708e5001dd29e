from dataclasses import astuple
from math import isnan, sqrt

import numpy as np
import pytest

from sections.scoring.forecast_errors import TRAFFIC_STATES, ErrorScores


def scored(forecast, truth, congested=None):
    forecast, truth = np.array(forecast, float), np.array(truth, float)
    scores = ErrorScores(forecast.shape[1])
    scores.add(forecast, forecast - 5, forecast + 5, truth, congested)
    return scores


def noisy(seed, cases):
    random = np.random.default_rng(seed)
    truth = random.uniform(10, 120, (cases, 3))
    return truth + 4 * random.standard_t(3, truth.shape), truth


def test_scores_match_a_case_worked_by_hand():
    summary = scored([[90], [85], [60], [50]], [[100], [80], [40], [50]]).summary()
    assert (summary.points, summary.mae, summary.mean_error) == (4, 8.75, 3.75)
    assert summary.rmse == pytest.approx(sqrt(525 / 4))
    assert summary.mape_pct == pytest.approx((10 + 6.25 + 50 + 0) / 4)
    assert (summary.worst_rmse, summary.worst_mape_pct) == pytest.approx((20, 50))
    assert (summary.below_pct, summary.coverage_pct, summary.above_pct) == (25, 50, 25)


def test_only_measured_readings_with_a_forecast_count():
    scores = scored([[90, 90], [90, np.nan], [90, 90]], [[np.nan, np.nan], [80, 80], [0, np.nan]])
    assert (scores.summary(0).points, scores.summary(0).mae) == (1, 10)
    assert scores.summary(1).points == 0
    assert isnan(scores.summary(1).mae)


def test_congestion_is_a_measured_speed_below_sixty():
    scores = scored([[50], [100]], [[60], [59]])
    assert [scores.summary(0, traffic).mae for traffic in TRAFFIC_STATES] == [25.5, 10, 41]


def test_the_caller_may_say_what_is_congested():
    scores = scored([[10], [30]], [[11], [25]], np.array([[False], [True]]))
    assert [scores.summary(0, traffic).mae for traffic in TRAFFIC_STATES] == [3, 1, 5]


def test_worst_tenth_agrees_with_sorting():
    forecast, truth = noisy(0, 5000)
    summary, size = scored(forecast, truth).summary(1), np.abs(forecast - truth)[:, 1]
    assert summary.worst_rmse == pytest.approx(sqrt(np.mean(np.sort(size)[-500:] ** 2)), rel=1e-3)
    assert summary.worst_mape_pct == pytest.approx(100 * np.sort(size / truth[:, 1])[-500:].mean(), rel=1e-3)


def test_merged_parts_score_like_the_whole():
    forecast, truth = noisy(1, 300)
    merged = scored(forecast[:70], truth[:70]) + scored(forecast[70:], truth[70:])
    assert astuple(merged.summary()) == pytest.approx(astuple(scored(forecast, truth).summary()))


def test_arrays_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="shapes"):
        ErrorScores(2).add(*np.ones((4, 5, 3)))
