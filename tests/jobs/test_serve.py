"""The schedule of `serve`, on a clock that the test moves; and the real command, as a process."""

import json
import signal
import subprocess
import threading
from datetime import UTC, datetime
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from jobs import serve
from tests.faults.processes import Process
from tests.support.commands import PROGRAM
from tests.support.stores import IDS, distinct_speed, ingest, init
from tests.support.tables import readings, times, write_table


class MovedPace:
    speed = float("inf")

    def now_s(self):
        return self.at.timestamp()


@pytest.fixture
def step_at(roadcast, monkeypatch):
    """Runs one step at a time of 6 May, and gives what it did."""
    ingest(
        init(roadcast), readings(IDS, times("2024-05-06 05:00", "2024-05-06 06:30"), speed_kmh=distinct_speed)
    )
    roadcast.configure('method = "persistence"')
    pace, done, cycle, daily = MovedPace(), [], serve.run_cycle, serve.run_daily
    monkeypatch.setattr(serve, "run_daily", lambda *given: done.append("daily") or daily(*given))
    monkeypatch.setattr(
        serve,
        "run_cycle",
        lambda w, now, m, is_due: done.append(f"{w.clock.time(now):%H:%M}") or cycle(w, now, m, is_due),
    )
    with roadcast.workspace() as workspace:
        server = serve.ServeLoop(workspace, lambda: None, pace, threading.Event())

        def step(time):
            pace.at = datetime.fromisoformat(f"2024-05-06 {time}Z")
            done.clear()
            server.step()
            server.wait_for_daily()
            return done

        yield step


def test_each_mark_is_cycled_once_after_the_wait_and_downtime_is_not_replayed(step_at):
    assert step_at("06:26:00") == ["06:25", "daily"]
    assert step_at("06:30:29") == []
    assert step_at("06:30:30") == ["06:30"]
    assert step_at("06:34:00") == []
    assert step_at("06:57:00") == ["06:55"]
    assert step_at("07:01:00") == ["07:00", "daily"]
    assert step_at("23:59:00") == ["23:55"]


def test_a_cycle_that_fails_is_tried_again(step_at, roadcast):
    (roadcast.home / "zarr").rename(roadcast.home / "away")
    assert step_at("06:31:00") == ["06:30"]
    assert "cycle is failing (last success: never): There is no store" in roadcast("status").out
    (roadcast.home / "away").rename(roadcast.home / "zarr")
    assert step_at("06:32:00") == ["06:30", "daily"]
    assert roadcast.column("SELECT status FROM cycles") == ["complete"]


def test_serve_takes_a_file_forecasts_now_answers_http_and_stops_on_sigterm(roadcast, tmp_path):
    mark = datetime.fromtimestamp(datetime.now(UTC).timestamp() // 300 * 300, UTC)
    last_hour = times(str(datetime.fromtimestamp(mark.timestamp() - 3600, UTC)), str(mark))
    write_table(
        tmp_path / "new.csv", readings(IDS, last_hour, speed_kmh=80) + readings("z", [mark], speed_kmh=8)
    )
    init(roadcast).configure('log_format = "json"\nlate_s = 0')
    quick = PROGRAM[-1].replace("sys.exit", "from storage import inbox; inbox.QUIET_S = 0; sys.exit")
    command = [*PROGRAM[:-1], quick, *roadcast.flags, "serve", "--inbox", tmp_path, "--port", "0"]
    with subprocess.Popen([*command, "--method", "persistence"], stderr=subprocess.PIPE, text=True) as server:
        watchdog = threading.Timer(120, server.kill)
        watchdog.start()
        try:
            seen = {}
            while "daily" not in seen:
                line = json.loads(server.stderr.readline())
                seen[line.get("event")] = line
            get = build_opener(ProxyHandler({})).open
            pages = {p: get(seen["listening"]["url"] + p).read().decode() for p in ("readyz", "metrics")}
        finally:
            server.send_signal(signal.SIGTERM)
            last = server.stderr.readlines()
            watchdog.cancel()
    assert (server.returncode, json.loads(last[-1])["event"]) == (0, "stopped")
    assert datetime.fromisoformat(seen["cycle"]["issued_at"]) >= mark
    assert (seen["cycle"]["status"], seen["cycle"]["stale"], pages["readyz"]) == ("complete", False, "ok\n")
    metrics = {
        s.name: s.value for family in text_string_to_metric_families(pages["metrics"]) for s in family.samples
    }
    assert (metrics["roadcast_rows_kept_total"], metrics["roadcast_rows_rejected_total"]) == (48, 1)
    assert (metrics["roadcast_workers"], metrics["roadcast_sections_failed"]) == (2, 0)
    assert metrics["roadcast_forecast_age_seconds"] < 900
    assert roadcast("status").status == 0


def test_the_dashboard_starts_while_its_database_is_away_and_says_so(tmp_path):
    flags = ["--database-url", f"postgresql:///roads?host={tmp_path}", "--home", tmp_path, "--port", "0"]
    server = Process("dashboard", *flags, patches={"storage.database.connection._FIRST_RETRY_S": 0.3})
    try:
        url, get = server.wait_for_output(r"dashboard is at (\S+)\n")[1], build_opener(ProxyHandler({})).open
        assert "roadcast_database_up 0.0" in get(f"{url}metrics").read().decode()
        assert get(f"{url}healthz").status == 200
        with pytest.raises(OSError, match="503"):
            get(f"{url}readyz")
    finally:
        status = server.end(signal.SIGTERM)
    assert status == 0


def test_the_log_goes_on_once_a_local_cluster_has_started():
    script = """
from cluster.connecting import local_cluster
from jobs.cli.logs import logging, start_logging
start_logging(unattended=True)
with local_cluster(1, 1):
    logging.getLogger("jobs.serve").info("still here")
"""
    assert "INFO still here" in subprocess.run([*PROGRAM[:2], script], capture_output=True, text=True).stderr
