"""Time as whole numbers, and the parsing of times that people type.

A slot is five minutes of UTC and a day is a local date. Both are counted from 1970.
"""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Ints
from sections.errors import InputError

SLOT_MIN = 5
SLOT_S = 300
SLOTS_PER_HOUR = 12
SLOTS_PER_DAY = 288
HORIZON_SLOTS = 72
"""The length of a forecast: six hours. A step is one of these slots, counted from the issue time."""
HORIZON_STEPS = np.arange(HORIZON_SLOTS)
FIRST_YEAR, LAST_YEAR = 1990, 2089
"""The years that Roadcast handles."""

_EPOCH = date(1970, 1, 1)


@cache
def timezone_names() -> frozenset[str]:
    """Return the IANA names of all time zones. They are cached, because listing them opens every zone's file."""
    return frozenset(available_timezones())


def slot_of(time: datetime) -> int:
    """Return the slot that contains a time. The time must have a zone."""
    return int(time.timestamp() // SLOT_S)


def day_of(local_date: date) -> int:
    """Return a date's day number, counted from 1970-01-01."""
    return (local_date - _EPOCH).days


def date_of(day: int) -> date:
    """Return the date of a day number."""
    return _EPOCH + timedelta(days=int(day))


def weekday(days: ArrayLike) -> Ints:
    """Return each day's weekday, with Monday as 0."""
    return (np.asarray(days, np.int64) + 3) % 7


@dataclass(frozen=True)
class Clock:
    """Converts between slots and the wall clock of one zone.

    >>> clock = Clock("America/Los_Angeles")
    >>> short_day = day_of(date(2017, 3, 12))
    >>> int(clock.midnight(short_day + 1) - clock.midnight(short_day)) // SLOTS_PER_HOUR
    23
    """

    timezone: str

    def time(self, slot: int) -> datetime:
        """Return the local time at which a slot starts."""
        return datetime.fromtimestamp(int(slot) * SLOT_S, ZoneInfo(self.timezone))

    def wall_slots(self, slots: ArrayLike) -> Ints:
        """Return the wall-clock time of each slot, in five-minute units from local midnight of 1970-01-01."""
        changes, offsets = _utc_offsets(self.timezone)
        slots = np.asarray(slots, np.int64)
        return np.asarray(slots + offsets[changes.searchsorted(slots, "right")])

    def day(self, slots: ArrayLike) -> Ints:
        """Return the local day that contains each slot."""
        return self.wall_slots(slots) // SLOTS_PER_DAY

    def slot(self, days: ArrayLike, slot_of_day: ArrayLike) -> Ints:
        """Return the slot at a wall-clock time of a day.

        A time that the clocks repeat gives its first occurrence. A time that the clocks skip moves forward.
        """
        changes, offsets = _wall_offsets(self.timezone)
        wall = np.asarray(days, np.int64) * SLOTS_PER_DAY + np.asarray(slot_of_day, np.int64)
        return np.asarray(wall - offsets[changes.searchsorted(wall, "right")])

    def slots_on_days(self, days: Ints, slots_of_day: Ints) -> Ints:
        """Return the slot of each time of day on each day, as (day, time).

        The result equals that of `slot`, but only a day whose clocks change between these times is looked up
        in full.
        """
        (changes, offsets), times = _wall_offsets(self.timezone), slots_of_day.tolist()
        midnights = np.asarray(days, np.int64) * SLOTS_PER_DAY
        first, last = (changes.searchsorted(midnights + time, "right") for time in (min(times), max(times)))
        slots: Ints = (midnights - offsets[first])[:, None] + slots_of_day
        if np.count_nonzero(changing := first != last):
            slots[changing] = self.slot(days[changing, None], slots_of_day)
        return slots

    def midnight(self, days: ArrayLike) -> Ints:
        """Return the first slot of each local day."""
        return self.slot(days, 0)

    def slots_of_days(self, days: range) -> range:
        """Return all the slots of some local days."""
        return range(*self.midnight([days.start, days.stop]).tolist())

    def grid_offset(self, step: int) -> int:
        """Return how many slots after UTC's grid the local intervals of `step` slots begin.

        For hours in India, which is 5:30 ahead of UTC, the answer is 6.
        """
        return _reference_midnight(self.timezone) % step


def parse_time(text: str, flag: str, timezone: str, after: datetime | None = None) -> datetime:
    """Parse a time that the user typed for `flag`, and return it in UTC.

    If `after` is given, a bare time of day means its next occurrence from `after` on.
    """
    zone, text = ZoneInfo(timezone), text.strip()
    if text.lower() == "now":
        return datetime.now(UTC)
    try:
        if after is not None and re.fullmatch(r"\d\d?:\d\d|\d\d:\d\d:\d\d", text):
            local, wall = after.astimezone(zone), time.fromisoformat(text.zfill(5))
            parsed = datetime.combine(local.date() + timedelta(days=wall < local.time()), wall)
        else:
            parsed = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f'{flag}: "{text}" is not a time. Write it like "2024-05-31 17:00".') from None
    if not FIRST_YEAR <= parsed.year <= LAST_YEAR:
        raise InputError(f"{flag}: the year must be from {FIRST_YEAR} to {LAST_YEAR}.")
    return (parsed if parsed.tzinfo else _localise(parsed, flag, zone)).astimezone(UTC)


def day_span(first: date | None, last: date | None) -> range:
    """Return the days from --from to --to, both included."""
    earliest, latest = date(FIRST_YEAR, 1, 1), date(LAST_YEAR, 12, 31)
    if first and last and first > last:
        raise InputError(f"--from {first} is after --to {last}. Swap them.")
    return range(day_of(max(first or earliest, earliest)), day_of(min(last or latest, latest)) + 1)


def _localise(wall: datetime, flag: str, zone: ZoneInfo) -> datetime:
    """Attach the zone to a wall-clock time, refusing a time that the clocks skip or repeat."""
    first, second = wall.replace(tzinfo=zone), wall.replace(tzinfo=zone, fold=1)
    if first.timestamp() > second.timestamp():
        raise InputError(f"{flag}: {wall:%Y-%m-%d %H:%M} does not exist in {zone}, as the clocks skip it.")
    if first.timestamp() < second.timestamp():
        choices = " or ".join(each.isoformat(timespec="minutes") for each in (first, second))
        raise InputError(f"{flag}: {wall:%Y-%m-%d %H:%M} happens twice in {zone}. Write {choices}.")
    return first


@cache
def _reference_midnight(timezone: str) -> int:
    return int(Clock(timezone).midnight(day_of(date(2020, 1, 1))))


@cache
def _wall_offsets(timezone: str) -> tuple[Ints, Ints]:
    """Return what `_utc_offsets` does, but with each change at the later of its two wall-clock times."""
    changes, offsets = _utc_offsets(timezone)
    return changes + np.maximum(offsets[:-1], offsets[1:]), offsets


@cache
def _utc_offsets(timezone: str) -> tuple[Ints, Ints]:
    """Return the slots at which the zone's UTC offset changes, and the offsets in slots.

    There is one more offset than there are changes: before, between and after them.
    """
    zone = ZoneInfo(timezone)

    def offset(slot: int) -> int:
        return (datetime.fromtimestamp(slot * SLOT_S, zone).utcoffset() or timedelta()) // timedelta(
            minutes=5
        )

    first, last = (slot_of(datetime(year, 1, 1, tzinfo=UTC)) for year in (FIRST_YEAR - 1, LAST_YEAR + 2))
    week = 7 * SLOTS_PER_DAY
    changes, offsets = [], [offset(first)]
    for after in range(first + week, last, week):
        if offset(after) == offsets[-1]:
            continue
        before = after - week
        while after - before > 1:
            middle = (before + after) // 2
            before, after = (middle, after) if offset(middle) == offsets[-1] else (before, middle)
        changes.append(after)
        offsets.append(offset(after))
    return np.array(changes, np.int64), np.array(offsets, np.int64)
