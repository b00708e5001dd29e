"""The commands that run until they are told to stop."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from socket import socket

from dashboard.app import create_app
from dashboard.data_source import Source
from dashboard.server import listen, serving
from demand.forecasting.registry import demand_method_named
from jobs.cli.arguments import Arguments
from jobs.cli.inputs import read_options
from jobs.cli.terminal import settings_for
from jobs.runtime.workspace import Workspace, open_workspace
from jobs.serve import Pace, Server
from sections.methods.registry import method_named
from storage.database.connection import Database, DatabaseAwayError
from storage.database.migrations import has_schema

log = logging.getLogger(__name__)
_GRACE_S = 20


def serve(arguments: Arguments) -> None:
    from jobs.ingest.inbox import take_inbox
    from storage.inbox import Inbox

    settings = settings_for(arguments, unattended=True)
    method_named(settings.method)
    demand_method_named(settings.demand.method)
    with (
        stopping() as stop,
        listen(settings.host, settings.port) as listener,
        open_workspace(settings) as workspace,
    ):
        inbox = Inbox(settings.inbox or str(settings.home / "inbox"))
        inbox.create()
        log.info("Taking files from %s", inbox.url)
        take = partial(take_inbox, workspace, inbox, read_options(arguments, workspace.store.timezone))
        run_server(workspace, take, Pace(), listener, stop)


def dashboard(arguments: Arguments) -> None:
    settings = settings_for(arguments, unattended=True)
    with (
        stopping() as stop,
        listen(settings.host, settings.port) as listener,
        # Unchecked, so that it starts while an outside database is away, and says so in its metrics.
        open_workspace(settings, create=settings.database_url is not None) as workspace,
    ):
        with closing(Database(workspace.database.url, patience_s=0)) as database:
            _refuse_newer(database)
        with dashboard_of(workspace, Pace(), listener):
            stop.wait()


def _refuse_newer(database: Database) -> None:
    with suppress(DatabaseAwayError), database.transaction() as connection:
        has_schema(connection)


def run_server(
    workspace: Workspace,
    take_input: Callable[[], object],
    pace: Pace,
    listener: socket,
    stop: threading.Event,
) -> None:
    with dashboard_of(workspace, pace, listener):
        Server(workspace, take_input, pace, stop).run()


@contextmanager
def stopping() -> Iterator[threading.Event]:
    """SIGTERM or Ctrl-C asks to stop after the job in hand; a second one, or a long wait, interrupts it."""
    stop, main = threading.Event(), threading.main_thread().ident or 0
    impatience = threading.Timer(_GRACE_S, signal.pthread_kill, (main, signal.SIGINT))
    impatience.daemon = True

    def on_signal(*_: object) -> None:
        if impatience.ident is not None:
            raise KeyboardInterrupt
        impatience.start()
        # The interrupted code may hold the event's lock.
        threading.Thread(target=stop.set).start()

    before = {number: signal.signal(number, on_signal) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        with suppress(KeyboardInterrupt):
            yield stop
        log.info("Stopped", extra={"event": "stopped"})
    finally:
        impatience.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def dashboard_of(workspace: Workspace, pace: Pace, listener: socket) -> Iterator[None]:
    """With connections of its own, so that readers cannot starve a cycle, nor wait through its retries."""
    database = Database(workspace.database.url, patience_s=0)
    settings = workspace.settings
    source = Source(
        database, settings.store, settings.stale_min, lambda: datetime.fromtimestamp(pace.now_s(), UTC)
    )
    try:
        with serving(create_app(source, settings.api_token), listener):
            yield
    finally:
        database.close()
