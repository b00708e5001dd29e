"""When a feed's files are asked for."""

from dataclasses import replace
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from storage.feeds.client import Reply
from storage.feeds.feed import DailyHistory, Feed
from storage.feeds.schedule import Backoff, Schedule, ScheduleState
from storage.formats import ReadOptions
from tests.support.agencies import seconds

NOON = seconds("2024-05-06 12:00Z")
FIVE_MINUTES = Feed("city", "http://127.0.0.1/{time:%Y%m%d%H%M}.csv", 300, ReadOptions())


def _run(schedule, start_s, stop_s, is_out=lambda time_s, now_s: True):
    """Poll every ten seconds, and return each request's time, its file's time, and whether the file was there."""
    requests = []
    for now_s in range(start_s, stop_s, 10):
        for file in schedule.due_live_files(now_s):
            requests.append((now_s, file.time_s, is_out(file.time_s, now_s)))
            if requests[-1][2]:
                schedule.answered(file, Reply(True, digest="same"), now_s)
            else:
                schedule.missed(file, now_s, is_absent=True)
    return requests


def test_the_delay_of_a_source_is_learnt_and_its_files_are_still_fetched_promptly():
    schedule = Schedule(FIVE_MINUTES, "UTC", ScheduleState())
    requests = _run(schedule, NOON, NOON + 6 * 3600, lambda time_s, now_s: now_s >= time_s + 900)
    settled = [each for each in requests if NOON + 3 * 3600 <= each[1] < NOON + 5 * 3600]
    first_hits = {time_s: now_s - time_s for now_s, time_s, is_out in reversed(settled) if is_out}
    assert len(first_hits) == 24
    assert max(first_hits.values()) <= 960
    assert sum(not is_out for *_, is_out in settled) < 24


def test_a_days_growing_file_is_polled_all_day_and_again_after_midnight():
    feed = replace(FIVE_MINUTES, path="http://127.0.0.1/{time:%Y%m%d}.csv", every_s=600)
    midnight_s = NOON + 12 * 3600
    requests = _run(Schedule(feed, "UTC", ScheduleState()), midnight_s - 1800, midnight_s + 1800)
    assert [now_s - midnight_s for now_s, time_s, _ in requests if time_s < midnight_s][:4] == [
        -1800,
        -1200,
        -600,
        0,
    ]
    assert [now_s - midnight_s for now_s, time_s, _ in requests if time_s == midnight_s] == [0, 600, 1200]


def test_the_hour_that_clocks_repeat_is_asked_for_again():
    second_s = seconds("2024-10-27 02:30+01")
    schedule = Schedule(FIVE_MINUTES, "Europe/Berlin", ScheduleState())
    requests = _run(schedule, second_s - 7200, second_s + 600)
    assert any(now_s >= second_s and time_s == second_s - 3600 for now_s, time_s, _ in requests)


@given(st.lists(st.tuples(st.integers(1, 200), st.integers(0, 9000)), min_size=1, max_size=4))
def test_no_file_is_skipped_whenever_the_poller_is_down(spells):
    schedule, now_s, asked = Schedule(FIVE_MINUTES, "Asia/Kolkata", ScheduleState()), NOON, set()
    for up, down in [*spells, (1, 0)]:
        asked |= {time_s for _, time_s, _ in _run(schedule, now_s, now_s + 10 * up)}
        last_s, now_s = now_s + 10 * up - 10, now_s + 10 * (up + down)
    while (time_s := schedule.newest_gap_file_s()) is not None:
        asked.add(time_s)
        schedule.fill_file(time_s)
    assert asked == set(range(NOON - 3600, last_s + 1, 300))


def test_more_history_is_only_the_days_that_were_not_asked_for_before():
    schedule = Schedule(replace(FIVE_MINUTES, history=DailyHistory("/day")), "UTC", ScheduleState())
    schedule.want_history(2, NOON)
    assert schedule.wanted_days(NOON) == [date(2024, 5, 5), date(2024, 5, 4)]
    schedule.fill_day(date(2024, 5, 5), NOON - 12 * 3600, NOON)
    schedule.want_history(3, NOON)
    assert schedule.wanted_days(NOON) == [date(2024, 5, 4), date(2024, 5, 3)]


def test_the_wait_after_failures_doubles_with_jitter_up_to_a_limit():
    backoff, waits_s = Backoff(), []
    for _ in range(40):
        backoff.fail(0, 60)
        waits_s.append(backoff.until_s)
    assert waits_s[:5] == pytest.approx([37.5, 75, 150, 300, 375], rel=0.2)
    assert len(set(waits_s[5:])) == 35
    assert max(waits_s) <= 450
