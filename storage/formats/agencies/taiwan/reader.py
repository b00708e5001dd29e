"""The Traffic Data Collection System of Taiwan's Freeway Bureau: a file for each five minutes."""

from collections.abc import Iterator
from functools import partial

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import Format, Sample
from storage.formats.agencies.rows import TimeRewriter, gathered, kept
from storage.formats.agencies.taiwan.gantries import network
from storage.formats.agencies.taiwan.products import (
    DEMAND_FIELDS,
    GANTRY,
    MEASURES,
    OF_TRIPS,
    PAIR_FIELDS,
    fields_of,
    first_row,
    identified,
    is_demand,
    product_of,
    rows_of,
    start_in,
)
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import numbers, respelled, text
from storage.formats.report import Report
from storage.formats.tables.columns import TableName
from storage.formats.tables.resampling import combined

_ROWS_AT_ONCE, _MOST_ROWS_OF_A_TIME = 200_000, 100_000


def _recognise(sample: Sample, named: bool) -> TableName | None:
    is_of_trips = sample.name.startswith(tuple(f"tdcs_{product.lower()}" for product in OF_TRIPS))
    start = start_in(sample)
    if is_demand(sample.file, start):
        return "demand"
    return "readings" if is_of_trips or first_row(start) else None


def _measure(file: InputFile, options: ReadOptions) -> str:
    measure = MEASURES.get(product_of(file) or "", options.measure)
    if measure is None or measure not in MEASURES.values():
        raise InputError(
            f"{file.name}: only the name tells TDCS travel times from speeds. Put M04A or M05A in it, "
            "or pass --format tdcs with --measure travel_time_s or --measure speed_kmh."
        )
    return measure


def _read(sample: Sample, options: ReadOptions, report: Report) -> Iterator[pl.DataFrame]:
    file = sample.file
    start = start_in(sample)
    fields = DEMAND_FIELDS if is_demand(file, start) else fields_of(file, start)
    measure = _measure(file, options) if fields is PAIR_FIELDS else None
    rewriter = TimeRewriter(file.name, options, partial(rows_of, sample, start.delimiter, fields, Report()))
    if fields is DEMAND_FIELDS:
        yield from demand(rows_of(sample, start.delimiter, fields, report), rewriter, start.delimiter, report)
        return
    for rows in _whole_intervals(rows_of(sample, start.delimiter, fields, report)):
        rows = identified(rows, report)
        values = {"flow": numbers(rows["flow"], start.delimiter, thousands=True)}
        if measure:
            values = {
                measure: numbers(rows["value"], start.delimiter, thousands=measure != "speed_kmh")
            } | values
        rows = rows.with_columns(**values)
        # One bad class would vanish in the sum. NaN counts as above any number.
        sound = rows.select(pl.all_horizontal(pl.col(*values).is_between(0, 1e6).fill_null(True)))
        rows = kept(rows, sound.to_series(), report, "unreadable or negative number", "detector_id")
        rows = rows.unique(["time", "detector_id", "class"], keep="last", maintain_order=True)
        if rows.height:
            rows = combined(rows.select("row", "time", "detector_id", *values), ["time", "detector_id"])
            times = _as_published(rows["time"])
            yield rows.with_columns(rewriter.rewrite(rows, report) if times is None else times, step_min=5)


def _as_published(cells: pl.Series) -> pl.Series | None:
    """Trying every spelling of a time would be a large part of what a small file costs."""
    times = cells.str.replace_all("/", "-", literal=True).str.to_datetime("%Y-%m-%d %H:%M", strict=False)
    return None if times.has_nulls() or (times.dt.year() < 1000).any() else times


def _whole_intervals(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The classes of one reading must not fall into two batches."""
    held: pl.DataFrame | None = None
    for batch in batches:
        held = batch if held is None else pl.concat([held, batch])
        if held.height >= _ROWS_AT_ONCE:
            is_open = held["time"].eq_missing(held["time"][-1])
            is_open &= is_open.sum() < _MOST_ROWS_OF_A_TIME
            yield held.filter(~is_open)
            held = held.filter(is_open)
    if held is not None:
        yield held


TDCS = Format("tdcs", "Taiwan TDCS", _recognise, _read, network, "Asia/Taipei", "TW")


# MERGED: TDCS M08A: the trips from the first gantry that a vehicle passed to the last.


_KEY = ["time", "origin", "destination"]
_HOUR = r"^([0-9]{4}-[0-9]+-[0-9]+[ T][0-9]+):"


def demand(
    batches: Iterator[pl.DataFrame],
    rewriter: TimeRewriter,
    delimiter: str,
    report: Report,
) -> Iterator[pl.DataFrame]:
    timed = (
        rows.with_columns(respelled(rewriter.rewrite(rows, report), _alike))
        for rows in batches
        if rows.height
    )
    for hour in gathered((_sound(rows, delimiter, report) for rows in timed), "hour"):
        latest = hour.unique([*_KEY, "class"], keep="last", maintain_order=True)
        pairs = latest.group_by(_KEY, maintain_order=True).agg(pl.first("row"), pl.sum("trips"))
        yield pairs.select("row", *_KEY, "trips", step_min=5)


def _alike(times: pl.Series) -> pl.Series:
    """The agency has written both 2024/05/01 00:00 and 2024-05-01 00:00:00."""
    return text(times).str.replace_all("/", "-", literal=True).str.replace(r"( [0-9]+:[0-9]{2}):00$", "$1")


def _sound(rows: pl.DataFrame, delimiter: str, report: Report) -> pl.DataFrame:
    rows = rows.with_columns(
        pl.col("origin", "destination", "class").str.strip_chars(),
        trips=numbers(rows["cell"], delimiter, thousands=True),
        hour=pl.col("time").str.extract(_HOUR).fill_null(""),
    )
    for end in ("origin", "destination"):
        rows = kept(rows, rows[end].str.contains(f"^{GANTRY}$"), report, "no gantry", end)
    # One bad class would vanish in the sum. NaN counts as above any number.
    rows = kept(rows, rows["trips"].is_between(0, 1e6), report, "unreadable or negative number", "cell")
    return rows.drop("cell")
