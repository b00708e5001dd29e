"""Where a network lies: its time zone, and its country's public holidays."""

from datetime import date
from difflib import get_close_matches
from functools import cache
from zoneinfo import available_timezones

from sqlalchemy import Connection

from sections.clock import FIRST_YEAR
from sections.errors import InputError
from storage.database.tables.conditions import save_holidays

_YEARS_AHEAD = 5


def check_timezone_and_country(timezone: str | None, country: str | None = None) -> None:
    """Raise InputError if the time zone or the country is unknown."""
    if timezone is not None and timezone not in available_timezones():
        # Names such as MST look like what was typed, but have no summer time.
        places = [name for name in available_timezones() if "/" in name and not name.startswith("Etc/")]
        near = get_close_matches(timezone, places, n=1) or ["America/Los_Angeles"]
        raise InputError(
            f'--timezone: "{timezone}" is not a time zone. Give an IANA name, such as {near[0]}.'
        )
    country_holidays(country)


def update_country_calendar(connection: Connection, code: str | None) -> None:
    """Store a country's calendar in place of the last one."""
    save_holidays(connection, country_holidays(code), given=False)


def country_holidays(code: str | None) -> dict[date, str]:
    """Return the names of a country's public holidays by date, up to five years ahead.

    `code` is an ISO country, such as US, or one with its subdivision, such as US-CA or GB-ENG.
    """
    return {} if code is None else _holidays(code.upper(), date.today().year + _YEARS_AHEAD)


@cache
def _holidays(code: str, last_year: int) -> dict[date, str]:
    import warnings

    import holidays

    country, _, subdivision = code.partition("-")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # some calendars do not reach back to the first year
            return dict(
                holidays.country_holidays(country, subdivision or None, range(FIRST_YEAR, last_year + 1))
            )
    except NotImplementedError:
        raise InputError(
            f'--country: no holidays are known for "{code}". Give an ISO code such as US, TW or GB-ENG, '
            "or leave it out and load a holidays table."
        ) from None
