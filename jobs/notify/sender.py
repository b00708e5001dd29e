"""Delivering one destination's messages: in order for each alert, at a limited rate, and again if they fail."""

import logging
import threading
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import cast

from sqlalchemy import Connection

from jobs.runtime.job_records import events
from sections.wording import pluralise
from storage.database.connection import Database, LockName
from storage.database.migrations import require_current
from storage.database.tables.live import notifications as outbox
from storage.database.tables.live.notifications import DestinationState, Notification
from storage.notifications.transport import DeliveryError, Transport

log = logging.getLogger(__name__)
_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=5), timedelta(minutes=5)
_GIVE_UP_AFTER = timedelta(hours=2)
_BURST, _SPACING = 20, timedelta(seconds=5)
"""The rate limit: so many requests at once, and then one at each spacing. Failed requests count too."""
_wall_clock = partial(datetime.now, UTC)


class Sender:
    """Sends what is due to one destination.

    It holds the destination's advisory lock while it does, so no other process sends the same message. It holds no
    transaction while it waits for the receiver, so no cycle can wait for it.
    """

    def __init__(
        self, name: str, transport: Transport, database: Database, now: Callable[[], datetime] = _wall_clock
    ) -> None:
        self._name, self._transport, self._database, self._now = name, transport, database, now
        self._has_resumed = False
        self._logged_error: str | None = None

    def deliver_due(self, stop: threading.Event) -> None:
        """Send messages until none is due, the rate limit is reached or `stop` is set."""
        if self._has_resumed:
            with self._database.transaction() as connection:
                if not outbox.has_due(connection, self._name, self._now()):
                    return
        with self._database.lock(cast(LockName, f"notify {self._name}"), wait=False) as is_held:
            while is_held and not stop.is_set() and (notification := self._begin_attempt()):
                self._send(notification)

    def _begin_attempt(self) -> Notification | None:
        """Return the next message, if one may go now. Its retry is set first, in case this process dies."""
        name, now = self._name, self._now()
        with self._database.transaction() as connection:
            require_current(connection)
            state = outbox.load_destination_state(connection, name)
            if not self._has_resumed:
                state = self._resume(connection, state, now)
            if lost := outbox.abandon_notifications(
                connection, name, now if state.gone else now - _GIVE_UP_AFTER
            ):
                about = {"event": "notification_abandoned", "destination": name}
                log.error("Gave up %s to %s", pluralise(lost, "notification"), name, extra=about)
            full_at = max(state.bucket_full_at or now, now) + _SPACING
            if (state.paused_until or now) > now or full_at - now > _BURST * _SPACING:
                return None
            if (found := outbox.find_next_due(connection, name, now)) is None:
                return None
            notification, attempts = found
            wait = min(_FIRST_RETRY * 2 ** min(attempts, 10), _LONGEST_RETRY)
            outbox.save_attempts(connection, notification.message_id, attempts + 1, now + wait)
            outbox.save_destination_state(connection, name, replace(state, bucket_full_at=full_at))
        return notification

    def _resume(self, connection: Connection, state: DestinationState, now: datetime) -> DestinationState:
        """Take the destination over in a new process. Its settings may have been mended, so the backoff ends."""
        if state.address_digest != (digest := self._transport.address_digest):
            state = replace(state, address_digest=digest, paused_until=None, gone=False, error=None)
        if state.gone:
            self._log_failure(state.error)
        outbox.save_destination_state(connection, self._name, state)
        outbox.make_all_due(connection, self._name, now)
        self._has_resumed = True
        return state

    def _send(self, notification: Notification) -> None:
        failure = None
        try:
            self._transport.send(notification.message_id, notification.body)
        except DeliveryError as error:
            failure = error
        now = self._now()
        with self._database.transaction() as connection:
            state = outbox.load_destination_state(connection, self._name)
            if failure is None:
                outbox.mark_sent(connection, notification.message_id)
                state = replace(state, delivered_at=now, error=None)
            else:
                paused_until = (
                    now + timedelta(seconds=failure.retry_after_s) if failure.retry_after_s else None
                )
                state = replace(state, paused_until=paused_until, gone=failure.is_gone, error=str(failure))
            outbox.save_destination_state(connection, self._name, state)
        self._log_failure(state.error)
        if failure is None:
            about = {
                "event": "notification_sent",
                "destination": self._name,
                "alert_id": notification.alert_id,
            }
            events.info(
                "Notified %s: alert %d %s", self._name, notification.alert_id, notification.kind, extra=about
            )

    def _log_failure(self, error: str | None) -> None:
        """Log a failure, unless the attempt before failed in the same way."""
        if error not in (None, self._logged_error):
            about = {"event": "notification_failed", "destination": self._name}
            log.warning("Notifying %s failed: %s", self._name, error, extra=about)
        self._logged_error = error
