"""Deciding, in a cycle's transaction, what each destination is to be told."""

import logging
import re
import socket
import uuid
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta

from sqlalchemy import Connection

from jobs.runtime.settings import Settings
from jobs.runtime.workspace import Workspace
from storage.database.tables.cycles import is_in_advance
from storage.database.tables.live.alerts import TrafficAlert, load_alerts_at
from storage.database.tables.live.notifications import (
    Notification,
    delete_old_notifications,
    load_clearing_times,
    load_destination_state,
    load_told_delays,
    save_notifications,
)
from storage.notifications.messages import AlertEvent, message_body
from storage.notifications.settings import NotifySettings, read_destinations

log = logging.getLogger(__name__)
KEPT_FOR = timedelta(days=7)
_WORSE_BY_MIN, _WORSE_BY_FACTOR = 10.0, 1.5
"""A queue is much worse when its extra delay has grown by both of these since the last message."""
_PAGE_URL = re.compile(r"(?i)https?://([\w.-]+|\[[\da-f:.]+\])(:\d+)?([/?#][\w.~:/?#@!$&+,;=%-]*)?")


def queue_notifications(connection: Connection, workspace: Workspace, issued_at: datetime) -> None:
    """Put in the outbox what each destination is owed after the cycle of `issued_at`, and delete old messages.

    A cycle that the wall clock finds stale, or still to come, notifies nobody. A failure is logged and leaves the
    transaction usable: what is owed follows from the outbox and the alerts, so the next cycle makes up for it.
    """
    settings = workspace.settings
    if not settings.notify:
        return
    now = datetime.now(UTC)
    if now - issued_at > timedelta(minutes=settings.stale_min) or is_in_advance(issued_at, now):
        return
    try:
        with connection.begin_nested():
            save_notifications(connection, list(_owed_notifications(connection, workspace, issued_at)), now)
            delete_old_notifications(connection, now - KEPT_FOR)
    except Exception:
        log.exception("The cycle's notifications could not be queued", extra={"event": "notification_failed"})


def page_url(settings: Settings) -> str:
    """Return the address of the page: the setting `page_url` if it is sound, or else where the dashboard listens."""
    if settings.page_url is not None and _PAGE_URL.fullmatch(settings.page_url):
        return settings.page_url
    host = socket.gethostname() if settings.host in ("", "0.0.0.0", "::") else settings.host
    return f"http://{f'[{host}]' if ':' in host else host}:{settings.port}/"


def _owed_notifications(
    connection: Connection, workspace: Workspace, issued_at: datetime
) -> Iterator[Notification]:
    store, page = workspace.store, page_url(workspace.settings)
    destinations, _ = read_destinations(workspace.settings.notify)
    told = {
        name: load_told_delays(connection, name)
        for name in destinations
        if not load_destination_state(connection, name).gone
    }
    alerts = _load_alerts(
        connection, issued_at, {alert_id for delays in told.values() for alert_id in delays}
    )
    for name, delays in told.items():
        for event in _owed_events(destinations[name], delays, alerts, issued_at):
            alert = event.alert
            identity = f"{name} {alert.alert_id} {event.kind} {issued_at.timestamp():.0f}"
            yield Notification(
                message_id=f"msg_{uuid.uuid5(uuid.UUID(store.store_id), identity).hex}",
                destination=name,
                alert_id=alert.alert_id,
                kind=event.kind,
                extra_delay_min=_delay_min(alert),
                body=message_body(event, store.timezone, page),
            )


def _load_alerts(connection: Connection, issued_at: datetime, told: set[int]) -> dict[int, TrafficAlert]:
    """Return the cycle's alerts by id, with those that were told and then cleared in a cycle that notified nobody."""
    times = [*load_clearing_times(connection, told, issued_at), issued_at]
    return {alert.alert_id: alert for time in times for alert in load_alerts_at(connection, time)}


def _owed_events(
    destination: NotifySettings,
    told: Mapping[int, float],
    alerts: Mapping[int, TrafficAlert],
    issued_at: datetime,
) -> Iterator[AlertEvent]:
    """Yield what a destination has yet to hear. `told` has the delay that it last heard for each open alert."""
    # Whoever heard of a queue hears of the one that it ran into, and so of its end.
    successors = {alert.joined_alert_id for alert in alerts.values() if alert.alert_id in told}
    for alert_id, alert in sorted(alerts.items()):
        before, delay_min = told.get(alert_id), _delay_min(alert)
        if before is None:
            is_on_its_roads = destination.roads is None or alert.road in destination.roads
            is_wanted = is_on_its_roads and delay_min >= destination.min_extra_delay_min
            if alert.cleared_at is None and (is_wanted or alert_id in successors):
                yield AlertEvent("raised", alert, issued_at)
        elif alert.joined_alert_id is not None:
            yield AlertEvent("joined", alert, issued_at, older=alerts.get(alert.joined_alert_id))
        elif alert.cleared_at is not None:
            yield AlertEvent("cleared", alert, issued_at)
        elif delay_min >= max(before + _WORSE_BY_MIN, before * _WORSE_BY_FACTOR):
            yield AlertEvent("worsened", alert, issued_at, told_delay_min=before)


def _delay_min(alert: TrafficAlert) -> float:
    """Return the extra delay as a message gives it, so that a threshold agrees with what its owner reads."""
    return max(0.0, round(alert.extra_delay_min, 1))
