"""Recent readings shorter than five minutes, kept so that a feed's next file can complete their interval."""

import io

import polars as pl
from sqlalchemy import Connection

from storage.database.connection import execute, fetch_scalar

_RETENTION = "3 days"


def accumulate_partial_readings(connection: Connection, slot: int, parts: pl.DataFrame) -> pl.DataFrame:
    """Add `parts` to the readings stored for a slot, and return them all, the new ones last.

    `parts` names detectors by `detector_id`. Slots untouched for three days are deleted.
    """
    earlier = fetch_scalar(
        connection,
        """INSERT INTO internal.parts AS p VALUES (:slot, now(), '')
           ON CONFLICT (slot) DO UPDATE SET touched_at = now() RETURNING p.parquet""",
        slot=slot,
    )
    if earlier:
        parts = pl.concat([pl.read_parquet(bytes(earlier)), parts]).unique(keep="last", maintain_order=True)
    parts.write_parquet(stream := io.BytesIO())
    execute(
        connection,
        "UPDATE internal.parts SET parquet = :data WHERE slot = :slot",
        slot=slot,
        data=stream.getvalue(),
    )
    execute(connection, f"DELETE FROM internal.parts WHERE touched_at < now() - interval '{_RETENTION}'")
    return parts
