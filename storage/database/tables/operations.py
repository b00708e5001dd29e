"""The operations log: the files ingested, how each job last ended, and the counters for metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection

from storage.database.connection import execute, execute_for_rows, fetch_rows

Job = Literal["ingest", "cycle", "daily", "demand forecast"]
Counter = Literal["rows_kept", "rows_rejected", "files_refused", "chunks_damaged"]


@dataclass(frozen=True)
class IngestedFile:
    """What an ingest logs about one file."""

    ingest_id: int
    file: str
    holds: str | None
    rows_kept: int
    rows_rejected: int
    causes: list[str]
    error: str | None
    values_changed: int | None
    warnings: list[str]


@dataclass(frozen=True)
class LoggedFile:
    """What an undo needs to know of a logged file."""

    ingest_id: int
    file: str
    holds: str | None
    rows_kept: int
    error: str | None
    undone_at: datetime | None
    undoable: bool


def reserve_ingest_ids(connection: Connection, count: int) -> list[int]:
    """Return ids, in ascending order, for files that are about to be read."""
    query = "SELECT nextval(pg_get_serial_sequence('internal.ingests', 'ingest_id')) FROM generate_series(1, :count)"
    return sorted(ingest_id for (ingest_id,) in fetch_rows(connection, query, count=count))


def begin_storing(connection: Connection, files: Sequence[tuple[int, str, int]]) -> None:
    """Log files of readings as unfinished. Each is an ingest id, a name and the number of rows kept.

    A file takes over the journal of an interrupted ingest of the same file, so that one undo takes back both.
    The caller holds the `writing` lock, so every unfinished ingest is an interrupted one.
    """
    execute_for_rows(
        connection,
        """INSERT INTO internal.ingests (ingest_id, file, rows_kept, holds, rows_rejected, causes, finished, undoable)
           SELECT *, 'readings', 0, '{}', false, true FROM (VALUES %s) AS v""",
        [tuple(map(_sanitise_text, file)) for file in files],
    )
    repeats = fetch_rows(
        connection,
        """SELECT old.ingest_id, min(new.ingest_id) FROM internal.ingests old
           JOIN internal.ingests new USING (file, rows_kept)
           WHERE NOT old.finished AND old.undoable AND old.ingest_id <> ALL(CAST(:ids AS bigint[]))
               AND NOT new.finished AND new.ingest_id = ANY(CAST(:ids AS bigint[]))
           GROUP BY 1""",
        ids=[ingest_id for ingest_id, *_ in files],
    )
    for old, new in repeats:
        # Imported late, as it loads polars, and every worker imports this module.
        from storage.database.tables.partial_intervals import drop_partial_readings_of_file

        drop_partial_readings_of_file(connection, old)
        execute(
            connection,
            """UPDATE internal.undo_blocks SET ingest_id = :new WHERE ingest_id = :old;
               DELETE FROM internal.ingests WHERE ingest_id = :old""",
            old=old,
            new=new,
        )


def finish_storing(connection: Connection, ingest_ids: Sequence[int]) -> None:
    query = "UPDATE internal.ingests SET finished = true WHERE ingest_id = ANY(CAST(:ids AS bigint[]))"
    execute(connection, query, ids=list(ingest_ids))


def find_logged_file(connection: Connection, ingest_id: int | None) -> LoggedFile | None:
    """Return a logged file, or without an id the newest stored file of readings that has not been undone."""
    newest = "holds = 'readings' AND error IS NULL AND undone_at IS NULL"
    found = fetch_rows(
        connection,
        f"""SELECT ingest_id, file, holds, rows_kept, error, undone_at, undoable FROM internal.ingests
            WHERE {newest if ingest_id is None else "ingest_id = :ingest_id"}
            ORDER BY ingested_at DESC, ingest_id DESC LIMIT 1""",
        ingest_id=ingest_id,
    )
    return LoggedFile(*found[0]) if found else None


def save_ingested(connection: Connection, files: Sequence[IngestedFile]) -> None:
    """Log ingested files, or complete the rows of `begin_storing`, and add their rows to the counters."""
    names = [field.name for field in fields(IngestedFile)]
    execute_for_rows(
        connection,
        f"""INSERT INTO internal.ingests ({", ".join(names)}) VALUES %s
            ON CONFLICT (ingest_id) DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in names[1:])}""",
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
    if isinstance(value, list):
        return [_sanitise_text(each) for each in value]
    return value.encode(errors="replace").decode().replace("\0", "?") if isinstance(value, str) else value
