"""What `serve`, `dashboard` and `demo --serve` share: running the dashboard, and stopping on a signal."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from socket import socket

from dashboard.app import create_app
from dashboard.data_source import DataSource
from dashboard.server import serve_in_background
from jobs.runtime.workspace import Workspace
from jobs.serve import ServeClock, ServeLoop
from storage.database.connection import Database

log = logging.getLogger(__name__)
_GRACE_S = 20


def run_server(
    workspace: Workspace,
    take_input: Callable[[], object],
    pace: ServeClock,
    listener: socket,
    stop: threading.Event,
) -> None:
    """Run the scheduled jobs and the dashboard until `stop` is set."""
    with serve_dashboard(workspace, pace, listener):
        ServeLoop(workspace, take_input, pace, stop).run()


@contextmanager
def serve_dashboard(workspace: Workspace, pace: ServeClock, listener: socket) -> Iterator[None]:
    """Serve the dashboard on `listener` for the duration of the block.

    The dashboard has database connections of its own, so that its readers neither starve a cycle nor wait
    through a cycle's retries.
    """
    database = Database(workspace.database.url, retry_for_s=0)
    settings = workspace.settings
    source = DataSource(
        database, settings.store, settings.stale_min, lambda: datetime.fromtimestamp(pace.now_s(), UTC)
    )
    try:
        with serve_in_background(create_app(source, settings.api_token), listener):
            yield
    finally:
        database.close()


@contextmanager
def stop_on_signal() -> Iterator[threading.Event]:
    """Yield an event that SIGTERM or Ctrl-C sets, to ask for a stop after the job in hand.

    A second signal, or the end of the grace period, interrupts that job.
    """
    stop, main_thread_id = threading.Event(), threading.main_thread().ident or 0
    grace_timer = threading.Timer(_GRACE_S, signal.pthread_kill, (main_thread_id, signal.SIGINT))
    grace_timer.daemon = True

    def on_signal(*_: object) -> None:
        if grace_timer.ident is not None:
            raise KeyboardInterrupt
        grace_timer.start()
        # Set from another thread, because the code that the signal interrupted may hold the event's lock.
        threading.Thread(target=stop.set).start()

    previous_handlers = {
        number: signal.signal(number, on_signal) for number in (signal.SIGTERM, signal.SIGINT)
    }
    try:
        with suppress(KeyboardInterrupt):
            yield stop
        log.info("Stopped", extra={"event": "stopped"})
    finally:
        grace_timer.cancel()
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
