"""The tables of holidays, weather and incidents.

A change of holidays or weather gives its dates a new version.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
from sqlalchemy import Connection

from sections.clock import SLOT_S, Clock, date_of, day_of
from sections.history.incidents import Incidents
from sections.history.weather import UNKNOWN, WEATHERS, Weather
from sections.network.elements import normalise_direction
from storage.database.connection import execute_for_rows, fetch_rows
from storage.database.tables.calendar import save_given_dates
from storage.database.tables.stored_days import bump_day_versions

if TYPE_CHECKING:
    import polars as pl


def save_given_holidays(connection: Connection, table: "pl.DataFrame") -> None:
    """Add the rows of a user's holidays table to earlier ones."""
    save_given_dates(connection, table.select("date", "name", "working_day").rows())


def save_weather(connection: Connection, reports: "pl.DataFrame", clock: Clock) -> None:
    """Insert or update weather reports. A later report corrects an earlier one; a null erases nothing."""
    values = ["weather", "precipitation_mm", "snow_mm"]
    merged = _latest_values(reports, ["road", "start_s", "daily"])
    days = clock.day(merged["start_s"].to_numpy() // SLOT_S)
    coalesced = ", ".join(f"coalesce(excluded.{name}, w.{name})" for name in values)
    changed = execute_for_rows(
        connection,
        f"""INSERT INTO internal.weather AS w
            SELECT date, road, to_timestamp(start_s), daily, to_timestamp(end_s), weather, rain::real, snow::real
            FROM (VALUES %s) AS v (date, road, start_s, daily, end_s, weather, rain, snow)
            ON CONFLICT (date, road, starts_at, daily) DO UPDATE SET ({", ".join(values)}) = ({coalesced})
            WHERE ({coalesced}) IS DISTINCT FROM ({", ".join(f"w.{name}" for name in values)})
            RETURNING date""",
        [
            (date_of(day), *row)
            for day, row in zip(
                days, merged.select("road", "start_s", "daily", "end_s", *values).rows(), strict=True
            )
        ],
    )
    bump_day_versions(connection, {day_of(row[0]) for row in changed})


def save_incidents(connection: Connection, incidents: "pl.DataFrame") -> None:
    """Insert or update incidents by id. A null duration or description erases nothing."""
    columns = ["incident_id", "start_s", "duration_min", "road", "direction", "position_km", "description"]
    execute_for_rows(
        connection,
        f"""INSERT INTO internal.incidents AS i
            SELECT incident_id, to_timestamp(start_s), duration_min::real, road, direction, position_km, description
            FROM (VALUES %s) AS v ({", ".join(columns)})
            ON CONFLICT (incident_id) DO UPDATE SET starts_at = excluded.starts_at, road = excluded.road,
                direction = excluded.direction, position_km = excluded.position_km,
                duration_min = coalesce(excluded.duration_min, i.duration_min),
                description = coalesce(excluded.description, i.description)""",
        _latest_values(incidents, ["incident_id"]).select(columns).rows(),
    )


class WeatherReports:
    """The stored weather reports of a span of local days, for all roads."""

    def __init__(self, connection: Connection, first_day: int, stop_day: int) -> None:
        found = fetch_rows(
            connection,
            """SELECT date - DATE '1970-01-01', road, ceil(extract(epoch FROM ends_at) / 300)::bigint, daily,
                      weather, precipitation_mm, snow_mm
               FROM internal.weather WHERE date >= :first AND date < :stop ORDER BY date, road, starts_at""",
            first=date_of(first_day),
            stop=date_of(stop_day),
        )
        self._roads = sorted({row[1] for row in found})
        self._reports = Weather.none()
        if found:
            day, road, known_from, daily, given, precipitation_mm, snow_mm = zip(*found, strict=True)
            self._reports = Weather(
                day=np.array(day),
                road=np.array([self._roads.index(name) for name in road]),
                known_from=np.array(known_from),
                daily=np.array(daily),
                given=np.array([UNKNOWN if name is None else WEATHERS.index(name) for name in given]),
                precipitation_mm=np.array(precipitation_mm, np.float64),
                snow_mm=np.array(snow_mm, np.float64),
            )

    def for_roads(self, roads: Collection[str]) -> Weather:
        """Return the reports for these roads, and the reports that name no road."""
        wanted = np.array([not name or name in roads for name in self._roads], np.bool_)
        return self._reports.where(wanted[self._reports.road])


class IncidentReports:
    """The stored incidents that began within a span of slots."""

    def __init__(self, connection: Connection, first_slot: int, stop_slot: int) -> None:
        self._by_carriageway: defaultdict[tuple[str, str], list[tuple[int, float, float]]] = defaultdict(list)
        for road, direction, start_s, duration_min, position_km in fetch_rows(
            connection,
            """SELECT road, direction, extract(epoch FROM starts_at)::float8, duration_min, position_km
               FROM internal.incidents WHERE starts_at >= to_timestamp(:first) AND starts_at < to_timestamp(:stop)""",
            first=first_slot * SLOT_S,
            stop=stop_slot * SLOT_S,
        ):
            ended_by = np.inf if duration_min is None else (start_s + duration_min * 60) // SLOT_S + 1
            self._by_carriageway[road, normalise_direction(direction)].append(
                (start_s // SLOT_S + 1, ended_by, position_km)
            )

    def for_carriageways(self, carriageways: Sequence[tuple[str, str]]) -> Incidents:
        """Return the incidents on the given (road, direction) pairs, each with its pair's index."""
        found = [
            (*incident, index)
            for index, (road, direction) in enumerate(carriageways)
            for incident in self._by_carriageway.get((road, normalise_direction(direction)), ())
        ]
        known_from, ended_by, position_km, carriageway = np.array(found).reshape(-1, 4).T
        return Incidents(known_from.astype(np.int64), ended_by, carriageway.astype(np.int64), position_km)


def _latest_values(table: "pl.DataFrame", keys: list[str]) -> "pl.DataFrame":
    """Reduce a table to one row for each key, with the last non-null value of each column."""
    import polars as pl

    return table.group_by(keys, maintain_order=True).agg(pl.all().drop_nulls().last())
