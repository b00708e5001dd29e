"""Caltrans PeMS: station lists, the clearinghouse's station files and CHP incidents, and web reports."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.headerless import FirstRows, first_rows, read_fields
from storage.formats.agencies.pems import chp, stations, web_reports
from storage.formats.agencies.rows import TimeRewriter, keep_agency_rows
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName

_FIELDS = [
    *("time", "detector_id", "district", "freeway", "direction", "type", "length"),
    *("samples", "observed_pct", "flow", "occupancy", "speed_mph"),
]
_FIVE_MINUTE_FIELDS = 12 + 8 * 5
_HOURLY_FIELDS = 12 + 6 + 8 * 3
"""Six delays, then flow, occupancy and speed for each of eight lanes."""
_STATION = re.compile(r"\d+,\d+,\w+,[NSEW],[A-Z]{2}")


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    if _station_rows(first_rows(sample).rows):
        return "readings"
    if chp.is_chp_file(sample):
        return "incidents"
    if stations.is_station_list(sample):
        return "detectors"
    return "readings" if web_reports.is_report(sample) else None


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    file = sample.file
    start = first_rows(sample)
    if first := _station_rows(start.rows):
        step_min = _step_min(sample, first, options, report)
        rewriter = _time_rewriter(sample, start, options)
        for rows in read_fields(sample, start.delimiter, _FIELDS, report):
            if (
                rows := keep_agency_rows(rows, rows["type"].is_not_null(), report, "short row", "time")
            ).height:
                yield _readings(rows.with_columns(rewriter.rewrite(rows, report)), step_min)
    elif stations.is_station_list(sample):
        yield stations.read_detectors([file], options, report)
    else:
        yield from web_reports.read(sample, options, report)


def _time_rewriter(sample: FileSample, start: FirstRows, options: ReadOptions) -> TimeRewriter:
    """Prepare to read a station file's dates, which PeMS writes month first.

    A file is named for its day. If the first row agrees with the name, the order is known, which saves a
    pass over a million rows. If it agrees only when read day first, a spreadsheet has rewritten it.
    """
    order = "mdy"
    named = re.search(r"\d{4}_(\d\d)_(\d\d)", sample.name)
    if named and named[1] != named[2]:
        month_and_day = [int(named[1]), int(named[2])]
        written = [int(number) for number in re.findall("[0-9]+", _station_rows(start.rows)[0][0])[:2]]
        if written == month_and_day:
            options = replace(options, date_order=options.date_order or "mdy")
        elif written == month_and_day[::-1]:
            order = "dmy"
    times = partial(read_fields, sample, start.delimiter, _FIELDS[:2], ReadReport())
    return TimeRewriter(sample.file.name, options, times, order)


def _station_rows(rows: list[list[str]]) -> list[list[str]]:
    return [row for row in rows if len(row) >= 10 and _STATION.fullmatch(",".join(row[1:6]))]


def _step_min(sample: FileSample, rows: list[list[str]], options: ReadOptions, report: ReadReport) -> float:
    """Infer the step from the layout, which renaming cannot change.

    Only a file cut to fewer columns goes by its name.
    """
    width = max(map(len, rows))
    # Each lane of a five-minute row ends in a flag, which is there even if the lane is not.
    flagged = width >= 22 and all(set(row[16:_FIVE_MINUTE_FIELDS:5]) <= {"0", "1"} for row in rows)
    if re.search("station_(day|month|aadt)", sample.name):
        raise InputError(
            f"{sample.file.name}: PeMS totals of a day or more, which are too coarse. Download Station 5-Minute."
        )
    if width >= _FIVE_MINUTE_FIELDS or (flagged and width % 5 == 2):
        step_min = 5
    elif width >= _HOURLY_FIELDS or "station_hour" in sample.name:
        step_min = 60
        if stray := next((row[0] for row in rows if re.search(r"[ T]\d+:(?!00)", row[0])), None):
            raise InputError(
                f'{sample.file.name}: has the layout of an hourly PeMS file, but the time "{stray}". '
                f"Download it again: a five-minute file has {_FIVE_MINUTE_FIELDS} fields, and this has {width}."
            )
        report.note(f"With {width} fields it is an hourly station file, not a five-minute one.")
    elif options.step_min or "station_5min" in sample.name:
        return options.step_min or 5
    else:
        raise InputError(
            f"{sample.file.name}: has {width} fields, where PeMS has {_FIVE_MINUTE_FIELDS} for five minutes "
            f"and {_HOURLY_FIELDS} for an hour, so its step cannot be told. Pass --step."
        )
    if options.step_min not in (None, step_min):
        report.note(f"--step does not apply: this layout has a step of {step_min} minutes.")
    return step_min


def _readings(rows: pl.DataFrame, step_min: float) -> pl.DataFrame:
    kind = pl.col("type").str.strip_chars()
    return rows.select(
        "row",
        "time",
        pl.col("detector_id").str.strip_suffix(".0"),
        "speed_mph",
        pl.when(~kind.is_in(stations.RAMPS.keys())).then("flow").alias("flow"),
        "occupancy",
        *(pl.when(kind == ramp).then("flow").alias(name) for ramp, name in stations.RAMPS.items()),
        "observed_pct",
        step_min=pl.lit(step_min, pl.Float32),
    )


PEMS = AgencyFormat(
    "pems",
    "Caltrans PeMS",
    _recognise,
    _read,
    stations.read_network,
    "America/Los_Angeles",
    "US",
    read_events=chp.read_incidents,
)
