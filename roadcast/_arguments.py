"""Parse and check the dates, times and names that a caller passes to `Store`."""

from collections.abc import Iterable, Sequence
from datetime import date, datetime, time
from difflib import get_close_matches

from sections.clock import Clock, day_span, parse_time, slot_of
from sections.errors import InputError


def days_between(first_date: str | date | None, last_date: str | date | None) -> range:
    """Return the days from the first date to the last, both included. None leaves that end open."""
    first, last = _parse_date(first_date, "first_date"), _parse_date(last_date, "last_date")
    if first and last and first > last:
        raise InputError(f"first_date {first} is after last_date {last}. Swap them.")
    return day_span(first, last)


def issue_time(at: str | datetime, timezone: str) -> datetime:
    """Return the five-minute mark at or before `at`."""
    return Clock(timezone).time(slot_of(parse_time(str(at), "at", timezone)))


def issue_slots(
    clock: Clock, first_date: str | date | None, last_date: str | date | None, at: str | datetime | None
) -> range | None:
    """Return the slots of the cycles that the arguments select, or None for the newest cycle."""
    if first_date is None and last_date is None:
        if at is None:
            return None
        slot = slot_of(issue_time(at, clock.timezone))
        return range(slot, slot + 1)
    if at is not None:
        raise InputError("at is for one cycle, and the dates are for many. Leave one out.")
    days = days_between(first_date, last_date)
    return clock.slots_of_days(days)


def parse_names(given: Iterable[str] | None, argument: str) -> list[str] | None:
    """Return the names without duplicates, in the order given. A single string counts as a list of one."""
    if given is None:
        return None
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    for name in listed:
        if not isinstance(name, str):
            raise InputError(f'{argument}: {name!r} is not text. Put it in quotes, since "007" is not "7".')
    if not listed:
        raise InputError(f"{argument} is empty. Name at least one, or leave it out for all.")
    return list(dict.fromkeys(map(str, listed)))


def require_known(wanted: Sequence[str], known: Iterable[str], view: str) -> None:
    """Raise InputError, with a suggestion, for a name that is not known. `view` is the SQL view that lists them."""
    held = set(known)
    for name in wanted:
        if name not in held:
            near = get_close_matches(name, held, n=1)
            cure = f'Did you mean "{near[0]}"?' if near else f"The view {view} lists them."
            raise InputError(f'{view}: there is no "{name}". {cure}')


def _parse_date(given: str | date | None, argument: str) -> date | None:
    if isinstance(given, datetime) and given.time() == time() and given.tzinfo is None:
        return given.date()  # as pandas gives dates
    try:
        return None if given is None else date.fromisoformat(str(given))
    except ValueError:
        raise InputError(f'{argument}: "{given}" is not a date. Write it like "2024-05-31".') from None
