"""What the report on the roads' performance reads: queues, days, scores and detectors over a span of dates."""

from datetime import date

import polars as pl
from sqlalchemy import Connection

from storage.database.connection import fetch_dicts, fetch_rows
from storage.database.tables.summaries import Records

_QUEUE_COLUMNS = {
    "date": pl.Date,
    "detector_id": pl.String,
    "start_min": pl.Int64,
    "duration_min": pl.Int64,
    "queue_km": pl.Float64,
    "delay_min": pl.Float64,
    "mean_delay_min": pl.Float64,
    "vehicle_hours": pl.Float64,
}


def load_queues(connection: Connection, first: date, last: date, timezone: str) -> pl.DataFrame:
    """Return the measured bottlenecks. `start_min` counts from local midnight."""
    rows = fetch_rows(
        connection,
        """SELECT date, detector_id, date_part('epoch', (starts_at AT TIME ZONE :zone)::time)::integer / 60,
                  date_part('epoch', ends_at - starts_at)::integer / 60,
                  queue_km, delay_min, mean_delay_min, delay_vehicle_hours
           FROM measured_bottlenecks WHERE date BETWEEN :first AND :last ORDER BY starts_at, detector_id""",
        first=first,
        last=last,
        zone=timezone,
    )
    return pl.DataFrame([tuple(row) for row in rows], pl.Schema(_QUEUE_COLUMNS), orient="row")


def load_days(connection: Connection, first: date, last: date) -> Records:
    """Return each measured date with its holiday, its worst weather and its detectors' mean health."""
    return fetch_dicts(
        connection,
        """SELECT date, h.date IS NOT NULL AS is_holiday, h.name AS holiday,
                  (SELECT max(nullif(weather, 'dry')) FROM date_list l WHERE l.date = m.date) AS weather,
                  (SELECT avg(u) FROM internal.detector_health d, unnest(d.health) u WHERE d.date = m.date) AS health
           FROM (SELECT date FROM internal.measured_days WHERE date BETWEEN :first AND :last) m
           LEFT JOIN holidays h USING (date) ORDER BY date""",
        first=first,
        last=last,
    )


def load_pooled_scores(connection: Connection, first: date, last: date) -> Records:
    """Return the live forecasts' scores by method and horizon, over all sections and dates."""
    return fetch_dicts(
        connection,
        """SELECT method, horizon_min, count(DISTINCT date) AS dates, sum(points)::bigint AS points,
                  sum(mae_kmh * points) / sum(points) AS mae_kmh,
                  sum(coverage_pct * points) / sum(points) AS coverage_pct
           FROM internal.scores WHERE date BETWEEN :first AND :last
           GROUP BY 1, 2 HAVING sum(points) > 0 ORDER BY 1, 2""",
        first=first,
        last=last,
    )


def load_detector_health(connection: Connection, first: date, last: date) -> Records:
    """Return each detector's mean health, its days with a fault and its commonest fault, the least healthy first."""
    return fetch_dicts(
        connection,
        """SELECT detector_id, avg(health) AS health, count(fault) AS faulty_days,
                  mode() WITHIN GROUP (ORDER BY fault) AS fault
           FROM detector_health JOIN detectors USING (detector_id) WHERE date BETWEEN :first AND :last
           GROUP BY detector_id ORDER BY health, detector_id""",
        first=first,
        last=last,
    )
