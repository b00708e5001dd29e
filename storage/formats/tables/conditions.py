"""The plain tables of weather, holidays and incidents."""

import polars as pl

from sections.clock import SLOT_S, Clock
from storage.formats.opening import RecognisedFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.times import DAY_S, TimeReader, keep_dated, require_zone
from storage.formats.parsing.values import (
    TRUTHS,
    as_text,
    drop_impossible,
    is_missing,
    keep_rows,
    kilometres,
    parse_numbers,
)
from storage.formats.report import ReadReport

_HOUR_S = 3600
_KINDS = ["dry", "rain", "snow"]
_HIGHEST_MM = {"precipitation": 2000, "snow": 3000}
_LONGEST_MIN = 10 * 366 * 1440


def read_weather(source: RecognisedFile, report: ReadReport) -> pl.DataFrame:
    """Read weather by the day or by the interval, leaving out rows that say nothing.

    The columns are `road` ("" for all roads), `start_s`, `end_s`, `daily`, `weather`, `precipitation_mm` and
    `snow_mm`.
    """
    file, options = source.file, source.options
    with source.cells(report) as cells:
        rows = cells.read_all("weather", report)
    rows = rows.with_columns(as_text(rows["road"]).fill_null(""))
    has_date = as_text(rows["date"]).is_not_null() | ("time" not in cells.columns)
    daily = has_date & as_text(rows["time"]).is_null()
    days = _daily_periods(rows.filter(daily), file.name, options, report)
    intervals = _timed_periods(rows.filter(~daily), source, report)
    weather = _parse_weather(pl.concat([days, intervals]).sort("row"), cells.delimiter, report)
    report.require_usable_rows(file.name)
    return weather


def _daily_periods(
    rows: pl.DataFrame, file_name: str, options: ReadOptions, report: ReadReport
) -> pl.DataFrame:
    rows = keep_dated(rows, report)
    clock = Clock(require_zone(file_name, "date", options.timezone) if rows.height else "UTC")
    days = rows["date"].to_physical().to_numpy()
    return rows.drop("date", "time").with_columns(
        start_s=pl.Series(clock.midnight(days) * SLOT_S),
        end_s=pl.Series(clock.midnight(days + 1) * SLOT_S),
        daily=True,
    )


def _timed_periods(rows: pl.DataFrame, source: RecognisedFile, report: ReadReport) -> pl.DataFrame:
    file_name, options = source.file.name, source.options
    rows = TimeReader(file_name, options.timezone, report, series="road", future=True).read_all(rows)
    # An agency's reports are for an hour each, however many are missing.
    spacing_s = _HOUR_S if source.format else _usual_spacing_s(rows)
    if rows.height and not source.format:
        report.note(f"Each time was taken to begin {spacing_s / 60:g} minutes of weather.")
    rows = rows.drop("date", "time").rename({"time_s": "start_s"})
    return rows.with_columns(end_s=pl.col("start_s") + spacing_s, daily=False)


def _usual_spacing_s(rows: pl.DataFrame) -> int:
    gaps_s = rows.sort("time_s").select(pl.col("time_s").diff().over("road")).to_series()
    usual_s = gaps_s.filter(gaps_s.is_between(1, DAY_S)).mode().sort()
    return int(usual_s[0]) if len(usual_s) else _HOUR_S


def _parse_weather(rows: pl.DataFrame, delimiter: str | None, report: ReadReport) -> pl.DataFrame:
    stated = ~is_missing(rows["weather"])
    values = [_parse_kinds(rows, stated, report)]
    for label, highest_mm in _HIGHEST_MM.items():
        amounts_mm = parse_numbers(rows[f"{label}_mm"], delimiter)
        stated |= amounts_mm.is_not_null()
        values.append(drop_impossible(rows, amounts_mm, label, highest_mm, report))
    known = pl.DataFrame(values).select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    report.rows_empty += int((~stated).sum())
    report.rows_rejected += int((stated & ~known).sum())
    return rows.select("road", "start_s", "end_s", "daily", *values).filter(known)


def _parse_kinds(rows: pl.DataFrame, stated: pl.Series, report: ReadReport) -> pl.Series:
    words = as_text(rows["weather"]).str.to_lowercase()
    known = words.is_in(_KINDS).fill_null(False)
    unknown = rows.select("row", "weather").filter(stated & ~known)
    report.drop_values("unknown weather", unknown, "Write dry, rain or snow.")
    return words.set(~known, None)


def read_holidays(source: RecognisedFile, report: ReadReport) -> pl.DataFrame:
    """Read holidays as `date`, `name`, which may be null, and `working_day`, which marks a date that is worked."""
    with source.cells(report) as cells:
        rows = keep_dated(cells.read_all("holidays", report), report)
    marks = rows["working_day"]
    working = as_text(marks).str.to_lowercase().replace_strict(TRUTHS, default=None, return_dtype=pl.Boolean)
    rows = rows.with_columns(working=working.set(is_missing(marks), False))
    rows = keep_rows(
        rows,
        rows["working"].is_not_null(),
        report,
        cause="unreadable working_day",
        column="working_day",
        cure="Write true for a working day, and false or nothing for a holiday.",
    )
    rows = keep_rows(
        rows,
        rows.select(pl.col("working").n_unique().over("date") == 1).to_series(),
        report,
        cause="both a holiday and a working day",
        column="date",
        cure="Keep one of the date's rows.",
    )
    report.require_usable_rows(source.file.name)
    return rows.select("date", as_text(rows["name"]), working_day="working")


def read_incidents(source: RecognisedFile, report: ReadReport) -> pl.DataFrame:
    """Read incidents, with the columns below.

    `incident_id`, `start_s`, `duration_min`, `road`, `direction`, `position_km` and `description`.
    """
    file, options = source.file, source.options
    with source.cells(report) as cells:
        rows = cells.read_all("incidents", report)
    if "lanes_closed" in cells.columns:
        report.warn(
            'It was read as incidents, which close no lanes. To load closures, rename "time" to "starts_at", '
            "or pass --columns starts_at=time."
        )
    rows = rows.with_columns(
        as_text(rows[name]) for name in ("incident_id", "road", "direction", "description")
    )
    # An incident, such as a public event, may be known ahead.
    rows = TimeReader(file.name, options.timezone, report, series=None, future=True).read_all(rows)
    rows = keep_located(rows, cells.delimiter, report, "incident")
    report.require_usable_rows(file.name)
    durations_min = parse_numbers(rows["duration_min"], cells.delimiter, thousands=True)
    # Made of the incident's own facts, so that loading a file twice does not double it.
    made_id = pl.format("{}/{}/{}/{}", "time_s", "road", "direction", pl.col("position_km").round(3))
    return rows.select(
        pl.col("incident_id").fill_null(made_id),
        pl.col("time_s").alias("start_s"),
        drop_impossible(rows, durations_min, "duration", _LONGEST_MIN, report),
        "road",
        "direction",
        "position_km",
        "description",
    )


def keep_located(rows: pl.DataFrame, delimiter: str | None, report: ReadReport, noun: str) -> pl.DataFrame:
    """Parse the position as `position_km`, and reject the rows that lack it, a road or a direction."""
    cure = f"Give each {noun} a road, a direction and a position."
    for column in ("road", "direction"):
        rows = keep_rows(
            rows, rows[column].is_not_null(), report, cause=f"no {column}", column=column, cure=cure
        )
    rows = rows.with_columns(
        position=as_text(rows["position_km"]).fill_null(as_text(rows["position_mi"])),
        position_km=kilometres(rows, "position", delimiter),
    )
    readable = rows["position_km"].is_finite()
    return keep_rows(rows, readable, report, cause="unreadable position", column="position", cure=cure)
