"""The forecast tables' partitions, one for each UTC day, and the deletion of data past its retention."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

from psycopg2.errors import LockNotAvailable
from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError

from storage.database.connection import (
    Database,
    LockName,
    execute,
    fetch_rows,
    fetch_scalar,
    has_internal_table,
    lock_until_commit,
)
from storage.database.tables.date_list import drop_unstored_dates

_LOCK_WAIT = "2s"
"""Kept short, because dropping a partition waits for analysts' queries and meanwhile blocks everyone else's."""


@dataclass(frozen=True)
class ForecastTables:
    """The tables of one kind of forecast, and the lock that their writers take."""

    cycles: str
    """The table that has one row for each issue time."""
    partitioned: tuple[str, ...]
    lock: LockName


SPEED_TABLES = ForecastTables(
    "cycles", ("bottlenecks", "cycle_sections", "flows", "matches", "speeds", "travel_times"), "forecasts"
)
DEMAND_TABLES = ForecastTables("od_cycles", ("od_pairs", "od_zones"), "demand forecasts")
ALL_TABLES = (SPEED_TABLES, DEMAND_TABLES)


@contextmanager
def publish_transaction(
    database: Database, issued_at: datetime, tables: ForecastTables
) -> Iterator[Connection]:
    """Open the one transaction in which a forecast is written, making its partitions first.

    A lock keeps other forecasts of the same kind from being written meanwhile.
    """
    with database.transaction() as connection:
        ensure_partitions(connection, issued_at, tables)
    with database.transaction() as connection:
        lock_until_commit(connection, tables.lock)
        yield connection


def delete_forecast(connection: Connection, issued_at: datetime, tables: ForecastTables) -> None:
    for table in (tables.cycles, *tables.partitioned):
        execute(connection, f"DELETE FROM internal.{table} WHERE issued_at = :at", at=issued_at)


def count_forecasts(connection: Connection, first: datetime, stop: datetime, tables: ForecastTables) -> int:
    """Return the number of forecasts that were issued from `first` up to `stop`."""
    query = f"SELECT count(*) FROM internal.{tables.cycles} WHERE issued_at >= :first AND issued_at < :stop"
    return int(fetch_scalar(connection, query, first=first, stop=stop))


def delete_forecasts(connection: Connection, first: datetime, stop: datetime, tables: ForecastTables) -> int:
    """Delete the forecasts that were issued from `first` up to `stop`, and return their number.

    Rows are deleted, and partitions left to retention, because dropping one would wait for analysts' queries.
    """
    lock_until_commit(connection, tables.lock)
    count = count_forecasts(connection, first, stop, tables)
    for table in (tables.cycles, *tables.partitioned, *(["scenarios"] if tables == SPEED_TABLES else [])):
        query = f"DELETE FROM internal.{table} WHERE issued_at >= :first AND issued_at < :stop"
        execute(connection, query, first=first, stop=stop)
    return count


def ensure_partitions(
    connection: Connection, issued_at: datetime, tables: ForecastTables = SPEED_TABLES
) -> None:
    """Create the partitions for the UTC day of `issued_at`, unless they exist."""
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
    """Return the UTC days that have partitions, in order."""
    found = fetch_rows(
        connection,
        f"""SELECT to_date(right(inhrelid::regclass::text, 8), 'YYYYMMDD') FROM pg_inherits
            WHERE inhparent = 'internal.{tables.partitioned[-1]}'::regclass ORDER BY 1""",
    )
    return [day for (day,) in found]


def drop_partitions(connection: Connection, days: Iterable[date], tables: ForecastTables) -> None:
    names = [f"internal.{table}_{day:%Y%m%d}" for day in days for table in tables.partitioned]
    execute(connection, f"DROP TABLE IF EXISTS {', '.join(names)}")


def expire_forecasts(connection: Connection, first_kept: date, of_demand: bool = False) -> int | None:
    """Drop the forecasts of UTC days before `first_kept`, and the log of those days' files that are final.

    Returns the number of days dropped, or None if a query is using them just now.
    """
    tables = DEMAND_TABLES if of_demand else SPEED_TABLES
    days = [day for day in partition_days(connection, tables) if day < first_kept]
    start = datetime.combine(first_kept, time(), UTC)
    execute(
        connection,
        """DELETE FROM internal.ingests i WHERE ingested_at < :start AND NOT undoable
           AND NOT EXISTS (SELECT FROM internal.undo_blocks b WHERE b.ingest_id = i.ingest_id)""",
        start=start,
    )
    if not days:
        return 0
    lock_until_commit(connection, tables.lock)
    try:
        with connection.begin_nested():
            execute(connection, f"SET LOCAL lock_timeout = '{_LOCK_WAIT}'")
            drop_partitions(connection, days, tables)
            execute(connection, f"DELETE FROM internal.{tables.cycles} WHERE issued_at < :start", start=start)
    except OperationalError as error:
        if not isinstance(error.orig, LockNotAvailable):
            raise
        return None
    return len(days)


def expire_models(connection: Connection, first_kept: date) -> set[str]:
    """Delete the records of models that no cycle from `first_kept` on could use.

    Returns the store keys of the models that remain.
    """
    execute(
        connection,
        """DELETE FROM internal.models m WHERE EXISTS (
               SELECT FROM internal.models later WHERE later.method = m.method AND later.accepted
               AND later.last_date > m.last_date AND later.last_date < CAST(:first AS date) - 1)""",
        first=first_kept,
    )
    return {key for (key,) in fetch_rows(connection, "SELECT model_key FROM internal.models") if key}


def expire_history(connection: Connection, first_kept: date) -> int:
    """Delete the records of readings, weather and incidents before `first_kept`, and the closures that had ended.

    Returns the number of dates of readings that were deleted.
    """
    dropped = fetch_rows(
        connection, "DELETE FROM internal.stored_days WHERE date < :first RETURNING date", first=first_kept
    )
    if dropped:
        lock_until_commit(connection, "date list")
        drop_unstored_dates(connection)
    execute(connection, "DELETE FROM internal.weather WHERE date < :first", first=first_kept)
    execute(
        connection,
        "DELETE FROM internal.incidents WHERE starts_at < CAST(:first AS date) - 1",
        first=first_kept,
    )
    execute(
        connection, "DELETE FROM internal.closures WHERE ends_at < CAST(:first AS date) - 1", first=first_kept
    )
    return len(set(dropped))
