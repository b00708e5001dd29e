"""Writing an O-D forecast, whole or not at all."""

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
    sent_array,
    timestamp_field,
    timestamps,
)
from storage.database.connection import Database, execute, records, rows
from storage.database.tables.partitions import OF_DEMAND, delete_forecast, publishing

LEAST_TRIPS = 0.0005
"""Less is not stored, and so is zero."""


@dataclass(frozen=True, eq=False)
class OdCycle:
    issued_at: datetime
    method: str
    interval_min: int
    started_at: datetime
    data_until: datetime
    stale: bool
    steps: Sequence[int]
    """Those of the forecast that exist, which one that the clocks skip does not."""
    target_times: Sequence[datetime]
    forecast: DemandForecast
    usual: Floats


def save_od_cycle(database: Database, cycle: OdCycle) -> None:
    """Replaces an earlier one of the same issue time."""
    forecast, steps, ranges = cycle.forecast, list(cycle.steps), cycle.forecast.ranges
    own, usual = zone_totals(forecast.trips), zone_totals(cycle.usual)
    of_zones = np.array(
        [own, *(np.full((2, *own.shape), np.nan) if ranges is None else ranges.zone_totals), usual]
    )
    in_all = of_zones[:, :, 0].sum(axis=2)
    in_all[1:3] = np.nan if ranges is None else ranges.total
    with publishing(database, cycle.issued_at, OF_DEMAND) as connection:
        delete_forecast(connection, cycle.issued_at, OF_DEMAND)
        copy_fields(connection, "internal.od_pairs", _pair_rows(cycle))
        zones: dict[str, Any] = {
            "issued_at": timestamps(cycle.issued_at, own.shape[2]),
            "zone_key": np.arange(own.shape[2], dtype=np.int16),
            **{
                f"{end}{suffix}": of_zones[kind, steps, index].T.astype(np.float32)
                for index, end in enumerate(("entries", "exits"))
                for kind, suffix in enumerate(("", "_p10", "_p90", "_usual"))
            },
        }
        copy_rows(connection, "internal.od_zones", zones)
        execute(
            connection,
            """INSERT INTO internal.od_cycles VALUES (:issued_at, :method, :interval_min, :started_at,
                   clock_timestamp(), :data_until, :stale, :notes, :dates, :weights, :target_times,
                   :trips, :p10, :p90, :usual)""",
            **vars(cycle)
            | {
                name: array_literal(row.tolist())
                for name, row in zip(("trips", "p10", "p90", "usual"), in_all[:, steps], strict=True)
            },
            notes=list(forecast.notes),
            dates=array_literal(map(date_of, forecast.weights)),
            weights=array_literal(forecast.weights.values()),
        )


def _pair_rows(cycle: OdCycle) -> Iterator[list[bytes]]:
    for step, target_time in zip(cycle.steps, cycle.target_times, strict=True):
        times = [timestamp_field(cycle.issued_at), timestamp_field(target_time)]
        both = np.array([cycle.forecast.trips[step], cycle.usual[step]], np.float32)
        both[both < LEAST_TRIPS] = 0
        for origin, (trips, usual) in enumerate(both.swapaxes(0, 1)):
            if len(destinations := np.flatnonzero(trips + usual).astype(np.int16)):
                arrays = destinations, trips[destinations], usual[destinations]
                yield [*times, origin.to_bytes(2), *map(array_field, arrays)]


# MERGED: Stored O-D forecasts, as the dashboard, the API and `demand export` read them.


@dataclass(frozen=True)
class OdIssue:
    issued_at: datetime
    finished_at: datetime
    method: str
    interval_min: int
    data_until: datetime
    stale: bool
    notes: Sequence[str]
    target_times: Sequence[datetime]


def find_od_issue(connection: Connection, issued_at: datetime | None = None) -> OdIssue | None:
    """By default the newest."""
    found = rows(
        connection,
        """SELECT issued_at, finished_at, method, interval_min, data_until, stale, notes, target_times
           FROM internal.od_cycles WHERE :at IS NULL OR issued_at = :at ORDER BY issued_at DESC LIMIT 1""",
        at=issued_at,
    )
    return OdIssue(*found[0]) if found else None


def load_od_matrices(connection: Connection, issue: OdIssue, times: Sequence[datetime], zones: int) -> Floats:
    """(2, origin, destination): the forecast and the usual trips, summed over some target times."""
    found = rows(
        connection,
        """SELECT origin_key, array_send(destination_keys), array_send(trips), array_send(usual)
           FROM internal.od_pairs WHERE issued_at = :at AND target_time = ANY(:times)""",
        at=issue.issued_at,
        times=list(times),
    )
    matrices = np.zeros((2, zones, zones), np.float32)
    for origin, keys, *both in found:
        matrices[:, origin, sent_array(keys, "i2")] += [sent_array(trips, "f4") for trips in both]
    return matrices


def load_od_totals(connection: Connection, issue: OdIssue) -> list[dict[str, Any]]:
    query = """SELECT target_time, trips, trips_p10, trips_p90, usual_trips FROM od_total_forecasts
               WHERE issued_at = :at ORDER BY target_time"""
    return records(connection, query, at=issue.issued_at)


def load_od_zones(connection: Connection, issue: OdIssue, zones: Sequence[str]) -> list[dict[str, Any]]:
    query = """SELECT * FROM od_zone_forecasts WHERE issued_at = :at AND zone = ANY(:zones)
               ORDER BY array_position(:zones, zone), target_time"""
    return records(connection, query, at=issue.issued_at, zones=list(zones)) if zones else []


def load_od_matches(connection: Connection, issue: OdIssue) -> list[dict[str, Any]]:
    query = "SELECT rank, matched_date, weight FROM od_matches WHERE issued_at = :at ORDER BY rank"
    return records(connection, query, at=issue.issued_at)
