"""The view `readings` equals the Zarr store. The tests of kills and of upgrades check that too."""

from datetime import UTC, datetime
from random import Random

import pytest

from tests.support.stores import IDS, LOOPS, cells_in_sql, distinct_speed, ingest, init, stored_cells
from tests.support.tables import detector, readings, times, write_folder
from tests.support.traffic import PAIR, noisy_value


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Kolkata"])
def test_copy_follows_late_files_corrections_undo_and_deletion(roadcast, zone):
    """The section has more detectors than a block, and the clocks go back in Berlin."""
    loops = [detector(f"d{n}", n / 10, global_section="one") for n in range(70)]
    init(roadcast, zone, [*loops, detector("gate", 1, kind="gate", global_section="one")])
    random, ids = Random(zone), [loop["detector_id"] for loop in loops]

    def send(names, step_min, **measures):
        when = times("2024-10-26", "2024-10-30", step_min, zone)
        first = random.randrange(len(when) - 40)
        ingest(roadcast, readings(names, when[first : first + 40], **measures), "--step", step_min)

    changes = [
        lambda: send(ids, 5, speed_kmh=noisy_value, flow=noisy_value),
        lambda: send(ids[58:62], 60, speed_kmh=200, occupancy_pct=0),
        lambda: send(["gate"], 15, inflow=32_000, outflow=0),
        lambda: send(ids[::9], 5, speed_kmh=distinct_speed),
        lambda: ingest(roadcast, readings(ids[:3], times("2024-10-26", "2024-10-30", 5, zone), flow=7)),
        lambda: roadcast.ok("undo"),
        lambda: roadcast.ok("delete", "readings", "--from", "2024-10-27", "--to", "2024-10-28", "--yes"),
    ]
    seen = []
    for change in changes:
        change()
        seen.append(stored_cells(roadcast))
        assert cells_in_sql(roadcast) == seen[-1]
    assert seen[3] == seen[5] != seen[4]


def test_copy_follows_detectors_into_other_sections_and_into_retirement(roadcast):
    ingest(
        init(roadcast), readings(IDS, times("2024-05-06 22:00", "2024-05-07 02:00"), speed_kmh=distinct_speed)
    )
    before = cells_in_sql(roadcast)
    moved = [
        detector("new", 0, global_section="west"),
        *(loop | {"global_section": "west"} for loop in LOOPS[1:]),
    ]
    roadcast.ok("init", write_folder(roadcast.home / "moved", detectors=moved))
    assert cells_in_sql(roadcast) == stored_cells(roadcast) == before


def test_window_counts_from_the_newest_reading_and_follows_the_setting(roadcast):
    def days():
        return roadcast.column(
            "SELECT DISTINCT extract(day FROM time AT TIME ZONE 'UTC')::integer FROM readings ORDER BY 1"
        )

    roadcast.configure("keep_sql_readings_days = 2")
    ingest(init(roadcast), readings(IDS, times("2024-05-01", "2024-05-05", 60), speed_kmh=distinct_speed))
    assert days() == [3, 4]
    ingest(roadcast, readings(IDS, times("2024-05-05", "2024-05-06 02:00", 60), speed_kmh=distinct_speed))
    assert days() == [4, 5, 6]
    roadcast.ok("undo")
    assert days() == [3, 4]
    for keep, kept in ((92, [1, 2, 3, 4]), (0, [])):
        roadcast.configure(f"keep_sql_readings_days = {keep}")
        roadcast.ok("init")
        assert days() == kept


def test_faulty_readings_are_masked_and_have_no_error_and_coarse_ones_fill_their_steps(roadcast):
    """Loop a is stuck from 08:00 to 12:00. Loop b reports every half hour, and once for five minutes too."""

    def speed_kmh(name, time):
        return 77 if 8 <= time.hour < 12 else noisy_value(name, time) + 0.5

    init(roadcast, detectors=PAIR)
    ingest(roadcast, readings("a", times("2024-05-06", "2024-05-07"), speed_kmh=speed_kmh))
    ingest(
        roadcast,
        readings("b", times("2024-05-06", "2024-05-07", 30), speed_kmh=lambda _, time: 50 + time.hour),
    )
    ingest(roadcast, readings("b", ["2024-05-06 07:20Z"], speed_kmh=99), "--step", 5)
    roadcast.ok("cycle", "--at", "2024-05-06 07:10", "--method", "persistence")
    roadcast.ok("daily", "--method", "persistence")
    ingest(roadcast, readings("b", ["2024-05-06 09:00Z"], flow=5), "--step", 5)
    masked = "SELECT detector_id, min(time), count(*) FROM readings WHERE masked GROUP BY 1"
    assert roadcast.sql(masked) == [("a", datetime(2024, 5, 6, 8, tzinfo=UTC), 48)]
    measured = "SELECT measured_kmh FROM speed_forecast_errors WHERE detector_id = %s ORDER BY horizon_min"
    assert len(roadcast.column(measured, "a")) == 72 - 48
    hours = [hour for hour in range(58, 63) for _ in range(12)]
    assert roadcast.column(measured, "b") == [57, 57, 99, *[57] * 7, *hours, 63, 63]
