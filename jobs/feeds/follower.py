"""Running a feed: for good on threads of its own, or once."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from jobs.feeds.backfill import Backfill
from jobs.feeds.context import Concern, FeedContext
from jobs.feeds.live import poll_live, store_waiting
from jobs.feeds.station_list import refresh_if_due
from jobs.ingest.run import FileOutcome
from jobs.runtime.locale import check_timezone_and_country
from jobs.runtime.progress import Progress
from jobs.runtime.settings import Settings
from jobs.runtime.workspace import Workspace
from sections.errors import InputError, RoadcastError
from storage.database.connection import Database
from storage.database.tables.live.feeds import FeedStatus
from storage.feeds.client import HttpClient
from storage.feeds.feed import Feed
from storage.feeds.folder import FeedFolder
from storage.formats.opening import require_known_format

log = logging.getLogger(__name__)
_IDLE_S, _RETRY_S, _GRACE_S = 0.5, 10.0, 5.0


class FeedBusyError(RoadcastError):
    """Another process is polling the feed."""


class Follower:
    """One feed's three kinds of work. Each has a thread, so neither the store nor history can delay a poll."""

    def __init__(self, context: FeedContext) -> None:
        self.context = context
        self.client, self._background_client = (
            HttpClient(context.feed.strict_certificates) for _ in range(2)
        )
        self.backfill = Backfill(context, self._background_client)
        self._threads: list[threading.Thread] = []
        self._stop = threading.Event()

    def poll(self) -> bool:
        """Make a live request if one is due, and return whether one was."""
        return poll_live(self.context, self.client)

    def store(self) -> bool:
        """Store the live files that have come, and return whether there were any."""
        return bool(store_waiting(self.context))

    def catch_up(self) -> bool:
        """Make a request for the station list or for history if one is due, and return whether one was."""
        return refresh_if_due(self.context, self._background_client) or self.backfill.step()

    def start(self, stop: threading.Event, clock_speed: float) -> None:
        """Do all three kinds of work until `stop` is set, as `close` does."""
        self._stop = stop
        work: dict[Concern, Callable[[], bool]] = {
            "poll": self.poll,
            "store": self.store,
            "history": self.catch_up,
        }
        for concern, step in work.items():
            name, arguments = f"feed {self.context.feed.name} {concern}", (concern, step, clock_speed)
            self._threads.append(
                threading.Thread(target=self._repeat, name=name, args=arguments, daemon=True)
            )
            self._threads[-1].start()

    def run_once(self) -> tuple[FeedStatus, list[FileOutcome]]:
        """Poll now, fill the gaps, and return the feed's health and what became of the files."""
        context = self.context
        with context.locked() as schedule:
            schedule.hurry(started_s := context.now_s())
        refresh_if_due(context, self._background_client)
        while poll_live(context, self.client, due_by_s=started_s):
            pass
        outcomes = store_waiting(context)
        while self.backfill.step():
            outcomes += self.backfill.outcomes
        return context.save(context.snapshot()), outcomes

    def close(self) -> None:
        """Stop the threads. One that is still waiting for a server is abandoned, which loses nothing."""
        self._stop.set()
        deadline = time.monotonic() + _GRACE_S
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        if not any(thread.is_alive() for thread in self._threads):
            self.client.close()
            self._background_client.close()

    def _repeat(self, concern: Concern, step: Callable[[], bool], clock_speed: float) -> None:
        while not self._stop.is_set():
            try:
                wait_s = 0 if step() else _IDLE_S
            except Exception as error:
                if self._stop.is_set():
                    return
                if not isinstance(error, RoadcastError | OSError):
                    log.exception("Feed %s failed unexpectedly", self.context.feed.name)
                self.context.report(concern, str(error) or type(error).__name__)
                with suppress(RoadcastError):
                    self.context.save_health()
                wait_s = _RETRY_S
            self._stop.wait(wait_s and max(wait_s / clock_speed, 0.01))


def configured_feeds(settings: Settings) -> list[Feed]:
    """Return the feeds of roadcast.toml, or raise `InputError` for a flag that no file could satisfy."""
    for name, each in settings.feeds.items():
        try:
            check_timezone_and_country(each.timezone)
            require_known_format(each.format)
        except InputError as error:
            raise InputError(f"Setting feeds.{name}.{str(error).removeprefix('--')}") from None
    return [Feed.from_settings(name, each) for name, each in settings.feeds.items()]


@contextmanager
def open_follower(workspace: Workspace, feed: Feed, now_s: Callable[[], float]) -> Iterator[Follower]:
    """Yield a feed's follower, or raise `FeedBusyError`.

    It has database connections of its own, so that feeds that wait for the store cannot starve a cycle of them.
    """
    folder = FeedFolder(workspace.settings.home / "feeds" / feed.name)
    with ExitStack() as cleanup:
        if not cleanup.enter_context(folder.claim()):
            raise FeedBusyError(f"Another Roadcast process is polling the feed {feed.name}.")
        database = Database(workspace.database.url)
        cleanup.callback(database.close)
        follower = Follower(
            FeedContext(Workspace(workspace.settings, database, Progress(), cleanup), feed, folder, now_s)
        )
        cleanup.callback(follower.close)
        yield follower


def fetch_once(workspace: Workspace, feed: Feed) -> tuple[str | None, list[FileOutcome]]:
    """Poll a feed once, and return its error, if it has one, and what became of its files."""
    try:
        with open_follower(workspace, feed, time.time) as follower:
            status, outcomes = follower.run_once()
    except FeedBusyError as error:
        return f"{error} `fetch --check` works beside it.", []
    return status.error, outcomes
