"""a → b has the hour plus one. b → a has 5, but 50 on 9 May."""

import re
import threading
from datetime import datetime

import polars as pl
import pytest

from demand.forecasting.registry import DEMAND_METHODS
from jobs.ingest.inbox import ingest_inbox
from jobs.serve import ServeClock, ServeLoop
from storage.formats import ReadOptions
from storage.inbox import Inbox
from tests.s3_server import s3_bucket, s3_variables  # noqa: F401 (fixtures)
from tests.support.demand import od_rows, stored_trips
from tests.support.stores import write_input_file
from tests.support.tables import write_table

ZONE = "Asia/Taipei"


def load(roadcast, first="2024-04-25", stop="2024-05-10"):
    roadcast.ok(
        "demand", "ingest", write_input_file(roadcast, od_rows(first, stop, ZONE)), "--timezone", ZONE
    )
    return roadcast


@pytest.fixture(scope="module")
def loaded(open_roadcast):
    with open_roadcast() as roadcast:
        yield load(roadcast)


def test_an_hourly_forecast_has_six_targets_from_its_issue_time_and_replaces_itself(loaded):
    for method in ("od-analog", "od-point"):
        loaded.ok("demand", "forecast", "--at", "2024-05-08 09:40", "--method", method)
    rows = loaded.sql(
        """SELECT to_char(target_time AT TIME ZONE %s, 'HH24:MI'), trips FROM od_forecasts
           WHERE issued_at = '2024-05-08 09:00+08' AND (origin, destination) = ('a', 'b') ORDER BY 1""",
        ZONE,
    )
    assert rows == [(f"{hour:02}:00", hour + 1) for hour in range(9, 15)]
    assert loaded.sql("SELECT method, stale FROM od_cycles WHERE issued_at = '2024-05-08 09:00+08'") == [
        ("od-point", False)
    ]


def test_zone_totals_are_the_sums_of_their_pairs_within_their_ranges(loaded):
    assert (
        "b       a"
        in loaded.ok("demand", "forecast", "--at", "2024-05-09 12:00").out.split("Largest changes")[1]
    )
    rows = loaded.sql(
        """SELECT entries, (SELECT sum(trips) FROM od_forecasts f WHERE (f.issued_at, f.target_time, origin) =
                            (z.issued_at, z.target_time, zone)), entries_p10, entries_p90, usual_entries
           FROM od_zone_forecasts z WHERE issued_at = '2024-05-09 12:00+08' AND zone = 'b' ORDER BY target_time"""
    )
    for entries, summed, low, high, usual in rows:
        assert (entries, low <= entries <= high, usual) == (pytest.approx(summed, abs=0.01), True, 5)
    assert rows[0][0] > rows[-1][0] > 5


@pytest.mark.parametrize("kind", ["csv", "omx"])
def test_an_exported_forecast_reads_back_as_demand(loaded, roadcast, tmp_path, kind):
    at, path = ["--at", "2024-05-07 22:00"], tmp_path / f"forecast.{kind}"
    loaded.ok("demand", "forecast", *at, "--method", "od-weekly")
    loaded.ok("demand", "export", "--forecasts", *at, "--out", path)
    roadcast.ok(
        "demand", "ingest", path, "--timezone", ZONE, *(["--columns", "time=target_time"] * (kind == "csv"))
    )
    stored = stored_trips(roadcast)
    assert (len(stored), stored["05-07 23:00", "a", "b"], stored["05-08 03:00", "b", "a"]) == (12, 24, 5)


def test_a_backtest_gives_the_live_forecasts_of_a_store_that_ends_at_the_issue_time(
    loaded, roadcast, tmp_path
):
    methods = [word for method in DEMAND_METHODS for word in ("--method", method)]
    span = ["--from", "2024-05-09", "--to", "2024-06-30", "--hours", "13"]
    report = loaded.ok("demand", "backtest", *span, *methods, "--out", tmp_path / "out.parquet").out
    # The weeks before had 14 + 5 trips at 13:00, where 9 May has 14 + 50.
    assert re.search(rf"Total MAPE in.*od-weekly +{100 * 45 / 64:.2f} ", report, re.S)
    replayed = pl.read_parquet(tmp_path / "out.parquet").sort("origin", "target_time")
    load(roadcast, stop="2024-05-09 13:00")
    for method in DEMAND_METHODS:
        roadcast.ok("demand", "forecast", "--method", method)
        live = roadcast.sql(
            "SELECT issued_at, origin, destination, target_time, trips FROM od_forecasts ORDER BY 2, 4"
        )
        own = replayed.filter(method=method).drop("method").rows()
        assert [(*row[:4], pytest.approx(row[4], abs=0.002)) for row in own] == live


def test_a_correction_reaches_the_workers(roadcast):
    def forecast():
        roadcast.ok("demand", "forecast", "--at", "2024-05-08", "--method", "od-weekly")
        return roadcast.column("SELECT max(trips) FROM od_forecasts")

    load(roadcast, "2024-05-01", "2024-05-08")
    before = forecast()
    roadcast.ok(
        "ingest",
        write_input_file(
            roadcast, [{"time": "2024-05-01 02:00", "origin": "c", "destination": "a", "trips": 70}]
        ),
    )
    assert (before, forecast()) == ([6], [70])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["forecast", "--method", "mknn"], "Choose from: od-analog"),
        (["forecast", "--at", "2020-01-01"], "No demand is known"),
        (["forecast", "--out", "x.txt"], ".omx"),
        (["export", "--forecasts", "--at", "2024-05-01", "--out", "x.csv"], "no O-D forecast of 2024-05-01"),
        (["export", "--at", "2024-05-01", "--out", "x.csv"], "Add --forecasts"),
        (["export", "--forecasts", "--from", "2024-05-01", "--out", "x.csv"], "Choose it with --at"),
        (["backtest", "--from", "2023-01-01", "--to", "2023-01-02"], "runs from 2024-04-25"),
        (["patterns", "--interval", "90min"], "multiple of the store's"),
        (["patterns", "--interval", "1d"], "too few"),
    ],
)
def test_a_mistake_is_named(loaded, arguments, cause):
    assert cause in loaded.refused("demand", *arguments)


def test_serve_forecasts_each_interval_and_again_when_late_demand_comes(roadcast, tmp_path, monkeypatch):
    monkeypatch.setattr("storage.inbox.QUIET_S", 0)
    load(roadcast, "2024-05-01", "2024-05-08 08:00")
    pace, inbox = ServeClock(0, 1e-9), Inbox(str(tmp_path))
    with roadcast.workspace() as workspace:
        server = ServeLoop(
            workspace, lambda: ingest_inbox(workspace, inbox, ReadOptions(ZONE)), pace, threading.Event()
        )

        def step_at(time):
            vars(pace).update(start_s=datetime.fromisoformat(f"2024-05-08 {time}+08:00").timestamp())
            server.step()
            server.wait_for_daily()
            return roadcast.sql("SELECT finished_at, stale FROM od_cycles ORDER BY issued_at")

        first = step_at("08:01")
        assert step_at("08:31") == first
        assert [stale for _, stale in step_at("09:01")] == [False, True]
        write_table(tmp_path / "late.csv", od_rows("2024-05-08 08:00", "2024-05-08 09:00", ZONE))
        assert [stale for _, stale in step_at("09:06")] == [False, False]
    assert dict(roadcast.sql("SELECT job, error FROM internal.jobs")) == dict.fromkeys(
        ["ingest", "daily", "demand forecast"]
    )
    status = roadcast("status")
    assert (status.status, status.out.startswith("O-D forecast     2024-05-08 09:00")) == (1, True)


def test_retention_and_backup_cover_demand(roadcast, new_roadcast, tmp_path):
    load(roadcast, "2024-04-20").configure("keep_forecast_days = 2\nkeep_history_days = 5")
    for at in ("2024-05-01", "2024-05-09"):
        roadcast.ok("demand", "forecast", "--at", at)
    roadcast.ok("daily")
    assert roadcast.sql(
        "SELECT count(DISTINCT issued_at), (SELECT min(date)::text FROM date_list) FROM od_forecasts"
    ) == [(1, "2024-05-01")]
    assert [path.name for path in (roadcast.home / "zarr/demand").iterdir() if path.is_dir()] == ["2024-05"]
    roadcast.ok("backup", tmp_path / "copy")
    (restored := new_roadcast(migrated=False)).ok("restore", tmp_path / "copy")
    assert stored_trips(restored) == stored_trips(roadcast)


def test_demand_lives_on_s3_too(roadcast, s3_bucket):  # noqa: F811
    roadcast.configure(f'store_url = "{s3_bucket}/store"')
    load(roadcast, "2024-05-01", "2024-05-03")
    assert stored_trips(roadcast)["05-02 23:00", "a", "b"] == 24


def test_the_hour_that_comes_twice_is_no_surge(roadcast):
    rows = [row | {"trips": 100} for row in od_rows("2024-10-20", "2024-11-03 02:00", "America/Chicago")]
    roadcast.ok("demand", "ingest", write_input_file(roadcast, rows), "--timezone", "America/Chicago")
    roadcast.ok("demand", "forecast")
    assert roadcast.sql("SELECT DISTINCT round(trips), stale FROM od_forecasts, od_cycles") == [(100, False)]
