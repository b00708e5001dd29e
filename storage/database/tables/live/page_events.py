"""What the dashboard's page reads of closures, incidents and alerts."""

from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection

from sections.clock import SLOT_MIN
from sections.history.incidents import RECENT_SLOTS
from storage.database.connection import fetch_dicts, fetch_scalar

_OPEN_INCIDENT = timedelta(minutes=RECENT_SLOTS * SLOT_MIN)
"""How long an incident without a duration is shown: as long as the forecasts heed it."""
_LONGEST_INCIDENT = timedelta(days=7)
"""Incidents that began longer ago are not looked at, so that the index on their start can be used."""
_EVENTS = """
    SELECT 'closure' AS kind, closure_id AS id, starts_at, ends_at, ends_at AS shown_until, known_from, road,
           direction, position_km, end_position_km,
           CASE WHEN all_lanes THEN 'all' ELSE lanes_closed::text END AS lanes_closed, description
    FROM internal.closures WHERE starts_at < :stop AND (ends_at IS NULL OR ends_at > :first)
    UNION ALL
    SELECT 'incident', incident_id, starts_at, ends_at, coalesce(ends_at, starts_at + :open), starts_at, road,
           direction, position_km, NULL, NULL, description
    FROM internal.incidents,
         LATERAL (SELECT starts_at + nullif(duration_min, 'NaN') * interval '1 minute' AS ends_at) AS ending
    WHERE starts_at < :stop AND starts_at > :earliest AND coalesce(ends_at, starts_at + :open) > :first"""


def _span(first: datetime, stop: datetime) -> dict[str, Any]:
    return {"first": first, "stop": stop, "open": _OPEN_INCIDENT, "earliest": first - _LONGEST_INCIDENT}


def load_road_events(connection: Connection, first: datetime, stop: datetime) -> list[dict[str, Any]]:
    """Return the closures and incidents that touch the time from `first` to `stop`, the earliest first."""
    return fetch_dicts(connection, f"{_EVENTS} ORDER BY starts_at, kind, id", **_span(first, stop))


def events_version(connection: Connection, first: datetime, stop: datetime) -> str:
    """Return a value that changes whenever those closures and incidents do, or the open alerts."""
    version: str = fetch_scalar(
        connection,
        f"""SELECT concat((SELECT sum(hashtext(e::text)) FROM ({_EVENTS}) e), ' ',
                          (SELECT sum(hashtext(a::text)) FROM internal.alerts a WHERE cleared_at IS NULL))""",
        **_span(first, stop),
    )
    return version


def find_alert(connection: Connection, alert_id: int) -> dict[str, Any] | None:
    """Return an alert's place and times, or None if there is no such alert.

    `replay_at` is the kept cycle nearest to the middle of the alert's life, if it has cleared and one is kept.
    """
    found = fetch_dicts(
        connection,
        """SELECT alert_id, detector_id, queue_km, raised_at, cleared_at, joined_alert_id,
                  worst_extra_delay_min, cause,
                  (SELECT issued_at FROM internal.cycles
                   WHERE status <> 'failed' AND issued_at >= raised_at AND issued_at < cleared_at
                   ORDER BY abs(date_part('epoch', (issued_at - raised_at) - (seen_at - issued_at))), issued_at
                   LIMIT 1) AS replay_at
           FROM internal.alerts JOIN internal.detectors USING (detector_key) WHERE alert_id = :id""",
        id=alert_id,
    )
    return found[0] if found else None
