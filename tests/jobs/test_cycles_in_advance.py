"""A forecast for a time still in the future is kept, but is never the newest."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from threading import Event

import pytest

from jobs.serve import ServeClock, ServeLoop
from roadcast import Store
from storage.database import migrations
from storage.database.tables.cycles import is_in_advance
from tests.support.serving import running_site
from tests.support.stores import IDS, exported_rows, ingest, init
from tests.support.tables import readings, times, write_table

MIDNIGHT = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
PAST, FUTURE = MIDNIGHT - timedelta(days=1), MIDNIGHT + timedelta(days=2)


def text(time):
    return f"{time:%Y-%m-%d %H:%M}"


def load_readings(roadcast):
    """60 km/h until PAST, and 30 km/h in the hour after it."""
    init(roadcast).configure('method = "persistence"')
    hour = timedelta(hours=1)
    before = readings(IDS, times(text(PAST - hour), text(PAST)), speed_kmh=60)
    ingest(roadcast, before + readings(IDS, times(text(PAST), text(PAST + hour)), speed_kmh=30))
    return roadcast


@pytest.fixture(scope="module")
def both(open_roadcast):
    with open_roadcast() as roadcast:
        assert "future" not in load_readings(roadcast).ok("cycle", "--at", text(PAST)).err
        assert "is still in the future" in roadcast.ok("cycle", "--at", text(FUTURE)).err
        yield roadcast


def test_the_latest_views_and_status_keep_to_the_real_cycle(both):
    assert both.sql("SELECT issued_at, in_advance FROM cycles ORDER BY 1") == [(PAST, False), (FUTURE, True)]
    for view in ("latest_speed_forecasts", "latest_travel_time_forecasts"):
        assert both.column(f"SELECT DISTINCT issued_at FROM {view}") == [PAST]
    status = json.loads(both("status", "--json").out)
    for shown in (status["forecast_issued_at"], status["last_cycle"]["issued_at"]):
        assert datetime.fromisoformat(shown) == PAST
    assert status["forecast_stale"]


def test_export_python_and_route_read_it_only_when_asked(both):
    for flags, speed_kmh, time in (([], 60, PAST), (["--at", text(FUTURE)], 30, FUTURE)):
        rows = exported_rows(both, "--forecasts", "--horizon", 5, *flags)
        assert {float(row["speed_kmh"]) for row in rows} == {speed_kmh}
        out = both.ok("route", "a", "b", *flags).out
        assert f"issued at {text(time)}" in out
        assert ("scenarios are not kept" in out) == bool(flags)
    assert Store(both.home, database_url=both.database_url).speed_forecasts().speed_kmh.max() == 60


def test_it_is_not_the_newest_even_once_its_time_has_come(both):
    with running_site(both, now=(FUTURE + timedelta(minutes=1)).isoformat()) as site:
        assert datetime.fromisoformat(site.api("forecasts")["issued_at"]) == PAST
        assert site.api("status")["forecast_stale"]
        newest, chosen = (
            site.api("travel-time", from_detector="a", to_detector="b", **more)
            for more in ({}, {"issued_at": text(FUTURE)})
        )
    assert (newest["range_from"], chosen["range_from"]) == ("scenarios", "speed_ranges")
    assert chosen["trip"]["minutes"] == 2 * newest["trip"]["minutes"]


def test_a_scheduled_cycle_is_the_newest_whatever_the_databases_clock_says(roadcast):
    load_readings(roadcast).ok("cycle", "--at", text(FUTURE))
    assert "no forecast yet" in roadcast.refused("route", "a", "b")
    with roadcast.workspace() as workspace:
        server = ServeLoop(workspace, lambda: None, ServeClock(FUTURE.timestamp() + 60, 1e-9, 0), Event())
        server.step()
        server.wait_for_daily()
    assert roadcast.column("SELECT DISTINCT issued_at FROM latest_speed_forecasts") == [FUTURE]


@pytest.mark.parametrize(("early_s", "expected"), [(-3600, False), (0, False), (20, False), (120, True)])
def test_a_few_seconds_early_is_on_time(early_s, expected):
    assert is_in_advance(PAST, PAST - timedelta(seconds=early_s)) == expected


def test_the_migration_marks_the_cycles_that_format_1_made_in_advance(roadcast):
    for time in (PAST, FUTURE):
        load_readings(roadcast).ok("cycle", "--at", text(time))
    roadcast.sql(
        """UPDATE internal.scenarios SET issued_at = %s;
           ALTER TABLE internal.cycles DROP in_advance CASCADE; ALTER TABLE internal.od_cycles DROP in_advance CASCADE;
           ALTER TABLE internal.speeds DROP free_flow""",
        FUTURE,
    )
    roadcast.sql((Path(migrations.__file__).parent / "versions" / "0002_cycles.sql").read_text())
    assert roadcast.column("SELECT issued_at FROM cycles WHERE NOT in_advance") == [PAST]
    assert "1.0 minutes (range 1.0 to 1.0; free flow 1.0)" in roadcast.ok("route", "a", "b").out


def test_an_od_forecast_in_advance_is_not_the_newest(roadcast, tmp_path):
    hours = times(text(PAST - timedelta(days=8)), text(PAST), 60)
    rows = [{"time": time, "origin": "x", "destination": "y", "trips": 5} for time in hours]
    roadcast.ok("demand", "ingest", write_table(tmp_path / "od.csv", rows), "--timezone", "UTC")
    for time in (PAST, FUTURE):
        err = roadcast.ok("demand", "forecast", "--at", text(time), "--method", "od-weekly").err
        assert ("is still in the future" in err) == (time == FUTURE)
    assert roadcast.column("SELECT DISTINCT issued_at FROM latest_od_forecasts") == [PAST]
    shown = json.loads(roadcast("status", "--json").out)["demand_forecast_issued_at"]
    assert datetime.fromisoformat(shown) == PAST
