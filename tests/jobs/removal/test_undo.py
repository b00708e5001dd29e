"""`undo`, and what `ingest` says of the values that it changes."""

from random import Random

import pytest
import xarray

from tests.support.stores import (
    IDS,
    day_versions,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
)
from tests.support.tables import readings, times
from tests.support.traffic import noisy_value, speeds

MORNING = times("2024-05-06 06:00", "2024-05-06 12:00")
GOOD = readings(IDS, MORNING, speed_kmh=noisy_value, flow=40)


def ingest_ids(roadcast):
    return roadcast.column("SELECT ingest_id FROM ingests ORDER BY 1")


def shapes(roadcast):
    """Return the arrays and their sizes, as xarray sees each section."""
    found = roadcast.sql("SELECT section_id, zarr_group FROM sections WHERE zarr_group IS NOT NULL")
    groups = {name: xarray.open_zarr(roadcast.home / "zarr" / path, chunks=None) for name, path in found}
    return {name: (sorted(group.variables), dict(group.sizes)) for name, group in groups.items()}


def test_mph_labelled_as_kmh_is_reported_and_taken_back(roadcast):
    ingest(init(roadcast), readings(IDS, MORNING, speed_kmh=100, flow=40))
    before = stored_cells(roadcast)
    result = roadcast.ok(
        "ingest", write_input_file(roadcast, readings(IDS, MORNING, speed_kmh=62.14, flow=40))
    )
    assert "Changed 288 stored values: 288 of speed_kmh, by 37.9 on average (net -37.9)" in result.out
    assert "0.621 times what was stored. That looks like a wrong unit: mph read as km/h" in result.err
    assert "`roadcast undo 2`" in result.err

    assert "Took back ingest 2" in roadcast.ok("undo").out
    assert stored_cells(roadcast) == before
    log = (
        "SELECT values_changed, undone_at IS NOT NULL, cardinality(warnings) FROM ingests ORDER BY ingest_id"
    )
    assert roadcast.sql(log) == [(0, False, 0), (288, True, 1)]


@pytest.mark.parametrize(
    ("zone", "shift"), [("Europe/Berlin", "2 hours earlier"), ("Atlantic/Cape_Verde", "1 hour later")]
)
def test_the_same_readings_in_another_zone_are_named_with_the_shift(roadcast, zone, shift):
    ingest(init(roadcast), GOOD)
    naive = [row | {"time": row["time"].replace(tzinfo=None)} for row in GOOD[144:200]]
    result = roadcast.ok("ingest", write_input_file(roadcast, naive), "--timezone", zone)
    assert f"the stored readings, {shift}. That looks like a wrong time zone" in result.err


def test_only_a_wide_change_draws_a_warning(roadcast):
    ingest(init(roadcast), GOOD)

    def warnings(rows):
        return roadcast.ok("ingest", write_input_file(roadcast, rows)).warnings

    assert warnings(GOOD) == ""
    assert warnings([row | {"speed_kmh": row["speed_kmh"] + 1.5} for row in GOOD]) == ""
    assert "differ widely" in warnings([row | {"speed_kmh": 170 - row["speed_kmh"] / 3} for row in GOOD])
    assert "vehicles an hour read as vehicles in five minutes" in warnings(readings(IDS, MORNING, flow=480))
    assert roadcast.column("SELECT values_changed FROM ingests ORDER BY ingest_id") == [0, 0, 288, 288, 288]


@pytest.mark.parametrize("seed", range(3))
def test_undo_in_any_order_gives_what_the_other_files_alone_would(roadcast, seed):
    """Few cells and few values make files overlap, and repeat each other. The times span two chunks."""
    random, when = (
        Random(seed),
        times("2024-05-07 23:45", "2024-05-08 00:15") + times("2024-05-11 12:00", "2024-05-11 12:10"),
    )

    def value(*_):
        return random.choice([50, 60, None])

    files = [
        readings(random.sample(IDS, 3), random.sample(when, 5), speed_kmh=value, flow=value) for _ in range(6)
    ]
    init(roadcast)
    for batch in (files[:3], files[3:4], files[4:]):
        roadcast.ok("ingest", *(write_input_file(roadcast, rows) for rows in batch), "--step", 5)
    left = dict(zip(ingest_ids(roadcast), files, strict=True))
    for ingest_id in random.sample(list(left), len(left) - 1):
        roadcast.ok("undo", ingest_id)
        del left[ingest_id]
        assert stored_cells(roadcast) == reading_cells([row for rows in left.values() for row in rows])
    assert "no readings now" in roadcast.ok("undo").out
    assert (day_versions(roadcast), shapes(roadcast)) == ({}, {})
    assert roadcast.sql("SELECT * FROM internal.undo_blocks") == []


def test_undo_gives_back_the_end_of_the_data_and_the_shape_of_the_arrays(roadcast):
    ingest(init(roadcast), GOOD)
    before = shapes(roadcast), set(day_versions(roadcast))
    around = times("2024-04-29", "2024-05-13", step_min=60)
    ingest(roadcast, readings(IDS, around, occupancy_pct=7))
    assert "The readings now end at 2024-05-06 12:00" in roadcast.ok("undo").out
    assert (shapes(roadcast), set(day_versions(roadcast))) == before
    assert stored_cells(roadcast) == reading_cells(GOOD)


def test_undo_cures_a_wrong_step(roadcast):
    ingest(init(roadcast), GOOD)
    before = shapes(roadcast)
    ingest(
        roadcast, readings(IDS, times("2024-05-06 12:00", "2024-05-06 16:00", 15), speed_kmh=80), "--step", 15
    )
    assert roadcast.column("SELECT DISTINCT step_min FROM detectors") == [15]
    roadcast.ok("undo")
    assert roadcast.column("SELECT DISTINCT step_min FROM detectors") == [5]
    assert shapes(roadcast) == before


def test_the_next_part_of_an_interval_does_not_bring_an_undone_part_back(roadcast):
    def minutes(*values, first):
        rows = [
            {"time": f"2024-05-06 08:0{first + i}Z", "detector_id": "a", "speed_kmh": value, "step_min": 1}
            for i, value in enumerate(values)
        ]
        return roadcast.ok("ingest", write_input_file(roadcast, rows))

    init(roadcast)
    minutes(90, 90, 90, first=0)
    assert minutes(10, first=3).warnings == ""
    roadcast.ok("undo")
    minutes(90, first=4)
    assert list(stored_cells(roadcast).values()) == [90]


def test_undo_reaches_the_date_list_the_scores_and_the_workers(roadcast):
    roadcast.configure('method = "persistence"')
    history = readings(IDS, times("2024-05-05", "2024-05-06 12:00"), speed_kmh=distinct_speed)
    ingest(init(roadcast), history)

    def derived():
        queries = ("* FROM date_list", "* FROM detector_health", "* FROM forecast_scores")
        return [sorted(roadcast.sql(f"SELECT {query}")) for query in queries]

    def forecast():
        roadcast.ok("cycle", "--at", "2024-05-06 08:00")
        return speeds(roadcast)

    good_forecast = forecast()
    roadcast.ok("daily")
    good = derived()
    ingest(roadcast, readings(IDS, times("2024-05-06", "2024-05-08"), speed_kmh=33))
    roadcast.ok("daily")
    assert all(now != before for now, before in zip(derived(), good, strict=True))
    roadcast.ok("undo")
    assert derived() == good
    assert forecast() == good_forecast


def test_what_cannot_be_taken_back_is_refused_with_the_reason(roadcast):
    assert "no file of readings" in init(roadcast).refused("undo")
    ingest(roadcast, GOOD)
    ingest(roadcast, [{"date": "2024-05-01", "name": "May Day"}])
    roadcast("ingest", write_input_file(roadcast, [{"what": "else"}]))
    ingest(roadcast, GOOD[:4])
    roadcast.ok("undo", 4)
    reasons = {2: "holds holidays", 3: "was refused", 4: "already been taken back", 5: "no ingest 5"}
    for ingest_id, reason in reasons.items():
        assert reason in roadcast.refused("undo", ingest_id)
    assert stored_cells(roadcast) == reading_cells(GOOD)


def test_a_file_is_final_after_keep_inbox_days_and_its_values_still_stay(roadcast):
    roadcast.configure('method = "persistence"\nkeep_inbox_days = 3')
    init(roadcast)
    for speed_kmh in (50, 60, 70):
        ingest(roadcast, readings("a", MORNING[: 80 - speed_kmh], speed_kmh=speed_kmh))
    age = "UPDATE internal.ingests SET ingested_at = now() - %s * interval '1 day' WHERE ingest_id = %s"
    for ingest_id, days in ((1, 2.9), (2, 3.1)):
        roadcast.sql(age, days, ingest_id)
    roadcast.ok("daily")
    assert "older than keep_inbox_days" in roadcast.refused("undo", 2)
    roadcast.ok("undo", 1)
    assert list(stored_cells(roadcast).values()) == [70] * 10 + [60] * 10
    roadcast.ok("daily")
    assert roadcast.column("SELECT DISTINCT ingest_id FROM internal.undo_blocks") == [3]
