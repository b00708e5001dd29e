"""Saving an O-D forecast in one transaction, and reading it back for the dashboard, the API and exports."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import Connection

from demand.forecasting.contract import DemandForecast
from demand.matrices import zone_totals
from sections.arrays import Floats
from sections.clock import date_of
from storage.database.binary_copy import (
    array_field,
    array_literal,
    copy_fields,
    copy_rows,
    decode_array,
    timestamp_column,
    timestamp_field,
)
from storage.database.connection import Database, execute, fetch_dicts, fetch_rows
from storage.database.tables.cycles import is_in_advance
from storage.database.tables.partitions import DEMAND_TABLES, delete_forecast, publish_transaction

MIN_STORED_TRIPS = 0.0005
"""Smaller values are not stored, and so read as zero."""


@dataclass(frozen=True, eq=False)
class OdCycle:
    """All that one O-D forecast produced, ready to save."""

    issued_at: datetime
    method: str
    interval_min: int
    started_at: datetime
    data_until: datetime
    stale: bool
    steps: Sequence[int]
    """The forecast's steps that exist on the local clock. An interval skipped when clocks go forward does
    not."""
    target_times: Sequence[datetime]
    forecast: DemandForecast
    usual: Floats

    @property
    def in_advance(self) -> bool:
        """Whether it was made before its issue time."""
        return is_in_advance(self.issued_at, self.started_at)


@dataclass(frozen=True)
class PublishedOdCycle:
    """The record of a stored O-D forecast."""

    issued_at: datetime
    finished_at: datetime
    method: str
    interval_min: int
    data_until: datetime
    stale: bool
    notes: Sequence[str]
    target_times: Sequence[datetime]


def save_od_cycle(database: Database, cycle: OdCycle) -> None:
    """Save an O-D forecast, replacing an earlier one of the same issue time."""
    forecast, steps, ranges = cycle.forecast, list(cycle.steps), cycle.forecast.ranges
    forecast_totals, usual = zone_totals(forecast.trips), zone_totals(cycle.usual)
    by_zone = np.array(
        [
            forecast_totals,
            *(np.full((2, *forecast_totals.shape), np.nan) if ranges is None else ranges.zone_totals),
            usual,
        ]
    )
    network_totals = by_zone[:, :, 0].sum(axis=2)
    network_totals[1:3] = np.nan if ranges is None else ranges.total
    with publish_transaction(database, cycle.issued_at, DEMAND_TABLES) as connection:
        delete_forecast(connection, cycle.issued_at, DEMAND_TABLES)
        copy_fields(connection, "internal.od_pairs", _pair_rows(cycle))
        zones: dict[str, Any] = {
            "issued_at": timestamp_column(cycle.issued_at, forecast_totals.shape[2]),
            "zone_key": np.arange(forecast_totals.shape[2], dtype=np.int16),
            **{
                f"{end}{suffix}": by_zone[kind, steps, index].T.astype(np.float32)
                for index, end in enumerate(("entries", "exits"))
                for kind, suffix in enumerate(("", "_p10", "_p90", "_usual"))
            },
        }
        copy_rows(connection, "internal.od_zones", zones)
        execute(
            connection,
            """INSERT INTO internal.od_cycles VALUES (:issued_at, :method, :interval_min, :started_at,
                   clock_timestamp(), :data_until, :stale, :notes, :dates, :weights, :target_times,
                   :trips, :p10, :p90, :usual, :in_advance)""",
            **vars(cycle)
            | {
                name: array_literal(row.tolist())
                for name, row in zip(("trips", "p10", "p90", "usual"), network_totals[:, steps], strict=True)
            },
            in_advance=cycle.in_advance,
            notes=list(forecast.notes),
            dates=array_literal(map(date_of, forecast.weights)),
            weights=array_literal(forecast.weights.values()),
        )


def _pair_rows(cycle: OdCycle) -> Iterator[list[bytes]]:
    """Yield the rows of internal.od_pairs: for each step and origin, the destinations that have trips."""
    for step, target_time in zip(cycle.steps, cycle.target_times, strict=True):
        times = [timestamp_field(cycle.issued_at), timestamp_field(target_time)]
        both = np.array([cycle.forecast.trips[step], cycle.usual[step]], np.float32)
        both[both < MIN_STORED_TRIPS] = 0
        for origin, (trips, usual) in enumerate(both.swapaxes(0, 1)):
            if len(destinations := np.flatnonzero(trips + usual).astype(np.int16)):
                arrays = destinations, trips[destinations], usual[destinations]
                yield [*times, origin.to_bytes(2), *map(array_field, arrays)]


def find_published_od_cycle(
    connection: Connection, issued_at: datetime | None = None
) -> PublishedOdCycle | None:
    """Return the O-D forecast issued at `issued_at`, by default the newest; None if there is none.

    A forecast that was made in advance is found only by its issue time.
    """
    found = fetch_rows(
        connection,
        """SELECT issued_at, finished_at, method, interval_min, data_until, stale, notes, target_times
           FROM internal.od_cycles WHERE :at IS NULL AND NOT in_advance OR issued_at = :at
           ORDER BY issued_at DESC LIMIT 1""",
        at=issued_at,
    )
    return PublishedOdCycle(*found[0]) if found else None


def load_od_matrices(
    connection: Connection, issue: PublishedOdCycle, times: Sequence[datetime], zones: int
) -> Floats:
    """Return the forecast and usual trips summed over `times`, as (2, origin, destination)."""
    found = fetch_rows(
        connection,
        """SELECT origin_key, array_send(destination_keys), array_send(trips), array_send(usual)
           FROM internal.od_pairs WHERE issued_at = :at AND target_time = ANY(:times)""",
        at=issue.issued_at,
        times=list(times),
    )
    matrices = np.zeros((2, zones, zones), np.float32)
    for origin, keys, *both in found:
        matrices[:, origin, decode_array(keys, "i2")] += [decode_array(trips, "f4") for trips in both]
    return matrices


def load_od_totals(connection: Connection, issue: PublishedOdCycle) -> list[dict[str, Any]]:
    """Return the forecast total of all trips, for each target time."""
    query = """SELECT target_time, trips, trips_p10, trips_p90, usual_trips FROM od_total_forecasts
               WHERE issued_at = :at ORDER BY target_time"""
    return fetch_dicts(connection, query, at=issue.issued_at)


def load_od_zones(
    connection: Connection, issue: PublishedOdCycle, zones: Sequence[str]
) -> list[dict[str, Any]]:
    """Return the forecast entries and exits of `zones`, in that order, for each target time."""
    query = """SELECT * FROM od_zone_forecasts WHERE issued_at = :at AND zone = ANY(:zones)
               ORDER BY array_position(:zones, zone), target_time"""
    return fetch_dicts(connection, query, at=issue.issued_at, zones=list(zones)) if zones else []


def load_od_matches(connection: Connection, issue: PublishedOdCycle) -> list[dict[str, Any]]:
    """Return the past dates that the forecast drew on, by rank."""
    query = "SELECT rank, matched_date, weight FROM od_matches WHERE issued_at = :at ORDER BY rank"
    return fetch_dicts(connection, query, at=issue.issued_at)
