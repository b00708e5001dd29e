"""The outbox of notifications, and what is remembered of each destination."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, astuple, dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection

from storage.database.connection import execute, execute_for_rows, fetch_rows, fetch_scalar

Kind = Literal["raised", "worsened", "cleared", "joined"]
_JOB_PREFIX = "notify "


@dataclass(frozen=True)
class Notification:
    """A message for one destination. `body` is the JSON that a webhook gets."""

    message_id: str
    destination: str
    alert_id: int
    kind: Kind
    extra_delay_min: float
    body: str


@dataclass(frozen=True)
class DestinationState:
    """What a destination's senders share, across processes and restarts."""

    address_digest: str = ""
    bucket_full_at: datetime | None = None
    """When the rate limit allows a whole burst again."""
    paused_until: datetime | None = None
    gone: bool = False
    delivered_at: datetime | None = None
    error: str | None = None


def save_notifications(connection: Connection, notifications: Sequence[Notification], now: datetime) -> None:
    """Put messages in the outbox, in order. A message whose id is there already is left out."""
    execute_for_rows(
        connection,
        """INSERT INTO internal.notifications
               (message_id, destination, alert_id, kind, extra_delay_min, body, queued_at, due_at)
           VALUES %s ON CONFLICT (message_id) DO NOTHING""",
        [(*astuple(each), now, now) for each in notifications],
    )


def load_told_delays(connection: Connection, destination: str) -> dict[int, float]:
    """Return the extra delay last told, or about to be, for each alert that a destination takes to be open.

    An abandoned message told nobody, so it is owed again. An abandoned end is not, or it would be owed for ever.
    """
    found = fetch_rows(
        connection,
        """SELECT alert_id, extra_delay_min FROM (
               SELECT DISTINCT ON (alert_id) alert_id, kind, extra_delay_min FROM internal.notifications
               WHERE destination = :destination AND (state <> 'abandoned' OR kind IN ('cleared', 'joined'))
               ORDER BY alert_id, notification_id DESC) newest
           WHERE kind IN ('raised', 'worsened')""",
        destination=destination,
    )
    return dict(found)


def load_clearing_times(
    connection: Connection, alert_ids: Collection[int], before: datetime
) -> list[datetime]:
    """Return the distinct times, before `before`, at which any of these alerts cleared."""
    query = """SELECT DISTINCT cleared_at FROM internal.alerts
               WHERE alert_id = ANY(CAST(:ids AS bigint[])) AND cleared_at < :before ORDER BY 1"""
    return [time for (time,) in fetch_rows(connection, query, ids=list(alert_ids), before=before)]


def delete_old_notifications(connection: Connection, before: datetime) -> None:
    """Delete the messages of the alerts that ended before `before`, or were deleted, and have had none since."""
    execute(
        connection,
        """DELETE FROM internal.notifications WHERE alert_id IN (
               SELECT alert_id FROM internal.notifications GROUP BY 1 HAVING max(queued_at) < :before
               EXCEPT SELECT alert_id FROM internal.alerts WHERE cleared_at IS NULL OR cleared_at >= :before)""",
        before=before,
    )


def has_due(connection: Connection, destination: str, now: datetime) -> bool:
    query = """SELECT EXISTS (SELECT FROM internal.notifications
                              WHERE destination = :destination AND state = 'pending' AND due_at <= :now)"""
    return bool(fetch_scalar(connection, query, destination=destination, now=now))


def find_next_due(connection: Connection, destination: str, now: datetime) -> tuple[Notification, int] | None:
    """Return the message to send next, and its attempts so far. It waits for any earlier one of its alert."""
    found = fetch_rows(
        connection,
        """SELECT message_id, destination, alert_id, kind, extra_delay_min, body, attempts FROM (
               SELECT DISTINCT ON (alert_id) * FROM internal.notifications
               WHERE destination = :destination AND state = 'pending' ORDER BY alert_id, notification_id) heads
           WHERE due_at <= :now ORDER BY due_at, notification_id LIMIT 1""",
        destination=destination,
        now=now,
    )
    return (Notification(*found[0][:-1]), found[0].attempts) if found else None


def make_all_due(connection: Connection, destination: str, now: datetime) -> None:
    query = """UPDATE internal.notifications SET due_at = :now
               WHERE destination = :destination AND state = 'pending' AND due_at > :now"""
    execute(connection, query, destination=destination, now=now)


def save_attempts(connection: Connection, message_id: str, attempts: int, due_at: datetime) -> None:
    query = "UPDATE internal.notifications SET attempts = :attempts, due_at = :due_at WHERE message_id = :id"
    execute(connection, query, id=message_id, attempts=attempts, due_at=due_at)


def mark_sent(connection: Connection, message_id: str) -> None:
    execute(
        connection, "UPDATE internal.notifications SET state = 'sent' WHERE message_id = :id", id=message_id
    )


def abandon_notifications(connection: Connection, destination: str, queued_by: datetime) -> int:
    """Give up the messages queued by a time, and those that follow the lost raising of an alert. Count them."""
    return execute(
        connection,
        """UPDATE internal.notifications SET state = 'abandoned'
           WHERE destination = :destination AND state = 'pending' AND queued_at <= :queued_by""",
        destination=destination,
        queued_by=queued_by,
    ) + execute(
        connection,
        """UPDATE internal.notifications n SET state = 'abandoned'
           WHERE destination = :destination AND state = 'pending' AND 'abandoned' = (
               SELECT state FROM internal.notifications
               WHERE destination = n.destination AND alert_id = n.alert_id AND kind = 'raised'
                   AND notification_id <= n.notification_id
               ORDER BY notification_id DESC LIMIT 1)""",
        destination=destination,
    )


def load_destination_state(connection: Connection, destination: str) -> DestinationState:
    found = fetch_rows(
        connection,
        """SELECT address_digest, bucket_full_at, paused_until, gone, delivered_at, error
           FROM internal.notification_destinations WHERE destination = :destination""",
        destination=destination,
    )
    return DestinationState(*found[0]) if found else DestinationState()


def save_destination_state(connection: Connection, destination: str, state: DestinationState) -> None:
    """Save a destination's state, and show its health among the jobs' records."""
    execute(
        connection,
        """INSERT INTO internal.notification_destinations
           VALUES (:destination, :address_digest, :bucket_full_at, :paused_until, :gone, :delivered_at, :error)
           ON CONFLICT (destination) DO UPDATE
           SET address_digest = :address_digest, bucket_full_at = :bucket_full_at, paused_until = :paused_until,
               gone = :gone, delivered_at = :delivered_at, error = :error""",
        destination=destination,
        **asdict(state),
    )
    save_destination_health(connection, destination, state.delivered_at, state.error)


def save_destination_health(
    connection: Connection, destination: str, delivered_at: datetime | None, error: str | None
) -> None:
    """Record a destination as the job `notify NAME`, which `status`, the page and the metrics then show."""
    execute(
        connection,
        """INSERT INTO internal.jobs VALUES (:job, :delivered_at, :error)
           ON CONFLICT (job) DO UPDATE SET succeeded_at = :delivered_at, error = :error""",
        job=_JOB_PREFIX + destination,
        delivered_at=delivered_at,
        error=error,
    )


def delete_health_of_others(connection: Connection, destinations: Collection[str]) -> None:
    """Take the destinations that are no longer set out of the jobs' records."""
    execute(
        connection,
        "DELETE FROM internal.jobs WHERE starts_with(job, :prefix) AND job <> ALL(CAST(:jobs AS text[]))",
        prefix=_JOB_PREFIX,
        jobs=[_JOB_PREFIX + name for name in destinations],
    )
