"""The plain table of incidents."""

import polars as pl

from storage.formats.opening import Source
from storage.formats.parsing.times import TimeReader
from storage.formats.parsing.values import keep_rows, kilometres, numbers, possible, text
from storage.formats.report import Report

_LONGEST_MIN = 10 * 366 * 1440


def read_incidents(source: Source, report: Report) -> pl.DataFrame:
    """`incident_id`, `start_s`, `duration_min`, `road`, `direction`, `position_km` and `description`."""
    file, options = source.file, source.options
    with source.cells(report) as cells:
        rows = cells.whole("incidents", report)
    rows = rows.with_columns(text(rows[name]) for name in ("incident_id", "road", "direction", "description"))
    # Closures are announced ahead.
    rows = TimeReader(file.name, options.timezone, report, series=None, future=True).read_all(rows)
    rows = _located(rows, cells.delimiter, report)
    report.require_usable_rows(file.name)
    durations_min = numbers(rows["duration_min"], cells.delimiter, thousands=True)
    # Made of the incident's own facts, so that loading a file twice does not double it.
    made_id = pl.format("{}/{}/{}/{}", "time_s", "road", "direction", pl.col("position_km").round(3))
    return rows.select(
        pl.col("incident_id").fill_null(made_id),
        pl.col("time_s").alias("start_s"),
        possible(rows, durations_min, "duration", _LONGEST_MIN, report),
        "road",
        "direction",
        "position_km",
        "description",
    )


def _located(rows: pl.DataFrame, delimiter: str | None, report: Report) -> pl.DataFrame:
    cure = "Give each incident a road, a direction and a position."
    for column in ("road", "direction"):
        rows = keep_rows(
            rows, rows[column].is_not_null(), report, cause=f"no {column}", column=column, cure=cure
        )
    rows = rows.with_columns(
        position=text(rows["position_km"]).fill_null(text(rows["position_mi"])),
        position_km=kilometres(rows, "position", delimiter),
    )
    readable = rows["position_km"].is_finite()
    return keep_rows(rows, readable, report, cause="unreadable position", column="position", cure=cure)
