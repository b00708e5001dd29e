"""Accepted data is never lost."""

import random
from datetime import UTC, datetime, timedelta
from itertools import permutations

import pytest

from tests.support.stores import (
    IDS,
    changed_keys,
    day_versions,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
    zarr_files,
)
from tests.support.tables import readings, times, write_table

MORNING = times("2024-05-06 07:00", "2024-05-06 09:00")
EIGHT = datetime(2024, 5, 6, 8, tzinfo=UTC)


def test_loading_a_file_again_changes_nothing(roadcast):
    rows = readings(IDS, MORNING, speed_kmh=distinct_speed, flow=30)
    ingest(init(roadcast), rows)
    before = zarr_files(roadcast), day_versions(roadcast)
    ingest(roadcast, rows)
    assert (zarr_files(roadcast), day_versions(roadcast)) == before
    assert stored_cells(roadcast) == reading_cells(rows)


@pytest.mark.parametrize(
    "order", list(permutations(["2023-12-31", "2024-01-29", "2024-02-29"])), ids=" ".join
)
def test_files_may_come_in_any_order(roadcast, order):
    init(roadcast)
    tables = [
        readings(IDS, times(f"{date} 07:00", f"{date} 08:00"), speed_kmh=distinct_speed) for date in order
    ]
    for rows in tables:
        ingest(roadcast, rows)
    assert stored_cells(roadcast) == reading_cells([row for rows in tables for row in rows])
    folders = {path.name for path in (roadcast.home / "zarr").iterdir() if path.is_dir()}
    assert folders == set(roadcast.column("SELECT zarr_group FROM sections"))


def test_a_correction_renews_the_version_of_its_own_section_and_date_only(roadcast):
    rows = readings(IDS, times("2024-05-06 23:00", "2024-05-07 01:00", zone="Asia/Taipei"), speed_kmh=90)
    ingest(init(roadcast, "Asia/Taipei"), rows)
    before = day_versions(roadcast)
    correction = [{"time": "2024-05-07 00:00+08:00", "detector_id": "c", "speed_kmh": 42.5}]
    ingest(roadcast, correction)
    assert stored_cells(roadcast) == reading_cells(rows + correction)
    assert changed_keys(before, day_versions(roadcast)) == {("east", "2024-05-07")}


def test_the_last_value_stands_within_a_file_and_between_files(roadcast):
    first, second = (
        write_input_file(
            roadcast, [row for speed in speeds for row in readings("a", [EIGHT], speed_kmh=speed)]
        )
        for speeds in ((10, 20), (40, 30, None))
    )
    init(roadcast).ok("ingest", first, second)
    assert stored_cells(roadcast) == {(EIGHT, "a", "speed_kmh"): 30}
    roadcast.ok("ingest", second, first)
    assert stored_cells(roadcast) == {(EIGHT, "a", "speed_kmh"): 20}


def test_a_missing_value_erases_nothing(roadcast):
    rows = readings(IDS, MORNING, speed_kmh=distinct_speed, flow=30)
    ingest(init(roadcast), rows)
    for unmeasured in ({"speed_kmh": None}, {"speed_kmh": 0}, {"speed_kmh": 55, "observed_pct": 0}):
        ingest(roadcast, readings(IDS, MORNING, **unmeasured))
    ingest(roadcast, readings("a", [EIGHT], speed_kmh=None, flow=0))
    assert stored_cells(roadcast) == reading_cells(rows) | {(EIGHT, "a", "flow"): 0}


def test_a_crawl_is_never_stored_as_the_zero_that_means_not_measured(roadcast):
    ingest(init(roadcast), readings("a", [EIGHT], speed_kmh=0.001))
    assert stored_cells(roadcast) == {(EIGHT, "a", "speed_kmh"): 0.01}


@pytest.mark.parametrize("seed", range(3))
def test_the_store_behaves_like_a_dictionary(roadcast, seed):
    chance = random.Random(seed)
    # Chunks begin at midnight of UTC every fourth day, so these times lie on both sides of their edges.
    moments = [
        datetime(2024, 3, 1, tzinfo=UTC) + timedelta(days=day, minutes=minutes)
        for day in range(14)
        for minutes in (-5, 0)
    ]
    measures = {
        "speed_kmh": lambda: chance.randint(1, 20_000) / 100,
        "flow": lambda: chance.choice([0, 17, 32_000]),
        "occupancy": lambda: chance.randint(0, 10_000) / 10_000,
    }

    def random_table():
        names, first = chance.sample(list(measures), chance.randint(1, 3)), chance.randrange(len(moments))
        return [
            {"time": chance.choice(moments[first : first + 10]), "detector_id": chance.choice(IDS)}
            | {name: measures[name]() if chance.random() < 0.7 else None for name in names}
            for _ in range(chance.randint(1, 40))
        ]

    init(roadcast, ["America/Los_Angeles", "Asia/Kathmandu", "UTC"][seed])
    expected = {}
    for _ in range(5):
        tables = [random_table() for _ in range(chance.randint(1, 3))]
        roadcast.ok("ingest", *(write_input_file(roadcast, rows) for rows in tables), "--step", 5)
        expected |= reading_cells([row for rows in tables for row in rows])
        assert stored_cells(roadcast) == expected


def test_weather_holidays_and_incidents_are_not_doubled_by_a_second_load(roadcast, tmp_path):
    ingest(init(roadcast), readings("a", MORNING, speed_kmh=90))
    write_table(tmp_path / "weather.csv", [{"date": "2024-05-06", "weather": "rain"}])
    write_table(tmp_path / "holidays.csv", [{"date": "2024-05-06", "name": "Town fair"}])
    place = {"road": "A1", "direction": "N", "position_km": 2}
    write_table(tmp_path / "incidents.csv", [{"time": time} | place for time in MORNING[:2]])
    roadcast.ok("ingest", tmp_path)
    before = day_versions(roadcast)
    roadcast.ok("ingest", tmp_path)
    assert day_versions(roadcast) == before
    assert roadcast.sql("SELECT weather, ends_at - starts_at FROM weather_reports") == [
        ("rain", timedelta(1))
    ]
    assert roadcast.sql("SELECT date::text, name FROM holidays") == [("2024-05-06", "Town fair")]
    assert roadcast.column("SELECT starts_at FROM incidents ORDER BY 1") == MORNING[:2]


def test_later_weather_corrects_without_erasing_and_renews_its_date(roadcast):
    ingest(init(roadcast), readings("a", times("2024-05-06 23:00", "2024-05-07 01:00"), speed_kmh=90))
    ingest(roadcast, [{"date": "2024-05-06", "weather": "rain", "precipitation_mm": 4}])
    before = day_versions(roadcast)
    ingest(roadcast, [{"date": "2024-05-06", "weather": "snow", "precipitation_mm": None}])
    assert roadcast.sql("SELECT weather, precipitation_mm FROM weather_reports") == [("snow", 4)]
    assert changed_keys(before, day_versions(roadcast)) == {("west", "2024-05-06")}


def test_an_incident_is_updated_by_its_id(roadcast):
    incident = {"incident_id": "9", "time": EIGHT, "road": "A1", "direction": "N", "position_km": 2}
    ingest(init(roadcast), [incident | {"description": "Crash"}])
    ingest(roadcast, [incident | {"duration_min": 45}])
    assert roadcast.sql("SELECT duration_min, description FROM incidents") == [(45, "Crash")]
