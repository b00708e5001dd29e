"""Time as whole numbers: a slot is five minutes of UTC, a day is a local date, both from 1970."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Ints
from sections.errors import InputError

SLOT_MIN = 5
SLOT_S = 300
SLOTS_PER_HOUR = 12
SLOTS_PER_DAY = 288
HORIZON_SLOTS = 72
HORIZON_STEPS = np.arange(HORIZON_SLOTS)
FIRST_YEAR, LAST_YEAR = 1990, 2089
"""The years that Roadcast handles."""

_EPOCH = date(1970, 1, 1)


def slot_of(time: datetime) -> int:
    """The slot that holds a time with a zone."""
    return int(time.timestamp() // SLOT_S)


def day_of(local_date: date) -> int:
    return (local_date - _EPOCH).days


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=int(day))


def weekday(days: ArrayLike) -> Ints:
    """Monday is 0."""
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
        return datetime.fromtimestamp(int(slot) * SLOT_S, ZoneInfo(self.timezone))

    def wall(self, slots: ArrayLike) -> Ints:
        """What the wall clock shows, counted like slots."""
        changes, offsets = _offsets(self.timezone)
        slots = np.asarray(slots, np.int64)
        return np.asarray(slots + offsets[np.searchsorted(changes, slots, side="right")])

    def day(self, slots: ArrayLike) -> Ints:
        return self.wall(slots) // SLOTS_PER_DAY

    def slot(self, days: ArrayLike, slot_of_day: ArrayLike) -> Ints:
        """The slot at a wall time. A repeated time is its first pass; a skipped one moves forward."""
        changes, offsets = _offsets(self.timezone)
        wall = np.asarray(days, np.int64) * SLOTS_PER_DAY + np.asarray(slot_of_day, np.int64)
        wall_changes = changes + np.maximum(offsets[:-1], offsets[1:])
        return np.asarray(wall - offsets[np.searchsorted(wall_changes, wall, side="right")])

    def slots_on(self, days: Ints, slots_of_day: Ints) -> Ints:
        """(day, time): `slot` of each on each. Only a day whose clocks change among them is looked up in full."""
        first, last = int(slots_of_day.min()), int(slots_of_day.max())
        ends = self.slot(days[:, None], [first, last])
        slots = ends[:, :1] + (slots_of_day - first)
        if (changing := ends[:, 1] - ends[:, 0] != last - first).any():
            slots[changing] = self.slot(days[changing, None], slots_of_day)
        return slots

    def midnight(self, days: ArrayLike) -> Ints:
        return self.slot(days, 0)

    def phase(self, step: int) -> int:
        """Slots past UTC's grid at which local intervals of `step` slots begin: 6 for hours in India."""
        return _some_midnight(self.timezone) % step


@cache
def _some_midnight(timezone: str) -> int:
    return int(Clock(timezone).midnight(day_of(date(2020, 1, 1))))


@cache
def _offsets(timezone: str) -> tuple[Ints, Ints]:
    """The slots at which the zone's offset changes, and the offsets in slots before, between and after."""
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


# MERGED: Times and dates as people type them.


def parse_time(text: str, flag: str, timezone: str, after: datetime | None = None) -> datetime:
    """In UTC. Given `after`, a bare time of day is the next one from then on."""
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
    return (parsed if parsed.tzinfo else _in_zone(parsed, flag, zone)).astimezone(UTC)


def day_span(first: date | None, last: date | None) -> range:
    """The days from --from to --to, both included."""
    earliest, latest = date(FIRST_YEAR, 1, 1), date(LAST_YEAR, 12, 31)
    if first and last and first > last:
        raise InputError(f"--from {first} is after --to {last}. Swap them.")
    return range(day_of(max(first or earliest, earliest)), day_of(min(last or latest, latest)) + 1)


def _in_zone(wall: datetime, flag: str, zone: ZoneInfo) -> datetime:
    first, second = wall.replace(tzinfo=zone), wall.replace(tzinfo=zone, fold=1)
    if first.timestamp() > second.timestamp():
        raise InputError(f"{flag}: {wall:%Y-%m-%d %H:%M} does not exist in {zone}, as the clocks skip it.")
    if first.timestamp() < second.timestamp():
        choices = " or ".join(each.isoformat(timespec="minutes") for each in (first, second))
        raise InputError(f"{flag}: {wall:%Y-%m-%d %H:%M} happens twice in {zone}. Write {choices}.")
    return first
