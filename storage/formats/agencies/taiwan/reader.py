"""The Traffic Data Collection System of Taiwan's Freeway Bureau, which has a file for each five minutes."""

from collections.abc import Iterator
from functools import partial

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.rows import TimeRewriter, keep_agency_rows, partition_on_disk
from storage.formats.agencies.taiwan.gantries import read_network
from storage.formats.agencies.taiwan.gantry_list import is_gantry_list
from storage.formats.agencies.taiwan.products import (
    DEMAND_FIELDS,
    GANTRY,
    MEASURES,
    PAIR_FIELDS,
    UNREAD_PRODUCTS,
    add_detector_ids,
    field_names,
    first_row,
    first_tdcs_rows,
    is_demand,
    product_in_name,
    read_rows,
)
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import as_text, map_distinct, parse_numbers
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName
from storage.formats.tables.resampling import aggregate_rows

_ROWS_AT_ONCE, _MAX_ROWS_OF_A_TIME = 200_000, 100_000
_KEY = ["time", "origin", "destination"]
_HOUR = r"^([0-9]{4}-[0-9]+-[0-9]+[ T][0-9]+):"


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    if is_gantry_list(sample):
        return "detectors"
    is_of_trips = sample.name.startswith(tuple(f"tdcs_{product.lower()}" for product in UNREAD_PRODUCTS))
    start = first_tdcs_rows(sample)
    if is_demand(sample.file, start):
        return "demand"
    return "readings" if is_of_trips or first_row(start) else None


def _measure(file: InputFile, options: ReadOptions) -> str:
    measure = MEASURES.get(product_in_name(file) or "", options.measure)
    if measure is None or measure not in MEASURES.values():
        raise InputError(
            f"{file.name}: only the name tells TDCS travel times from speeds. Put M04A or M05A in it, "
            "or pass --format tdcs with --measure travel_time_s or --measure speed_kmh."
        )
    return measure


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    file = sample.file
    if is_gantry_list(sample):
        if (gantries := read_network([file], options, report)) is not None:
            yield gantries
        return
    start = first_tdcs_rows(sample)
    fields = DEMAND_FIELDS if is_demand(file, start) else field_names(file, start)
    measure = _measure(file, options) if fields is PAIR_FIELDS else None
    rewriter = TimeRewriter(
        file.name, options, partial(read_rows, sample, start.delimiter, fields, ReadReport())
    )
    if fields is DEMAND_FIELDS:
        yield from _read_trips(
            read_rows(sample, start.delimiter, fields, report), rewriter, start.delimiter, report
        )
        return
    for rows in _whole_intervals(read_rows(sample, start.delimiter, fields, report)):
        rows = add_detector_ids(rows, report)
        values = {"flow": parse_numbers(rows["flow"], start.delimiter, thousands=True)}
        if measure:
            values = {
                measure: parse_numbers(rows["value"], start.delimiter, thousands=measure != "speed_kmh")
            } | values
        rows = rows.with_columns(**values)
        # One bad class would vanish in the sum. NaN counts as above any number.
        sound = rows.select(pl.all_horizontal(pl.col(*values).is_between(0, 1e6).fill_null(True)))
        rows = keep_agency_rows(
            rows, sound.to_series(), report, "unreadable or negative number", "detector_id"
        )
        rows = rows.unique(["time", "detector_id", "class"], keep="last", maintain_order=True)
        if rows.height:
            rows = aggregate_rows(rows.select("row", "time", "detector_id", *values), ["time", "detector_id"])
            times = _parse_published_times(rows["time"])
            yield rows.with_columns(rewriter.rewrite(rows, report) if times is None else times, step_min=5)


def _parse_published_times(cells: pl.Series) -> pl.Series | None:
    """Parse times in the agency's own spelling, or return None.

    Trying every spelling would be much of a small file's cost.
    """
    times = cells.str.replace_all("/", "-", literal=True).str.to_datetime("%Y-%m-%d %H:%M", strict=False)
    return None if times.has_nulls() or (times.dt.year() < 1000).any() else times


def _whole_intervals(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Cut batches between intervals, so that the vehicle classes of one reading stay together."""
    held: pl.DataFrame | None = None
    for batch in batches:
        held = batch if held is None else pl.concat([held, batch])
        if held.height >= _ROWS_AT_ONCE:
            is_open = held["time"].eq_missing(held["time"][-1])
            is_open &= is_open.sum() < _MAX_ROWS_OF_A_TIME
            yield held.filter(~is_open)
            held = held.filter(is_open)
    if held is not None:
        yield held


def _read_trips(
    batches: Iterator[pl.DataFrame],
    rewriter: TimeRewriter,
    delimiter: str,
    report: ReadReport,
) -> Iterator[pl.DataFrame]:
    """Stream M08A, the trips from the first gantry that a vehicle passed to the last, summed over vehicle classes."""
    timed = (
        rows.with_columns(map_distinct(rewriter.rewrite(rows, report), _normalise_times))
        for rows in batches
        if rows.height
    )
    for hour in partition_on_disk((_keep_valid_trips(rows, delimiter, report) for rows in timed), "hour"):
        latest = hour.unique([*_KEY, "class"], keep="last", maintain_order=True)
        pairs = latest.group_by(_KEY, maintain_order=True).agg(pl.first("row"), pl.sum("trips"))
        yield pairs.select("row", *_KEY, "trips", step_min=5)


def _normalise_times(times: pl.Series) -> pl.Series:
    """Give times one spelling, since the agency has written both 2024/05/01 00:00 and 2024-05-01 00:00:00."""
    return as_text(times).str.replace_all("/", "-", literal=True).str.replace(r"( [0-9]+:[0-9]{2}):00$", "$1")


def _keep_valid_trips(rows: pl.DataFrame, delimiter: str, report: ReadReport) -> pl.DataFrame:
    rows = rows.with_columns(
        pl.col("origin", "destination", "class").str.strip_chars(),
        trips=parse_numbers(rows["cell"], delimiter, thousands=True),
        hour=pl.col("time").str.extract(_HOUR).fill_null(""),
    )
    for end in ("origin", "destination"):
        rows = keep_agency_rows(rows, rows[end].str.contains(f"^{GANTRY}$"), report, "no gantry", end)
    # One bad class would vanish in the sum. NaN counts as above any number.
    rows = keep_agency_rows(
        rows, rows["trips"].is_between(0, 1e6), report, "unreadable or negative number", "cell"
    )
    return rows.drop("cell")


TDCS = AgencyFormat(
    "tdcs",
    "Taiwan TDCS",
    _recognise,
    _read,
    read_network,
    "Asia/Taipei",
    "TW",
    credit="交通部高速公路局「交通資料庫」",
)
