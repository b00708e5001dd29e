"""The date list, the detectors' health, and the past best distances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Floats, Ints
from sections.calendar import DAY_TYPES, DateList
from sections.clock import date_of, day_of
from sections.weather import UNKNOWN, WEATHERS
from storage.database import execute, execute_for_rows, rows
from storage.tables.copying import array_literal

_ROW = np.dtype(
    [("day", ">i4"), ("day_type", ">i4"), ("weather", ">i4"), ("health", ">f8"), ("version", ">i8")]
)


@dataclass(frozen=True, eq=False)
class ListedDates:
    dates: DateList
    versions: Ints


@dataclass(frozen=True, eq=False)
class BestDistances:
    version: int
    by_hour: Floats
    """(hour, local section)."""


def _listed(packed: bytes) -> ListedDates:
    table = np.frombuffer(packed, _ROW)
    table = table[np.argsort(table["day"])]
    day, day_type, weather = (table[name].astype(np.int64) for name in ("day", "day_type", "weather"))
    return ListedDates(
        DateList(day, day_type, weather, table["health"].astype(np.float64)),
        table["version"].astype(np.int64),
    )


NO_DATES = _listed(b"")


def load_date_lists(connection: Connection) -> dict[str, ListedDates]:
    found = rows(
        connection,
        """SELECT section_id, string_agg(
               int4send(date - DATE '1970-01-01') || int4send(array_position(:day_types, day_type) - 1)
               || int4send(coalesce(array_position(:weathers, weather), 0) - 1)
               || float8send(health) || int8send(version), '')
           FROM date_list GROUP BY section_id""",
        day_types=list(DAY_TYPES),
        weathers=list(WEATHERS),
    )
    return {section_id: _listed(packed) for section_id, packed in found}


def save_dates(
    connection: Connection, section_id: str, listed: ListedDates, detector_keys: Sequence[int], health: Floats
) -> None:
    """`health` is (date, detector). Whether the dates are usable is for `mark_usable` to say."""
    dates = listed.dates
    weathers = [None if weather == UNKNOWN else WEATHERS[weather] for weather in dates.weather]
    execute_for_rows(
        connection,
        """INSERT INTO date_list VALUES %s ON CONFLICT (section_id, date) DO UPDATE SET
               day_type = excluded.day_type, weather = excluded.weather, health = excluded.health,
               version = excluded.version""",
        [
            (section_id, date_of(day), DAY_TYPES[day_type], weather, float(share), False, int(version))
            for day, day_type, weather, share, version in zip(
                dates.day, dates.day_type, weathers, dates.health, listed.versions, strict=True
            )
        ],
    )
    keys = array_literal(detector_keys)
    execute_for_rows(
        connection,
        """INSERT INTO internal.detector_health VALUES %s ON CONFLICT (date, section_id)
           DO UPDATE SET detector_keys = excluded.detector_keys, health = excluded.health""",
        [
            (date_of(day), section_id, keys, array_literal(of_day))
            for day, of_day in zip(dates.day, health.round(4).tolist(), strict=True)
        ],
    )


def mark_usable(connection: Connection, section_id: str, usable_days: Ints) -> None:
    execute(
        connection,
        """UPDATE date_list SET usable = NOT usable
           WHERE section_id = :section_id AND usable <> (date - DATE '1970-01-01' = ANY(CAST(:days AS integer[])))""",
        section_id=section_id,
        days=usable_days.tolist(),
    )


def drop_unstored_dates(connection: Connection) -> None:
    for table in ("date_list", "internal.best_distances"):
        execute(
            connection,
            f"""DELETE FROM {table} d WHERE NOT EXISTS (
                    SELECT FROM internal.stored_days s WHERE (s.section_id, s.date) = (d.section_id, d.date))""",
        )


def load_best_distances(connection: Connection, days: range) -> dict[tuple[str, int], BestDistances]:
    found = rows(
        connection,
        "SELECT section_id, date, version, distances FROM internal.best_distances WHERE date >= :a AND date < :b",
        a=date_of(days.start),
        b=date_of(days.stop),
    )
    return {
        (section_id, day_of(day)): BestDistances(version, np.frombuffer(distances, "<f8").reshape(24, -1))
        for section_id, day, version, distances in found
    }


def save_best_distances(connection: Connection, distances: Mapping[tuple[str, int], BestDistances]) -> None:
    execute_for_rows(
        connection,
        """INSERT INTO internal.best_distances VALUES %s ON CONFLICT (section_id, date)
           DO UPDATE SET version = excluded.version, distances = excluded.distances""",
        [
            (section_id, date_of(day), best.version, best.by_hour.astype("<f8").tobytes())
            for (section_id, day), best in distances.items()
        ],
    )
