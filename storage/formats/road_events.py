"""Closures and incidents as their sources tell them, before they are placed on a network."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Literal, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

import polars as pl

from sections.clock import FIRST_YEAR, LAST_YEAR
from sections.errors import InputError
from sections.network.placing import Location
from sections.network.snapping import Point
from sections.wording import printable
from storage.formats import limits
from storage.formats.report import ReadReport

Lanes = int | Literal["all", "some"]
"""How many lanes of the main carriageway are closed. "some" if the source does not count them."""
MOST_LANES = 20
_LONGEST_NAME, _LONGEST_DESCRIPTION = 200, 500
_Record = TypeVar("_Record")


class Period(NamedTuple):
    """A span of time in seconds since 1970, whose end may not be known."""

    start_s: int
    end_s: int | None


@dataclass(frozen=True, slots=True)
class RoadEvent:
    """One event of a source. It is a closure if it closes lanes, an incident if unplanned, or both, or neither."""

    event_id: str
    """Empty if the source gives none."""
    location: Location
    periods: tuple[Period, ...]
    lanes: Lanes
    is_unplanned: bool = False
    description: str | None = None
    announced_s: int | None = None
    end_known_s: int | None = None
    """When the source learned of the end, if that was not part of the announcement."""
    state: Literal["current", "ended", "cancelled"] = "current"
    replaces: str | None = None
    """The id of an earlier version of the same event."""


@dataclass
class EventList:
    """The events of one file."""

    events: list[RoadEvent] = field(default_factory=list)
    published_s: int | None = None
    is_complete: bool = False
    """Whether the file lists all that is current, so that a feed's event that it lacks is over."""
    unread_ids: set[str] = field(default_factory=set)
    """The events that are listed, but were rejected."""


class UnreadableEventError(Exception):
    """One event cannot be read. The arguments are the cause and the offending value."""


def collect_events(
    file_name: str,
    records: Iterable[tuple[str, _Record]],
    parse: Callable[[str, _Record], RoadEvent],
    report: ReadReport,
) -> EventList:
    """Parse each pair of an id and a record. A record counts as a row, and is rejected if it is unreadable."""
    found, periods = EventList(), 0
    rejected: dict[str, list[tuple[int, str]]] = {}
    for row, (event_id, record) in enumerate(records, 1):
        report.rows += 1
        try:
            found.events.append(parse(event_id, record))
            periods += len(found.events[-1].periods)
        except UnreadableEventError as error:
            cause, value = error.args
            rejected.setdefault(cause, []).append((row, clean_text(value) or ""))
            found.unread_ids.add(event_id)
        limits.require_events(file_name, max(row, periods))
    for cause, rows in rejected.items():
        frame = pl.DataFrame(rows, schema=["row", "value"], orient="row")
        report.reject(cause, frame, "Compare the event with the agency's own file.")
    report.require_usable_rows(file_name)
    return found


def clean_text(value: object, most: int = _LONGEST_NAME) -> str | None:
    """Return a text or a number as one line of printable text, or None if it is blank or anything else."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    return " ".join(printable(str(value).strip(), most).split()) or None


def describe(*parts: object) -> str | None:
    """Join the distinct parts of a description."""
    texts = dict.fromkeys(filter(None, (clean_text(part, _LONGEST_DESCRIPTION) for part in parts)))
    return "; ".join(texts)[:_LONGEST_DESCRIPTION] or None


def to_number(value: object) -> float | None:
    """Return a number that may be written as text, with a decimal point or comma. None unless it is finite."""
    with suppress(ValueError):
        number = float((clean_text(value) or "").replace(",", "."))
        return number if math.isfinite(number) else None
    return None


def to_point(longitude: object, latitude: object) -> tuple[Point, ...]:
    """Return a line of one point, or of none if the coordinates are missing, impossible or both zero."""
    x, y = to_number(longitude), to_number(latitude)
    return () if x is None or y is None or abs(x) > 180 or abs(y) > 90 or x == y == 0 else ((x, y),)


class EventTimes:
    """Reads one file's ISO 8601 times. Those without an offset are in `timezone`."""

    def __init__(self, file_name: str, timezone: str | None) -> None:
        self._file_name = file_name
        self.zone: tzinfo | None = ZoneInfo(timezone) if timezone else None

    def parse(self, value: object) -> datetime | None:
        """Return a time with its zone, or None if it is blank. Raise `UnreadableEventError` for anything else."""
        if value is None or (isinstance(value, str) and not value.strip()):
            return None
        try:
            time = datetime.fromisoformat(str(value).strip().upper())
        except ValueError:
            raise UnreadableEventError("unreadable time", value) from None
        if time.year < FIRST_YEAR:
            raise UnreadableEventError("time out of range", value)
        if time.tzinfo is None and self.zone is None:
            raise InputError(
                f'{self._file_name}: the time "{clean_text(value)}" has no offset, so no time zone. Pass --timezone.'
            )
        return time if time.tzinfo else time.replace(tzinfo=self.zone)

    def optional_s(self, value: object) -> int | None:
        """Return a time that an event can do without, or None if it is blank or unreadable."""
        with suppress(UnreadableEventError):
            return _seconds(self.parse(value))
        return None

    def period(self, start: object, end: object) -> Period:
        """Return the period between two times. An end in the far future, such as 9999, stands for none."""
        start_s, end_s = _seconds(self.parse(start)), _seconds(self.parse(end))
        if start_s is None:
            raise UnreadableEventError("no start time", start)
        if end_s is not None and end_s < start_s:
            raise UnreadableEventError("ends before it starts", end)
        return Period(start_s, end_s)


def _seconds(time: datetime | None) -> int | None:
    return None if time is None or time.year > LAST_YEAR else int(time.timestamp())
