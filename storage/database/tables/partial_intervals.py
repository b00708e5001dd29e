"""Recent readings shorter than five minutes, kept so that a feed's next file can complete their interval."""

import io
from collections.abc import Sequence

import polars as pl
from sqlalchemy import Connection

from storage.database.connection import execute, fetch_rows, fetch_scalar

_RETENTION = "3 days"


def accumulate_partial_readings(
    connection: Connection, slot: int, parts: pl.DataFrame, ingest_id: int
) -> pl.DataFrame:
    """Add a file's `parts` to the readings stored for a slot, and return them all, the new ones last.

    `parts` names detectors by `detector_id`. Slots untouched for three days are deleted.
    """
    earlier = fetch_scalar(
        connection,
        """INSERT INTO internal.parts AS p VALUES (:slot, now(), '')
           ON CONFLICT (slot) DO UPDATE SET touched_at = now() RETURNING p.parquet""",
        slot=slot,
    )
    rows = parts.with_columns(ingest_id=pl.lit(ingest_id, pl.Int64))
    if earlier:
        rows = pl.concat([_unpack(earlier), rows], how="diagonal_relaxed")
    _save(connection, slot, rows)
    execute(connection, f"DELETE FROM internal.parts WHERE touched_at < now() - interval '{_RETENTION}'")
    return rows.select(parts.columns).unique(keep="last", maintain_order=True)


def drop_partial_readings_of_file(connection: Connection, ingest_id: int) -> None:
    """Forget a file's parts, so that a later file does not bring them back."""
    _drop(connection, range(2**31 - 1), pl.col("ingest_id").eq_missing(ingest_id))


def drop_partial_readings(connection: Connection, slots: range, detector_ids: Sequence[str]) -> None:
    """Forget the parts that some detectors have in `slots`."""
    _drop(connection, slots, pl.col("detector").is_in(detector_ids))


def _drop(connection: Connection, slots: range, is_dropped: pl.Expr) -> None:
    found = fetch_rows(
        connection,
        "SELECT slot, parquet FROM internal.parts WHERE slot >= :first AND slot < :stop FOR UPDATE",
        first=slots.start,
        stop=slots.stop,
    )
    for slot, parquet in found:
        rows = _unpack(parquet)
        if (kept := rows.filter(~is_dropped)).height < rows.height:
            _save(connection, slot, kept)


def _unpack(parquet: memoryview) -> pl.DataFrame:
    rows = pl.read_parquet(bytes(parquet))
    # Format 1 did not record which file a part came from.
    return rows if "ingest_id" in rows.columns else rows.with_columns(ingest_id=pl.lit(None, pl.Int64))


def _save(connection: Connection, slot: int, rows: pl.DataFrame) -> None:
    rows.write_parquet(stream := io.BytesIO())
    query = "UPDATE internal.parts SET parquet = :data WHERE slot = :slot"
    execute(connection, query, slot=slot, data=stream.getvalue())
