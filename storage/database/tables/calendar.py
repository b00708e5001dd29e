"""The tables of holidays, working days and weekends.

A date whose type changes is corrected in the date list at once, and gets a new version.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date

import numpy as np
from sqlalchemy import Connection

from sections.clock import date_of, day_of, day_span
from sections.history.calendar import Calendar, Weekend
from sections.history.date_list import DAY_TYPES
from storage.database.connection import execute, execute_for_rows, fetch_rows, lock_until_commit
from storage.database.tables.stored_days import bump_day_versions

MarkedDate = tuple[date, str | None, bool]
"""A date, its name, and whether it is a working day rather than a holiday."""


def load_calendar(connection: Connection) -> Calendar:
    """Return the whole calendar. What the user has said of a date overrides the country's calendar."""
    marked = fetch_rows(
        connection,
        """SELECT DISTINCT ON (date) date - DATE '1970-01-01', working FROM internal.holidays
           ORDER BY date, given DESC""",
    )
    weekends = fetch_rows(connection, "SELECT first_date, weekdays FROM internal.weekends ORDER BY 1")
    return Calendar(
        holidays=frozenset(day for day, working in marked if not working),
        working_days=frozenset(day for day, working in marked if working),
        weekends=tuple(Weekend(day_of(first), tuple(weekdays)) for first, weekdays in weekends),
    )


def save_country_calendar(connection: Connection, calendar: Calendar, names: Mapping[int, str]) -> None:
    """Replace the country's calendar, and keep the user's dates. `names` are the holidays' names by day."""
    dates: list[MarkedDate] = [(date_of(day), names[day], False) for day in calendar.holidays]
    dates += [(date_of(day), None, True) for day in calendar.working_days]
    with _correcting_day_types(connection) as before:
        execute(
            connection,
            "DELETE FROM internal.holidays WHERE NOT given AND date <> ALL(CAST(:dates AS date[]))",
            dates=[marked for marked, _, _ in dates],
        )
        _upsert_dates(connection, dates, given=False)
        if calendar.weekends != before.weekends:
            execute(connection, "DELETE FROM internal.weekends")
            execute_for_rows(
                connection,
                "INSERT INTO internal.weekends (first_date, weekdays) VALUES %s",
                [(date_of(weekend.first_day), list(weekend.weekdays)) for weekend in calendar.weekends],
            )


def save_given_dates(connection: Connection, dates: Sequence[MarkedDate]) -> None:
    """Add a user's holidays and working days to earlier ones. The last word on a date stands."""
    with _correcting_day_types(connection):
        _upsert_dates(connection, list({marked[0]: marked for marked in dates}.values()), given=True)


def _upsert_dates(connection: Connection, dates: Sequence[MarkedDate], given: bool) -> None:
    execute_for_rows(
        connection,
        """INSERT INTO internal.holidays AS h (date, name, working, given) VALUES %s ON CONFLICT (date, given)
           DO UPDATE SET name = excluded.name, working = excluded.working
           WHERE (excluded.name, excluded.working) IS DISTINCT FROM (h.name, h.working)""",
        [(*marked, given) for marked in dates],
    )


@contextmanager
def _correcting_day_types(connection: Connection) -> Iterator[Calendar]:
    """Yield the stored calendar, and afterwards correct every date whose type the block has changed."""
    lock_until_commit(connection, "date list")
    before = load_calendar(connection)
    yield before
    if (after := load_calendar(connection)) == before:
        return
    span = day_span(None, None)
    days = np.arange(span.start, span.stop)
    types = after.day_types(days)
    changed = types != before.day_types(days)
    lock_until_commit(connection, "demand dates")
    execute(
        connection,
        """UPDATE date_list d SET day_type = changed.day_type
           FROM unnest(CAST(:days AS integer[]), CAST(:types AS text[])) AS changed (day, day_type)
           WHERE d.date = DATE '1970-01-01' + changed.day""",
        days=days[changed].tolist(),
        types=[DAY_TYPES[index] for index in types[changed]],
    )
    bump_day_versions(connection, days[changed].tolist())
