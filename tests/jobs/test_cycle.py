"""A cycle is whole or absent, follows corrections, and does not depend on the deployment."""

from dataclasses import replace
from datetime import date, datetime

import pytest

from jobs.cycle import run_cycle
from jobs.runtime.forecasting import update_date_list
from sections.clock import slot_of
from tests.faults.processes import cluster_of_one_worker
from tests.support.tables import readings, times, write_table
from tests.support.traffic import (
    CROSSING,
    CROSSING_IDS,
    PAIR,
    cycle,
    load,
    noisy_value,
    published_forecasts,
    speeds,
)

AT = "2024-05-09 16:00Z"
STATUS = "SELECT status, sections_done, sections_failed FROM cycles ORDER BY issued_at"


@pytest.fixture
def crossing(roadcast, tmp_path):
    rows = readings(CROSSING_IDS, times("2024-05-06", AT, 15), speed_kmh=noisy_value)
    load(roadcast, tmp_path / "crossing", **CROSSING, readings=rows)
    return roadcast


def _damage(roadcast, *detector_ids):
    """Spoils the speeds of these detectors' sections, and gives the files as they were."""
    groups = roadcast.column(
        "SELECT zarr_group FROM sections JOIN detectors ON global_section = section_id WHERE detector_id = ANY(%s)",
        list(detector_ids),
    )
    chunks = {
        path: path.read_bytes() for g in groups for path in (roadcast.home / "zarr" / g).glob("speed*/c.*")
    }
    assert chunks
    for path, data in chunks.items():
        path.write_bytes(data[:-1])
    return chunks


def _correct(roadcast, folder, detector_ids, speed_kmh):
    """The evenings of all past days. Only a standstill may repeat a value so long, and not be stuck."""
    when = [time for time in times("2024-05-06", "2024-05-09", 15) if time.hour >= 16]
    roadcast.ok("ingest", write_table(folder / "fix.csv", readings(detector_ids, when, speed_kmh=speed_kmh)))


def test_forecast_weighs_the_nearest_days_by_inverse_distance(roadcast, tmp_path):
    # Today runs at 100. The days are 1, 2 and 4 km/h away, so they weigh 4/7, 2/7 and 1/7.
    before, after = {1: 50, 6: 104, 7: 99, 8: 102, 9: 100}, {1: 10, 6: 28, 7: 70, 8: 35}
    when = [time for time in times("2024-05-01", AT) if time.day in before]
    rows = readings("ab", when, speed_kmh=lambda _, time: (before if time.hour < 16 else after)[time.day])
    load(roadcast, tmp_path, detectors=PAIR, readings=rows)
    cycle(roadcast, AT)
    assert roadcast.sql("SELECT section_id, rank, matched_date, weight FROM matches ORDER BY rank") == [
        ("A1_N", 1, date(2024, 5, 7), pytest.approx(4 / 7)),
        ("A1_N", 2, date(2024, 5, 8), pytest.approx(2 / 7)),
        ("A1_N", 3, date(2024, 5, 6), pytest.approx(1 / 7)),
    ]
    assert speeds(roadcast) == {"a": [54] * 72, "b": [54] * 72}
    assert roadcast.sql("SELECT DISTINCT speed_p10_kmh, speed_p90_kmh FROM speed_forecasts") == [(29.4, 63)]


def test_rerun_replaces_the_cycle_and_a_correction_reaches_warm_workers(crossing, tmp_path):
    cycle(crossing, AT)
    before = speeds(crossing)
    _correct(crossing, tmp_path, ["a1"], 12)
    cycle(crossing, AT)
    assert before["a1"] != [12] * 72
    assert speeds(crossing) == before | {"a1": [12] * 72}
    assert crossing.sql(STATUS) == [("complete", 4, 0)]
    assert crossing.column("SELECT count(*) FROM speed_forecasts") == [8 * 72]


def test_cycle_that_fails_at_its_last_write_leaves_no_trace(crossing, tmp_path):
    cycle(crossing, AT)
    before = published_forecasts(crossing, AT), crossing.ok("route", "a1", "a4")
    _correct(crossing, tmp_path, ["a1"], 12)
    crossing.sql("ALTER TABLE internal.cycles ADD CONSTRAINT no_more CHECK (false) NOT VALID")
    for at in (AT, "2024-05-09 16:05Z"):
        result = crossing("cycle", "--at", at, "--method", "mknn")
        assert result.status == 1
        assert "no_more" in result.err
    assert (published_forecasts(crossing, AT), crossing.ok("route", "a1", "a4")) == before
    assert crossing.column("SELECT count(DISTINCT issued_at) FROM speed_forecasts") == [1]


def test_damaged_section_is_recorded_and_spares_the_others(crossing):
    sound = _damage(crossing, "a3")
    assert "is damaged" in cycle(crossing, AT).err
    assert crossing.sql(STATUS) == [("partial", 3, 1)]
    ((section_id, error),) = crossing.sql(
        "SELECT section_id, error FROM cycle_sections WHERE status = 'failed'"
    )
    assert section_id == "A1_after_X"
    assert "is damaged" in error
    assert "A1_N: no travel time, as a3 has no forecast" in str(crossing.column("SELECT notes FROM cycles"))
    assert "a3, which is on the way, has no forecast" in crossing.refused("route", "a1", "a4")
    spared = speeds(crossing)

    for path, data in sound.items():
        path.write_bytes(data)
    cycle(crossing, AT)
    assert crossing.sql(STATUS) == [("complete", 4, 0)]
    assert spared == {name: course for name, course in speeds(crossing).items() if name not in ("a3", "a4")}


def test_cycle_in_which_all_fails_hides_no_earlier_forecast(crossing, tmp_path):
    cycle(crossing, AT)
    before = speeds(crossing)
    _correct(crossing, tmp_path, CROSSING_IDS, 12)
    _damage(crossing, *CROSSING_IDS)
    assert [crossing("cycle", "--at", at).status for at in (AT, "2024-05-09 16:05Z")] == [1, 1]
    assert crossing.sql(STATUS) == [("complete", 4, 0), ("failed", 0, 4)]
    assert speeds(crossing) == before


def test_cycle_with_no_history_in_reach_has_failed_and_hides_no_earlier_forecast(crossing):
    cycle(crossing, AT)
    before = speeds(crossing), crossing.ok("route", "a1", "a4")
    result = crossing("cycle", "--at", "2042-05-09 16:00")
    assert result.status == 1
    assert "no speed was reported in the 730 days before" in result.out
    assert crossing.column("SELECT status FROM cycles ORDER BY issued_at") == ["complete", "failed"]
    assert (speeds(crossing), crossing.ok("route", "a1", "a4")) == before


def test_rerun_of_an_older_cycle_leaves_the_newest_in_front(crossing):
    cycle(crossing, AT)
    before = speeds(crossing), crossing.ok("route", "a1", "a4")
    cycle(crossing, "2024-05-08 09:00")
    assert (speeds(crossing), crossing.ok("route", "a1", "a4")) == before


def test_passing_failure_of_the_date_list_spoils_no_later_cycle(new_roadcast, tmp_path, monkeypatch):
    at, stores = "2024-05-16 16:00Z", (new_roadcast(), new_roadcast())
    rows = readings(
        "ab",
        times("2024-05-01", at, 60),
        speed_kmh=lambda name, time: 160 + time.hour % 2 if time.day == 16 else noisy_value(name, time),
    )
    for store in stores:
        load(store, tmp_path, detectors=PAIR, readings=rows)
    with monkeypatch.context() as patch:
        patch.setattr(update_date_list, "_diagnose_days", divmod)  # which raises on the worker
        assert stores[0]("daily", "--method", "analog").status == 1
    for store in stores:
        cycle(store, at)
    assert "above the threshold" in str(published_forecasts(stores[1], at)["cycle_sections"])
    assert published_forecasts(stores[0], at) == published_forecasts(stores[1], at)


def test_forecast_is_the_same_on_one_worker_and_in_other_regions(crossing, tmp_path):
    cycle(crossing, AT)
    before = published_forecasts(crossing, AT)
    crossing.ok("regions", "--count", "4")
    with cluster_of_one_worker(tmp_path) as scheduler:
        cycle(replace(crossing, scheduler=scheduler), AT)
    assert crossing.column("SELECT count(DISTINCT region) FROM cycle_sections") == [4]
    assert published_forecasts(crossing, AT) == before


def test_cycle_on_old_data_starts_from_its_end_and_says_so(crossing):
    assert "The readings end at 2024-05-09 16:00" in crossing.ok("cycle").err
    assert crossing.column("SELECT issued_at = %s FROM cycles", AT) == [True]


def test_process_that_runs_many_cycles_sees_a_correction_to_an_earlier_date(roadcast, tmp_path):
    """It keeps the date list between cycles, and here a date turns from nearly empty to usable."""
    rows = readings(["a", "b"], times("2024-05-06", AT, 15), speed_kmh=noisy_value)
    late = [row for row in rows if str(row["time"]).startswith("2024-05-07")][8:]
    load(roadcast, tmp_path / "pair", detectors=PAIR, readings=[row for row in rows if row not in late])
    now = slot_of(datetime.fromisoformat(AT))
    with roadcast.workspace() as workspace:
        run_cycle(workspace, now, "mknn")
        assert date(2024, 5, 7) not in roadcast.column("SELECT matched_date FROM matches")
        roadcast.ok("ingest", write_table(tmp_path / "late.csv", late))
        run_cycle(workspace, now, "mknn")
    assert date(2024, 5, 7) in roadcast.column("SELECT matched_date FROM matches")
