"""Readings that are finer than five minutes, by lane or class, or off the grid."""

from random import Random

import pytest

from tests.support.stores import (
    distinct_speed,
    exported_rows,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
)
from tests.support.tables import readings, times

MINUTES = [(100, 10, 4), (50, 30, 20), (None, None, None), (100, 0, 0), (100, 20, 8)]
"""Speed, count and occupancy. 60 vehicles in four minutes; half of them at 50 km/h."""
COMBINED = {"speed_kmh": 66.67, "flow": 75, "occupancy": 0.08}


def minutes(detector_id="a", start="2024-05-06 08:00", stop="2024-05-06 08:05"):
    names = ("speed_kmh", "flow", "occupancy_pct")
    return [
        {"time": time, "detector_id": detector_id} | dict(zip(names, MINUTES[time.minute % 5], strict=True))
        for time in times(start, stop, 1)
    ]


def at(time, **values):
    return {"time": f"2024-05-06 {time}Z", "detector_id": "a"} | values


def test_minutes_in_any_order_and_twice_are_weighted_and_scaled_beside_a_five_minute_source(roadcast):
    whole = readings("b", times("2024-05-04 23:00", "2024-05-05 01:00"), speed_kmh=distinct_speed, flow=7)
    rows = 2 * minutes("a", "2024-05-04 23:00", "2024-05-05 01:00") + whole
    Random(0).shuffle(rows)
    assert "60 seconds were combined" in ingest(init(roadcast), rows)
    assert stored_cells(roadcast) == reading_cells(
        readings("a", times("2024-05-04 23:00", "2024-05-05 01:00"), **COMBINED) + whole
    )


def test_a_feed_of_one_file_a_minute_adds_up_in_any_order(roadcast):
    rows = minutes()
    assert "Pass --step" in init(roadcast).refused("ingest", write_input_file(roadcast, rows[1:2]))
    for index in (4, 0, 1, 3, 1):
        ingest(roadcast, rows[index : index + 1], "--step", 1)
    assert stored_cells(roadcast) == reading_cells([at("08:00", **COMBINED)])


def test_a_part_counts_in_the_interval_in_which_it_ends(roadcast):
    rows = readings(
        "a", times("2024-05-06 08:00", "2024-05-06 08:10", 2), flow=lambda _, time: 10 + time.minute
    )
    ingest(init(roadcast), rows)
    assert stored_cells(roadcast) == reading_cells([at("08:00", flow=28), at("08:05", flow=40)])


def test_lanes_and_classes_are_combined_and_a_silent_lane_is_scaled_for(roadcast):
    lanes = [
        at("08:00", lane=1, speed_kmh=120, flow=10, occupancy=0.1),
        at("08:00", lane=2, speed_kmh=60, flow=20, occupancy=0.3),
        at("08:05", lane=1, speed_kmh=90, flow=11),
        at("08:05", lane=2),
    ]
    ingest(init(roadcast), lanes)
    classes = [at("09:00", vehicle_class="car", flow=9), at("09:00", vehicle_class="bus", flow=1)]
    ingest(roadcast, [*classes, at("09:05", vehicle_class="car", flow=5)])
    expected = [at("08:00", speed_kmh=72, flow=30, occupancy=0.2), at("08:05", speed_kmh=90, flow=22)]
    assert stored_cells(roadcast) == reading_cells([*expected, at("09:00", flow=10), at("09:05", flow=5)])


def test_a_stamp_off_the_grid_is_never_known_early_and_never_beats_one_on_it(roadcast):
    given = {
        "07:59:58": 1,
        "08:05:40": 2,
        "08:15": 3,
        "08:12": 4,
        "08:20": 5,
        "08:22": 6,
        "08:30": 7,
        "08:35": 8,
    }
    given |= {f"09:{minute:02}": 9 for minute in range(0, 60, 5)}
    assert "4 stamps off the grid" in ingest(init(roadcast), [at(time, flow=n) for time, n in given.items()])
    found = {row["time"][11:16]: float(row["flow"]) for row in exported_rows(roadcast) if row["flow"] < "9"}
    assert found == {"08:00": 1, "08:05": 2, "08:15": 3, "08:20": 5, "08:25": 6, "08:30": 7, "08:35": 8}


@pytest.mark.parametrize("step_min", [10, 20, 30])
def test_a_coarse_reading_is_not_known_before_its_interval_ends(roadcast, step_min):
    rows = readings("a", times("2024-05-06 00:00", "2024-05-06 08:00", step_min), speed_kmh=50)
    ingest(init(roadcast), [*rows, at("08:00", speed_kmh=99)])
    for minute, known_kmh in ((step_min - 5, 50), (step_min, 99)):
        roadcast.ok("cycle", "--at", f"2024-05-06 08:{minute:02}", "--method", "persistence")
        assert roadcast.column("SELECT DISTINCT speed_kmh FROM latest_speed_forecasts") == [known_kmh]


def test_a_stray_stamp_does_not_make_an_hourly_source_five_minute(roadcast):
    rows = readings("a", times("2024-05-06", "2024-05-07", 60), speed_kmh=distinct_speed)
    assert "1 stray stamps" in ingest(init(roadcast), [*rows, at("08:05", speed_kmh=11)])
    assert {row["step_min"] for row in exported_rows(roadcast)} == {"60"}
    assert stored_cells(roadcast) == reading_cells(rows)


@pytest.mark.parametrize(("first", "step_min"), [("00:30", 60), ("00:00", 120), ("00:00", 45)])
def test_a_step_that_would_be_stored_too_short_is_named(roadcast, first, step_min):
    rows = readings("a", times(f"2024-05-06 {first}", "2024-05-08", step_min), speed_kmh=90)
    assert f"{step_min} minutes apart" in init(roadcast).refused("ingest", write_input_file(roadcast, rows))


def test_the_report_gives_span_detectors_and_share_missing_and_stray_years_cost_nothing(roadcast):
    rows = readings("ab", times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=90)[:-6]
    strays = [{"time": f"{year}-01-01", "detector_id": "a", "speed_kmh": 1} for year in (1970, 2099)]
    out = ingest(init(roadcast), [*rows, at("08:55", speed_kmh=None), *strays])
    assert "Readings from 2024-05-06 08:00 to 2024-05-06 09:00: 2 detectors, 25.0% missing" in out
    assert "time out of range: 2" in out
    strays[0]["time"] = "1994-05-06"
    assert "over the limit of 20 years" in roadcast.refused(
        "ingest", write_input_file(roadcast, rows + strays)
    )


def test_a_file_that_leaves_the_grid_only_in_a_late_block_is_resampled_whole(roadcast, monkeypatch):
    monkeypatch.setattr("storage.formats.containers.text._FIRST_BLOCK_BYTES", 64)
    monkeypatch.setattr("storage.formats.containers.text._BLOCK_BYTES", 150)
    on_the_grid = readings("a", times("2024-05-06 08:00", "2024-05-06 10:00"), flow=7)
    # The first falls on 08:05, where the row from an earlier block is on the mark and so is kept.
    late = [at("08:03", flow=99), at("09:59", flow=5)]
    assert "2 stamps off the grid were moved" in ingest(init(roadcast), on_the_grid + late)
    assert stored_cells(roadcast) == reading_cells([*on_the_grid, at("10:00", flow=5)])


def test_a_live_feed_of_six_minute_files_keeps_every_vehicle(roadcast):
    init(roadcast)
    for index, count in enumerate([60, 120, 0, 30, 66]):
        ingest(roadcast, [at(f"08:{6 * index:02}", flow=count)], "--step", 6)
    expected = {"08:05": 50, "08:10": 90, "08:15": 40, "08:20": 10, "08:25": 31, "08:30": 55}
    assert stored_cells(roadcast) == reading_cells([at(time, flow=count) for time, count in expected.items()])
