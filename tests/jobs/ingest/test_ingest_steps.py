"""Telling five-minute readings from quarter-hourly and hourly ones."""

import pytest

from tests.support.stores import (
    IDS,
    distinct_speed,
    exported_rows,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
)
from tests.support.tables import readings, times

STEPS_MIN = {"a": 5, "b": 15, "c": 60}


def day(detector_ids, date, step_min):
    return readings(detector_ids, times(f"{date} 00:00", f"{date} 14:00", step_min), speed_kmh=distinct_speed)


def sliver(detector_ids, time):
    return readings(detector_ids, [f"{time}Z"], speed_kmh=33)


def steps(roadcast, date):
    rows = exported_rows(roadcast, "--from", date, "--to", date)
    return {(row["detector_id"], int(row.get("step_min", 5))) for row in rows}


@pytest.fixture
def mixed():
    return [row for name, step_min in STEPS_MIN.items() for row in day(name, "2024-05-06", step_min)]


def test_each_detector_of_one_file_keeps_its_own_step(roadcast, mixed):
    ingest(init(roadcast), mixed)
    assert steps(roadcast, "2024-05-06") == set(STEPS_MIN.items())
    assert stored_cells(roadcast) == reading_cells(mixed)
    assert dict(roadcast.sql("SELECT detector_id, step_min FROM detectors")) == STEPS_MIN | {"007": None}


def test_live_slivers_and_corrections_on_the_hour_keep_each_step(roadcast, mixed):
    ingest(init(roadcast), mixed)
    correction, live = sliver("abc", "2024-05-06 08:00"), sliver("abc", "2024-05-07 00:00")
    ingest(roadcast, correction)
    ingest(roadcast, live)
    assert steps(roadcast, "2024-05-06") == steps(roadcast, "2024-05-07") == set(STEPS_MIN.items())
    assert stored_cells(roadcast) == reading_cells(mixed + correction + live)


def test_a_new_detector_follows_the_others_of_its_kind(roadcast):
    ingest(init(roadcast), day("ab", "2024-05-06", 15))
    ingest(roadcast, sliver("c", "2024-05-07 00:00"))
    assert steps(roadcast, "2024-05-07") == {("c", 15)}


def test_files_of_one_stamp_each_show_the_step_between_them(roadcast):
    paths = [
        write_input_file(roadcast, sliver(IDS, f"2024-05-06 08:{minute}")) for minute in ("00", "15", "30")
    ]
    init(roadcast).ok("ingest", *paths)
    assert steps(roadcast, "2024-05-06") == {(name, 15) for name in IDS}


def test_a_lone_stamp_is_taken_as_five_minutes_with_a_warning_unless_the_step_is_given(roadcast):
    assert "5 minutes was assumed" in ingest(init(roadcast), sliver("a", "2024-05-06 08:00"))
    assert "assumed" not in ingest(roadcast, sliver("b", "2024-05-06 08:00"), "--step", 60)
    assert steps(roadcast, "2024-05-06") == {("a", 5), ("b", 60)}


def test_a_time_off_the_given_step_goes_to_the_next_mark(roadcast):
    good = sliver("a", "2024-05-06 08:15")
    ingest(init(roadcast), good + sliver("a", "2024-05-06 08:20"), "--step", 15)
    assert stored_cells(roadcast) == reading_cells(good + sliver("a", "2024-05-06 08:30"))


@pytest.mark.parametrize(
    ("old_min", "new_min", "old_first", "together"),
    [(60, 5, False, False), (5, 60, False, True), (5, 60, True, False)],
)
def test_a_live_feed_has_the_step_of_the_newest_history(roadcast, old_min, new_min, old_first, together):
    old, new = (
        write_input_file(roadcast, day("a", *era))
        for era in (("2024-04-20", old_min), ("2024-05-06", new_min))
    )
    paths = [old, new] if old_first else [new, old]
    init(roadcast)
    for batch in [paths] if together else [paths[:1], paths[1:]]:
        roadcast.ok("ingest", *batch)
    ingest(roadcast, sliver("a", "2024-05-07 00:00"))
    assert steps(roadcast, "2024-04-20") == {("a", old_min)}
    assert steps(roadcast, "2024-05-07") == {("a", new_min)}
