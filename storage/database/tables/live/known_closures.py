"""Reading the closures that forecasts use, and finding the closure or incident behind a queue."""

from datetime import datetime

from sqlalchemy import Connection

from sections.clock import HORIZON_SLOTS, SLOT_S
from sections.network.elements import Detector, normalise_direction
from sections.queues.closures import AFTERMATH_SLOTS, ESTABLISHED_SLOTS, Closure
from storage.database.connection import fetch_rows

_CAUSE_REACH_KM = 3.0
"""How far past a queue's head its cause may lie."""
_MAX_CAUSE_CHARACTERS = 300


def load_closures(connection: Connection, slots: range) -> list[Closure]:
    """Return the closures of a known number of lanes that may bear on a forecast issued within `slots`."""
    found = fetch_rows(
        connection,
        """SELECT closure_id, road, direction, position_km,
                  date_part('epoch', starts_at) / :slot_s, date_part('epoch', ends_at) / :slot_s,
                  CASE WHEN all_lanes THEN 'Infinity'::float8 ELSE lanes_closed END,
                  date_part('epoch', known_from) / :slot_s, coalesce(date_part('epoch', end_known_from) / :slot_s, 0)
           FROM internal.closures
           WHERE (all_lanes OR lanes_closed > 0) AND starts_at BETWEEN to_timestamp(:oldest) AND to_timestamp(:stop)
             AND (ends_at IS NULL OR greatest(ends_at, end_known_from) > to_timestamp(:first))
           ORDER BY starts_at, closure_id""",
        slot_s=SLOT_S,
        oldest=(slots.start - ESTABLISHED_SLOTS) * SLOT_S,
        first=(slots.start - AFTERMATH_SLOTS) * SLOT_S,
        stop=(slots.stop + HORIZON_SLOTS) * SLOT_S,
    )
    return [Closure(closure_id, (road, direction), *rest) for closure_id, road, direction, *rest in found]


def find_cause(connection: Connection, tail: Detector, head: Detector, at: datetime) -> str | None:
    """Describe the closure or incident nearest to a queue's head, among those known and recent `at` a time."""
    sign = 1 if head.ascending else -1
    head_km = head.along_km + (head.length_km or 0) * (head.kind == "probe")
    found = fetch_rows(
        connection,
        """SELECT direction, position_km, kind, description FROM (
               SELECT road, direction, position_km, description, 0 AS rank,
                      CASE WHEN all_lanes THEN 'Road closed' WHEN lanes_closed = 1 THEN '1 lane closed'
                           ELSE coalesce(lanes_closed || ' lanes closed', 'Lanes closed') END AS kind
               FROM internal.closures
               WHERE starts_at <= :at AND known_from <= :at AND (all_lanes OR lanes_closed IS DISTINCT FROM 0)
                 AND (ends_at IS NULL OR ends_at > :at - interval '1 hour')
               UNION ALL
               SELECT road, direction, position_km, description, 1, 'Incident' FROM internal.incidents
               WHERE starts_at BETWEEN :at - interval '6 hours' AND :at
                 AND starts_at + (coalesce(duration_min, 120) + 60) * interval '1 minute' > :at) events
           WHERE road = :road AND :sign * position_km BETWEEN :from_km AND :to_km
           ORDER BY round(abs(:sign * position_km - :head_km)), rank, position_km""",
        at=at,
        road=head.road,
        sign=sign,
        from_km=tail.along_km,
        head_km=head_km,
        to_km=head_km + _CAUSE_REACH_KM,
    )
    for direction, position_km, kind, description in found:
        if normalise_direction(direction) == normalise_direction(head.direction):
            cause = f"{kind} at km {position_km:.1f}" + (f": {description}" if description else "")
            return " ".join(cause.split())[:_MAX_CAUSE_CHARACTERS]
    return None
