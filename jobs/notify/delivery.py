"""Running the senders, each on a thread of its own: for good in `serve`, or once after a cycle."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime

from jobs.notify.outbox import KEPT_FOR, page_url
from jobs.notify.sender import Sender
from jobs.runtime.workspace import Workspace
from sections.errors import InputError, RoadcastError
from sections.wording import join_names
from storage.database.connection import Database
from storage.database.tables.live.notifications import (
    delete_health_of_others,
    delete_old_notifications,
    load_destination_state,
    save_destination_health,
)
from storage.notifications.settings import NotifySettings, read_destinations

log = logging.getLogger(__name__)
_POLL_S, _RETRY_S, _GRACE_S = 1.0, 10.0, 5.0
_ONCE_LIMIT_S = 20.0


@contextmanager
def deliver_in_background(workspace: Workspace) -> Iterator[None]:
    """Deliver notifications for the duration of the block."""
    stop = threading.Event()
    threads = _start_senders(workspace, stop, repeat=True)
    try:
        yield
    finally:
        stop.set()
        _join(threads, _GRACE_S)


def deliver_once(workspace: Workspace) -> None:
    """Deliver the notifications that are due, for a limited time. The rest stay in the outbox."""
    stop = threading.Event()
    threads = _start_senders(workspace, stop, repeat=False)
    try:
        # No new request begins near the end, so that those under way can finish and be recorded.
        _join(threads, _ONCE_LIMIT_S - _GRACE_S)
    finally:
        stop.set()
    _join(threads, _GRACE_S)
    for thread in threads:
        if thread.is_alive():
            log.warning("Stopped waiting to %s", thread.name, extra={"event": "notification_failed"})


def _start_senders(workspace: Workspace, stop: threading.Event, repeat: bool) -> list[threading.Thread]:
    """Name the mistakes in the settings, tidy the outbox, and start a thread for each sound destination."""
    destinations, mistakes = read_destinations(workspace.settings.notify)
    for name, mistake in mistakes.items():
        _report_mistake(workspace.database, name, mistake)
    # A database that is away is reported by the cycle, and the senders wait for it.
    with suppress(RoadcastError):
        with workspace.database.transaction() as connection:
            delete_health_of_others(connection, [*destinations, *mistakes])
            delete_old_notifications(connection, datetime.now(UTC) - KEPT_FOR)
        for doubt in _doubts(workspace, destinations):
            log.warning("%s", doubt, extra={"event": "notification_misconfigured"})
    threads = [
        threading.Thread(
            target=_run_sender, name=f"notify {name}", args=(workspace, name, each, stop, repeat), daemon=True
        )
        for name, each in destinations.items()
    ]
    for thread in threads:
        thread.start()
    return threads


def _doubts(workspace: Workspace, destinations: Mapping[str, NotifySettings]) -> Iterator[str]:
    """Yield the mistakes in spite of which messages are sent."""
    settings = workspace.settings
    if destinations and settings.page_url not in (None, page := page_url(settings)):
        yield (
            "Setting page_url must be an http or https address without a login, spaces or brackets. "
            f"Notifications link to {page} instead."
        )
    for name, destination in destinations.items():
        if destination.roads is not None:
            with workspace.database.snapshot() as connection:
                roads = {detector.road for detector in workspace.network(connection).detectors}
            if unknown := [road for road in destination.roads if road not in roads]:
                yield (
                    f"Setting notify.{name}.roads: the network has no road {join_names(unknown)}. "
                    f"It has: {join_names(sorted(roads)) or 'none yet'}."
                )


def _run_sender(
    workspace: Workspace, name: str, destination: NotifySettings, stop: threading.Event, repeat: bool
) -> None:
    """Deliver to one destination, with connections of its own, so that its waits starve nothing else of them."""
    # A cycle without destinations should not pay for loading an HTTP client.
    from storage.notifications.opening import open_transport
    from storage.notifications.webhook import Webhook

    with closing(Database(workspace.database.url, retry_for_s=0)) as database:
        try:
            transport = open_transport(destination)
        except InputError as error:
            _report_mistake(database, name, str(error))
            return
        if destination.secret is not None and not isinstance(transport, Webhook):
            about = {"event": "notification_misconfigured", "destination": name}
            log.warning("Setting notify.%s.secret is not used: only a webhook is signed.", name, extra=about)
        sender = Sender(name, transport, database)
        while True:
            wait_s = _POLL_S if _try_delivering(sender, name, stop) else _RETRY_S
            if not repeat or stop.wait(wait_s):
                return


def _try_delivering(sender: Sender, name: str, stop: threading.Event) -> bool:
    try:
        sender.deliver_due(stop)
    except Exception as error:
        if not stop.is_set():
            # Only Roadcast's own errors are known to hold no URL.
            cause = error if isinstance(error, RoadcastError) else type(error).__name__
            about = {"event": "notification_failed", "destination": name}
            log.error("Notifying %s failed: %s", name, cause, extra=about)
        return False
    return True


def _report_mistake(database: Database, name: str, mistake: str) -> None:
    about = {"event": "notification_misconfigured", "destination": name}
    log.error("Nothing is sent to notify.%s. %s", name, mistake, extra=about)
    with suppress(RoadcastError), database.transaction() as connection:
        save_destination_health(
            connection, name, load_destination_state(connection, name).delivered_at, mistake
        )


def _join(threads: Sequence[threading.Thread], limit_s: float) -> None:
    """Wait for the threads. One that is still waiting for a server is abandoned, and its message is sent again."""
    deadline = time.monotonic() + limit_s
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
