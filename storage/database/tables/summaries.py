"""Summaries of how the forecasts, the detectors and the cycles have been doing."""

from datetime import date
from typing import Any

from sqlalchemy import Connection

from storage.database.connection import fetch_dicts, fetch_scalar

Records = list[dict[str, Any]]


def last_scored_date(connection: Connection) -> date | None:
    found: date | None = fetch_scalar(connection, "SELECT max(date) FROM internal.scores")
    return found


def load_scores(connection: Connection, first: date, last: date, section_id: str | None) -> Records:
    """Return scores by date, method and horizon, for one global section or (with None) pooled over all."""
    return fetch_dicts(
        connection,
        """SELECT date, method, horizon_min, sum(points)::bigint AS points,
                  sum(mae_kmh * points) / sum(points) AS mae_kmh,
                  sqrt(sum(rmse_kmh ^ 2 * points) / sum(points)) AS rmse_kmh,
                  sum(mape_pct * points) / sum(points) AS mape_pct,
                  sum(coverage_pct * points) / sum(points) AS coverage_pct
           FROM internal.scores WHERE date BETWEEN :first AND :last AND (:section IS NULL OR section_id = :section)
           GROUP BY 1, 2, 3 HAVING sum(points) > 0 ORDER BY 1, 2, 3""",
        first=first,
        last=last,
        section=section_id,
    )


def load_health(connection: Connection, before: date) -> tuple[date | None, Records]:
    """Return the last date before `before` with health checks, and its detectors, least healthy first."""
    last = fetch_scalar(
        connection, "SELECT max(date) FROM internal.detector_health WHERE date < :before", before=before
    )
    return last, fetch_dicts(
        connection,
        """SELECT detector_id, kind, health, fault FROM detector_health JOIN detectors USING (detector_id)
           WHERE date = :date ORDER BY health, detector_id""",
        date=last,
    )


def load_recent_cycles(connection: Connection, count: int) -> Records:
    """Return the last `count` cycles that were not made in advance, the oldest first."""
    query = """SELECT issued_at, status, date_part('epoch', finished_at - started_at) AS seconds
               FROM internal.cycles WHERE NOT in_advance ORDER BY issued_at DESC LIMIT :count"""
    return fetch_dicts(connection, query, count=count)[::-1]


def load_recent_dates_of_type(
    connection: Connection, section_id: str, day_type: str, before: date, count: int
) -> list[date]:
    """Return a section's last `count` usable dates of a day type before `before`, the newest first."""
    query = """SELECT date FROM date_list WHERE section_id = :section_id AND day_type = :day_type AND usable
               AND date < :before ORDER BY date DESC LIMIT :count"""
    found = fetch_dicts(
        connection, query, section_id=section_id, day_type=day_type, before=before, count=count
    )
    return [row["date"] for row in found]
