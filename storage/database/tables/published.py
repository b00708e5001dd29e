"""What cycles have published, as the dashboard and the API read it."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import numpy as np
import polars as pl
from sqlalchemy import Connection

from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, slot_of
from sections.measures import MISSING, SPEED
from sections.methods.contract import Courses
from sections.routing.travel_times import NetworkSpeeds
from storage.database import driver_cursor
from storage.database.binary_copy import sent_arrays
from storage.database.connection import records, rows
from storage.database.tables.models import travel_stretch_of_cycle
from storage.database.tables.network import StoredNetwork


@dataclass(frozen=True)
class Issue:
    """A cycle that did not fail. Running it again changes `finished_at`."""

    issued_at: datetime
    finished_at: datetime
    method: str
    stale: bool

    @property
    def slot(self) -> int:
        return slot_of(self.issued_at)


def find_issue(connection: Connection, issued_at: datetime | None = None) -> Issue | None:
    """By default the newest."""
    found = rows(
        connection,
        """SELECT issued_at, finished_at, method, stale FROM internal.cycles
           WHERE status <> 'failed' AND (:at IS NULL OR issued_at = :at) ORDER BY issued_at DESC LIMIT 1""",
        at=issued_at,
    )
    return Issue(*found[0]) if found else None


def load_speeds(
    connection: Connection, network: StoredNetwork, issue: Issue, indices: Sequence[int]
) -> Floats:
    """(3, detector, step): the forecast, p10 and p90 of some of the network's detectors; NaN where there is none."""
    found = rows(
        connection,
        """SELECT place - 1, array_send(speed) || array_send(p10) || array_send(p90)
           FROM unnest(CAST(:keys AS integer[])) WITH ORDINALITY AS wanted (detector_key, place)
           JOIN internal.speeds USING (detector_key) WHERE issued_at = :at""",
        keys=network.keys[list(indices)].tolist(),
        at=issue.issued_at,
    )
    packed = np.full((len(indices), 3, HORIZON_SLOTS), MISSING, np.int16)
    arrays = sent_arrays(b"".join(data for _, data in found), "i2", HORIZON_SLOTS)
    packed[[place for place, _ in found]] = arrays.reshape(-1, 3, HORIZON_SLOTS)
    return SPEED.unpack(packed).transpose(1, 0, 2)


def load_bottlenecks(connection: Connection, issue: Issue) -> list[dict[str, Any]]:
    """With the place of each, the earliest first."""
    return records(
        connection,
        """SELECT detector_id, road, direction, position_km, name, starts_at, ends_at, queue_km, delay_min,
                  probability
           FROM bottlenecks JOIN detectors USING (detector_id) WHERE issued_at = :at
           ORDER BY starts_at, delay_min DESC, detector_id""",
        at=issue.issued_at,
    )


def load_matches(
    connection: Connection, issue: Issue, local_section: str, global_section: str
) -> list[dict[str, Any]]:
    return records(
        connection,
        """SELECT rank, matched_date, day_type, weather, distance, weight FROM matches m
           LEFT JOIN date_list d ON d.section_id = :global_section AND d.date = matched_date
           WHERE issued_at = :at AND m.section_id = :local_section ORDER BY rank""",
        at=issue.issued_at,
        local_section=local_section,
        global_section=global_section,
    )


def load_section_notes(connection: Connection, issue: Issue, global_section: str) -> list[str]:
    """Its error, if it failed."""
    query = """SELECT note FROM internal.cycle_sections, unnest(error || notes) AS note
               WHERE issued_at = :at AND section_id = :section_id AND note IS NOT NULL"""
    return [note for (note,) in rows(connection, query, at=issue.issued_at, section_id=global_section)]


# MERGED: The newest cycle's scenarios, read back so that any route can be driven.


def load_newest_speeds(
    connection: Connection, network: StoredNetwork
) -> tuple[datetime, NetworkSpeeds] | None:
    """With their issue time."""
    found = rows(connection, "SELECT issued_at, detector_keys, free_flow, speeds FROM internal.scenarios")
    if not found:
        return None
    parts, issued_at = [], found[0].issued_at
    for _, keys, free_flow, speeds in found:
        indices = network.indices_of(np.frombuffer(keys, "<i4"))
        in_service = indices >= 0
        courses = np.frombuffer(speeds, "<i2").reshape(-1, len(indices), HORIZON_SLOTS)[:, in_service]
        parts.append((indices[in_service], Courses(courses, np.frombuffer(free_flow, "<i2")[in_service])))
    return issued_at, NetworkSpeeds(network.road_map, parts, travel_stretch_of_cycle(connection, issued_at))


# MERGED: Stored forecasts as tables.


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
