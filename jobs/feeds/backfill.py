"""Filling a feed's gaps, newest first: from the agency's daily history, or else from files that a time names."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path

from jobs.feeds.context import FeedContext
from jobs.feeds.station_list import station_list_path
from jobs.ingest.run import FileOutcome
from jobs.runtime.job_records import events
from sections.wording import pluralise
from storage.feeds.address import Address
from storage.feeds.client import BadRequestError, FetchError, FileAbsentError, HttpClient
from storage.feeds.feed import DailyHistory, HistoryPart
from storage.feeds.folder import pack_parts
from storage.feeds.schedule import Backoff
from storage.formats import InputFile

_DAYS_AWAITED = 3
"""A day's file that is still absent after so many days is given up."""
_TRIES_OF_A_FILE, _TRIES_OF_A_DAY = 6, 3
"""How often a file that fails, and a day that cannot be read, are fetched before they are given up."""
_PARTS_BETWEEN_REPORTS = 200


class Backfill:
    """Fetches and stores history, one request at a time. It resumes where it was stopped, even within a day."""

    def __init__(self, context: FeedContext, client: HttpClient) -> None:
        self._context, self._client, self._feed = context, client, context.feed
        self._download = context.folder.path / "history.part"
        self._parts_left: dict[Path, list[HistoryPart]] = {}
        self._absent_parts: set[str] = set()
        self._refusals: Counter[date] = Counter()
        self._has_new_days = False
        self.outcomes: list[FileOutcome] = []
        """What became of the files of the last step."""
        self.has_finished_days = False
        """Set when the last wanted day has been stored, so that the models can learn from them all."""

    def step(self) -> bool:
        """Make the next request, if one is wanted and allowed, and return whether anything was done."""
        context, now_s, self.outcomes = self._context, self._context.now_s(), []
        with context.locked() as schedule:
            days, file_s = schedule.wanted_days(now_s), schedule.newest_gap_file_s()
            if not schedule.state.gaps:
                context.report("history", None)
            if (not days and file_s is None) or now_s < schedule.state.history.until_s:
                return False
            if not schedule.take_turn(now_s, yields_to_live=True):
                return False
        try:
            if days and self._feed.history:
                self._work_on_day(self._feed.history, days[0], now_s)
            elif file_s is not None:
                self._fetch_file(file_s)
        except FetchError as error:
            self._note_failure(error, days[0] if days else None, file_s)
        else:
            with context.locked() as schedule:
                schedule.state.history = Backoff()
            context.report("history", None)
        finally:
            self._download.unlink(missing_ok=True)
        return True

    def _note_failure(self, error: FetchError, day: date | None, file_s: float | None) -> None:
        """Back off. One file that always fails must not hold up the others for ever."""
        now_s = self._context.now_s()
        with self._context.locked() as schedule:
            schedule.state.history.fail(now_s, self._feed.every_s, error.retry_after_s)
            if schedule.state.history.failures % _TRIES_OF_A_FILE == 0:
                if day is not None:
                    schedule.postpone(day, now_s)
                elif file_s is not None and not schedule.state.live.failures:
                    schedule.fill_file(file_s)
        self._context.report("history", error)

    def _fetch_file(self, time_s: float) -> None:
        address = self._feed.live.at(self._context.schedule.local(time_s))
        if self._fetch(address):
            self._store(address)
        with self._context.locked() as schedule:
            schedule.fill_file(time_s)

    def _work_on_day(self, history: DailyHistory, day: date, now_s: float) -> None:
        schedule = self._context.schedule
        start_s, end_s = schedule.midnight_s(day), schedule.midnight_s(day + timedelta(1))
        until_s = end_s if schedule.has_ended(day, now_s) else min(now_s // 60 * 60, end_s - 60)
        if history.parts is None:
            address = self._feed.address(history.path).at(schedule.local(start_s))
            is_found = self._fetch(address)
        else:
            folder, until_s = self._context.folder.begin_day(day, until_s)
            if self._fetch_next_part(history, day, folder):
                return
            is_whole = until_s >= end_s
            path = history.path if is_whole else history.unfinished_path or history.path
            address = self._feed.address(path).at(schedule.local(start_s if is_whole else until_s))
            is_found = pack_parts(folder, self._download) > 0
        try:
            if is_found:
                self._store(address)
        except FetchError:
            self._refusals[day] += 1
            self._end_day(day, until_s, "cannot be read", try_again=self._refusals[day] < _TRIES_OF_A_DAY)
            raise
        self._has_new_days |= is_found
        is_awaited = not is_found and now_s - until_s < _DAYS_AWAITED * 86_400
        self._end_day(day, until_s, "is stored" if is_found else "is not on the server", is_awaited)

    def _end_day(self, day: date, until_s: float, outcome: str, try_again: bool) -> None:
        now_s = self._context.now_s()
        self._context.folder.end_day(day)
        with self._context.locked() as schedule:
            if try_again:
                schedule.postpone(day, now_s)
            else:
                schedule.fill_day(day, until_s, now_s)
            left = len(schedule.wanted_days(now_s))
        if self._has_new_days and not left:
            self._has_new_days, self.has_finished_days = False, True
        again = ", and is tried again in an hour" * try_again
        self._log(f"the history of {day} {outcome}{again}; {pluralise(left, 'day')} to go")

    def _fetch_next_part(self, history: DailyHistory, day: date, folder: Path) -> bool:
        """Fetch a part that the day's folder lacks, and return whether there was one."""
        midnight = self._context.schedule.local(self._context.schedule.midnight_s(day))

        def path_of(part: HistoryPart) -> Path:
            return folder / Address(part.name).at(midnight).url

        if folder not in self._parts_left:
            self._parts_left = {
                folder: [p for p in reversed(self._parts(history)) if not path_of(p).exists()]
            }
        if not (left := self._parts_left[folder]):
            del self._parts_left[folder]
            return False
        part = left[-1]
        try:
            is_found = self._fetch(self._feed.address(part.path).at(midnight))
        except BadRequestError as error:  # which would be the answer every time, and so block the whole day
            self._log(f"{Address(part.name).at(midnight)} is left out: {error}")
            is_found = False
        if not is_found:
            self._download.write_bytes(b"")
            if part.is_optional and self._context.schedule.has_ended(day, self._context.now_s()):
                self._absent_parts.add(part.name)
        path_of(part).parent.mkdir(exist_ok=True)
        self._download.replace(path_of(part))
        left.pop()
        if left and len(left) % _PARTS_BETWEEN_REPORTS == 0:
            self._log(f"the history of {day} needs {len(left):,} more requests")
        return True

    def _parts(self, history: DailyHistory) -> Sequence[HistoryPart]:
        ids = [detector.detector_id for detector in self._context.workspace.require_network().detectors]
        parts = (
            history.parts(station_list_path(self._feed, self._context.folder), ids) if history.parts else ()
        )
        return [part for part in parts if part.name not in self._absent_parts]

    def _fetch(self, address: Address) -> bool:
        """Download a file, and return whether the server has it."""
        try:
            return self._client.download(address, self._download).is_modified
        except FileAbsentError:
            return False

    def _store(self, address: Address) -> None:
        file = InputFile(str(address), str(self._download))
        self._context.require_readable(file)
        (self.outcomes,) = self._context.ingest([file])
        for outcome in self.outcomes:
            if outcome.error:
                raise FetchError(outcome.error)

    def _log(self, text: str) -> None:
        events.info(
            "Feed %s: %s", self._feed.name, text, extra={"event": "backfill", "feed": self._feed.name}
        )
