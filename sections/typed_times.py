"""Times and dates as people type them."""

import re
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from sections.clock import FIRST_YEAR, LAST_YEAR, day_of
from sections.errors import InputError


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
