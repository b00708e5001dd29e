"""Time queries for the newest forecast of one detector and of one route, with a week of national cycles stored."""

import time
from datetime import timedelta
from statistics import median

from benchmarks.national import note
from sections.clock import SLOTS_PER_DAY
from storage.database.connection import execute, fetch_rows, fetch_scalar
from storage.database.tables.partitions import ensure_partitions

_DAYS = 7
_COLUMNS = {
    "cycles": "method, status, started_at, finished_at, sections_done, sections_failed, notes, stale",
    "speeds": "detector_key, speed, p10, p90, free_flow, congestion",
    "travel_times": "route_key, free_flow_minutes, minutes, p10, p90",
}
_QUERIES = {
    "detector": ("SELECT * FROM latest_speed_forecasts WHERE detector_id = :id", "detector_id", "detectors"),
    "route": ("SELECT * FROM latest_travel_time_forecasts WHERE route_id = :id", "route_id", "routes"),
}


def measure(feed):
    database = feed.workspace.database
    _, outcome = feed.timed_cycle("mknn")
    _fill_week(database, outcome.cycle.issued_at)
    figures = {}
    with database.snapshot() as connection:
        for name, (query, column, view) in _QUERIES.items():
            keep = "WHERE kind <> 'gate'" if view == "detectors" else ""
            ids = [
                row[0]
                for row in fetch_rows(
                    connection, f"SELECT {column} FROM {view} {keep} ORDER BY md5({column}) LIMIT 30"
                )
            ]
            figures[f"{name}_query_ms"] = 1000 * median(_seconds(connection, query, each) for each in ids)
            plan = [
                row[0] for row in fetch_rows(connection, f"EXPLAIN (ANALYZE, COSTS OFF) {query}", id=ids[0])
            ]
            note(
                "\n".join(
                    [query, *(line for line in plan if "never executed" not in line and "Cond" not in line)]
                )
            )
        figures["cycles_stored"] = fetch_scalar(connection, "SELECT count(*) FROM cycles")
        size = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relispartition AND relkind = 'r'"
        figures["bytes_per_cycle"] = float(fetch_scalar(connection, size)) / figures["cycles_stored"]
    return figures


def _fill_week(database, newest):
    """Store a week of earlier cycles, as copies of the newest cycle's rows."""
    note("Storing a week of cycles")
    for day in range(_DAYS + 1):
        with database.transaction() as connection:
            ensure_partitions(connection, newest - timedelta(days=day))
    with database.transaction() as connection:
        lacking = fetch_rows(
            connection,
            """SELECT :newest - n * interval '5 minutes' FROM generate_series(1, :count) n
               EXCEPT SELECT issued_at FROM cycles ORDER BY 1""",
            newest=newest,
            count=_DAYS * SLOTS_PER_DAY - 1,
        )
    for (issued_at,) in lacking:
        with database.transaction() as connection:
            execute(connection, "SET LOCAL synchronous_commit = off")
            for table, columns in _COLUMNS.items():
                execute(
                    connection,
                    f"""INSERT INTO internal.{table} (issued_at, {columns})
                        SELECT :at, {columns} FROM internal.{table} WHERE issued_at = :newest""",
                    at=issued_at,
                    newest=newest,
                )
    with database.transaction() as connection:
        execute(connection, "ANALYZE")


def _seconds(connection, query, identifier):
    started = time.perf_counter()
    assert len(fetch_rows(connection, query, id=identifier)) == 72
    return time.perf_counter() - started
