"""Day 0 is a Monday, and the issue time is noon of the last day."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sections.matching.analogs import find_analogs
from sections.measures import SPEED
from sections.methods.analog import analog
from sections.methods.section_forecast import forecast_section
from sections.parameters import Analog
from tests.sections.histories import DAY, MONDAY, NOON, daily, make_history

AHEAD_MIN = np.arange(5, 365, 5)


def _nearest_days(history, **rules):
    """(rank, detector)."""
    analogs = find_analogs(history, Analog(shift_min=0, **rules))
    return (analogs.days[analogs.nearest] - MONDAY).tolist()


def _faded(history, gap_kmh, age_min=0):
    return gap_kmh * np.exp(-(AHEAD_MIN + age_min) / history.parameters.analog.fade_min)


def test_forecast_is_the_median_with_todays_gap_fading():
    history = make_history(daily(30, 90, 100, 70))
    assert_allclose(analog(history).speed_kmh[:, 0], 90 + _faded(history, -20), rtol=1e-5)


def test_gap_of_an_older_reading_has_faded_further():
    speed = daily(30, 90, 100, 70)
    speed[3 * DAY + NOON - 6 :] = np.nan
    history = make_history(speed)
    assert_allclose(analog(history).speed_kmh[:, 0], 90 + _faded(history, -20, age_min=30), rtol=1e-5)


def test_silent_section_follows_past_dates_and_says_so():
    estimate = analog(make_history(daily(30, 90, 100, np.nan)))
    assert_allclose(estimate.speed_kmh, 90)
    assert "s0: no usable reading" in estimate.notes[0]


def test_matches_are_the_dates_by_their_distance_in_kmh():
    matches = analog(make_history(daily(30, 90, 100, 70))).matches
    assert [(m.rank, m.day - MONDAY) for m in matches] == [(1, 1), (2, 2), (3, 0)]
    assert [m.distance for m in matches] == pytest.approx([20, 30, 40], rel=1e-4)
    assert [m.weight for m in matches] == pytest.approx([1 / 3] * 3)


def test_working_day_is_not_matched_with_days_off():
    assert _nearest_days(make_history(daily(10, 10, 10, 10, 50, 80, 80, 80)), neighbours=1) == [[4]]


def test_older_date_must_be_nearer_to_win():
    history = make_history(daily(70, 10, 92, 80))
    assert _nearest_days(history, neighbours=1, ageing_days=1000) == [[0]]
    assert _nearest_days(history, neighbours=1, ageing_days=1) == [[2]]


def test_queue_that_came_ten_minutes_later_is_matched_ten_minutes_later():
    speed = daily(100, 100)
    speed[NOON - 2 : NOON + 20] = speed[DAY + NOON - 4 :] = 30
    history = make_history(speed)
    analogs = find_analogs(history, Analog(neighbours=1, shift_min=10))
    assert analogs.slots(history, analogs.nearest[0], np.array([0])).item() == history.now - DAY + 2


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 0.4]))
def test_search_agrees_with_a_slow_one(seed, gap_share):
    random, rules = np.random.default_rng(seed), Analog(window_min=60, shift_min=0, neighbours=2)
    speed = random.integers(20, 120, (4 * DAY, 5)).astype(float)
    speed[random.random(speed.shape) < gap_share] = np.nan
    windows = speed.reshape(4, DAY, 5)[:, NOON - 12 : NOON]
    squared = (windows[:3] - windows[3]) ** 2
    in_time = np.exp(-np.arange(55, -5, -5) / rules.recency_min) + rules.least_weight
    fade, places = np.exp(-1 / rules.surroundings_detectors), np.abs(np.arange(5) - np.arange(5)[:, None])
    in_space = (1 - rules.section_share) * fade**places * (1 - fade) / (1 + fade) + rules.section_share / 5
    total, weight = (
        np.einsum("ptn,t,dn->dp", cells, in_time, in_space)
        for cells in (np.nan_to_num(squared), np.isfinite(squared))
    )
    distance = np.sqrt(total / weight)
    analogs = find_analogs(make_history(speed), rules)
    assert_allclose(analogs.distance_kmh, distance, rtol=1e-4)
    cost = distance * (1 + np.array([3, 2, 1]) / rules.ageing_days)
    assert_allclose(np.take_along_axis(cost, analogs.nearest.T, axis=1), np.sort(cost)[:, :2], rtol=1e-3)


def test_first_day_is_forecast_from_its_own_readings():
    forecast = forecast_section(make_history(daily([80, np.nan])), "analog")
    assert_allclose(SPEED.unpack(forecast.scenarios.speeds[0]), [[80] * 72, [np.nan] * 72])
    assert any("no forecast" in note and note.endswith("d1") for note in forecast.notes)
