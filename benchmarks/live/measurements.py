"""What the SQL copy of the readings costs at national size, and how quickly it answers."""

import time
from datetime import timedelta
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import polars as pl

from benchmarks.ingest import ingest_s
from benchmarks.national import CLOCK, note
from jobs.measurements.copy_readings import complete_copy
from jobs.measurements.update_performance import update_performance
from jobs.runtime.forecasting.update_date_list import update_date_lists
from jobs.runtime.snapshot import locked_snapshot
from sections.clock import HORIZON_SLOTS
from sections.measures import MEASURES
from storage.database import driver_cursor
from storage.database.connection import execute, fetch_rows, fetch_scalar
from storage.database.tables.measured.readings import vacuum_copy

_MONTH = "SELECT * FROM readings WHERE detector_id = %(id)s AND time >= %(first)s AND time < %(stop)s"
_ERRORS = (
    "SELECT detector_id, avg(abs(error_kmh)) FROM speed_forecast_errors WHERE issued_at = %(at)s GROUP BY 1"
)
_LAST_HOUR = "SELECT count(*), avg(speed_kmh) FROM readings WHERE time >= %(first)s"


def measure(feed):
    workspace, figures = feed.workspace, {}
    issued_at = feed.timed_cycle("mknn")[1].cycle.issued_at
    figures |= _live_ingest(feed)
    figures |= _rebuilding(feed)
    with workspace.database.snapshot() as connection:
        now = CLOCK.time(feed.now)
        loops = "SELECT detector_id FROM detectors WHERE kind = 'loop' ORDER BY md5(detector_id) LIMIT 20"
        month = {"first": now - timedelta(days=31), "stop": now}
        months = [_timed(connection, _MONTH, id=name, **month) for (name,) in fetch_rows(connection, loops)]
        errors = [_timed(connection, _ERRORS, at=issued_at) for _ in range(5)]
        hours = [_timed(connection, _LAST_HOUR, first=now - timedelta(hours=1)) for _ in range(5)]
        points = "SELECT count(*) FROM speed_forecast_errors WHERE issued_at = :at"
        note(f"A month has {median(rows for _, rows in months)} rows")
        note(f"A cycle has {fetch_scalar(connection, points, at=issued_at):,} errors")
    return figures | {
        "detector_month_ms": 1000 * median(seconds for seconds, _ in months),
        "cycle_errors_s": median(seconds for seconds, _ in errors),
        "network_hour_ms": 1000 * median(seconds for seconds, _ in hours),
    }


def _live_ingest(feed):
    """Ingest six hours as files of five minutes, in turn with the copy and without any of its code."""
    with_copy, without = [], []
    with TemporaryDirectory() as folder:
        for number in range(HORIZON_SLOTS):
            path = _next_file(feed, Path(folder))
            if number % 2:
                with_copy.append(ingest_s(feed.workspace, path))
                continue
            with (
                patch("storage.arrays.writing.mark_outdated"),
                patch("jobs.ingest.store_readings.copy_changed_readings"),
            ):
                without.append(ingest_s(feed.workspace, path))
    ratios = [both / alone for both, alone in zip(with_copy, without, strict=True)]
    return {"live_ingest_with_copy_s": median(with_copy), "live_ingest_copy_ratio": median(ratios)}


def _next_file(feed, folder):
    day, path = feed.simulated_day(int(CLOCK.day(feed.now))), folder / f"{feed.now}.csv"
    values = {m.name: np.round(getattr(day, m.name)[feed.now - day.first_slot], 1) for m in MEASURES}
    ids = [detector.detector_id for detector in feed.simulation.network.detectors]
    table = pl.DataFrame({"time": CLOCK.time(feed.now).isoformat(), "detector_id": ids, **values}).fill_nan(
        None
    )
    table.filter(pl.any_horizontal(pl.col(*values).is_not_null())).write_csv(path)
    feed.now += 1
    return path


def _rebuilding(feed):
    """Time building the copy and the measured queues and travel times from nothing, and give their sizes."""
    workspace = feed.workspace
    with workspace.database.transaction() as connection:
        execute(
            connection, "TRUNCATE internal.readings, internal.copied_days, internal.measured_days CASCADE"
        )
    with locked_snapshot(workspace) as snapshot:
        date_lists = update_date_lists(workspace, snapshot, int(CLOCK.day(feed.now)) + 1)
        started = time.perf_counter()
        measured_days = update_performance(workspace, snapshot, date_lists)
    measured = time.perf_counter()
    complete_copy(workspace)
    copied = time.perf_counter()
    vacuum_copy(workspace.database)
    detectors = len(snapshot.network.detectors)
    with workspace.database.snapshot() as connection:
        copied_days = fetch_scalar(connection, "SELECT count(DISTINCT date) FROM internal.copied_days")
        sizes = {
            table: fetch_scalar(connection, f"SELECT pg_total_relation_size('internal.{table}')")
            for table in ("readings", "measured_travel_times", "measured_bottlenecks")
        }
    return {
        "copy_s_per_day": (copied - measured) / copied_days,
        "copy_bytes_per_detector_day": sizes.pop("readings") / detectors / copied_days,
        "measuring_s_per_day": (measured - started) / measured_days,
        "measured_bytes_per_detector_day": sum(sizes.values()) / detectors / measured_days,
    }


def _timed(connection, query, **values):
    """Return how long a query takes until the client has all its rows, as psql times it, and their number."""
    with driver_cursor(connection) as cursor:
        started = time.perf_counter()
        cursor.execute(query, values)
        return time.perf_counter() - started, cursor.rowcount
