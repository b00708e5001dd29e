"""Faulty detectors are named, and hidden from matching and scoring. Real standstills and empty roads are not."""

from datetime import date
from random import Random

import numpy as np
import pytest

from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.snapshot import locked_snapshot
from sections.history.readings import ReadingRequest
from sections.measures import SPEED
from tests.support.stores import reading_cells, stored_cells
from tests.support.tables import detector, readings, times, write_table
from tests.support.traffic import load, speeds

NAMES = [
    "sound",
    "silent",
    "imputed",
    "impossible",
    "stuck",
    "no occupancy",
    "miles",
    "standstill",
    "empty",
    "also sound",
]


def usual(name, time):
    noise = Random(f"{name} {time}")
    return {
        "speed_kmh": noise.randint(95, 115),
        "flow": noise.randint(40, 90),
        "occupancy_pct": noise.randint(4, 9),
    }


def on_the_bad_day(name, time):
    """6 May."""
    if name == "silent":
        return dict.fromkeys(usual(name, time))
    changes = {
        "imputed": {"observed_pct": 0} if time.hour < 12 else {},
        "impossible": {"speed_kmh": 250} if time.hour == 3 else {},
        "stuck": {"speed_kmh": 41} if 8 <= time.hour < 20 else {},
        "no occupancy": {"occupancy_pct": 0},
        "miles": {"speed_kmh": round(usual(name, time)["speed_kmh"] / 1.609, 1)},
        "standstill": {"speed_kmh": 3, "flow": 6, "occupancy_pct": 85} if 12 <= time.hour < 17 else {},
        "empty": {"speed_kmh": 105, "flow": 0, "occupancy_pct": 0} if time.hour < 7 else {},
    }
    return changes.get(name, {})


def rows(first, stop):
    found = readings(NAMES, times(first, stop), observed_pct=100)
    for row in found:
        name, time = row["detector_id"], row["time"]
        row |= usual(name, time) | (on_the_bad_day(name, time) if time.day == 6 else {})
    return found


@pytest.fixture(scope="module")
def store(open_roadcast, tmp_path_factory, short_trials):
    with open_roadcast() as roadcast:
        detectors = [detector(name, km) for km, name in enumerate(NAMES)]
        load(
            roadcast,
            tmp_path_factory.mktemp("faults"),
            detectors=detectors,
            readings=rows("2024-05-01", "2024-05-08"),
        )
        roadcast.ok("daily", "--method", "persistence")
        yield roadcast


def visible_hours(store, name, at):
    """The hours of 6 May in which a detector's first speed can be seen from an issue time, or in hindsight."""
    with store.workspace() as workspace, locked_snapshot(workspace) as snapshot:
        midnight = int(workspace.clock.midnight(day := (date(2024, 5, 6) - date(1970, 1, 1)).days))
        plan = update_inputs_and_plan(workspace, snapshot, range(day + 1, day + 2), [])
    (section,) = plan.snapshot.layout().sections
    now, request = midnight + 12 * (at or 24), ReadingRequest(SPEED, section.road_columns)
    found = read_masked_readings(
        plan.context(section), plan.snapshot.stored_history(section), [request], range(now, now + 1), not at
    )
    values = found[SPEED].between(0, now).read(midnight + 12 * np.arange(24), 1)[:, 0]
    return np.flatnonzero(~np.isnan(values[:, section.detector_ids.index(name)])).tolist()


def test_each_fault_is_named_and_a_standstill_or_an_empty_night_is_not(store):
    found = store.sql("SELECT detector_id, date::text, fault, health FROM detector_health WHERE health < 1")
    assert {name: (day, fault, pytest.approx(health, abs=1e-3)) for name, day, fault, health in found} == {
        "silent": ("2024-05-06", "no data", 0),
        "imputed": ("2024-05-06", "imputed", 1 / 2),
        "impossible": ("2024-05-06", "impossible values", 23 / 24),
        "stuck": ("2024-05-06", "stuck values", 1 / 2),
        "no occupancy": ("2024-05-06", "flow without occupancy", 0),
        "miles": ("2024-05-06", "wrong unit", 0),
    }
    assert store.column("SELECT count(fault) FROM detector_health") == [len(found)] == [6]


def test_faulty_readings_are_kept(store):
    kept = [row for row in rows("2024-05-06", "2024-05-07") if row["detector_id"] in ("stuck", "miles")]
    speeds_kmh = {key: value for key, value in reading_cells(kept).items() if key[2] == "speed_kmh"}
    assert speeds_kmh.items() <= stored_cells(store, "--from", "2024-05-06", "--to", "2024-05-06").items()


def test_a_fault_is_masked_from_when_it_could_be_known_in_whatever_order_one_asks(store):
    before, after = list(range(8)), list(range(20, 24))
    for _ in range(2):
        assert visible_hours(store, "stuck", at=10) == [*before, 8, 9]
        assert visible_hours(store, "stuck", at=30) == before + after
        assert visible_hours(store, "stuck", at=11) == before
        assert visible_hours(store, "miles", at=None) == []
        assert visible_hours(store, "miles", at=12) == list(range(12))
        assert visible_hours(store, "standstill", at=17) == list(range(17))


def test_a_forecast_does_not_follow_a_stuck_detector_and_is_not_scored_against_one(store):
    store.ok("cycle", "--at", "2024-05-06 13:00", "--method", "persistence")
    forecast = speeds(store)
    assert 95 <= forecast["stuck"][0] <= 115
    assert forecast["standstill"][0] == 3
    store.ok("daily", "--method", "persistence")
    points = store.column(
        "SELECT points FROM forecast_scores WHERE horizon_min = 60 AND method = 'persistence'"
    )
    assert points == [len(NAMES) - len(["silent", "stuck", "miles"])]


@pytest.mark.parametrize(("factor", "lowest_kmh"), [(1 / 1.609, 90), (1, 95)])
def test_yesterdays_wrong_unit_stays_masked_only_while_it_lasts(roadcast, tmp_path, factor, lowest_kmh):
    history = [row for row in rows("2024-05-02", "2024-05-07") if row["detector_id"] in ("sound", "miles")]
    load(roadcast, tmp_path, detectors=[detector("sound", 0), detector("miles", 1)], readings=history)
    today = readings(["miles"], times("2024-05-07", "2024-05-07 01:00"), speed_kmh=120 * factor)
    roadcast.ok("ingest", write_table(tmp_path / "today.csv", today))
    roadcast.ok("cycle", "--at", "2024-05-07 01:00", "--method", "persistence")
    assert (speeds(roadcast)["miles"][0] == 120) == (factor == 1)
    assert speeds(roadcast)["miles"][0] >= lowest_kmh
