import numpy as np
import pytest

from sections.history.calendar import Calendar, Weekend
from sections.history.date_list import DAY_TYPES
from sections.learning.historical_features import DatePools
from tests.sections.histories import DAY, MONDAY, make_history

WORK, LAST_WORK, FIRST_OFF, LAST_OFF, HOLIDAY = "mon_thu", "friday", "saturday", "sunday", "holiday"


def days(*offsets):
    return frozenset(MONDAY + offset for offset in offsets)


def off_on(*weekdays):
    return Calendar(weekends=(Weekend(0, weekdays),))


@pytest.mark.parametrize(
    ("calendar", "thursday_to_sunday"),
    [
        (Calendar(), [WORK, LAST_WORK, FIRST_OFF, LAST_OFF]),
        (Calendar(holidays=days(4, 6)), [WORK, HOLIDAY, FIRST_OFF, HOLIDAY]),
        (off_on(4, 5), [LAST_WORK, FIRST_OFF, LAST_OFF, WORK]),
        (off_on(4), [LAST_WORK, LAST_OFF, WORK, WORK]),
        (off_on(4, 6), [LAST_WORK, LAST_OFF, LAST_WORK, LAST_OFF]),
        (Calendar(working_days=days(5)), [WORK, WORK, LAST_WORK, LAST_OFF]),
        (Calendar(working_days=days(6)), [WORK, LAST_WORK, LAST_OFF, WORK]),
    ],
)
def test_day_types_follow_the_working_week(calendar, thursday_to_sunday):
    week, wanted = MONDAY + np.arange(7), [WORK] * 3 + thursday_to_sunday
    assert [DAY_TYPES[index] for index in calendar.day_types(week)] == wanted
    assert calendar.is_day_off(week).tolist() == [name not in (WORK, LAST_WORK) for name in wanted]


def test_holidays_change_neither_other_days_nor_weekdays_where_saturday_and_sunday_are_off():
    random = np.random.default_rng(1)
    offsets = random.integers(-400, 400, (20, 30))
    listed = random.integers(-400, 400, 100)
    calendar = Calendar(days(*listed.tolist()))
    wanted = np.where(np.isin(offsets, listed), 4, np.array([0, 0, 0, 0, 1, 2, 3])[offsets % 7])
    assert (calendar.day_types(MONDAY + offsets) == wanted).all()
    assert (
        calendar.same_weekday(MONDAY + offsets, MONDAY + offsets[0]) == ((offsets - offsets[0]) % 7 == 0)
    ).all()


def test_fridays_before_and_after_a_move_of_the_weekend_are_not_the_same_weekday():
    calendar = Calendar(weekends=(Weekend(MONDAY + 14, (4, 5)),))
    assert calendar.same_weekday(MONDAY + np.array([4, 11, 18]), MONDAY + 25).tolist() == [False, False, True]
    assert calendar.same_weekday(MONDAY + 1, MONDAY + 22)


@pytest.mark.parametrize(("today", "alike"), [(18, [3, 10, 17]), (19, [4, 11]), (26, [5, 12])])
def test_a_worked_saturday_is_pooled_with_fridays_and_its_friday_with_thursdays(today, alike):
    history = make_history(np.full(((today + 1) * DAY, 1), 90.0), working_days={19})
    assert (DatePools(history).same_weekday - MONDAY).tolist() == alike


def test_a_method_can_ask_about_coming_days():
    history = make_history(np.full((3 * DAY, 1), 90.0), holidays={3}, working_days={5})
    assert history.calendar.is_day_off(history.today + np.arange(1, 5)).tolist() == [True, False, False, True]
