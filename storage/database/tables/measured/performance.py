"""The tables of how the roads performed: measured travel times, measured bottlenecks, and route reliability."""

from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, fields
from datetime import date
from itertools import groupby
from math import isnan
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from sections.arrays import Floats, Ints
from sections.clock import SLOT_S, Clock, date_of, day_of
from sections.queues.measured import MeasuredBottlenecks
from sections.scoring.reliability import Reliability
from storage.database.binary_copy import copy_rows, date_column, decode_array, slot_timestamps
from storage.database.connection import execute, execute_for_rows, fetch_rows

_ROUTES_AT_ONCE = 50


@dataclass(frozen=True, eq=False)
class MeasuredDay:
    """What happened on one date."""

    day: int
    route_keys: Ints
    minutes: Floats
    """(route, departure), with a departure every five minutes from midnight."""
    bottlenecks: MeasuredBottlenecks
    bottleneck_keys: Ints
    first_slot: int
    """The slot from which the bottlenecks' steps count."""


def load_measured_versions(connection: Connection) -> dict[int, int]:
    """Return the version of each day that has been measured."""
    found = fetch_rows(connection, "SELECT date, version FROM internal.measured_days")
    return {day_of(local_date): version for local_date, version in found}


def has_measured_months(connection: Connection) -> bool:
    return bool(fetch_rows(connection, "SELECT month FROM internal.measured_months LIMIT 1"))


def delete_measured_days(connection: Connection, days: range) -> None:
    execute(
        connection,
        "DELETE FROM internal.measured_days WHERE date >= :first AND date < :stop",
        first=date_of(days.start),
        stop=date_of(days.stop),
    )


def save_measured_day(connection: Connection, clock: Clock, measured: MeasuredDay, version: int) -> None:
    """Replace a day's travel times and bottlenecks."""
    local_date, queues = date_of(measured.day), measured.bottlenecks
    delete_measured_days(connection, range(measured.day, measured.day + 1))
    execute_for_rows(connection, "INSERT INTO internal.measured_days VALUES %s", [(local_date, version)])
    if count := int((driven := ~np.isnan(measured.minutes).all(axis=1)).sum()):
        trips: dict[str, NDArray[Any]] = {
            "route_key": measured.route_keys[driven].astype(np.int32),
            "date": date_column(local_date, count),
            "starts_at": slot_timestamps(np.full(count, clock.midnight(measured.day))),
            "minutes": measured.minutes[driven].astype(np.float32),
        }
        copy_rows(connection, "internal.measured_travel_times", trips)
    if count := len(queues.detector):
        sizes = ("queue_km", "delay_min", "mean_delay_min", "vehicle_hours")
        rows = {
            "date": date_column(local_date, count),
            "detector_key": measured.bottleneck_keys.astype(np.int32),
            "starts_at": slot_timestamps(measured.first_slot + queues.first_step),
            "ends_at": slot_timestamps(measured.first_slot + queues.stop_step),
            **{name: getattr(queues, name).astype(np.float32) for name in sizes},
        }
        copy_rows(connection, "internal.measured_bottlenecks", rows)


def load_trips(connection: Connection, days: range) -> Iterator[tuple[int, Ints, Floats]]:
    """Yield the key of each route that was measured on `days`, with its departures' slots and their minutes."""
    span = {"first": date_of(days.start), "stop": date_of(days.stop)}
    within = "FROM internal.measured_travel_times WHERE date >= :first AND date < :stop"
    keys = [
        key for (key,) in fetch_rows(connection, f"SELECT DISTINCT route_key {within} ORDER BY 1", **span)
    ]
    for first in range(0, len(keys), _ROUTES_AT_ONCE):
        found = fetch_rows(
            connection,
            f"""SELECT route_key, date_part('epoch', starts_at)::bigint, array_send(minutes) {within}
                AND route_key = ANY(:keys) ORDER BY route_key, date""",
            keys=keys[first : first + _ROUTES_AT_ONCE],
            **span,
        )
        for key, rows in groupby(found, lambda row: row[0]):
            by_day = [(start_s // SLOT_S, decode_array(sent, "float32")) for _, start_s, sent in rows]
            slots = np.concatenate([midnight + np.arange(len(minutes)) for midnight, minutes in by_day])
            yield key, slots, np.concatenate([minutes for _, minutes in by_day], dtype=np.float64)


def outdated_months(connection: Connection) -> dict[date, int | None]:
    """Return each month whose reliability is outdated, with its new version, or None if it has no day left."""
    found = fetch_rows(
        connection,
        """SELECT month, days.version FROM internal.measured_months saved FULL JOIN (
               SELECT date_trunc('month', date::timestamp)::date AS month, bit_xor(version) AS version
               FROM internal.measured_days GROUP BY 1) days USING (month)
           WHERE saved.version IS DISTINCT FROM days.version ORDER BY month""",
    )
    return {row.month: row.version for row in found}


def save_reliability(
    connection: Connection,
    month: date,
    version: int | None,
    by_route: Mapping[int, Mapping[str, Reliability]],
) -> None:
    """Replace a month's reliability, given for each route key and period."""
    execute(connection, "DELETE FROM internal.measured_months WHERE month = :month", month=month)
    if version is None:
        return
    execute_for_rows(connection, "INSERT INTO internal.measured_months VALUES %s", [(month, version)])
    columns = ", ".join(field.name for field in fields(Reliability))
    execute_for_rows(
        connection,
        f"INSERT INTO internal.route_reliability (route_key, month, period, {columns}) VALUES %s",
        [
            (key, month, period, *(None if isnan(value) else value for value in astuple(measures)))
            for key, periods in by_route.items()
            for period, measures in periods.items()
        ],
    )
