from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sections.clock import Clock, date_of, day_of, slot_of, weekday

EPOCH = datetime(1970, 1, 1)
FIVE_MINUTES = timedelta(minutes=5)
CHANGES = [
    ("UTC", "2024-02-29"),
    ("America/Los_Angeles", "2017-03-12"),
    ("America/Los_Angeles", "2017-11-05"),
    ("America/Los_Angeles", "1990-04-01"),
    ("America/Los_Angeles", "2089-11-06"),
    ("Europe/Dublin", "2024-10-27"),
    ("America/Sao_Paulo", "2017-10-15"),  # midnight is skipped
    ("America/Havana", "2023-11-05"),  # midnight comes twice
    ("Australia/Lord_Howe", "2024-04-07"),  # by half an hour
    ("Asia/Kathmandu", "2024-01-01"),
    ("Pacific/Apia", "2011-12-30"),  # the whole date is skipped
]


def three_days_around(day):
    eve = datetime.fromisoformat(day) - timedelta(days=1)
    return [eve + i * FIVE_MINUTES for i in range(3 * 288)]


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_wall_clock_agrees_with_zoneinfo(zone, day):
    times = [time.replace(tzinfo=UTC) for time in three_days_around(day)]
    local = [time.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for time in times]
    clock, slots = Clock(zone), [slot_of(time) for time in times]
    assert clock.wall_slots(slots).tolist() == [(time - EPOCH) // FIVE_MINUTES for time in local]
    assert [date_of(day) for day in clock.day(slots)] == [time.date() for time in local]
    assert [clock.time(slot).replace(tzinfo=None) for slot in slots] == local


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_slot_of_a_wall_time_agrees_with_zoneinfo(zone, day):
    local = three_days_around(day)
    slots = Clock(zone).slot([day_of(time.date()) for time in local], np.tile(np.arange(288), 3))
    assert (slots * 300).tolist() == [time.replace(tzinfo=ZoneInfo(zone)).timestamp() for time in local]


@pytest.mark.parametrize(
    ("zone", "step", "phase"), [("Europe/Dublin", 12, 0), ("Asia/Kathmandu", 12, 3), ("Asia/Kathmandu", 3, 0)]
)
def test_local_intervals_may_begin_off_the_hours_of_utc(zone, step, phase):
    assert Clock(zone).grid_offset(step) == phase


def test_a_time_belongs_to_the_slot_that_began_before_it():
    assert slot_of(datetime(1970, 1, 1, 0, 9, 59, tzinfo=UTC)) == 1


def test_weekdays_count_from_monday():
    assert weekday([day_of(date(2024, 1, day)) for day in range(1, 9)]).tolist() == [0, 1, 2, 3, 4, 5, 6, 0]


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize("first", [-48, 0, 30, 240])
def test_slots_on_many_days_are_those_of_each_wall_time(zone, day, first):
    clock, days, times = (
        Clock(zone),
        day_of(date.fromisoformat(day)) + np.arange(-2, 3),
        first + np.arange(72),
    )
    assert (clock.slots_on_days(days, times) == clock.slot(days[:, None], times)).all()
