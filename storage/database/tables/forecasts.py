"""Stored forecasts as tables."""

import io
from collections.abc import Sequence
from datetime import datetime
from typing import Literal

import polars as pl
from sqlalchemy import Connection

from storage.database import driver_cursor
from storage.database.connection import rows

Kind = Literal["speeds", "travel-times"]
_VIEWS: dict[Kind, tuple[str, str, str, list[str]]] = {
    "speeds": (
        "speed_forecasts",
        "detector_id",
        "target_time",
        ["speed_kmh", "speed_p10_kmh", "speed_p90_kmh"],
    ),
    "travel-times": (
        *("travel_time_forecasts", "route_id", "depart_at"),
        ["minutes", "minutes_p10", "minutes_p90", "free_flow_minutes"],
    ),
}


def issue_times(connection: Connection, first: datetime, stop: datetime) -> list[datetime]:
    query = """SELECT issued_at FROM internal.cycles
               WHERE status <> 'failed' AND issued_at >= :first AND issued_at < :stop ORDER BY 1"""
    return [time for (time,) in rows(connection, query, first=first, stop=stop)]


def load_cycle(
    connection: Connection, kind: Kind, issued_at: datetime, timezone: str, ids: Sequence[str] | None = None
) -> pl.DataFrame:
    """The view's columns, and `horizon_min` for both kinds: 5 for the first step. `ids` picks detectors or routes."""
    view, key, time, values = _VIEWS[kind]
    query = f"""COPY (SELECT {key}, date_part('epoch', {time})::bigint, {", ".join(values)}
                      FROM {view} WHERE issued_at = %(at)s AND (%(all)s OR {key} = ANY(%(ids)s)))
                TO STDOUT (FORMAT csv, FORCE_QUOTE ({key}))"""
    with driver_cursor(connection) as cursor:
        wanted = {"at": issued_at, "all": ids is None, "ids": list(ids or ())}
        cursor.copy_expert(cursor.mogrify(query, wanted), text := io.BytesIO())
    schema = {key: pl.String, time: pl.Int64} | dict.fromkeys(values, pl.Float64)
    table = (
        pl.read_csv(text.getvalue(), has_header=False, schema=schema)
        if text.tell()
        else pl.DataFrame(schema=schema)
    )
    issued_s = pl.lit(int(issued_at.timestamp()), pl.Int64)

    def zoned(seconds: pl.Expr) -> pl.Expr:
        return pl.from_epoch(seconds).dt.replace_time_zone("UTC").dt.convert_time_zone(timezone)

    return table.sort(key, time).select(
        zoned(issued_s).alias("issued_at"),
        key,
        zoned(pl.col(time)).alias(time),
        ((pl.col(time) - issued_s) // 60 + 5).alias("horizon_min"),
        *values,
    )
