"""The table of alerts: one row for each unusual queue."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from storage.database.connection import fetch_rows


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
