"""Connections, transactions and advisory locks in PostgreSQL, and helpers that run SQL."""

import logging
import re
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import psycopg2
from psycopg2.extras import execute_values
from sqlalchemy import URL, Connection, create_engine, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError, OperationalError, SQLAlchemyError

from sections.errors import InputError, RoadcastError
from storage.database import driver_cursor

log = logging.getLogger(__name__)

LockName = Literal[
    "schema",
    "writing",
    "reading",
    "date list",
    "training",
    "forecasts",
    "inbox",
    "demand dates",
    "demand forecasts",
    "performance",
]
"""The advisory locks. Whoever changes readings or the network holds `writing`; all who read Zarr share
`reading`."""

_LOCK_NAMESPACE = 0x526F6164
_FIRST_RETRY_S = 2
_TRANSIENT_FAILURE = re.compile(
    "refused|No such file|database system is|too many|closed the connection|Temporary"
)
"""Connection failures worth a retry, unlike a wrong password or name. libpq gives no error code for them."""
_NOT_RUNNING = re.compile("refused|No such file")
_SET_KEEPALIVES = (
    "SET tcp_keepalives_idle = 60; SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 6"
)
"""Frees the lock of a vanished machine in two minutes, not two hours. That machine's S3 writes time out
sooner."""
_TIME_LIMITS = ("idle_session_timeout", "statement_timeout", "lock_timeout")
"""Server timeouts that would take a lock from a long job, or end the wait for one."""
_FIRST_WITH_TRANSACTION_TIMEOUT = 170_000
_CONNECTION_DEFAULTS = {
    "application_name": "roadcast",
    "client_encoding": "utf8",
    "connect_timeout": "10",
    "keepalives_idle": "20",
    "keepalives_interval": "5",
    "keepalives_count": "4",
    "tcp_user_timeout": "40000",
}


def parse_database_url(given: str) -> URL:
    """Parse a PostgreSQL URL in any usual spelling, and select the psycopg2 driver.

    SQLAlchemy alone would take `postgresql://` to mean psycopg 3.
    """
    try:
        url = make_url(given)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        # The text is not repeated, as it may hold a password.
        raise InputError("The database URL must look like postgresql://user:password@host:5432/name.")
    if "@" in (url.host or ""):
        # Part of the password has been taken for the host, which an error would show.
        raise InputError('The password in the database URL holds an "@". Write it as %40.')
    return url.set(drivername="postgresql+psycopg2")


class DatabaseUnavailableError(RoadcastError):
    """No connection to PostgreSQL could be made."""


class Database:
    """A pool of connections that gives transactions and advisory locks, and turns failures into
    RoadcastError.
    """

    def __init__(self, url: URL, retry_for_s: float = 10, revive: Callable[[], None] | None = None) -> None:
        """Set up the pool without connecting.

        If the server has answered before, a failed connection is retried for `retry_for_s`, since the server
        may be restarting. `revive` is called to start a server that is found not to be running.
        """
        defaults = {key: value for key, value in _CONNECTION_DEFAULTS.items() if key not in url.query}
        self.url, self._retry_for_s, self._has_connected = url, retry_for_s, False
        self._revive = revive
        self._locks_held: ContextVar[tuple[Connection, ...]] = ContextVar("locks held", default=())
        try:
            self._engine = create_engine(url, connect_args=defaults, pool_pre_ping=True, hide_parameters=True)
        except ArgumentError as error:
            raise InputError(f"The database URL cannot be used: {error}.") from None

    def close(self) -> None:
        self._revive = None
        self._engine.dispose()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Open a transaction that commits on leaving. Raise if this job has lost a lock that it took."""
        with self._connect() as connection, connection.begin():
            # A lock ends with its connection, so work that relies on the lock must not go on after that.
            if not all(map(_is_alive, self._locks_held.get())):
                raise RoadcastError("PostgreSQL failed: this job lost the connection that held its lock.")
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Open a read-only transaction whose queries all see the same moment."""
        with self.transaction() as connection:
            connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            yield connection

    def run_outside_transaction(self, sql: str) -> None:
        """Run a statement that PostgreSQL refuses in a transaction, such as VACUUM."""
        with self._connect() as connection:
            execute(connection.execution_options(isolation_level="AUTOCOMMIT"), sql)

    @contextmanager
    def lock(self, name: LockName, *, shared: bool = False, wait: bool = True) -> Iterator[bool]:
        """Hold an advisory lock, which is released if the process dies.

        Yields True, or False if another process has the lock and `wait` is off.
        """
        call = f"advisory_lock{'_shared' if shared else ''}({_lock_key(name)})"
        with self._connect() as connection:
            connection.execution_options(isolation_level="AUTOCOMMIT")
            limits = _time_limits(connection)
            lift = "; ".join(f"SET {limit} = 0" for limit in limits)
            reset = "; ".join(f"RESET {limit}" for limit in limits)
            held = bool(fetch_scalar(connection, f"{_SET_KEEPALIVES}; {lift}; SELECT pg_try_{call}"))
            if wait and not held:
                log.info("Waiting for another Roadcast process (lock: %s)", name)
                held = bool(fetch_rows(connection, f"SELECT pg_{call}"))
            others = self._locks_held.get()
            self._locks_held.set((*others, connection) if held and not shared else others)
            try:
                yield held
            finally:
                self._locks_held.set(others)
                try:
                    execute(connection, f"{reset}; SELECT pg_advisory_unlock_all()")
                except SQLAlchemyError:
                    connection.invalidate()

    @contextmanager
    def lock_within(self, name: LockName, retry_for_s: float) -> Iterator[bool]:
        """Hold a lock and yield True, or yield False if it was not free within `retry_for_s`."""
        deadline = time.monotonic() + retry_for_s
        while True:
            with self.lock(name, wait=False) as held:
                if held or time.monotonic() >= deadline:
                    yield held
                    return
            time.sleep(0.25)

    def require_free(self, name: LockName, retry_for_s: float) -> None:
        """Wait up to `retry_for_s` for a lock to be free, or else raise. The lock is not kept."""
        with self.lock_within(name, retry_for_s) as free:
            if not free:
                raise RoadcastError(
                    f'Another Roadcast process has held the lock "{name}" for {retry_for_s:g} s.'
                )

    @contextmanager
    def _connect(self) -> Iterator[Connection]:
        try:
            with self._new_connection() as connection:
                yield connection
        except (DBAPIError, psycopg2.Error) as error:
            raise RoadcastError(_failure_message(error)) from error

    def _new_connection(self) -> Connection:
        retry_for_s = self._retry_for_s if self._has_connected else min(self._retry_for_s, _FIRST_RETRY_S)
        deadline, revive = time.monotonic() + retry_for_s, self._revive
        while True:
            try:
                connection = self._engine.connect()
            except OperationalError as error:
                if revive is not None and _NOT_RUNNING.search(str(error.orig)):
                    revive()
                    revive = None
                    continue
                if time.monotonic() >= deadline or not _TRANSIENT_FAILURE.search(str(error.orig)):
                    raise DatabaseUnavailableError(_failure_message(error)) from error
                time.sleep(0.25)
            else:
                self._has_connected = True
                return connection


def _is_alive(connection: Connection) -> bool:
    try:
        return not connection.invalidated and bool(fetch_scalar(connection, "SELECT true"))
    except DBAPIError:
        return False


def _failure_message(error: Exception) -> str:
    return f"PostgreSQL failed: {' '.join(str(getattr(error, 'orig', error)).split())}"


def lift_time_limits(connection: Connection) -> None:
    """Turn off the server's timeouts for the rest of the transaction."""
    limits = (*_time_limits(connection), "idle_in_transaction_session_timeout")
    execute(connection, "; ".join(f"SET LOCAL {limit} = 0" for limit in limits))


def _time_limits(connection: Connection) -> tuple[str, ...]:
    """Return the timeouts to lift on this server, which would refuse the name of one that it lacks."""
    with driver_cursor(connection) as cursor:
        is_recent = cursor.connection.server_version >= _FIRST_WITH_TRANSACTION_TIMEOUT
    return ("transaction_timeout", *_TIME_LIMITS) if is_recent else _TIME_LIMITS


def lock_until_commit(connection: Connection, name: LockName) -> None:
    """Take an advisory lock for the rest of the transaction."""
    execute(connection, f"SELECT pg_advisory_xact_lock({_lock_key(name)})")


def _lock_key(name: LockName) -> str:
    return f"{_LOCK_NAMESPACE}, {zlib.crc32(name.encode()) >> 1}"


def has_internal_table(connection: Connection, name: str) -> bool:
    """Return whether a table exists in the schema `internal`.

    `to_regclass` is avoided because its cache misses a table created while this transaction waited.
    """
    query = """SELECT count(*) FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
               WHERE relname = :name AND nspname = 'internal' """
    return bool(fetch_scalar(connection, query, name=name))


def column_names(connection: Connection, view: str) -> list[str]:
    return list(connection.exec_driver_sql(f"SELECT * FROM {view} LIMIT 0").keys())


def execute(connection: Connection, sql: str, **values: Any) -> int:
    """Run a statement, and return the number of rows that it affected."""
    return connection.execute(text(sql), values).rowcount


def fetch_rows(connection: Connection, sql: str, **values: Any) -> Sequence[Any]:
    """Run a query, and return all its rows as named tuples."""
    return connection.execute(text(sql), values).all()


def fetch_dicts(connection: Connection, sql: str, **values: Any) -> list[dict[str, Any]]:
    """Run a query, and return all its rows as dictionaries."""
    return [dict(row) for row in connection.execute(text(sql), values).mappings()]


def fetch_scalar(connection: Connection, sql: str, **values: Any) -> Any:
    """Run a query, and return the first value of its first row, or None without rows."""
    return connection.execute(text(sql), values).scalar()


def execute_for_rows(
    connection: Connection, sql: str, values: Iterable[Sequence[Any]]
) -> list[tuple[Any, ...]]:
    """Run a statement whose `VALUES %s` stands for many rows. Return its RETURNING rows, if any."""
    with driver_cursor(connection) as cursor:
        return execute_values(cursor, sql, values, page_size=1000, fetch="RETURNING" in sql) or []
