"""The tables of the date list, the detectors' health, and past dates' best match distances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from sections.arrays import Floats, Ints
from sections.clock import date_of, day_of
from sections.health.diagnosis import Diagnosis
from sections.health.faults import SPAN, Spans
from sections.history.date_list import DAY_TYPES, DateList
from sections.history.weather import UNKNOWN, WEATHERS
from storage.database.binary_copy import array_literal
from storage.database.connection import execute, execute_for_rows, fetch_rows, fetch_scalar
from storage.database.tables.demand_days import DEMAND_SECTION

_ROW = np.dtype([("day", ">i4"), ("day_type", ">i4"), ("weather", ">i4"), ("health", ">f8")])
_VERSION = np.dtype([("day", ">i4"), ("version", ">i8")])


@dataclass(frozen=True, eq=False)
class StoredDateList:
    """One global section's date list, with each date's version and the spans of its detector faults."""

    dates: DateList
    versions: Ints
    faults: Spans


@dataclass(frozen=True, eq=False)
class BestDistances:
    """The distances to the best matches on one past date, and the version they were computed from."""

    version: int
    by_hour: Floats
    """(hour, local section)."""


def _unpack_by_day(packed: bytes | None, row: np.dtype[np.void]) -> NDArray[np.void]:
    table = np.frombuffer(packed or b"", row)
    return table.take(np.argsort(table["day"], kind="stable"))


def _unpack_date_list(dates: bytes | None, versions: bytes | None, spans: bytes | None) -> StoredDateList:
    table = _unpack_by_day(dates, _ROW)
    day, day_type, weather = (table[name].astype(np.int64) for name in ("day", "day_type", "weather"))
    return StoredDateList(
        DateList(day, day_type, weather, table["health"].astype(np.float64)),
        _unpack_by_day(versions, _VERSION)["version"].astype(np.int64),
        _unpack_by_day(spans, SPAN),
    )


NO_DATES = _unpack_date_list(None, None, None)


def load_date_lists(connection: Connection) -> dict[str, StoredDateList]:
    """Return each global section's date list. The date list of demand is not included."""
    found = fetch_rows(
        connection,
        """WITH listed AS (
               SELECT section_id, string_agg(
                   int4send(date - DATE '1970-01-01') || int4send(array_position(:day_types, day_type) - 1)
                   || int4send(coalesce(array_position(:weathers, weather), 0) - 1) || float8send(health), '')
               FROM date_list GROUP BY section_id),
           judged AS (
               SELECT section_id, string_agg(int4send(date - DATE '1970-01-01') || int8send(version), ''),
                      string_agg(spans, '')
               FROM internal.detector_health GROUP BY section_id)
           SELECT * FROM listed JOIN judged USING (section_id)""",
        day_types=list(DAY_TYPES),
        weathers=list(WEATHERS),
    )
    return {section_id: _unpack_date_list(*packed) for section_id, *packed in found}


def last_listed_day(connection: Connection) -> int | None:
    """Return the last day that any section's date list has, or None if there is no date list yet."""
    last = fetch_scalar(connection, "SELECT max(date) FROM internal.detector_health")
    return None if last is None else day_of(last)


def save_dates(
    connection: Connection,
    section_id: str,
    dates: DateList,
    versions: Ints,
    detector_keys: Sequence[int],
    diagnoses: Sequence[Diagnosis],
) -> None:
    """Insert or update dates and their detectors' health. New dates are unusable until `mark_usable`."""
    weathers = [None if weather == UNKNOWN else WEATHERS[weather] for weather in dates.weather]
    execute_for_rows(
        connection,
        """INSERT INTO date_list VALUES %s ON CONFLICT (section_id, date) DO UPDATE SET
               day_type = excluded.day_type, weather = excluded.weather, health = excluded.health""",
        [
            (section_id, date_of(day), DAY_TYPES[day_type], weather, float(share), False)
            for day, day_type, weather, share in zip(
                dates.day, dates.day_type, weathers, dates.health, strict=True
            )
        ],
    )
    keys = array_literal(detector_keys)
    execute_for_rows(
        connection,
        """INSERT INTO internal.detector_health VALUES %s ON CONFLICT (date, section_id)
           DO UPDATE SET version = excluded.version, detector_keys = excluded.detector_keys,
               health = excluded.health, faults = excluded.faults, spans = excluded.spans""",
        [
            (
                *(
                    date_of(day),
                    section_id,
                    int(version),
                    keys,
                    array_literal(found.health.round(4).tolist()),
                ),
                *(array_literal(found.fault.tolist()), found.spans.tobytes() or None),
            )
            for day, version, found in zip(dates.day, versions, diagnoses, strict=True)
        ],
    )


def mark_usable(connection: Connection, section_id: str, usable_days: Ints) -> None:
    """Mark exactly `usable_days` as usable among a section's dates."""
    execute(
        connection,
        """UPDATE date_list SET usable = NOT usable
           WHERE section_id = :section_id AND usable <> (date - DATE '1970-01-01' = ANY(CAST(:days AS integer[])))""",
        section_id=section_id,
        days=usable_days.tolist(),
    )


def drop_unstored_dates(connection: Connection) -> None:
    """Delete the listed dates and best distances of days that no longer have readings."""
    for table in ("date_list", "internal.best_distances"):
        execute(
            connection,
            f"""DELETE FROM {table} d WHERE section_id <> :demand AND NOT EXISTS (
                    SELECT FROM internal.stored_days s WHERE (s.section_id, s.date) = (d.section_id, d.date))""",
            demand=DEMAND_SECTION,
        )


def load_best_distances(connection: Connection, days: range) -> dict[tuple[str, int], BestDistances]:
    """Return the best distances within `days`, by (section id, day)."""
    found = fetch_rows(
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
