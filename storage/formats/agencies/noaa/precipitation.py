"""NOAA's amounts of rain and snow, which come in three units and name none."""

import polars as pl

from sections.errors import InputError
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import numbers
from storage.formats.report import Report

MM_OF_RAIN = {"in": 25.4, "mm": 1.0, "tenths": 0.1}
MM_OF_SNOW = {"in": 25.4, "mm": 1.0, "tenths": 1.0}
_WORDS = {"in": "inches", "mm": "millimetres", "tenths": "tenths of a millimetre"}
_ENOUGH_WET_VALUES = 10


def amounts(cells: pl.Series) -> pl.Series:
    """In the file's unit. A trace is 0, and a suspect value stands; null where missing, NaN where unreadable."""
    return numbers(_unmarked(cells).replace("T", "0"), None)


def unit_of(
    file_name: str, cells: pl.Series, implied: str | None, options: ReadOptions, report: Report
) -> str:
    """`cells` are untrimmed. `implied` is what the file's other columns show."""
    shown = implied or _spelled(cells)
    unit = options.precipitation_unit or shown
    if unit is None:
        if not (amounts(cells).fill_nan(None) > 0).any():
            return "mm"
        raise InputError(
            f"{file_name}: its precipitation could be in inches, millimetres or tenths of a millimetre. "
            "Pass --precipitation-unit in, mm or tenths."
        )
    doubt = f", as asked, though it looks like {_WORDS[shown]}" if shown and shown != unit else ""
    report.note(f"Precipitation was taken to be in {_WORDS[unit]}{doubt}. A trace counts as 0.")
    return unit


def _unmarked(cells: pl.Series) -> pl.Series:
    plain = cells.str.strip_chars().str.to_uppercase().str.replace(r"^(T|[0-9.,]+)\s*[SV]$", "${1}")
    return plain.replace(["M", "*", "-9999", "-9999.0", "9999", "999.9", "99.99"], None)


def _spelled(cells: pl.Series) -> str | None:
    """Inches have two decimals, millimetres one, and tenths none and are padded.

    A spreadsheet drops padding and last zeros. Then only many wet values rule out the finer unit.
    """
    spelled = _unmarked(cells).str.replace(",", ".")
    spelled = spelled.filter(spelled.str.contains(r"^[0-9]*\.?[0-9]+$"))
    decimals = set(spelled.str.extract(r"\.([0-9]+)$").str.len_chars().fill_null(0))
    values = spelled.cast(pl.Float64)
    many = (values > 0).sum() >= _ENOUGH_WET_VALUES
    if decimals == {2}:
        return "in"
    if 2 in decimals:  # the odd hundredth among tenths is a sign of editing, not of inches
        hundredths = (values * 100).round().filter(values > 0) % 10 > 0
        return "in" if 2 * hundredths.sum() >= len(hundredths) else None
    if 1 in decimals and many and not (values % 1 > 0).any():  # tenths that a program wrote as floats, or not
        return None
    if decimals == {1} or (decimals == {0, 1} and many):
        return "mm"
    padded = cells.str.contains("^ +[0-9]+$") & (cells.str.len_chars() >= 5)
    return "tenths" if decimals == {0} and (many or padded.any()) else None
