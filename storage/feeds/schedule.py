"""Which of a feed's files to ask for, and when. It does no I/O; all times are in seconds since 1970.

*Live* files are those of the last hours. A stretch of time whose files are wanted but are not live is a *gap*:
history that has not been fetched yet, or the time that the feed or Roadcast was down.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from storage.feeds.client import Reply
from storage.feeds.feed import Feed

_HOUR_S, _DAY_S = 3600, 86_400
_LOOK_BACK_S, _LOOK_BACK_FILES = _HOUR_S, 60
"""How far back a start lists live files. What lies before that, after downtime, is a gap."""
_AWAITED_S = 6 * _HOUR_S
"""How long a file that has not appeared stays live. It then becomes a gap, and is tried once more."""
_EARLY_REVISION_S, _LATE_REVISION_S = 600, _HOUR_S
"""When a file is asked for again, in case it was revised: after it was expected, and after it came."""
_LONGEST_GAP_S = 7 * _DAY_S
_LONGEST_BACKOFF_S = 300
_DELAY_DOWN_S, _DELAY_UP_S = 20, 120
_SETTLING_S = 300
"""How long the newest readings may take to reach an agency's history."""
_SHORTEST_URGENT_GAP_S = 600
"""A shorter gap of today waits for the day's end, since filling it takes the requests of a whole day."""


@dataclass
class Backoff:
    """How long a kind of request must wait after failures."""

    failures: int = 0
    until_s: float = 0
    asked_until_s: float = 0
    """The end of the server's own `Retry-After`, which even a poll by hand obeys."""

    def fail(self, now_s: float, every_s: float, retry_after_s: float = 0) -> None:
        """Double the wait. The jitter keeps many clients from coming back together."""
        wait_s = min(every_s / 2 * 2 ** min(self.failures, 20), max(every_s, _LONGEST_BACKOFF_S))
        self.failures += 1
        self.asked_until_s = now_s + retry_after_s
        self.until_s = max(now_s + wait_s * random.uniform(1, 1.5), self.asked_until_s)


@dataclass
class LiveFile:
    """What is known of one live file."""

    time_s: float
    current_until_s: float
    """Until when the address names this file. Until then the file may still grow."""
    due_s: float
    misses: int = 0
    absent_s: float | None = None
    """When the server last said that it has no such file."""
    received_s: float | None = None
    digest: str = ""
    validators: dict[str, str] = field(default_factory=dict)


@dataclass
class ScheduleState:
    """All that a schedule must remember across a restart."""

    files: dict[str, LiveFile] = field(default_factory=dict)
    """By the text of their time. An address without a time has one file, under the empty text."""
    listed_until_s: float | None = None
    delay_s: float | None = None
    """How long after their time the files have lately appeared."""
    gaps: list[tuple[float, float]] = field(default_factory=list)
    history_from_s: float | None = None
    postponed_days: dict[date, float] = field(default_factory=dict)
    requested_s: float = 0
    answered_s: float | None = None
    received_s: float | None = None
    live: Backoff = field(default_factory=Backoff)
    history: Backoff = field(default_factory=Backoff)
    station_list: Backoff = field(default_factory=Backoff)

    def end_backoffs(self) -> None:
        """End the waits after failures, except those that the server asked for."""
        for backoff in (self.live, self.history, self.station_list):
            backoff.until_s = backoff.asked_until_s


class Schedule:
    """Decides a feed's requests from their outcomes so far. Threads must take turns to use it."""

    def __init__(self, feed: Feed, timezone: str, state: ScheduleState) -> None:
        self._feed, self._zone, self.state = feed, ZoneInfo(timezone), state

    def local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, self._zone)

    def midnight_s(self, day: date) -> float:
        return datetime.combine(day, time(), self._zone).timestamp()

    def take_turn(self, now_s: float, yields_to_live: bool = False) -> bool:
        """Tell whether the agency's pace allows a request now, and if so count it as made."""
        pace_s, state = self._feed.pace_s, self.state
        if not pace_s:
            return True
        if abs(now_s - state.requested_s) < pace_s:
            return False
        if yields_to_live:
            self._list_live_files(now_s)
            awaited = [file.due_s for file in state.files.values() if not file.digest]
            if min([*awaited, self._tick(now_s) + self._feed.every_s + self._delay_s]) < now_s + pace_s:
                return False
        state.requested_s = now_s
        return True

    def due_live_files(self, now_s: float) -> list[LiveFile]:
        """Return the live files to ask for now: awaited before received, untried before tried, new before old."""
        self._list_live_files(now_s)
        due = [file for file in self.state.files.values() if file.due_s <= now_s]
        return sorted(due, key=lambda file: (not file.digest, not file.misses, file.time_s), reverse=True)

    def hurry(self, now_s: float) -> None:
        """Make every live file due that could have changed, for a poll by hand."""
        self._list_live_files(now_s)
        self.state.end_backoffs()
        for file in self.state.files.values():
            if file.due_s < float("inf"):
                file.due_s = min(file.due_s, now_s)

    def answered(self, file: LiveFile, reply: Reply, asked_s: float) -> None:
        """Record a good reply to a request that was made at `asked_s`, and plan the file's next request."""
        state = self.state
        if reply.is_modified:
            if reply.digest != file.digest:
                self._note_new_content(file, asked_s)
            file.digest, file.validators = reply.digest, reply.validators
        state.answered_s, state.live, file.misses = asked_s, Backoff(), 0
        if asked_s < file.current_until_s:
            file.due_s = asked_s + self._feed.every_s
        else:
            received_s = file.received_s or asked_s
            expected_s = min(received_s, file.current_until_s + self._delay_s)
            checks = [expected_s + _EARLY_REVISION_S, received_s + _LATE_REVISION_S]
            is_recent = asked_s - file.current_until_s < _AWAITED_S
            file.due_s = min((at_s for at_s in checks if at_s > asked_s and is_recent), default=float("inf"))

    def missed(self, file: LiveFile, now_s: float, is_absent: bool = False) -> None:
        """Plan another try of a file that did not come. The older it is, the less often it is tried."""
        file.misses += 1
        file.absent_s = now_s if is_absent else file.absent_s
        if self._feed.live.has_time:
            overdue_s = now_s - max(file.time_s + self._delay_s, file.current_until_s)
            file.due_s = now_s + max(self._retry_s, overdue_s / 2)

    def refused(self, time_s: float, now_s: float) -> None:
        """Forget a file that could not be read, so that it is fetched again: it may have been cut off."""
        if file := self.state.files.get(self._feed.live.time_text(self.local(time_s))):
            file.digest, file.validators = "", {}
            self.missed(file, now_s)
        if self._feed.replaced_every_s:
            self._add_gap(time_s - 3 * self._feed.replaced_every_s, time_s)

    def want_history(self, days: int, now_s: float, again: bool = False) -> None:
        """Ask for today and the `days` days before it, unless they were asked for before and not `again`."""
        start_s = self.midnight_s(self.local(now_s).date() - timedelta(days))
        asked_from_s = None if again else self.state.history_from_s
        live_from_s = self._look_back_start_s(now_s) if self._feed.live.has_time else now_s
        if self.state.history_from_s is not None and start_s > self.state.history_from_s:
            self.fill(0, min(start_s, now_s - _LONGEST_GAP_S))
        if days:
            self._add_gap(start_s, live_from_s if asked_from_s is None else asked_from_s)
            self.state.history_from_s = min(start_s, asked_from_s or start_s)

    def wanted_days(self, now_s: float) -> list[date]:
        """Return the days with gaps that the daily history should fill now, the newest first."""
        if (history := self._feed.history) is None:
            return []
        missing_s: dict[date, float] = {}
        for day, seconds in self._gaps_by_day():
            missing_s[day] = missing_s.get(day, 0) + seconds
        return [
            day
            for day in sorted(missing_s, reverse=True)
            if self.state.postponed_days.get(day, 0) <= now_s
            if self.has_ended(day, now_s)
            or (history.unfinished_path and missing_s[day] >= _SHORTEST_URGENT_GAP_S)
        ]

    def has_ended(self, day: date, now_s: float) -> bool:
        return now_s >= self.midnight_s(day + timedelta(1)) + _SETTLING_S

    def fill_day(self, day: date, until_s: float, now_s: float) -> None:
        """Record that a day's history is stored up to `until_s`. An unfinished day then rests for an hour."""
        is_whole = until_s >= self.midnight_s(day + timedelta(1))
        self.fill(self.midnight_s(day), until_s if is_whole else until_s - _SETTLING_S)
        if not is_whole:
            self.postpone(day, now_s)

    def postpone(self, day: date, now_s: float) -> None:
        later = {each: at_s for each, at_s in self.state.postponed_days.items() if at_s > now_s}
        self.state.postponed_days = later | {day: now_s + _HOUR_S}

    def newest_gap_file_s(self) -> float | None:
        """Return the time of the newest file within a gap, if the files can be asked for by time."""
        if not (self.state.gaps and self._feed.live.has_time):
            return None
        return self._tick(self.state.gaps[-1][1] - 0.5)

    def fill_file(self, time_s: float) -> None:
        """Record that the file of a gap was dealt with. It may stand for many times, as a day's file does."""
        text, start_s = self._feed.live.time_text(self.local(time_s)), time_s
        earliest_s = self.state.gaps[0][0] if self.state.gaps else time_s
        while start_s > earliest_s and self._feed.live.time_text(self.local(start_s - 1)) == text:
            start_s -= self._feed.every_s
        self.fill(start_s, time_s + self._feed.every_s)

    def fill(self, start_s: float, stop_s: float) -> None:
        """Take a stretch of time out of the gaps."""
        sides = ((gap[0], min(gap[1], start_s), max(gap[0], stop_s), gap[1]) for gap in self.state.gaps)
        self.state.gaps = [(a, b) for ends in sides for a, b in (ends[:2], ends[2:]) if a < b]

    def recent_times_s(self, now_s: float) -> list[float]:
        """Return the times of the files that a start would look for, the newest first."""
        ticks = self._ticks(self._look_back_start_s(now_s), now_s) if self._feed.live.has_time else [now_s]
        by_text = {self._feed.live.time_text(self.local(tick)): tick for tick in ticks}
        return sorted(by_text.values(), reverse=True)

    @property
    def _delay_s(self) -> float:
        return self._feed.delay_s if self.state.delay_s is None else self.state.delay_s

    @property
    def _retry_s(self) -> float:
        """The shortest wait between two tries of a file. At an agency's pace, it leaves a turn for history."""
        return max(min(self._feed.every_s, 60), 2.25 * self._feed.pace_s)

    def _tick(self, time_s: float) -> float:
        """Round a time down to a multiple of `every_s` on the local clock."""
        offset_s = (self.local(time_s).utcoffset() or timedelta()).total_seconds()
        return time_s - (time_s + offset_s) % self._feed.every_s

    def _ticks(self, start_s: float, last_s: float) -> list[float]:
        ticks = [round(self._tick(last_s), 3)]
        while ticks[-1] > start_s + 0.001:
            ticks.append(round(self._tick(ticks[-1] - 0.5), 3))
        return [tick for tick in reversed(ticks) if tick >= start_s - 0.001]

    def _look_back_start_s(self, now_s: float) -> float:
        return self._tick(now_s - min(_LOOK_BACK_S, _LOOK_BACK_FILES * self._feed.every_s))

    def _list_live_files(self, now_s: float) -> None:
        """Add the files whose time has come, and drop those that are no longer live."""
        state, every_s = self.state, self._feed.every_s
        if not self._feed.live.has_time:
            state.files.setdefault("", LiveFile(now_s, float("inf"), now_s))
            return
        if state.listed_until_s is not None and self._tick(now_s) < state.listed_until_s + 0.5:
            return
        start_s = self._look_back_start_s(now_s)
        if state.listed_until_s is not None:
            self._add_gap(max(state.listed_until_s + every_s, now_s - _LONGEST_GAP_S), start_s)
            start_s = max(start_s, state.listed_until_s + 0.5)
        for tick in self._ticks(start_s, now_s):
            text = self._feed.live.time_text(self.local(tick))
            file = state.files.setdefault(text, LiveFile(tick, tick, tick + self._delay_s))
            if file.due_s == float("inf"):  # the hour has come again, as the clocks went back
                file.due_s = tick
            file.current_until_s, state.listed_until_s = tick + every_s, tick
        for text, file in list(state.files.items()):
            if now_s - file.current_until_s > (_AWAITED_S if file.due_s < float("inf") else 2 * _HOUR_S):
                del state.files[text]
                if file.due_s < float("inf") and not (file.digest and file.misses):
                    self._add_gap(file.time_s, file.current_until_s)

    def _note_new_content(self, file: LiveFile, now_s: float) -> None:
        state, feed = self.state, self._feed
        if feed.replaced_every_s and state.received_s and state.answered_s:
            was_away = now_s - state.answered_s > feed.replaced_every_s
            was_stuck = now_s - state.received_s > feed.replaced_every_s + 1.2 * feed.every_s
            if was_away or was_stuck:
                self._add_gap(
                    max(state.received_s - 2 * feed.replaced_every_s, now_s - _LONGEST_GAP_S), now_s
                )
        is_newest = all(other.time_s < file.time_s for other in state.files.values() if other.digest)
        if feed.live.has_time and is_newest and not file.digest:
            self._learn_delay(file, now_s)
        state.received_s = now_s
        file.received_s = file.received_s if file.digest else now_s

    def _learn_delay(self, file: LiveFile, now_s: float) -> None:
        """Follow the source's delay: try a little earlier after a hit at the first try, and later after a miss."""
        delay_s, age_s = self._delay_s, now_s - file.time_s
        if file.absent_s is not None:
            # One late file says little about the next, so only the first lesson is taken in full.
            highest_s = _HOUR_S if self.state.delay_s is None else min(delay_s + _DELAY_UP_S, _HOUR_S)
            self.state.delay_s = min(age_s, highest_s)
        elif age_s <= delay_s + self._retry_s:
            self.state.delay_s = max(delay_s - _DELAY_DOWN_S, 0)
        for newer in self.state.files.values():
            if newer.time_s > file.time_s:
                newer.due_s = max(newer.due_s if newer.misses else 0, newer.time_s + self._delay_s)

    def _add_gap(self, start_s: float, stop_s: float) -> None:
        if start_s >= stop_s:
            return
        touching = [gap for gap in self.state.gaps if gap[0] <= stop_s and gap[1] >= start_s]
        starts, stops = zip((start_s, stop_s), *touching, strict=True)
        others = [gap for gap in self.state.gaps if gap not in touching]
        self.state.gaps = sorted([*others, (min(starts), max(stops))])

    def _gaps_by_day(self) -> Iterator[tuple[date, float]]:
        for start_s, stop_s in self.state.gaps:
            while start_s < stop_s:
                day = self.local(start_s).date()
                end_s = min(stop_s, self.midnight_s(day + timedelta(1)))
                yield day, end_s - start_s
                start_s = end_s
