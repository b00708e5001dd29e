"""The Korea Expressway Corporation's trips between toll gates, by the day or by the hour."""

from collections.abc import Iterator

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.korea.fields import (
    CLASSES,
    DATE,
    GATE,
    TOTAL,
    by_day,
    gate_code,
    row_hash,
    time_fields,
)
from storage.formats.agencies.positional_table import field, strip_thousands
from storage.formats.agencies.rows import keep_agency_rows
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import parse_numbers
from storage.formats.report import ReadReport

ORIGIN, DESTINATION = ("출발영업소코드", "origin"), ("도착영업소코드", "destination")
_TO_DESTINATION, _TO_ORIGIN = "도착지방향", "출발지방향"
_ENGLISH_CLASSES = [f"type{number}" for number in range(1, 7)]
_KEY = ["time", "origin", "destination"]


def has_pairs(headings: list[str]) -> bool:
    """Tell whether the headings include an origin and a destination."""
    names = set(_name_both_ends(headings))
    return not names.isdisjoint(ORIGIN) and not names.isdisjoint(DESTINATION)


def read_toll_trips(
    file: InputFile,
    headings: list[str],
    batches: Iterator[pl.DataFrame],
    options: ReadOptions,
    report: ReadReport,
) -> Iterator[pl.DataFrame]:
    """Stream the trips between gates as the plain table of demand, a day at a time."""
    headings = _name_both_ends(headings)
    out = _count_headings(headings, _TO_DESTINATION) or _count_headings(headings, "")
    if not out:
        raise InputError(
            f"{file.name}, header: no column {TOTAL[0]} or {_TO_DESTINATION}{TOTAL[0]}, the total count. "
            "Download it again."
        )
    if back := _count_headings(headings, _TO_ORIGIN):
        report.note(f"The way back ({_TO_ORIGIN}) was used only for pairs that have no row of their own.")
    parts = (_pair_rows(rows, headings, out, back, report) for rows in batches)
    for day in by_day(file, parts, headings, options):
        if (rows := _sum_payment_types(day, report)).height:
            yield rows


def _name_both_ends(headings: list[str]) -> list[str]:
    """Name the origin and destination in an English header of two lines, where Toll Gate Code spans both."""
    for index in range(len(headings) - 1):
        if headings[index] == GATE[1] and headings[index + 1] in ("", GATE[1]):
            return [*headings[:index], ORIGIN[0], DESTINATION[0], *headings[index + 2 :]]
    return headings


def _count_headings(headings: list[str], way: str) -> list[str]:
    """Return the headings that add up to the trips of one direction, or none if the table lacks that direction."""
    choices = ([way + name for name in names] for names in (TOTAL[:1], TOTAL[1:], CLASSES, _ENGLISH_CLASSES))
    return next((names for names in choices if set(names) <= set(headings)), [])


def _pair_rows(
    rows: pl.DataFrame, headings: list[str], out: list[str], back: list[str], report: ReadReport
) -> pl.DataFrame:
    origin = field(headings, *ORIGIN)
    is_second_header = field(headings, *DATE).is_null() & ~origin.str.contains("[0-9]").fill_null(False)
    rows = rows.filter(~is_second_header)
    rows = rows.select(
        "row",
        **time_fields(headings),
        origin=gate_code(origin),
        destination=gate_code(field(headings, *DESTINATION)),
        trips=_trips(rows, headings, out),
        back=_trips(rows, headings, back) if back else pl.lit(None, pl.Float64),
        cell=pl.concat_str([field(headings, name) for name in out], separator=" ", ignore_nulls=True),
        whole=row_hash(),
    )
    for end in ("origin", "destination"):
        rows = keep_agency_rows(rows, rows[end].is_not_null(), report, "no toll gate", end)
    return rows


def _trips(rows: pl.DataFrame, headings: list[str], names: list[str]) -> pl.Series:
    """Add up the named counts. Null if any of them is missing, unreadable or negative."""
    cells = rows.select(strip_thousands(field(headings, name)).alias(name) for name in names)
    counts = pl.DataFrame([parse_numbers(column, None) for column in cells])
    sound = counts.select(pl.when(pl.col(name).is_between(0, 1e9)).then(name) for name in names)
    return sound.sum_horizontal(ignore_nulls=False)


def _sum_payment_types(day: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Add up each pair's trips over the ways of paying.

    A pair with a bad part is dropped, or the rest would pass for its total.
    """
    distinct = day.unique("whole", keep="first", maintain_order=True)
    if day["trips"].sum() > distinct["trips"].sum():
        report.note("Rows that repeat another in every field were counted once.")
    counts = [pl.when(~pl.col(name).has_nulls()).then(pl.sum(name)).alias(name) for name in ("trips", "back")]
    # The bad part comes first, so that the report shows it.
    ordered = distinct.sort(pl.col("trips").is_not_null(), maintain_order=True)
    pairs = ordered.group_by(_KEY, maintain_order=True).agg(pl.first("row", "step_min", "cell"), *counts)
    own = keep_agency_rows(
        pairs, pairs["trips"].is_not_null(), report, "unreadable or negative count", "cell"
    )
    reverse = pairs.with_columns(origin="destination", destination="origin", trips="back").drop_nulls("trips")
    both = pl.concat([own, reverse.join(own, on=_KEY, how="anti")])
    return both.sort("row", maintain_order=True).select("row", *_KEY, "trips", "step_min")
