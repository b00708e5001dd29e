"""Stored O-D forecasts, as the dashboard, the API and `demand export` read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Floats
from storage.database.binary_copy import sent_array
from storage.database.connection import records, rows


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
