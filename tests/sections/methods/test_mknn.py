"""Day 0 is a Monday, and forecasts are issued at noon of the last day unless `now` is given."""

from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from sections.clock import day_of
from sections.errors import InputError
from sections.history.weather import WEATHERS
from sections.measures import SPEED
from sections.methods.mknn import mknn
from sections.methods.registry import get_method
from sections.methods.section_forecast import forecast_section
from sections.parameters import Matching
from tests.sections.histories import DAY, MONDAY, NOON, daily, make_history, make_section
from tests.sections.methods import slow_mknn


def forecast_kmh(forecast):
    """(detector, step)."""
    return SPEED.unpack(forecast.scenarios.speeds[0])


def three_dates_at_weights_4_2_1():
    """The afternoons ran at 70, 35 and 140 km/h."""
    speed = daily(99, 98, 96, 100)
    for day, afternoon_kmh in enumerate([70, 35, 140]):
        speed[day * DAY + NOON : (day + 1) * DAY] = afternoon_kmh
    return speed


def test_forecast_weighs_dates_by_inverse_distance():
    estimate = mknn(make_history(three_dates_at_weights_4_2_1()))
    assert [(match.rank, match.day - MONDAY) for match in estimate.matches] == [(1, 0), (2, 1), (3, 2)]
    assert [match.weight for match in estimate.matches] == pytest.approx([4 / 7, 2 / 7, 1 / 7])
    assert_allclose(estimate.speed_kmh, (4 * 70 + 2 * 35 + 140) / 7)
    assert estimate.notes == ()


def test_an_identical_date_counts_as_a_thousandth_away():
    estimate = mknn(make_history(daily(100, 98.75, 98.75, 100), matching=Matching(window_min=5)))
    assert [match.weight for match in estimate.matches] == pytest.approx([1000 / 1002, 1 / 1002, 1 / 1002])


def test_weights_are_renormalised_over_the_dates_that_have_the_cell():
    speed = three_dates_at_weights_4_2_1()
    speed[DAY + NOON] = nan
    assert_allclose(mknn(make_history(speed)).speed_kmh[:2, 0], [(4 * 70 + 140) / 5, 70])


def test_each_matched_date_is_a_scenario_and_they_give_the_range():
    forecast = forecast_section(make_history(three_dates_at_weights_4_2_1()), "mknn")
    assert SPEED.unpack(forecast.scenarios.speeds[1:, 0, 0]).tolist() == [70, 35, 140]
    assert_allclose(SPEED.unpack(forecast.p10), 35 + 0.2 * (70 - 35))
    assert_allclose(SPEED.unpack(forecast.p90), 70 + 0.8 * (140 - 70))


@pytest.mark.parametrize("slot_of_day", [0, NOON, DAY - 1])
def test_forecast_has_72_steps_from_the_issue_time_even_across_midnight(slot_of_day):
    speed = np.tile(10 + np.arange(DAY) / 2, 4)[:, None]
    forecast = forecast_section(make_history(speed, now=3 * DAY + slot_of_day), "mknn")
    assert_allclose(forecast_kmh(forecast), [[10 + (slot_of_day + step) % DAY / 2 for step in range(72)]])


@pytest.mark.parametrize("step", [3, 12])
def test_coarse_readings_give_five_minute_steps(step):
    speed = np.tile(np.arange(DAY // step, dtype=float), 4)[:, None]
    forecast = forecast_section(make_history(speed, step=step, now=3 * DAY + NOON + 1), "mknn")
    assert_allclose(forecast_kmh(forecast), [[(NOON + 1 + ahead) // step for ahead in range(72)]])
    assert (len(forecast.matches), forecast.notes) == (3, ())


def test_dates_are_matched_by_the_wall_clock_across_a_clock_change():
    hours = [*range(24), 0, 1, *range(3, 24), *range(24)]  # Saturday, a short Sunday, Monday
    speed = np.repeat(np.array(hours, float), 12)[:, None]
    history = make_history(speed, timezone="America/Los_Angeles", first_day=day_of(date(2017, 3, 11)))
    estimate = mknn(history)
    assert [match.distance for match in estimate.matches] == [0, 0]
    assert_allclose(estimate.speed_kmh[::12, 0], [12, 13, 14, 15, 16, 17])


def test_a_section_silent_today_gets_the_profile_and_says_so():
    speed = daily([60, 60], [70, 70], [110, 110], [60, nan])
    forecast = forecast_section(make_history(speed, section=make_section("L", "L")), "mknn")
    assert_allclose(forecast_kmh(forecast), [[60] * 72, [80] * 72], atol=0.02)
    assert {match.section_id for match in forecast.matches} == {"s0"}
    assert forecast.notes == (
        "s1: no usable reading in the last 240 minutes",
        "the historical profile fills steps that no matched date has: d1",
    )


def test_a_cell_that_no_matched_date_has_gets_the_profile():
    speed = daily(100, 100, 100, 40, 0, 0, 0, 100)
    speed[[NOON, DAY + NOON, 2 * DAY + NOON]] = nan
    forecast = forecast_section(make_history(speed), "mknn")
    assert forecast_kmh(forecast)[0, :2].tolist() == [40, 100]
    assert forecast.notes == ("the historical profile fills steps that no matched date has: d0",)


def test_the_first_day_is_forecast_from_its_own_readings():
    forecast = forecast_section(make_history(daily(88)), "mknn")
    assert_allclose(forecast_kmh(forecast), 88)
    assert SPEED.unpack(forecast.scenarios.free_flow).tolist() == [88]


def test_a_detector_that_never_reported_has_no_forecast_and_is_named():
    forecast = forecast_section(make_history(daily(*[[100, nan]] * 4)), "mknn")
    assert_allclose(forecast_kmh(forecast), [[100] * 72, [nan] * 72])
    assert forecast.notes == (
        "no forecast, as no speed was reported in the 730 days before the issue time: d1",
    )


@pytest.mark.parametrize("step", [1, 3, 12])
def test_forecast_ignores_readings_after_its_issue_time(step):
    now = 8 * DAY + NOON + 2
    speed = np.random.default_rng(0).uniform(20, 120, (12 * DAY // step, 2))
    speed[: now // step, 1] = nan  # reaches the last resort of the profile
    known = speed[: now // step]
    with_future, without = (
        forecast_section(make_history(values, flow=values, step=step, now=now), "mknn")
        for values in (speed, known)
    )
    assert_array_equal(with_future.scenarios.speeds, without.scenarios.speeds)
    assert_array_equal(with_future.scenarios.free_flow, without.scenarios.free_flow)
    assert with_future.matches == without.matches


def test_an_unknown_method_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r'no method "knn".*mknn'):
        get_method("knn")


def patchy(random, days, columns, highest):
    """Whole numbers, with single cells missing and whole days of a detector or of the source."""
    values = random.integers(0, highest, (days, DAY, columns)).astype(float)
    for shape, share in (((days, DAY, columns), 0.2), ((days, 1, columns), 0.15), ((days, 1, 1), 0.1)):
        values = np.where(random.random(shape) < share, nan, values)
    return values.reshape(-1, columns)


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1))
def test_whole_method_agrees_with_plain_loops(seed):
    random = np.random.default_rng(seed)
    days, slot_of_day = int(random.integers(2, 30)), int(random.choice([0, 5, NOON, 250, DAY - 1]))
    window, global_keep = int(random.choice([6, 12, 48])), int(random.choice([4, 20]))
    speed, occupancy, flow = (patchy(random, days, 5, highest) for highest in (130, 60, 500))
    inflow, outflow = patchy(random, days, 2, 300), patchy(random, days, 2, 300)
    holidays = {day for day in range(days) if random.random() < 0.1}
    weather = {day: int(random.choice([0, 0, 0, 1, 2])) for day in range(days) if random.random() < 0.6}
    dead = {day for day in range(days) if random.random() < 0.1}
    threshold = random.uniform(5, 30)
    history = make_history(
        speed,
        occupancy=occupancy,
        flow=flow,
        inflow=inflow,
        outflow=outflow,
        section=make_section("LLP", "LL", gates=2),
        now=(days - 1) * DAY + slot_of_day,
        holidays=holidays,
        weather=weather,
        health=dict.fromkeys(dead, 0.0),
        best_distances={days - 1 - age: np.full((24, 2), threshold) for age in range(1, 6)},
        matching=Matching(window_min=5 * window, global_keep=global_keep),
    )
    estimate = mknn(history)

    *past, today = (
        slow_mknn.Day(
            number=day,
            step=day * DAY + slot_of_day - 1,
            day_type=4 if day in holidays else [0, 0, 0, 0, 1, 2, 3][day % 7],
            weather=WEATHERS[weather[day]] if day in weather else None,
            usable=day not in dead,
        )
        for day in range(days)
    )
    demand = {"inflow": inflow, "outflow": outflow, "flow": flow[:, [0, 2, 4]]}
    for name, loops, probes in (("s0", [0, 1], [2]), ("s1", [3, 4], [])):
        state = {
            "occupancy": occupancy[:, loops],
            "loop_speed": speed[:, loops],
            "probe_speed": speed[:, probes],
        }
        tables = {source: values.tolist() for source, values in (demand | state).items()}
        matched = slow_mknn.neighbours(tables, today, past, window, threshold, global_keep)
        expected_kmh = slow_mknn.forecast(speed[:, loops + probes].tolist(), today.step, matched, 72)

        matches = [match for match in estimate.matches if match.section_id == name]
        assert [match.day - MONDAY for match in matches] == [day.number for _, day in matched]
        assert [match.distance for match in matches] == pytest.approx([d for d, _ in matched], rel=1e-5)
        assert_allclose(estimate.speed_kmh[:, loops + probes], expected_kmh, rtol=1e-4)
