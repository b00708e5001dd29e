"""Running a user's own SQL query, read-only."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psycopg2
from psycopg2 import errors, extensions

from sections.errors import InputError
from storage.database import driver_cursor
from storage.database.connection import Database

_ROWS_AT_ONCE = 10_000
_AS_TEXT = extensions.new_type((114, 3802, 1186), "AS_TEXT", lambda value, _: value)
"""Leaves json, jsonb and interval values as text, because their Python forms print differently."""


@dataclass(frozen=True)
class QueryResult:
    """A query's column names, and its rows, which are fetched as they are iterated."""

    columns: list[str]
    rows: Iterator[tuple[Any, ...]]


@contextmanager
def run_query(database: Database, query: str, timezone: str) -> Iterator[QueryResult]:
    """Run one read-only statement, and yield its result.

    Times without an offset are read in `timezone`, and all times are shown in `timezone`.
    """
    with database.snapshot() as connection, driver_cursor(connection) as cursor:
        extensions.register_type(_AS_TEXT, cursor)

        def fetch() -> list[tuple[Any, ...]]:
            cursor.execute(f"FETCH {_ROWS_AT_ONCE} FROM result")
            try:
                return list(cursor.fetchall())
            except (ValueError, OverflowError) as error:
                raise InputError(f"A value cannot be shown: {error}. Cast it to text.") from error

        def all_rows(batch: list[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
            while batch:
                yield from batch
                batch = fetch()

        try:
            cursor.execute("SET LOCAL TIME ZONE %s; SET LOCAL cursor_tuple_fraction = 1", [timezone])
            cursor.execute("SELECT internal.open_query(%s)", [query])
            first = fetch()
            yield QueryResult([column.name for column in cursor.description], all_rows(first))
        except (errors.InvalidCursorDefinition, errors.ReadOnlySqlTransaction) as error:
            raise InputError("The query must be one statement that only reads, such as a SELECT.") from error
        except psycopg2.Error as error:
            if error.diag.message_primary is None or connection.connection.closed:
                raise
            raise InputError(_failure_message(error)) from error


def _failure_message(error: psycopg2.Error) -> str:
    details = error.diag
    place = f" at character {details.internal_position}" if details.internal_position else ""
    hint = details.message_hint or "The views and their columns are listed in docs/sql.md."
    return f"The query failed{place}: {details.message_primary}. {hint}"
