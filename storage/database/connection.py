"""Connecting to PostgreSQL, and the few ways in which Roadcast talks to it."""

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

Lock = Literal[
    "schema",
    "writing",
    "reading",
    "date list",
    "training",
    "forecasts",
    "inbox",
    "demand dates",
    "demand forecasts",
]
"""`writing` is held by whoever changes readings or the network; `reading` is shared by all who read Zarr."""

_LOCK_FAMILY = 0x526F6164
_FIRST_PATIENCE_S = 2
_PASSING = re.compile("refused|No such file|database system is|too many|closed the connection|Temporary")
"""libpq gives no code for a failed connection. A wrong password or name is not tried again."""
_NOT_RUNNING = re.compile("refused|No such file")
_WATCH_HOLDER = "SET tcp_keepalives_idle = 60; SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 6"
"""The lock of a machine that has vanished is freed in two minutes, not two hours; its S3 writes end sooner."""
_TIME_LIMITS = ("idle_session_timeout", "statement_timeout", "lock_timeout")
"""A server's own limits would take the lock from a long job, or end the wait for it."""
_LIFT_LIMITS = "; ".join(f"SET {name} = 0" for name in _TIME_LIMITS)
_RESTORE_LIMITS = "; ".join(f"RESET {name}" for name in _TIME_LIMITS)
_CONNECTION_DEFAULTS = {
    "application_name": "roadcast",
    "client_encoding": "utf8",
    "connect_timeout": "10",
    "keepalives_idle": "20",
    "keepalives_interval": "5",
    "keepalives_count": "4",
    "tcp_user_timeout": "40000",
}


def database_url(given: str) -> URL:
    """Accepts the usual spellings; SQLAlchemy alone would take `postgresql://` for another driver."""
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


class DatabaseAwayError(RoadcastError):
    """No connection could be made."""


class Database:
    def __init__(self, url: URL, patience_s: float = 10, revive: Callable[[], None] | None = None) -> None:
        """A server that has answered before is waited for `patience_s`, as it may be starting again.

        `revive` starts one that is found not to be running.
        """
        defaults = {key: value for key, value in _CONNECTION_DEFAULTS.items() if key not in url.query}
        self.url, self._patience_s, self._has_answered = url, patience_s, False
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
        with self._connect() as connection, connection.begin():
            # A lock ends with its connection. Work that counts on it must not go on through a new one.
            if not all(map(_is_alive, self._locks_held.get())):
                raise RoadcastError("PostgreSQL failed: this job lost the connection that held its lock.")
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """A read-only transaction whose queries all see the same moment."""
        with self.transaction() as connection:
            connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            yield connection

    @contextmanager
    def lock(self, name: Lock, *, shared: bool = False, wait: bool = True) -> Iterator[bool]:
        """Hold an advisory lock, which dies with the process. Gives False if taken and `wait` is off."""
        call = f"advisory_lock{'_shared' if shared else ''}({_lock_key(name)})"
        with self._connect() as connection:
            connection.execution_options(isolation_level="AUTOCOMMIT")
            held = bool(scalar(connection, f"{_WATCH_HOLDER}; {_LIFT_LIMITS}; SELECT pg_try_{call}"))
            if wait and not held:
                log.info("Waiting for another Roadcast process (lock: %s)", name)
                held = bool(rows(connection, f"SELECT pg_{call}"))
            others = self._locks_held.get()
            self._locks_held.set((*others, connection) if held and not shared else others)
            try:
                yield held
            finally:
                self._locks_held.set(others)
                try:
                    execute(connection, f"{_RESTORE_LIMITS}; SELECT pg_advisory_unlock_all()")
                except SQLAlchemyError:
                    connection.invalidate()

    def require_free(self, name: Lock, patience_s: float) -> None:
        """For a job that has better things to do than to wait long for a lock."""
        ends = time.monotonic() + patience_s
        while True:
            with self.lock(name, wait=False) as free:
                if free:
                    return
            if time.monotonic() >= ends:
                raise RoadcastError(
                    f'Another Roadcast process has held the lock "{name}" for {patience_s:g} s.'
                )
            time.sleep(0.25)

    @contextmanager
    def _connect(self) -> Iterator[Connection]:
        try:
            with self._new_connection() as connection:
                yield connection
        except (DBAPIError, psycopg2.Error) as error:
            raise RoadcastError(_explained(error)) from error

    def _new_connection(self) -> Connection:
        patience_s = self._patience_s if self._has_answered else min(self._patience_s, _FIRST_PATIENCE_S)
        ends, revive = time.monotonic() + patience_s, self._revive
        while True:
            try:
                connection = self._engine.connect()
            except OperationalError as error:
                if revive is not None and _NOT_RUNNING.search(str(error.orig)):
                    revive()
                    revive = None
                    continue
                if time.monotonic() >= ends or not _PASSING.search(str(error.orig)):
                    raise DatabaseAwayError(_explained(error)) from error
                time.sleep(0.25)
            else:
                self._has_answered = True
                return connection


def _is_alive(connection: Connection) -> bool:
    try:
        return not connection.invalidated and bool(scalar(connection, "SELECT true"))
    except DBAPIError:
        return False


def _explained(error: Exception) -> str:
    return f"PostgreSQL failed: {' '.join(str(getattr(error, 'orig', error)).split())}"


def lock_until_commit(connection: Connection, name: Lock) -> None:
    execute(connection, f"SELECT pg_advisory_xact_lock({_lock_key(name)})")


def _lock_key(name: Lock) -> str:
    return f"{_LOCK_FAMILY}, {zlib.crc32(name.encode()) >> 1}"


def has_internal_table(connection: Connection, name: str) -> bool:
    """Not by `to_regclass`, whose cache misses a table that was made while this transaction waited."""
    query = """SELECT count(*) FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
               WHERE relname = :name AND nspname = 'internal' """
    return bool(scalar(connection, query, name=name))


def execute(connection: Connection, sql: str, **values: Any) -> int:
    """Returns the number of rows that it touched."""
    return connection.execute(text(sql), values).rowcount


def rows(connection: Connection, sql: str, **values: Any) -> Sequence[Any]:
    return connection.execute(text(sql), values).all()


def records(connection: Connection, sql: str, **values: Any) -> list[dict[str, Any]]:
    return [dict(row) for row in connection.execute(text(sql), values).mappings()]


def scalar(connection: Connection, sql: str, **values: Any) -> Any:
    return connection.execute(text(sql), values).scalar()


def execute_for_rows(
    connection: Connection, sql: str, values: Iterable[Sequence[Any]]
) -> list[tuple[Any, ...]]:
    """Run a statement whose `VALUES %s` stands for many rows. Gives what it is RETURNING, if anything."""
    with driver_cursor(connection) as cursor:
        return execute_values(cursor, sql, values, page_size=1000, fetch="RETURNING" in sql) or []
