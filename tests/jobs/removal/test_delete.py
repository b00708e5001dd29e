"""`delete readings` and `delete cycles`."""

import io

import pytest

from tests.support.stores import (
    IDS,
    LOOPS,
    day_versions,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
)
from tests.support.tables import readings, times

ZONE = "Asia/Taipei"
WEEK = readings(IDS, times("2024-05-05", "2024-05-10", 60, ZONE), speed_kmh=distinct_speed)
DELETE = ("delete", "readings", "--from", "2024-05-07", "--to", "2024-05-08")


@pytest.fixture
def store(roadcast):
    roadcast.configure('method = "persistence"')
    ingest(init(roadcast, ZONE), WEEK)
    return roadcast


def outside(rows, detector_ids=IDS):
    return [row for row in rows if row["time"].day not in (7, 8) or row["detector_id"] not in detector_ids]


def test_local_dates_are_deleted_and_leave_the_date_list(store):
    store.ok("daily")
    assert "Deleted 192 stored values of 4 detectors" in store.ok(*DELETE, "--yes").out
    assert stored_cells(store) == reading_cells(outside(WEEK))
    kept = ["2024-05-05", "2024-05-06", "2024-05-09"]
    assert sorted({date for _, date in day_versions(store)}) == kept
    assert store.column("SELECT DISTINCT date::text FROM date_list ORDER BY 1") == kept


def test_one_detector_is_deleted_and_shows_in_its_health(store):
    store.ok("daily")
    store.ok(*DELETE, "--detector", "007", "--yes")
    assert stored_cells(store) == reading_cells(outside(WEEK, ["007"]))
    health = "SELECT detector_id FROM detector_health WHERE date = '2024-05-07' AND health = 0"
    assert store.column(health) == ["007"]
    assert 'Did you mean "007"' in store.refused(*DELETE, "--detector", "07", "--yes")


@pytest.mark.parametrize(("answer", "deletes"), [("", False), ("n\n", False), ("y\n", True)])
def test_without_yes_it_says_what_it_would_delete_and_asks(store, monkeypatch, answer, deletes):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    result = store(*DELETE)
    assert "would delete 192 stored values of 4 detectors from 2024-05-07 to 2024-05-08" in result.out
    assert result.status == (0 if deletes else 2)
    assert stored_cells(store) == reading_cells(outside(WEEK) if deletes else WEEK)


def test_no_undo_brings_deleted_readings_back(store):
    ingest(store, [row | {"speed_kmh": 55} for row in WEEK])
    store.ok(*DELETE, "--yes")
    store.ok("undo")
    assert stored_cells(store) == reading_cells(outside(WEEK))


def test_deleting_cures_a_wrong_step(roadcast):
    quarters = readings("a", times("2024-05-07", "2024-05-08", 15), speed_kmh=distinct_speed)
    ingest(init(roadcast, detectors=LOOPS[:1]), quarters, "--step", 5)
    roadcast.ok(*DELETE, "--yes")
    assert roadcast.column("SELECT step_min FROM detectors") == [None]
    ingest(roadcast, quarters)
    assert roadcast.sql("SELECT variables FROM internal.groups") == [(["speed_kmh_15min"],)]


def test_cycles_of_local_dates_go_with_their_scores_and_an_earlier_one_is_the_latest(store):
    for at in ("2024-05-06 23:00", "2024-05-07 01:00", "2024-05-08 23:00"):
        store.ok("cycle", "--at", at)
    store.ok("daily")
    assert len(store.sql("SELECT DISTINCT date FROM forecast_scores")) == 3
    assert "Deleted 2 cycles" in store.ok("delete", "cycles", *DELETE[2:], "--yes").out
    for view in (
        "cycles",
        "cycle_sections",
        "speed_forecasts",
        "latest_speed_forecasts",
        "travel_time_forecasts",
    ):
        assert store.column(f"SELECT DISTINCT (issued_at AT TIME ZONE %s)::text FROM {view}", ZONE) == [
            "2024-05-06 23:00:00"
        ]
    assert store.column("SELECT DISTINCT date::text FROM forecast_scores") == ["2024-05-06"]
    assert "issued at 2024-05-06 23:00" in store.ok("route", "a", "b").out
    assert stored_cells(store) == reading_cells(WEEK)
