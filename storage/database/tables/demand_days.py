"""The database's record of stored demand: its interval, its zones, and each date's version and totals."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Floats
from sections.clock import date_of, day_of
from sections.history.date_list import DAY_TYPES, DateList
from storage.database.binary_copy import array_literal, decode_array
from storage.database.connection import execute, execute_for_rows, fetch_rows, fetch_scalar

DEMAND_SECTION = "(demand)"
"""The `section_id` under which demand appears in the date list."""
INGESTED, ESTIMATED = "demand", "estimates"
"""The two sources of matrices, and the name of each one's folder in the store. They share the zones."""


@dataclass(frozen=True, eq=False)
class DemandDay:
    """The record of one stored day of demand."""

    zones: int
    """The number of zones when the day was written."""
    totals: Floats
    """All trips in each interval; NaN for a missing interval."""
    trip_periods: tuple[int, int] | None = None
    """The periods of the day's first and last trip records."""
    has_parts: bool = False
    version: int = 0


def load_interval(connection: Connection) -> int | None:
    """Return the length of demand's intervals in minutes, or None if it is not yet set."""
    found: int | None = fetch_scalar(connection, "SELECT demand_interval_min FROM internal.store")
    return found


def save_interval(connection: Connection, interval_min: int) -> None:
    execute(connection, "UPDATE internal.store SET demand_interval_min = :minutes", minutes=interval_min)


def demand_version(connection: Connection) -> int:
    """Return a number that changes whenever stored demand does; 0 if there is none."""
    return int(fetch_scalar(connection, "SELECT coalesce(sum(version), 0) FROM internal.demand_days"))


def load_zones(connection: Connection) -> tuple[str, ...]:
    """Return the zone names. A zone's key is its index here, and never changes."""
    return tuple(
        zone for (zone,) in fetch_rows(connection, "SELECT zone FROM internal.zones ORDER BY zone_key")
    )


def add_zones(connection: Connection, names: Collection[str]) -> tuple[str, ...]:
    """Append new zones in natural order (2 before 10), and return all zones."""
    existing = load_zones(connection)
    new = sorted(
        set(names) - set(existing), key=lambda name: (re.sub(r"[0-9]+", lambda n: n[0].zfill(20), name), name)
    )
    execute_for_rows(connection, "INSERT INTO internal.zones VALUES %s", list(enumerate(new, len(existing))))
    return (*existing, *new)


def load_demand_days(
    connection: Connection, days: range = range(-(2**31), 2**31), source: str = INGESTED
) -> dict[int, DemandDay]:
    found = fetch_rows(
        connection,
        """SELECT date, zones, array_send(totals), first_trip, last_trip, has_parts, version
           FROM internal.demand_days
           WHERE source = :source AND date - DATE '1970-01-01' BETWEEN :first AND :last ORDER BY date""",
        source=source,
        first=days[0],
        last=days[-1],
    )
    return {
        day_of(day): DemandDay(
            zones, decode_array(totals, "f4").astype(np.float64), first and (first, last), *rest
        )
        for day, zones, totals, first, last, *rest in found
    }


def save_demand_days(connection: Connection, days: Mapping[int, DemandDay], source: str = INGESTED) -> None:
    """Insert or update the records of days, giving each a new version."""
    execute_for_rows(
        connection,
        """INSERT INTO internal.demand_days VALUES %s ON CONFLICT (source, date) DO UPDATE
           SET (zones, totals, first_trip, last_trip, has_parts, version) = (excluded.zones, excluded.totals,
               excluded.first_trip, excluded.last_trip, excluded.has_parts, excluded.version)""",
        [
            (
                source,
                date_of(day),
                record.zones,
                array_literal(record.totals.tolist()),
                *(record.trip_periods or (None, None)),
                record.has_parts,
            )
            for day, record in days.items()
        ],
    )


def expire_demand_days(connection: Connection, first_kept: date, source: str) -> int:
    """Delete the records of days before `first_kept`, and return how many there were."""
    for table in ("estimates", "od_estimates") if source == ESTIMATED else ():
        execute(connection, f"DELETE FROM internal.{table} WHERE date < :first", first=first_kept)
    query = "DELETE FROM internal.demand_days WHERE source = :source AND date < :first"
    return execute(connection, query, source=source, first=first_kept)


def save_demand_dates(connection: Connection, dates: DateList, usable: Sequence[bool]) -> None:
    """Make the date list of demand equal to `dates`."""
    execute(
        connection,
        "DELETE FROM date_list WHERE section_id = :section AND date <> ALL(CAST(:dates AS date[]))",
        section=DEMAND_SECTION,
        dates=array_literal(map(date_of, dates.day)),
    )
    execute_for_rows(
        connection,
        """INSERT INTO date_list AS d VALUES %s ON CONFLICT (section_id, date) DO UPDATE
           SET (day_type, health, usable) = (excluded.day_type, excluded.health, excluded.usable)
           WHERE (d.day_type, d.health, d.usable) <> (excluded.day_type, excluded.health, excluded.usable)""",
        [
            (DEMAND_SECTION, date_of(day), DAY_TYPES[day_type], None, float(health), is_usable)
            for day, day_type, health, is_usable in zip(
                dates.day, dates.day_type, dates.health, usable, strict=True
            )
        ],
    )
