import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from sections.history.usual_speeds import free_flow_kmh, historical_profile
from sections.measures import SPEED
from sections.parameters import Dates
from tests.sections.histories import DAY, MONDAY, NOON, daily, make_history


@pytest.mark.parametrize(("step", "known_slots"), [(1, 17), (3, 15), (12, 12)])
def test_history_shows_only_intervals_that_have_ended(step, known_slots):
    history = make_history(np.full((DAY // step, 1), 90.0), step=step, now=17)
    seen = history.readings(SPEED).read([MONDAY * DAY], DAY)[0, :, 0]
    assert_allclose(seen, [90] * known_slots + [nan] * (DAY - known_slots))


def test_history_before_the_first_reading_is_empty():
    history = make_history(daily(90, 90), now=-5)
    assert np.isnan(history.readings(SPEED).read([MONDAY * DAY], 2 * DAY)).all()
    assert not len(history.usable_dates.day)


def test_only_earlier_dates_within_reach_are_usable():
    history = make_history(daily(*[90] * 9), now=5 * DAY + NOON, dates=Dates(history_days=3))
    assert (history.usable_dates.day - MONDAY).tolist() == [2, 3, 4]


def test_the_oldest_date_keeps_the_part_of_its_window_before_midnight():
    history = make_history(daily(10, 20, 30, 40), now=3 * DAY, dates=Dates(history_days=1))
    window_start = history.same_time(history.usable_dates.day) - 48
    assert_allclose(history.readings(SPEED).read(window_start, 48), 20)


def test_later_dates_do_not_raise_the_usual_health():
    history = make_history(daily(*[90] * 9), now=2 * DAY, health={0: 0.2, 1: 0.2})
    assert (history.usable_dates.day - MONDAY).tolist() == [0, 1]


def profile(history):
    return historical_profile(history, history.section.road_columns)


def test_profile_is_the_mean_of_the_last_eight_dates_of_todays_type():
    weeks = [[level] * 4 + [5] * 3 for level in (10, 80, 100)]
    assert_allclose(profile(make_history(daily(*np.ravel(weeks), 0))), np.full((72, 1), 90))


def test_profile_falls_back_on_other_day_types_and_then_on_all_readings():
    speed = daily([30, nan, nan, nan], [90, 60, nan, nan], [0, 0, 45, nan])
    assert_allclose(profile(make_history(speed, holidays={1})), [[30, 60, 45, nan]] * 72)


def test_free_flow_is_the_85th_percentile_of_the_week_before_today():
    speed = daily(*[[200, nan]] * 9)
    speed[DAY : 8 * DAY, 0] = np.repeat(np.linspace(0, 100, 168), 12)
    assert_allclose(free_flow_kmh(make_history(speed)), [85, nan], atol=0.6)
