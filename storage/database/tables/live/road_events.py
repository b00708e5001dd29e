"""Loading and saving the rows of closures and incidents that an ingest may change."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from storage.database.connection import execute, execute_for_rows, fetch_rows

EventTable = Literal["closures", "incidents"]


class EventRow(NamedTuple):
    """A closure or an incident on one carriageway, in one period. Times are in seconds since 1970."""

    row_id: str
    event_ids: list[str]
    """The source's ids of the event, to which each new version may add one."""
    feed: str | None
    published_s: int | None
    """When the source published the version that is stored."""
    start_s: int
    end_s: int | None
    road: str
    direction: str
    position_km: float
    description: str | None
    end_position_km: float | None = None
    """This field and those below are for closures alone."""
    lanes_closed: int | None = None
    all_lanes: bool = False
    announced_s: int | None = None
    known_from_s: int | None = None
    end_known_from_s: int | None = None


_SHARED_FIELDS = 10
_ID = {"closures": "closure_id", "incidents": "incident_id"}
_END = {"closures": "ends_at", "incidents": "starts_at + duration_min * interval '1 minute'"}
_CLOSURE_COLUMNS = (
    "end_position_km",
    "lanes_closed",
    "all_lanes",
    "announced_at",
    "known_from",
    "end_known_from",
)


def load_event_rows(
    connection: Connection, table: EventTable, ids: Collection[str], feed: str | None, open_at_s: int
) -> list[EventRow]:
    """Return the rows of some events, and all those of a `feed` that have not ended by `open_at_s`."""
    key, end = _ID[table], _END[table]
    own = [_epoch(name) if name.endswith(("_at", "_from")) else name for name in _CLOSURE_COLUMNS]
    found = fetch_rows(
        connection,
        f"""SELECT {key}, coalesce(event_ids, ARRAY[{key}]), feed, {_epoch("published_at")}, {_epoch("starts_at")},
                   {_epoch(end)}, road, direction, position_km, description
                   {"".join(f", {column}" for column in own if table == "closures")}
            FROM internal.{table}
            WHERE {key} = ANY(CAST(:ids AS text[])) OR event_ids && CAST(:ids AS text[])
               OR (feed = :feed AND coalesce({end} > to_timestamp(:open_at_s), true))
            ORDER BY starts_at, {key}""",
        ids=list(ids),
        feed=feed,
        open_at_s=open_at_s,
    )
    return [EventRow(*row) for row in found]


def save_event_rows(
    connection: Connection, table: EventTable, rows: Sequence[EventRow], deleted_ids: Collection[str]
) -> None:
    """Delete some rows by their ids, and then insert or replace others."""
    key, is_closures = _ID[table], table == "closures"
    execute(
        connection,
        f"DELETE FROM internal.{table} WHERE {key} = ANY(CAST(:ids AS text[]))",
        ids=list(deleted_ids),
    )
    values = {
        **{key: "row_id", "event_ids": "event_ids", "feed": "feed"},
        **{"published_at": _time("published_s"), "starts_at": _time("start_s")},
        **{name: name for name in ("road", "direction", "position_km", "description")},
    }
    if is_closures:
        values |= {"ends_at": _time("end_s"), "announced_at": _time("announced_s")}
        values |= {"known_from": _time("known_from_s"), "end_known_from": _time("end_known_from_s")}
        values |= {"end_position_km": "end_position_km::float8", "lanes_closed": "lanes_closed::smallint"}
        values |= {"all_lanes": "all_lanes"}
    else:
        values["duration_min"] = "(end_s::float8 - start_s) / 60"
    width = len(EventRow._fields) if is_closures else _SHARED_FIELDS
    execute_for_rows(
        connection,
        f"""INSERT INTO internal.{table} ({", ".join(values)})
            SELECT {", ".join(values.values())} FROM (VALUES %s) AS v ({", ".join(EventRow._fields[:width])})
            ON CONFLICT ({key}) DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in values)}""",
        [row[:width] for row in rows],
    )


def _epoch(column: str) -> str:
    return f"round(date_part('epoch', {column}))::bigint"


def _time(field: str) -> str:
    return f"to_timestamp({field}::float8)"
