"""Where a network lies: its time zone, and its country's calendar."""

import warnings
from collections.abc import Iterator
from datetime import date
from difflib import get_close_matches
from functools import cache
from typing import TYPE_CHECKING

from sqlalchemy import Connection

from sections.clock import FIRST_YEAR, date_of, day_of, timezone_names
from sections.errors import InputError
from sections.history.calendar import Calendar, Weekend
from storage.database.tables.calendar import save_country_calendar

if TYPE_CHECKING:
    from holidays import HolidayBase

_YEARS_AHEAD = 5


def check_timezone_and_country(timezone: str | None, country: str | None = None) -> None:
    """Raise InputError if the time zone or the country is unknown."""
    if timezone is not None and timezone not in timezone_names():
        # Names such as MST look like what was typed, but have no summer time.
        places = [name for name in timezone_names() if "/" in name and not name.startswith("Etc/")]
        near = get_close_matches(timezone, places, n=1) or ["America/Los_Angeles"]
        raise InputError(
            f'--timezone: "{timezone}" is not a time zone. Give an IANA name, such as {near[0]}.'
        )
    if country is not None:
        _open_country(country.upper(), range(0))


def update_country_calendar(connection: Connection, code: str | None) -> None:
    """Store a country's calendar, up to five years ahead, in place of the last one.

    `code` is an ISO country, such as US, or one with its subdivision, such as US-CA or GB-ENG.
    """
    if code is None:
        save_country_calendar(connection, Calendar(), {})
    else:
        save_country_calendar(connection, *country_calendar(code.upper(), date.today().year + _YEARS_AHEAD))


@cache
def country_calendar(code: str, last_year: int) -> tuple[Calendar, dict[int, str]]:
    """Return a country's calendar, and its holidays' names by day. The last weekend holds after `last_year`."""
    country = _open_country(code, range(FIRST_YEAR, last_year + 1))
    names = {day_of(holiday): name for holiday, name in country.items()}
    working_days = frozenset(map(day_of, country.weekend_workdays))
    days = range(day_of(date(FIRST_YEAR, 1, 1)), day_of(date(last_year + 1, 1, 1)))
    weekends = tuple(_weekend_changes(country, days))
    return Calendar(frozenset(names) - working_days, working_days, weekends), names


def _weekend_changes(country: "HolidayBase", days: range) -> Iterator[Weekend]:
    """Yield the new weekend on each day that is off though it was not a week before, or the reverse."""
    weekdays = {5, 6}
    for day in days:
        local_date = date_of(day)
        if country.is_weekend(local_date) != (local_date.weekday() in weekdays):
            weekdays ^= {local_date.weekday()}
            yield Weekend(day, tuple(sorted(weekdays)))


def _open_country(code: str, years: range) -> "HolidayBase":
    import holidays

    country, _, subdivision = code.partition("-")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # some calendars do not reach back to the first year
            return holidays.country_holidays(country, subdivision or None, years)
    except NotImplementedError:
        raise InputError(
            f'--country: no holidays are known for "{code}". Give an ISO code such as US, TW or GB-ENG, '
            "or leave it out and load a holidays table."
        ) from None
