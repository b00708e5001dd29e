"""What the commands that serve share: running the feeds and the dashboard, and stopping on a signal."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from socket import socket

from dashboard.app import create_app
from dashboard.data_source import DataSource
from dashboard.page.street_tiles import StreetTiles
from dashboard.server import serve_in_background
from demand.forecasting.registry import demand_method_named
from jobs.cli.parser import Arguments
from jobs.cli.shared_flags import settings_for
from jobs.feeds.follower import Follower, configured_feeds, open_follower
from jobs.ingest.inbox import ingest_inbox
from jobs.notify.delivery import deliver_in_background
from jobs.runtime.demo_guard import refuse_demo_store
from jobs.runtime.settings import Settings
from jobs.runtime.workspace import Workspace
from jobs.serve import ServeClock, ServeLoop
from sections.errors import InputError
from sections.methods.registry import get_method
from storage.database.connection import Database
from storage.database.embedded.gateway import open_gateway
from storage.database.tables.live.feeds import deactivate_other_feeds
from storage.formats import ReadOptions
from storage.inbox import Inbox

log = logging.getLogger(__name__)
_GRACE_S = 20


def checked_settings(arguments: Arguments) -> Settings:
    """Load the settings of a command that serves, and refuse now what would otherwise fail in every cycle."""
    settings = settings_for(arguments, unattended=True)
    get_method(settings.method)
    demand_method_named(settings.demand.method)
    configured_feeds(settings)
    return settings


def serve_inbox_and_feeds(
    workspace: Workspace,
    options: ReadOptions,
    pace: ServeClock,
    listener: socket,
    stop: threading.Event,
    agency: Follower | None = None,
) -> None:
    """Serve and notify, with input from the inbox, the feeds and an `agency`. `options` are for the inbox."""
    # With port 0 the system has chosen one, and notifications link to it.
    settings = workspace.settings = replace(workspace.settings, port=listener.getsockname()[1])
    inbox = Inbox(settings.inbox or str(settings.home / "inbox"))
    inbox.create()
    log.info("Taking files from %s", inbox.url)
    with ExitStack() as cleanup:
        followers = [] if agency is None else [agency]
        for feed in configured_feeds(settings):
            refuse_demo_store(workspace)
            followers.append(cleanup.enter_context(open_follower(workspace, feed, pace.now_s)))
        with workspace.database.transaction() as connection:
            deactivate_other_feeds(connection, [follower.context.feed.name for follower in followers])
        cleanup.enter_context(deliver_in_background(workspace))
        run_server(
            workspace, partial(ingest_inbox, workspace, inbox, options), pace, listener, stop, followers
        )


def run_server(
    workspace: Workspace,
    take_input: Callable[[], object],
    pace: ServeClock,
    listener: socket,
    stop: threading.Event,
    followers: Sequence[Follower] = (),
) -> None:
    """Run the feeds, the scheduled jobs and the dashboard until `stop` is set."""
    loop = ServeLoop(workspace, take_input, pace, stop, followers)
    for follower in followers:
        log.info("Polling %s every %g s", follower.context.feed.live, follower.context.feed.every_s)
        follower.start(stop, pace.speed)
    with serve_dashboard(workspace, pace, listener):
        loop.run()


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
    tiles = StreetTiles(settings.tile_url, settings.tile_attribution) if settings.tile_url else None
    try:
        with serve_in_background(create_app(source, settings.api_token, tiles), listener):
            yield
    finally:
        database.close()


@contextmanager
def open_sql_port(workspace: Workspace, port: int | None) -> Iterator[None]:
    """Open the embedded database to analysts for the duration of the block, if there is a `port`, and print its URL."""
    settings = workspace.settings
    if port is None:
        yield
        return
    folder, timezone = settings.home / "postgres", workspace.store.timezone
    with open_gateway(workspace.database, folder, port, settings.reader_role, timezone) as url:
        print(url, flush=True)
        yield


def require_embedded_database(settings: Settings) -> None:
    if settings.database_url is not None:
        raise InputError(
            "Only the embedded database needs a port opened, and database_url is set. Connect to that server "
            f"with a login in the role {settings.reader_role}: see docs/sql.md."
        )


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
