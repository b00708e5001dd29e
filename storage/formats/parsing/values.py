"""Parsing cells as text and as numbers."""

from collections.abc import Callable

import polars as pl

from sections.network.elements import KM_PER_MILE
from storage.formats.report import ReadReport

_MISSING_MARKS = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "–", "—", "\\n"]
_MISSING_NUMBERS = [*(10.0**digits - 1 for digits in range(4, 11)), float("inf")]
TRUTHS = dict.fromkeys(("true", "yes", "1", "1.0", "t", "y"), True) | dict.fromkeys(
    ("false", "no", "0", "0.0", "f", "n"), False
)
_FULL_WIDTH = {chr(ord(char) + 0xFEE0): char for char in "0123456789.-"}
_GROUPED = r"^[-+]?[1-9][0-9]{0,2}(?:%s[0-9]{3})%s$"
_SPACERS = r"[\s'\u2019]"


def as_text(cells: pl.Series) -> pl.Series:
    """Return cells as trimmed text, null where empty. A whole number gives its digits, even if stored as a float."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return cells.cast(pl.String, strict=False).str.strip_chars().replace("", None)


def map_distinct(cells: pl.Series, change: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Apply `change` to each distinct text once, and spread the results over the cells."""
    spellings = cells.drop_nulls().unique()
    return change(spellings).gather(cells.cast(pl.Enum(spellings)).to_physical()).alias(cells.name)


def is_missing(cells: pl.Series) -> pl.Series:
    """Tell which cells are empty or hold a mark such as NA."""
    return as_text(cells).fill_null("").str.to_lowercase().is_in(_MISSING_MARKS)


def parse_numbers(cells: pl.Series, delimiter: str | None, *, thousands: bool = False) -> pl.Series:
    """Parse cells as Float64: null where a cell is missing, NaN where it is unreadable.

    Pass `thousands` if values can reach 1,000. Then 1,234 could mean two things, and is unreadable.
    """
    if cells.dtype.is_numeric():
        return _without_nan(cells.cast(pl.Float64))
    cells = cells.cast(pl.String, strict=False)
    values = cells.cast(pl.Float64, strict=False)
    if values.null_count() == cells.null_count():
        values = _without_nan(values)
    else:
        values = map_distinct(cells, lambda each: _parse_loose_numbers(each, thousands or delimiter == ","))
    if thousands and delimiter == ";":
        values = values.set(cells.str.contains(r"^\s*[1-9]\d?\.\d{3}\s*$").fill_null(False), float("nan"))
    return values.alias(cells.name)


def _without_nan(values: pl.Series) -> pl.Series:
    return values.fill_nan(None) if values.is_nan().any() else values


def _parse_loose_numbers(spellings: pl.Series, thousands: bool) -> pl.Series:
    trimmed = as_text(spellings).str.replace_many(_FULL_WIDTH).str.replace("−", "-", literal=True)
    for separator, ending in (
        (_SPACERS, "+(?:[.,][0-9]+)?"),
        (",", r"+(?:\.[0-9]+|,[0-9]{3})"),
        (r"\.", r"+(?:,[0-9]+|\.[0-9]{3})"),
    ):
        grouped = trimmed.str.contains(_GROUPED % (separator, ending)).fill_null(False)
        trimmed = trimmed.str.replace_all(separator, "").zip_with(grouped, trimmed)
    if thousands:
        trimmed = trimmed.str.replace(r"^-?[1-9]\d{0,2},\d{3}$", "ambiguous")
    values = trimmed.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return values.fill_null(float("nan")).set(is_missing(spellings), None)


def without_marks(values: pl.Series, report: ReadReport, *, is_count: bool = False) -> pl.Series:
    """Replace by null, and note, the numbers that programs write for "no value": infinity, and runs of nines.

    A count of 9999 may be real, so it stays.
    """
    if not (values.abs() >= _MISSING_NUMBERS[0]).any():
        return values
    marked = values.abs().is_in(_MISSING_NUMBERS).fill_null(False)
    if is_count:
        marked &= values.ne_missing(_MISSING_NUMBERS[0])
    for mark in values.filter(marked).unique().sort():
        report.note(f'In "{values.name}", {mark:.0f} was taken as a mark for a missing value.')
    return values.set(marked, None)


def all_within(values: pl.Series, highest: float) -> bool:
    """Tell whether every value is null or lies between 0 and `highest`."""
    # NaN compares as greater than any number.
    return bool(((values >= 0) & (values <= highest)).all())


def drop_impossible(
    rows: pl.DataFrame, values: pl.Series, label: str, highest: float, report: ReadReport
) -> pl.Series:
    """Replace by null, and report, the values that are unreadable or outside 0 … `highest`.

    `values` must be named for its column in `rows`.
    """
    if all_within(values, highest):
        return values
    bad = (~values.is_between(0, highest)).fill_null(False)
    cells, unreadable = rows.select("row", values.name), values.is_nan()
    report.drop_values(
        f"unreadable {label}",
        cells.filter(unreadable),
        "Write a plain number, without a unit.",
    )
    report.drop_values(
        f"impossible {label}", cells.filter(bad & ~unreadable), f'Check the unit of "{values.name}".'
    )
    return values.set(bad, None)


def kilometres(rows: pl.DataFrame, quantity: str, delimiter: str | None) -> pl.Series:
    """Read the column `quantity`_km, filling its gaps from `quantity`_mi."""
    miles = parse_numbers(rows[f"{quantity}_mi"], delimiter)
    return parse_numbers(rows[f"{quantity}_km"], delimiter).fill_null(miles * KM_PER_MILE)


def keep_rows(
    rows: pl.DataFrame, good: pl.Series, report: ReadReport, *, cause: str, column: str, cure: str
) -> pl.DataFrame:
    """Return the rows that are `good`. Reject the others, quoting their cell in `column`."""
    good = good.fill_null(False)
    if good.all():
        return rows
    report.reject(cause, rows.select("row", column).filter(~good), cure)
    return rows.filter(good)
