"""The record of running: what was ingested, how each job last ended, and totals that only grow."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Literal

from sqlalchemy import Connection

from storage.database.connection import execute, execute_for_rows

Job = Literal["ingest", "cycle", "daily", "demand forecast"]
Counter = Literal["rows_kept", "rows_rejected", "files_refused", "chunks_damaged"]


@dataclass(frozen=True)
class IngestedFile:
    file: str
    holds: str | None
    rows_kept: int
    rows_rejected: int
    causes: list[str]
    error: str | None


def save_ingested(connection: Connection, files: Sequence[IngestedFile]) -> None:
    execute_for_rows(
        connection,
        "INSERT INTO internal.ingests (file, holds, rows_kept, rows_rejected, causes, error) VALUES %s",
        [tuple(map(_storable, astuple(file))) for file in files],
    )
    totals: dict[Counter, int] = {
        "rows_kept": sum(file.rows_kept for file in files),
        "rows_rejected": sum(file.rows_rejected for file in files),
        "files_refused": sum(file.error is not None for file in files),
    }
    count_up(connection, totals)


def count_up(connection: Connection, amounts: Mapping[Counter, int]) -> None:
    execute_for_rows(
        connection,
        """INSERT INTO internal.counters AS c VALUES %s
           ON CONFLICT (name) DO UPDATE SET total = c.total + excluded.total""",
        sorted(amounts.items()),
    )


def save_run(connection: Connection, job: Job, error: str | None) -> None:
    execute(
        connection,
        """INSERT INTO internal.jobs AS j VALUES (:job, CASE WHEN :succeeded THEN now() END, :error)
           ON CONFLICT (job) DO UPDATE
           SET succeeded_at = coalesce(excluded.succeeded_at, j.succeeded_at), error = excluded.error""",
        job=job,
        succeeded=error is None,
        error=_storable(error),
    )


def _storable(value: object) -> object:
    """A file's name may hold bytes that are no text."""
    return value.encode(errors="replace").decode().replace("\0", "?") if isinstance(value, str) else value
