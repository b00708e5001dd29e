"""The forecast tables' partitions: one for each UTC day."""

from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta

from sqlalchemy import Connection

from storage.database import execute, lock_until_commit, rows, scalar

OF_DEMAND = ("od_pairs", "od_zones")
OF_SPEEDS = ("bottlenecks", "cycle_sections", "matches", "speeds", "travel_times")


def ensure_partitions(connection: Connection, issued_at: datetime, tables: Sequence[str] = OF_SPEEDS) -> None:
    day = issued_at.astimezone(UTC).date()
    exists = f"SELECT to_regclass('internal.{tables[-1]}_{day:%Y%m%d}') IS NOT NULL"
    if scalar(connection, exists):
        return
    lock_until_commit(connection, "schema")
    if scalar(connection, exists):
        return
    for table in tables:
        partition = f"internal.{table}_{day:%Y%m%d}"
        # Unlike CREATE ... PARTITION OF, attaching does not wait for analysts' queries.
        execute(connection, f"CREATE TABLE {partition} (LIKE internal.{table} INCLUDING STORAGE)")
        execute(
            connection,
            f"ALTER TABLE internal.{table} ATTACH PARTITION {partition} FOR VALUES FROM (:first) TO (:stop)",
            first=f"{day} 00:00+00",
            stop=f"{day + timedelta(days=1)} 00:00+00",
        )


def partition_days(connection: Connection, tables: Sequence[str]) -> list[date]:
    found = rows(
        connection,
        f"""SELECT to_date(right(inhrelid::regclass::text, 8), 'YYYYMMDD') FROM pg_inherits
            WHERE inhparent = 'internal.{tables[-1]}'::regclass ORDER BY 1""",
    )
    return [day for (day,) in found]


def drop_partitions(connection: Connection, days: Iterable[date], tables: Sequence[str]) -> None:
    names = [f"internal.{table}_{day:%Y%m%d}" for day in days for table in tables]
    execute(connection, f"DROP TABLE IF EXISTS {', '.join(names)}")
