"""What the Korea Expressway Corporation's tables share: times, gate codes and counts."""

from collections.abc import Iterator

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.positional_table import field, minute_of_day, strip_thousands, timestamp_text
from storage.formats.agencies.rows import partition_on_disk
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.times import parse_dates
from storage.formats.parsing.values import parse_numbers
from storage.formats.report import ReadReport

DATE, HOUR, MINUTE = ("집계일자", "systemdate"), ("집계시", "systemtime"), "집계시분"
GATE = ("영업소코드", "tollgatecode")
TOTAL, CLASSES = ("총교통량", "totalcount"), [f"{number}종교통량" for number in range(1, 7)]


def time_fields(headings: list[str]) -> dict[str, pl.Expr]:
    """Return expressions for a row's `time`, `date` and `minute` of the day."""
    date, clock = field(headings, *DATE).str.strip_suffix(".0"), field(headings, MINUTE, *HOUR)
    number = clock.str.extract(r"^([0-9]{1,4})(?:\.0+|시)?$").cast(pl.Int64)
    minute: pl.Expr
    if MINUTE in headings:
        minute = pl.when(number % 100 < 60).then(number // 100 * 60 + number % 100)
    elif set(HOUR) & set(headings):
        has_minutes = clock.str.contains("^[0-9]{3,4}$")
        minute = pl.when(has_minutes).then(number // 100 * 60 + number % 100).otherwise(number * 60)
    else:
        minute = pl.lit(0, pl.Int64)
    minute = minute.fill_null(minute_of_day(clock))
    minute = pl.when(minute < 1440).then(minute)
    return {"time": timestamp_text(date, minute, clock), "date": date, "minute": minute}


def read_counts(rows: pl.DataFrame, cells: pl.Expr, report: ReadReport) -> pl.Series:
    """Parse vehicle counts. An unreadable count is reported, and becomes null."""
    rows = rows.select("row", count=strip_thousands(cells))
    counts = parse_numbers(rows["count"], None)
    report.drop_values("unreadable count", rows.filter(counts.is_nan()), "Write a whole number.")
    return counts.fill_nan(None)


def gate_code(cells: pl.Expr) -> pl.Expr:
    """Pad a toll gate's code to three digits, since a spreadsheet drops the zero of 011."""
    gate = cells.str.strip_suffix(".0")
    return pl.when(gate.str.contains("^[0-9]+$")).then(gate.str.zfill(3)).otherwise(gate)


def row_hash() -> pl.Expr:
    """Return a hash that is equal for rows that agree in every field."""
    return pl.concat_str(pl.exclude("row").str.strip_chars(), separator="|", ignore_nulls=True).hash()


def by_day(
    file: InputFile, parts: Iterator[pl.DataFrame], headings: list[str], options: ReadOptions
) -> Iterator[pl.DataFrame]:
    """Regroup batches into whole days, and add `step_min`."""
    minutes: set[int] = set()
    for rows in partition_on_disk(_with_day_numbers(parts, minutes), "date"):
        yield rows.with_columns(step_min=_step_min(file, headings, minutes, options))


def _with_day_numbers(parts: Iterator[pl.DataFrame], minutes: set[int]) -> Iterator[pl.DataFrame]:
    """Replace `date` by a day number (0 if unreadable), and add each minute of the day seen to `minutes`."""
    for rows in parts:
        if rows.height:
            minutes.update(rows["minute"].drop_nulls().unique())
            spellings = rows["date"].unique()
            day = pl.col("date").replace_strict(spellings, parse_dates(spellings).to_physical(), default=None)
            yield rows.with_columns(day.fill_null(0))


def _step_min(file: InputFile, headings: list[str], minutes: set[int], options: ReadOptions) -> float:
    if not {MINUTE, *HOUR} & set(headings):
        return 1440
    step_min = next((step for step in (60, 15) if not any(minute % step for minute in minutes)), 5)
    if MINUTE not in headings and step_min == 60:
        return 60
    if len(minutes) == 1 and step_min > 5 and options.step_min is None:
        raise InputError(f'{file.name}, column "{MINUTE}": one time does not tell the step. Pass --step.')
    return min(options.step_min or step_min, step_min)
