"""The tables of each kind of forecast, and their partitions: one for each UTC day."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

from sqlalchemy import Connection

from storage.database.connection import Database, Lock, execute, has_internal_table, lock_until_commit, rows


@dataclass(frozen=True)
class ForecastTables:
    cycles: str
    """Has one row for each issue time."""
    partitioned: tuple[str, ...]
    lock: Lock


OF_SPEEDS = ForecastTables(
    "cycles", ("bottlenecks", "cycle_sections", "matches", "speeds", "travel_times"), "forecasts"
)
OF_DEMAND = ForecastTables("od_cycles", ("od_pairs", "od_zones"), "demand forecasts")


@contextmanager
def publishing(database: Database, issued_at: datetime, tables: ForecastTables) -> Iterator[Connection]:
    """The one transaction in which a forecast is written, with no other of its kind beside it."""
    with database.transaction() as connection:
        ensure_partitions(connection, issued_at, tables)
    with database.transaction() as connection:
        lock_until_commit(connection, tables.lock)
        yield connection


def delete_forecast(connection: Connection, issued_at: datetime, tables: ForecastTables) -> None:
    for table in (tables.cycles, *tables.partitioned):
        execute(connection, f"DELETE FROM internal.{table} WHERE issued_at = :at", at=issued_at)


def ensure_partitions(
    connection: Connection, issued_at: datetime, tables: ForecastTables = OF_SPEEDS
) -> None:
    day = issued_at.astimezone(UTC).date()
    last = f"{tables.partitioned[-1]}_{day:%Y%m%d}"
    if has_internal_table(connection, last):
        return
    lock_until_commit(connection, "schema")
    if has_internal_table(connection, last):
        return
    for table in tables.partitioned:
        partition = f"internal.{table}_{day:%Y%m%d}"
        # Unlike CREATE ... PARTITION OF, attaching does not wait for analysts' queries.
        execute(connection, f"CREATE TABLE {partition} (LIKE internal.{table} INCLUDING STORAGE)")
        execute(
            connection,
            f"ALTER TABLE internal.{table} ATTACH PARTITION {partition} FOR VALUES FROM (:first) TO (:stop)",
            first=f"{day} 00:00+00",
            stop=f"{day + timedelta(days=1)} 00:00+00",
        )


def partition_days(connection: Connection, tables: ForecastTables) -> list[date]:
    found = rows(
        connection,
        f"""SELECT to_date(right(inhrelid::regclass::text, 8), 'YYYYMMDD') FROM pg_inherits
            WHERE inhparent = 'internal.{tables.partitioned[-1]}'::regclass ORDER BY 1""",
    )
    return [day for (day,) in found]


def drop_partitions(connection: Connection, days: Iterable[date], tables: ForecastTables) -> None:
    names = [f"internal.{table}_{day:%Y%m%d}" for day in days for table in tables.partitioned]
    execute(connection, f"DROP TABLE IF EXISTS {', '.join(names)}")
