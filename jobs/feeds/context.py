"""What the threads of one feed share: its schedule, its health, and the way into the store."""

import hashlib
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Literal, get_args

from pydantic import ConfigDict, TypeAdapter, ValidationError, with_config

from jobs.ingest.run import FileOutcome, ingest_isolating_crashes
from jobs.ingest.store_events import FeedDelivery
from jobs.runtime.job_records import events
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_S
from sections.errors import InputError
from sections.wording import printable
from storage.database.migrations import require_current
from storage.database.tables.live.feeds import FeedStatus, load_feed_state, save_credits, save_feed
from storage.feeds.client import FetchError
from storage.feeds.feed import Feed
from storage.feeds.folder import FeedFolder
from storage.feeds.schedule import Schedule, ScheduleState
from storage.formats import InputFile, ReadOptions, expand_archive, identify

Concern = Literal["poll", "file", "store", "stale", "station list", "history"]
"""The parts of a feed's work that can fail. If several do, the first is reported."""
_POLLS_BEFORE_STALE, _LONGEST_ERROR = 3, 600


@with_config(ConfigDict(ser_json_inf_nan="constants"))
@dataclass
class FeedState:
    """All that a feed remembers across a restart. Times are in seconds since 1970."""

    source: str = ""
    """A digest of the address and the reading flags. With other ones, the live files are fetched again."""
    schedule: ScheduleState = field(default_factory=ScheduleState)
    errors: dict[Concern, str] = field(default_factory=dict)
    succeeded_s: float | None = None
    data_until_s: float | None = None
    advanced_s: float = 0
    """When `data_until_s` last rose."""
    step_s: float = SLOT_S
    station_list_s: float = 0
    station_list_digest: str = ""


_STATE = TypeAdapter(FeedState)


class FeedContext:
    """One feed of one store. `state` and `schedule` are used only within `locked`."""

    def __init__(
        self, workspace: Workspace, feed: Feed, folder: FeedFolder, now_s: Callable[[], float]
    ) -> None:
        self.workspace, self.feed, self.folder, self.now_s = workspace, feed, folder, now_s
        self.options = reading_options(feed, folder, workspace.store.timezone)
        self.first_slot: int | None = None
        """The earliest slot of the readings that this process has stored."""
        self._lock = threading.RLock()
        self._saved: tuple[FeedStatus, str] | None = None
        with workspace.database.transaction() as connection:
            self.state = _parse_state(load_feed_state(connection, feed.name), feed)
            save_credits(connection, [feed.credit] if feed.credit else [])
        self._saved_schedule = deepcopy(self.state.schedule)
        self.schedule = Schedule(feed, self.options.timezone or "UTC", self.state.schedule)

    @contextmanager
    def locked(self) -> Iterator[Schedule]:
        with self._lock:
            yield self.schedule

    def report(self, concern: Concern, error: object | None) -> None:
        """Record that a part of the work has failed, or with None that it works. Only a change is logged."""
        text = None if error is None else printable(self.feed.live.scrub(str(error)), _LONGEST_ERROR)
        with self.locked():
            before = self.state.errors.pop(concern, None)
            if text is not None:
                self.state.errors[concern] = text
        about = {"event": "feed_failed" if text else "feed_recovered", "feed": self.feed.name}
        if text != before:
            level = logging.ERROR if text else logging.INFO
            events.log(level, "Feed %s: %s", self.feed.name, text or f"recovered ({concern})", extra=about)

    def require_readable(self, file: InputFile) -> None:
        """Raise `FetchError` for a reply that no reader knows.

        Such a reply may repeat a secret, so it is neither kept nor quoted in the log of ingested files.
        """
        try:
            if len(expand_archive(file)) == 1:
                identify(file, self.options)
        except InputError as error:
            raise FetchError(self.feed.live.scrub(str(error))) from None

    def ingest(self, files: Sequence[InputFile]) -> list[list[FileOutcome]]:
        """Store files, and return what became of each one's members: a zip archive may have several."""
        with self.workspace.database.transaction() as connection:
            require_current(connection)
        members = [expand_archive(file) for file in files]
        flat = [member for each in members for member in each]
        delivery = FeedDelivery(self.feed.name, self.now_s(), not self.feed.live.has_time)
        outcomes = ingest_isolating_crashes(self.workspace, flat, self.options, delivery)
        for outcome in outcomes:
            if outcome.error is None and not outcome.stored:
                outcome.error = f"{outcome.name}: it describes the network. Load it with `roadcast init`."
            self._note_readings(outcome)
        in_order = iter(outcomes)
        return [[next(in_order) for _ in each] for each in members]

    def snapshot(self) -> ScheduleState:
        """Return a copy of the schedule's state."""
        with self.locked():
            return deepcopy(self.state.schedule)

    def save(self, schedule: ScheduleState) -> FeedStatus:
        """Save the feed's health, and a `snapshot` whose files have all been stored. Return the health."""
        now_s, self._saved_schedule = self.now_s(), schedule
        self.report("stale", self._staleness(now_s))
        with self.locked():
            state = self.state
            if state.errors.keys() <= {"station list", "history"}:
                state.succeeded_s = schedule.answered_s
            error = next((state.errors[each] for each in get_args(Concern) if each in state.errors), None)
            days_left = len(self.schedule.wanted_days(now_s))
            status = FeedStatus(
                self.feed.name, _time(state.succeeded_s), _time(state.data_until_s), error, days_left
            )
            text = _STATE.dump_json(replace(state, schedule=schedule)).decode()
        if (status, text) != self._saved:
            with self.workspace.database.transaction() as connection:
                require_current(connection)
                save_feed(connection, status, self.feed.stale_min, text)
            self._saved = status, text
        return status

    def save_health(self) -> None:
        """Save the feed's health alone, while files may still be waiting."""
        self.save(self._saved_schedule)

    def _note_readings(self, outcome: FileOutcome) -> None:
        if not outcome.stored or (extent := outcome.report.extent) is None:
            return
        now_s = self.now_s()
        with self.locked():
            self.first_slot = min(extent.first_slot, self.first_slot or extent.first_slot)
            # A stray date in the future must not hide that the feed has stopped.
            until_s = min(extent.stop_slot, now_s // SLOT_S + 1) * SLOT_S
            if until_s > (self.state.data_until_s or 0):
                self.state.data_until_s, self.state.advanced_s = until_s, now_s
                self.state.step_s = SLOT_S * max(extent.measured_slots // max(outcome.report.rows_kept, 1), 1)

    def _staleness(self, now_s: float) -> str | None:
        """Describe a feed whose readings are overdue and have stopped advancing, though it may still answer."""
        state = self.state
        if state.data_until_s is None or now_s - state.advanced_s < _POLLS_BEFORE_STALE * self.feed.every_s:
            return None
        if now_s - state.data_until_s <= 60 * self.workspace.settings.stale_min + state.step_s - SLOT_S:
            return None
        until = self.schedule.local(state.data_until_s)
        return f"{self.feed.live}: it is stale, with no reading after {until:%Y-%m-%d %H:%M}."


def reading_options(feed: Feed, folder: FeedFolder, timezone: str | None) -> ReadOptions:
    """Return how a feed's files are read: by default in the network's time zone, and with its station list."""
    sites = str(folder.stations) if feed.station_list else feed.options.sites
    return replace(feed.options, timezone=feed.options.timezone or timezone, sites=sites)


def _parse_state(text: str | None, feed: Feed) -> FeedState:
    state = FeedState()
    with suppress(ValidationError):  # all of it can be learnt again
        state = _STATE.validate_json(text) if text else state
    source = hashlib.sha256(f"{feed.live} {feed.every_s} {feed.options}".encode()).hexdigest()
    if state.source != source:
        state.source, state.errors, state.schedule.files = source, {}, {}
        state.schedule.listed_until_s = state.schedule.listed_until_s and state.schedule.listed_until_s - 3600
    # Whoever restarts a feed has probably mended it, and should not wait out a back-off.
    state.schedule.end_backoffs()
    return state


def _time(time_s: float | None) -> datetime | None:
    return None if time_s is None else datetime.fromtimestamp(time_s, UTC)
