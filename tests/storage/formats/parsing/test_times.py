from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from sections.errors import InputError

ZONE = "America/Los_Angeles"
CLOCKS_GO_BACK_S = int(datetime(2023, 11, 5, 9, tzinfo=UTC).timestamp())


def table(*times):
    return "time,detector_id,flow\n" + "".join(f"{time},A,1\n" for time in times)


def night(readings, zone=ZONE):
    """A file of (UTC seconds, detector) that shows only the wall clock."""
    return "time,detector_id,flow\n" + "".join(
        f"{datetime.fromtimestamp(time_s, ZoneInfo(zone)):%Y-%m-%d %H:%M},{detector},1\n"
        for time_s, detector in readings
    )


def around(first_min, end_min, step_min=5):
    return [CLOCKS_GO_BACK_S + 60 * minute for minute in range(first_min, end_min, step_min)]


def test_spellings_may_be_mixed(read):
    spellings = [
        *("2024-01-01 16:00", "2024-01-01T16:00:00", "2024/1/1 4:00 PM", "2024-01-01 15:59:59.999"),
        *("2024-01-02T00:00Z", "2024-01-02 05:30:00+0530", "2024-01-01T16:00-08:00", "2024-01-01 24:00+00"),
        "20240101T160000",
    ]
    assert read(table(*spellings), ZONE)[0]["time_s"].to_list() == [1_704_153_600] * len(spellings)


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        ("01/02/2024 10:00", "unreadable time"),
        ("2024-02-30 10:00", "unreadable time"),
        ("2024-02-01 25:00", "unreadable time"),
        ("", "unreadable time"),
        ("1970-01-01 00:00", "time out of range"),
        ("9999-12-31 23:59", "time out of range"),
        (f"{datetime.now(UTC) + timedelta(days=3):%Y-%m-%dT%H:%MZ}", "time in the future"),
        ("2023-03-12 02:30", "skipped local time"),
        ("2023-11-05 01:30", "ambiguous local time"),
    ],
    ids=lambda value: value if value[:1].isalpha() else "",
)
def test_row_without_an_instant_is_rejected(read, time, cause):
    rows, report = read(table("2024-01-01 00:00", time), ZONE)
    assert rows["row"].to_list() == [2]
    assert report.rejected[cause].examples == [(3, time)]


def test_only_local_times_need_a_zone(read):
    assert read(table("2024-01-01T00:00Z"), None)[0].height == 1
    with pytest.raises(InputError, match="--timezone"):
        read(table("2024-01-01 00:00"), None)


@pytest.mark.parametrize("step_min", [5, 15, 60])
@pytest.mark.parametrize(
    "order",
    [lambda row: row, lambda row: row[::-1], lambda row: (-row[0], row[1]), lambda row: (row[1], -row[0])],
    ids=["by time", "by detector", "newest first", "by detector, newest first"],
)
def test_repeated_hour_is_resolved_by_order_across_batches(read, small_blocks, order, step_min):
    readings = sorted(((time, name) for time in around(-180, 180, step_min) for name in "A7"), key=order)
    rows, report = read(night(readings), ZONE)
    assert rows["time_s"].to_list() == [time for time, _ in readings]
    assert not report.rejected


def test_repeated_hour_before_midnight_is_resolved(read):
    change_s = int(datetime(2018, 2, 18, 2, tzinfo=UTC).timestamp())
    times = list(range(change_s - 7200, change_s + 7200, 900))
    zone = "America/Sao_Paulo"
    assert read(night([(time, "A") for time in times], zone), zone)[0]["time_s"].to_list() == times


def test_detector_with_one_pass_is_placed_by_the_others_in_a_file_sorted_by_time(read):
    readings = sorted([(time, "A") for time in around(-90, 90)] + [(CLOCKS_GO_BACK_S + 600, "7")])
    assert read(night(readings), ZONE)[0]["time_s"].to_list() == [time for time, _ in readings]


@pytest.mark.parametrize("times", [around(-90, -20), around(20, 90)], ids=["ends", "begins"])
def test_file_that_ends_or_begins_in_the_hour_takes_the_adjoining_pass(read, times):
    assert read(night([(time, "A") for time in times]), ZONE)[0]["time_s"].to_list() == times


def test_hour_that_appears_once_in_a_whole_night_is_rejected(read):
    times = around(-120, 0) + around(60, 120)
    rows, report = read(night([(time, name) for name in "A7" for time in times]), ZONE)
    assert rows.height == 48
    assert report.rejected["ambiguous local time"].count == 24
    assert "offset" in report.rejected["ambiguous local time"].cure


def test_next_detector_is_not_taken_for_the_second_pass(read):
    with pytest.raises(InputError, match="ambiguous local time"):
        read(night([(time, name) for name in "A7" for time in around(-60, 0)]), ZONE)
