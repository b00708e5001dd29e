"""The operations log: the files ingested, how each job last ended, and the counters for metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Literal

from sqlalchemy import Connection

from storage.database.connection import execute, execute_for_rows

Job = Literal["ingest", "cycle", "daily", "demand forecast"]
Counter = Literal["rows_kept", "rows_rejected", "files_refused", "chunks_damaged"]


@dataclass(frozen=True)
class IngestedFile:
    """One row of the ingest log."""

    file: str
    holds: str | None
    rows_kept: int
    rows_rejected: int
    causes: list[str]
    error: str | None


def save_ingested(connection: Connection, files: Sequence[IngestedFile]) -> None:
    """Log ingested files, and add their rows to the counters."""
    execute_for_rows(
        connection,
        "INSERT INTO internal.ingests (file, holds, rows_kept, rows_rejected, causes, error) VALUES %s",
        [tuple(map(_sanitise_text, astuple(file))) for file in files],
    )
    totals: dict[Counter, int] = {
        "rows_kept": sum(file.rows_kept for file in files),
        "rows_rejected": sum(file.rows_rejected for file in files),
        "files_refused": sum(file.error is not None for file in files),
    }
    increment_counters(connection, totals)


def increment_counters(connection: Connection, amounts: Mapping[Counter, int]) -> None:
    execute_for_rows(
        connection,
        """INSERT INTO internal.counters AS c VALUES %s
           ON CONFLICT (name) DO UPDATE SET total = c.total + excluded.total""",
        sorted(amounts.items()),
    )


def save_run(connection: Connection, job: Job, error: str | None) -> None:
    """Record how a job ended. `error` is None for a success."""
    execute(
        connection,
        """INSERT INTO internal.jobs AS j VALUES (:job, CASE WHEN :succeeded THEN now() END, :error)
           ON CONFLICT (job) DO UPDATE
           SET succeeded_at = coalesce(excluded.succeeded_at, j.succeeded_at), error = excluded.error""",
        job=job,
        succeeded=error is None,
        error=_sanitise_text(error),
    )


def _sanitise_text(value: object) -> object:
    """Replace characters that PostgreSQL cannot store, which a file's name may hold."""
    return value.encode(errors="replace").decode().replace("\0", "?") if isinstance(value, str) else value
