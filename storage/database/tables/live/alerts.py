"""The table of alerts: one row for each unusual queue."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from sections.clock import Clock, slot_of
from sections.queues.alerts import Alert
from storage.database.connection import execute, fetch_rows
from storage.database.tables.network import StoredNetwork

_UNDER_WAY_STEPS = 6
"""A bottleneck at an alert's queue that starts within this many steps is that queue."""


@dataclass(frozen=True)
class TrafficAlert:
    """An unusual queue, in the terms in which people are told of it. The place is that of its head."""

    alert_id: int
    detector_id: str
    road: str
    direction: str
    position_km: float
    name: str | None
    tail_detector_id: str
    raised_at: datetime
    cleared_at: datetime | None
    joined_alert_id: int | None
    """The older alert whose queue this one ran into, if that is what cleared it."""
    extra_delay_min: float
    """The delay beyond the usual, as last measured."""
    worst_extra_delay_min: float
    queue_km: float
    speed_kmh: float
    """The mean speed through the queue."""
    usual_speed_kmh: float
    expected_end_at: datetime | None
    """None if the queue is expected to outlast the forecast."""
    cause: str | None


def load_alerts_at(connection: Connection, issued_at: datetime) -> list[TrafficAlert]:
    """Return the alerts that were open after the cycle of `issued_at`, and those that it cleared, oldest first.

    Each is as it was last measured, which may be later.
    """
    found = fetch_rows(
        connection,
        """SELECT alert_id, d.detector_id, d.road, d.direction, d.position_km, d.name, tail.detector_id, raised_at,
                  cleared_at, joined_alert_id, extra_delay_min, worst_extra_delay_min, queue_km, speed_kmh,
                  usual_speed_kmh, expected_end_at, cause
           FROM internal.alerts a JOIN internal.detectors d USING (detector_key)
           JOIN internal.detectors tail ON tail.detector_key = a.tail_key
           WHERE raised_at <= :at AND (cleared_at IS NULL OR cleared_at >= :at) ORDER BY alert_id""",
        at=issued_at,
    )
    return [TrafficAlert(*row) for row in found]


@dataclass(frozen=True)
class AlertRow:
    """What a stored alert has beside the tracker's `Alert`. A new alert has no id yet."""

    alert_id: int | None
    joined_alert_id: int | None
    head_key: int
    tail_key: int
    expected_end_at: datetime | None
    cause: str | None


def load_open_alerts(connection: Connection, network: StoredNetwork, issued_at: datetime) -> dict[Alert, int]:
    """Return the open alerts with their ids, oldest first. One whose road has left the network is cleared."""
    found = fetch_rows(
        connection,
        """SELECT alert_id, raised_at, seen_at, tail_key, detector_key, extra_delay_min, worst_extra_delay_min,
                  queue_km, speed_kmh, usual_speed_kmh
           FROM internal.alerts WHERE cleared_at IS NULL ORDER BY alert_id""",
    )
    order, alerts = network.detector_order, {}
    members = (
        {key: member for member, key in enumerate(network.keys[order.detectors].tolist())} if found else {}
    )
    for alert_id, raised_at, seen_at, tail_key, head_key, *sizes in found:
        tail, head = members.get(tail_key, -1), members.get(head_key, -1)
        if 0 <= tail <= head and order.carriageway[tail] == order.carriageway[head]:
            alerts[Alert(slot_of(raised_at), slot_of(seen_at), tail, head, *sizes)] = alert_id
        else:
            query = "UPDATE internal.alerts SET cleared_at = :at WHERE alert_id = :id"
            execute(connection, query, at=issued_at, id=alert_id)
    return alerts


def save_alert(connection: Connection, clock: Clock, alert: Alert, row: AlertRow) -> None:
    """Insert or update an alert. A cause that was once known is kept."""
    values = {
        "raised_at": clock.time(alert.raised),
        "seen_at": clock.time(alert.seen),
        "cleared_at": None if alert.cleared is None else clock.time(alert.cleared),
        "joined_alert_id": row.joined_alert_id,
        "worst_extra_delay_min": alert.worst_extra_min,
        "detector_key": row.head_key,
        "tail_key": row.tail_key,
        "extra_delay_min": alert.extra_min,
        "queue_km": alert.queue_km,
        "speed_kmh": alert.speed_kmh,
        "usual_speed_kmh": alert.usual_kmh,
        "expected_end_at": row.expected_end_at,
    }
    names, given = ", ".join(values), ", ".join(f":{name}" for name in values)
    query = (
        f"INSERT INTO internal.alerts ({names}, cause) VALUES ({given}, :cause)"
        if row.alert_id is None
        else f"UPDATE internal.alerts SET ({names}, cause) = ({given}, coalesce(:cause, cause)) WHERE alert_id = :id"
    )
    execute(connection, query, cause=row.cause, id=row.alert_id, **values)


def mark_bottlenecks_unusual(
    connection: Connection, issued_at: datetime, detector_keys: Sequence[int]
) -> None:
    """Mark a cycle's bottlenecks that are under way at these detectors."""
    execute(
        connection,
        """UPDATE internal.bottlenecks SET unusual = true
           WHERE issued_at = :at AND detector_key = ANY(CAST(:keys AS integer[])) AND first_step < :steps
             AND NOT unusual""",
        at=issued_at,
        keys=list(detector_keys),
        steps=_UNDER_WAY_STEPS,
    )


def delete_alerts(connection: Connection, first: datetime, stop: datetime) -> None:
    """Delete the alerts that were raised from `first` up to `stop`."""
    query = "DELETE FROM internal.alerts WHERE raised_at >= :first AND raised_at < :stop"
    execute(connection, query, first=first, stop=stop)
