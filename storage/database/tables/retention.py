"""Deleting the rows that are past their time."""

from datetime import UTC, date, datetime, time

from psycopg2.errors import LockNotAvailable
from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError

from storage.database.connection import execute, lock_until_commit, rows
from storage.database.tables.date_list import drop_unstored_dates
from storage.database.tables.partitions import OF_DEMAND, OF_SPEEDS, drop_partitions, partition_days

_LOCK_WAIT = "2s"
"""Dropping a partition waits for analysts' queries, and meanwhile holds up everyone else's."""


def expire_forecasts(connection: Connection, first_kept: date, of_demand: bool = False) -> int | None:
    """Gives the number of UTC days that were dropped; None if they are in use just now.

    The record of ingested files is kept as long as the forecasts.
    """
    tables = OF_DEMAND if of_demand else OF_SPEEDS
    days = [day for day in partition_days(connection, tables) if day < first_kept]
    start = datetime.combine(first_kept, time(), UTC)
    execute(connection, "DELETE FROM internal.ingests WHERE ingested_at < :start", start=start)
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
    """Keeps what a cycle from that date on could use. Gives the keys of the models that are still listed."""
    execute(
        connection,
        """DELETE FROM internal.models m WHERE EXISTS (
               SELECT FROM internal.models later WHERE later.method = m.method AND later.accepted
               AND later.last_date > m.last_date AND later.last_date < CAST(:first AS date) - 1)""",
        first=first_kept,
    )
    return {key for (key,) in rows(connection, "SELECT model_key FROM internal.models") if key}


def expire_history(connection: Connection, first_kept: date) -> int:
    """Gives the number of dates."""
    dropped = rows(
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
    return len(set(dropped))
