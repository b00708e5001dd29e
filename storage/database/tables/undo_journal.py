"""The tables of the undo journal, and the record of an undo or deletion that has begun."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Ints
from storage.arrays.codec import decode, encode
from storage.arrays.journal import Block
from storage.arrays.layout import VARIABLES, Variable
from storage.database.connection import execute, execute_for_rows, fetch_rows, fetch_scalar

_WHERE = "of the undo journal"


@dataclass(frozen=True, eq=False)
class Removal:
    """An undo or a deletion of readings, and the days and detectors that it can touch."""

    ingest_id: int | None
    """The file to take back, or None to delete every reading of those days and detectors."""
    days: range
    detector_keys: Ints
    """In ascending order."""
    begun_at: datetime


@dataclass(frozen=True, eq=False)
class JournalEntry:
    """A block of the journal, and the file that it belongs to."""

    block_id: int
    ingest_id: int
    block: Block


@dataclass(frozen=True)
class BlockPlace:
    """The rows of one chunk of one variable that a file's blocks span."""

    variable: Variable
    chunk: int
    rows: range


def save_blocks(connection: Connection, blocks: Iterable[tuple[int, Block]]) -> None:
    """Append blocks to the journal, each with its file's ingest id."""
    execute_for_rows(
        connection,
        """INSERT INTO internal.undo_blocks
               (ingest_id, variable, chunk, first_row, stop_row, detector_count, detector_keys, replaced) VALUES %s""",
        [
            (
                *(ingest_id, block.variable.name, block.chunk, block.rows.start, block.rows.stop),
                *(len(block.detectors), encode(block.detectors.astype("<i4")), encode(block.cells)),
            )
            for ingest_id, block in blocks
        ],
    )


def load_places(connection: Connection, ingest_id: int) -> list[BlockPlace]:
    """Return where a file's blocks lie, in order of time."""
    found = fetch_rows(
        connection,
        """SELECT variable, chunk, min(first_row), max(stop_row) FROM internal.undo_blocks
           WHERE ingest_id = :ingest_id GROUP BY 1, 2 ORDER BY 2, 1""",
        ingest_id=ingest_id,
    )
    return [BlockPlace(VARIABLES[name], chunk, range(first, stop)) for name, chunk, first, stop in found]


def load_detector_keys(connection: Connection, ingest_id: int) -> Ints:
    """Return the keys of the detectors in a file's blocks, in ascending order."""
    found = fetch_rows(
        connection,
        "SELECT DISTINCT detector_count, detector_keys FROM internal.undo_blocks WHERE ingest_id = :ingest_id",
        ingest_id=ingest_id,
    )
    return np.unique(np.concatenate([np.empty(0, np.int64), *(_decode_keys(*row) for row in found)]))


def load_entries(connection: Connection, place: BlockPlace) -> list[JournalEntry]:
    """Return every file's blocks that overlap a place, in the order in which their values were stored."""
    found = fetch_rows(
        connection,
        """SELECT block_id, ingest_id, first_row, stop_row, detector_count, detector_keys, replaced
           FROM internal.undo_blocks
           WHERE (chunk, variable) = (:chunk, :variable) AND first_row < :stop AND stop_row > :first
           ORDER BY block_id""",
        chunk=place.chunk,
        variable=place.variable.name,
        first=place.rows.start,
        stop=place.rows.stop,
    )
    entries = []
    for block_id, ingest_id, first_row, stop_row, count, keys, replaced in found:
        cells = decode(bytes(replaced), _WHERE, (stop_row - first_row, count), "<i2")
        block = Block(place.variable, place.chunk, first_row, _decode_keys(count, keys), cells)
        entries.append(JournalEntry(block_id, ingest_id, block))
    return entries


def rewrite_blocks(connection: Connection, blocks: Mapping[int, Block]) -> None:
    """Save the cells of blocks that have changed. `blocks` is keyed by block id."""
    execute_for_rows(
        connection,
        """UPDATE internal.undo_blocks b SET replaced = v.replaced FROM (VALUES %s) AS v (block_id, replaced)
           WHERE b.block_id = v.block_id AND b.replaced <> v.replaced""",
        [(block_id, encode(block.cells)) for block_id, block in blocks.items()],
    )


def drop_blocks(connection: Connection, ingest_id: int, chunk: int) -> None:
    """Delete a file's blocks of one chunk."""
    execute(
        connection,
        "DELETE FROM internal.undo_blocks WHERE ingest_id = :ingest_id AND chunk = :chunk",
        ingest_id=ingest_id,
        chunk=chunk,
    )


def drop_blocks_before(connection: Connection, stop_chunk: int) -> None:
    """Delete the blocks of chunks that are past their retention."""
    execute(connection, "DELETE FROM internal.undo_blocks WHERE chunk < :stop", stop=stop_chunk)


def expire_journal(connection: Connection, keep_days: float) -> None:
    """Make the files that were ingested over `keep_days` ago final, and delete their blocks.

    A block stays while an earlier one can still be undone, since that undo must leave the block's cells.
    """
    execute(
        connection,
        """UPDATE internal.ingests SET undoable = false
           WHERE undoable AND ingested_at < now() - :days * interval '24 hours'
               AND ingest_id NOT IN (SELECT ingest_id FROM internal.removal WHERE ingest_id IS NOT NULL);
           DELETE FROM internal.undo_blocks WHERE block_id < (
               SELECT coalesce(min(block_id) FILTER (WHERE undoable), max(block_id) + 1)
               FROM internal.undo_blocks JOIN internal.ingests USING (ingest_id))""",
        days=keep_days,
    )


def begin_removal(connection: Connection, ingest_id: int | None, days: range, detector_keys: Ints) -> Removal:
    """Record that a removal has begun. From the commit on, whoever writes next must finish it first."""
    begun_at = fetch_scalar(
        connection,
        """INSERT INTO internal.removal (ingest_id, first_day, stop_day, detector_keys)
           VALUES (:ingest_id, :first, :stop, CAST(:keys AS integer[])) RETURNING begun_at""",
        ingest_id=ingest_id,
        first=days.start,
        stop=days.stop,
        keys=detector_keys.tolist(),
    )
    return Removal(ingest_id, days, detector_keys, begun_at)


def load_removal(connection: Connection) -> Removal | None:
    """Return the removal that has begun and not ended, if there is one."""
    query = "SELECT ingest_id, first_day, stop_day, detector_keys, begun_at FROM internal.removal"
    for ingest_id, first_day, stop_day, keys, begun_at in fetch_rows(connection, query):
        return Removal(ingest_id, range(first_day, stop_day), np.array(keys, np.int64), begun_at)
    return None


def end_removal(connection: Connection, removal: Removal) -> None:
    """Record that a removal has ended, and mark its file as undone."""
    execute(
        connection,
        """DELETE FROM internal.removal WHERE begun_at = :begun_at;
           UPDATE internal.ingests SET undone_at = :begun_at, undoable = false WHERE ingest_id = :ingest_id""",
        begun_at=removal.begun_at,
        ingest_id=removal.ingest_id,
    )


def _decode_keys(count: int, encoded: memoryview) -> Ints:
    return decode(bytes(encoded), _WHERE, (count,), "<i4").astype(np.int64)
