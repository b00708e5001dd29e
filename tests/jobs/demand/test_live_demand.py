"""Two loops, a and b. Each five minutes 60 vehicles pass both; on 9 May from 06:00 on, 90 do."""

import threading
from datetime import datetime

import polars as pl
import pytest

from demand.forecasting.registry import COUNT_METHODS
from jobs.serve import ServeClock, ServeLoop
from tests.support.demand import od_rows
from tests.support.stores import ingest, init, write_input_file
from tests.support.tables import detector, readings, times

LOOPS = [detector("a", 1), detector("b", 3)]
START, END = "A1 N km 1.0", "A1 N km 3.0"
QUICK = "[demand]\nhorizon_min = 120\n"


def count(roadcast, first, stop, scale=1):
    def flow(_, time):
        return scale * (90 if time.day == 9 and time.hour >= 6 else 60)

    ingest(roadcast, readings("ab", times(first, stop), flow=flow, speed_kmh=100))


def load(roadcast, stop, step_min=5, scale=1, demand_stop="2024-05-09"):
    init(roadcast, detectors=LOOPS).configure(QUICK)
    count(roadcast, "2024-05-07", stop, scale)
    rows = [
        {"time": time, "origin": START, "destination": END, "trips": 12 * step_min}
        for time in times("2024-05-07", demand_stop, step_min)
    ]
    roadcast.ok("demand", "ingest", write_input_file(roadcast, rows))
    return roadcast


def totals(roadcast):
    return roadcast.column(
        """SELECT sum(trips) FROM od_forecasts WHERE issued_at = (SELECT max(issued_at) FROM od_cycles)
           GROUP BY target_time ORDER BY target_time"""
    )


@pytest.fixture(scope="module")
def until_nine(open_roadcast):
    with open_roadcast() as roadcast:
        yield load(roadcast, "2024-05-09 09:00")


@pytest.mark.parametrize("method", COUNT_METHODS)
def test_a_forecast_starts_where_the_readings_end_follows_them_and_fades(until_nine, method):
    said = until_nine.ok("demand", "forecast", "--method", method)
    assert "The readings end at 2024-05-09 09:00" in said.err
    assert until_nine.sql(
        "SELECT method, stale, data_until = issued_at FROM od_cycles WHERE issued_at = '2024-05-09 09:00Z'"
    ) == [(method, False, True)]
    trips = totals(until_nine)
    assert 92 > trips[0] > 80 > trips[-1] > 65


def test_old_counts_make_a_forecast_stale_and_nearer_to_history(roadcast):
    load(roadcast, "2024-05-09 09:00")
    said = roadcast.ok("demand", "forecast", "--method", "od-kalman", "--at", "2024-05-09 13:00").out
    assert "stale input: the counts end at 2024-05-09 09:00" in said
    assert 65 < totals(roadcast)[0] < 72
    roadcast.ok("demand", "forecast", "--method", "od-kalman", "--at", "2024-05-09 20:00")
    assert totals(roadcast)[0] == pytest.approx(60)


def test_hourly_demand_that_is_a_third_of_the_traffic_changes_by_the_same_share(roadcast):
    load(roadcast, "2024-05-09 09:00", step_min=60, scale=3)
    roadcast.ok("demand", "forecast", "--method", "od-kalman", "--at", "2024-05-09 05:00")
    assert totals(roadcast) == pytest.approx([720, 720], rel=0.01)
    roadcast.ok("demand", "forecast", "--method", "od-kalman")
    assert 1.3 * 720 < totals(roadcast)[0] < 1.5 * 720


def test_a_backtest_gives_the_live_forecasts_of_a_store_whose_counts_end_at_the_issue_time(
    until_nine, roadcast, tmp_path
):
    load(roadcast, "2024-05-09 09:00", demand_stop="2024-05-10")
    count(roadcast, "2024-05-09 09:00", "2024-05-10", scale=2)
    methods = [word for method in COUNT_METHODS for word in ("--method", method)]
    span = ["--from", "2024-05-09", "--to", "2024-05-09", "--hours", "9"]
    roadcast.ok("demand", "backtest", *span, *methods, "--out", tmp_path / "out.parquet")
    replayed = pl.read_parquet(tmp_path / "out.parquet").sort("target_time")
    for method in COUNT_METHODS:
        until_nine.ok("demand", "forecast", "--method", method)
        assert replayed.filter(method=method)["trips"].to_list() == pytest.approx(
            totals(until_nine), abs=0.002
        )


def test_serve_forecasts_from_estimates_alone_and_again_when_late_counts_come(roadcast):
    init(roadcast, detectors=[*LOOPS, detector("c", 1, direction="S"), detector("d", 1, road="B2")])
    roadcast.configure(f'method = "analog"\n{QUICK}method = "od-kalman"')
    count(roadcast, "2024-05-07", "2024-05-09 08:00")
    part = ["--road", "A1", "--direction", "N"]
    roadcast.ok("demand", "estimate", "--from", "2024-05-08", "--to", "2024-05-08", *part)
    pace = ServeClock(datetime.fromisoformat("2024-05-09 09:03Z").timestamp(), 1e-9)
    with roadcast.workspace() as workspace:
        server = ServeLoop(workspace, lambda: None, pace, threading.Event())
        for stale in (True, False):
            server.step()
            server.wait_for_daily()
            assert roadcast.sql("SELECT method, stale FROM od_cycles") == [("od-kalman", stale)]
            count(roadcast, "2024-05-09 08:00", "2024-05-09 09:00")
    assert totals(roadcast)[0] > 1.1 * totals(roadcast)[-1] > 60


def test_what_is_lacking_is_named(roadcast, until_nine, monkeypatch):
    def refused(roadcast, at):
        return roadcast.refused("demand", "forecast", "--method", "od-kalman", "--at", at)

    table = write_input_file(roadcast, od_rows("2024-05-07", "2024-05-09"))
    roadcast.ok("demand", "ingest", table, "--timezone", "UTC")
    assert "no detectors" in refused(roadcast, "2024-05-09")
    assert "no zone in common" in refused(init(roadcast, detectors=LOOPS), "2024-05-09")
    assert "no counts in the 24 hours before 2024-05-11" in refused(until_nine, "2024-05-11")
    assert "no date of demand before" in refused(until_nine, "2024-05-07 12:00")
    monkeypatch.setattr("demand.estimation.live_counts.MAX_PAIRS", 2)
    assert "has 3 pairs" in refused(until_nine, "2024-05-09")


def test_a_backtest_without_any_counts_is_refused(roadcast):
    init(roadcast, detectors=LOOPS)
    ingest(roadcast, readings("ab", times("2024-05-07", "2024-05-09"), speed_kmh=100))
    rows = [
        {"time": time, "origin": START, "destination": END, "trips": 9}
        for time in times("2024-05-07", "2024-05-09", 60)
    ]
    roadcast.ok("demand", "ingest", write_input_file(roadcast, rows))
    span = ["--from", "2024-05-08", "--to", "2024-05-08"]
    assert "no counts" in roadcast.refused("demand", "backtest", *span, "--method", "od-neural")
