"""Rewriting the many spellings of a date and time so that the year comes first.

Callers pass each distinct spelling once, not every cell.
"""

import re

import polars as pl

_MONTHS = (
    "january januar janvier janv enero ene januari jän",
    "february februar février févr febrero februari",
    "march märz mär mrz mars marzo maart mrt",
    "april avril avr abril abr",
    "may mai mayo mei",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august août agosto ago augustus",
    "september sept septembre septiembre",
    "october oktober okt octobre octubre",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic",
)
_MONTH_OF = {name: str(n) for n, names in enumerate(_MONTHS, 1) for name in (names[:3], *names.split())}
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+"
_REST = r"(?<rest>(?:[\st,:_].*)?)$"
_NUMERIC = r"(?i)^(?<a>[0-9]{1,2})[-/.] ?(?<b>[0-9]{1,2})[-/.] ?(?<c>[0-9]{4}|[0-9]{2})\.?" + _REST
_DAY, _MONTH, _YEAR = (
    r"(?<day>[0-9]{1,2})(?:st|nd|rd|th)?",
    r"(?<month>\p{L}{3,})",
    r"(?<year>[0-9]{4}|[0-9]{2})",
)
_NAMED = (
    rf"^(?<year>[0-9]{{4}})[-/. ]{_MONTH}[-/. ]{_DAY}{_REST}",
    rf"^{_DAY}[-/. ]*(?:of |de )?{_MONTH}[-/., ]*(?:de )?{_YEAR}{_REST}",
    rf"^{_MONTH}[-/. ]+{_DAY}[-/., ]+{_YEAR}{_REST}",
)
_TIDYING = (
    (r"\s+", " "),
    (f"^{_WEEKDAY}", ""),
    (r"^(\p{L}+ [0-9]+) ([0-9]+:[0-9:]+(?: utc| gmt)?) ([0-9]{4})$", "$1 $3 $2"),
    (r"^([0-9]{4}) ?[년年.] ?([0-9]{1,2}) ?[월月.] ?([0-9]{1,2})(?: ?[일日.])? ?", "$1-$2-$3 "),
    (r"(?:오전|上午) ?([0-9:]+)$", "$1 am"),
    (r"(?:오후|下午) ?([0-9:]+)$", "$1 pm"),
    (r"([ap])\. ?m\.?", "${1}m"),
    (r" uhr$| $", ""),
    (r"^((?:199|20[0-9])[0-9]{5})([0-9]{4}|[0-9]{6})$", "$1 $2"),
    (r"^((?:199|20[0-9])[0-9]{5})([0-9]{2})$", "$1 $2:00"),
)
_CLOCKS = (
    (r"^([0-9]{4}-[0-9]+-[0-9]+|[0-9]{8})(?:,? at |, ?| - |[:_-])", "$1 "),
    (r" ([0-9]{1,2}) ?([ap]m)", " $1:00 $2"),
    (r" ([0-9]{1,2})[.h-]([0-9]{2})[.-]([0-9]{2})$", " $1:$2:$3"),
    (r" ([0-9]{1,2})[.h]([0-9]{2})( ?[ap]m)?$", " $1:$2$3"),
    (r"([-+][0-9:]{4,5}) (?:utc|\(.*\))$", "$1"),
    (r"(:[0-9]{2} ?(?:utc|gmt)?[-+])([0-9](?::[0-9]{2})?)$", "${1}0$2"),
)
NO_DATE = r"(?:1899-12-3[01] |1904-01-01 )?"
"""What may stand before a time of day: a workbook gives it the date on which its calendar begins."""
_SERIAL_OF_1970 = 25_569
_SERIALS = 32_874, 69_398
"""A spreadsheet's numbers for the years 1990 to 2089."""
_LOOKS_LIKE = re.compile(
    r"(?=[\w :/.,+-]{8,45}$)(?:\w+,? )?(?:\d{1,4}[-/. 년年]+\w{1,9}[-/., 월月]+\d|[a-z]{3,9}\.? +\d+\w*,? \d"
    r"|(?:19|20)\d{6}(?:[T _].*|\d{0,6})$|1\d{9}(?:\d{3})*(?:\.\d+)?$)|[34]\d{4}(?:\.\d{3,})?$",
    re.IGNORECASE,
)


def looks_like_a_time(cell: str | None) -> bool:
    """Tell, quickly and roughly, whether a cell is a date or time. Used to find a table's layout."""
    return bool(_LOOKS_LIKE.match((cell or "").strip()))


def year_first(spellings: pl.Series) -> pl.Series:
    """Rewrite the unambiguous spellings year first: month names, compact forms, epoch times and loose times of day."""
    tidy = _apply_rules(spellings.str.to_lowercase(), _TIDYING)
    for pattern in _NAMED:
        parts = tidy.str.extract_groups(pattern).struct.unnest()
        month = pl.col("month").replace_strict(_MONTH_OF, default=None)
        tidy = parts.select(_join_date(pl.col("year"), month, pl.col("day"))).to_series().fill_null(tidy)
    return _from_epoch(tidy).fill_null(_apply_rules(tidy, _CLOCKS))


def numeric_parts(spellings: pl.Series) -> pl.DataFrame:
    """Split dates such as 01/02/2024 into `a`, `b`, `c` and `rest`. Other spellings give nulls."""
    bare = spellings.str.strip_chars().str.replace(f"(?i)^{_WEEKDAY}", "")
    return bare.str.extract_groups(_NUMERIC).struct.unnest()


def dates_in_order(parts: pl.DataFrame, order: str) -> pl.Series:
    """Read `numeric_parts` in an order such as "dmy", and write them year first. Null where that is no valid date."""
    year, month, day = (pl.col("abc"[order.index(letter)]) for letter in "ymd")
    written = parts.select(_join_date(year, month, day)).to_series()
    date = written.str.extract(r"^([0-9]{4}-[0-9]{2}-[0-9]{2})(?:[^0-9]|$)")
    return written.set(date.str.to_date("%Y-%m-%d", strict=False).is_null(), None)


def from_serials(spellings: pl.Series, *, whole_days: bool) -> pl.Series | None:
    """Convert a spreadsheet's serial day numbers to times, or return None unless nearly all cells are such.

    Whole numbers could be seconds of a day, so they count only with `whole_days`.
    """
    days = spellings.str.strip_chars().str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    within = days.is_between(*_SERIALS).fill_null(False)
    if not within.any() or within.sum() < 0.9 * days.count():
        return None
    if not whole_days and not spellings.filter(within).str.contains(r"[.,][0-9]{2,}[1-9]").any():
        return None
    return _format_seconds((days.set(~within, None) - _SERIAL_OF_1970) * 86_400, "%Y-%m-%d %H:%M:%S")


def _from_epoch(spellings: pl.Series) -> pl.Series:
    """Convert Unix times in seconds, milliseconds, microseconds or nanoseconds."""
    number = spellings.str.extract(r"^([0-9]{9,19}(?:\.[0-9]+)?|[0-9]\.[0-9]{9,}e\+?[0-9]+)$").cast(
        pl.Float64
    )
    seconds = number / 1000.0 ** ((number.log10() - 8) // 3)
    return _format_seconds(
        seconds.set(~seconds.is_between(6e8, 4e9).fill_null(False), None), "%Y-%m-%d %H:%M:%SZ"
    )


def _format_seconds(seconds: pl.Series, layout: str) -> pl.Series:
    return (seconds.round().cast(pl.Int64) * 1000).cast(pl.Datetime("ms")).dt.strftime(layout)


def _join_date(year: pl.Expr, month: pl.Expr, day: pl.Expr) -> pl.Expr:
    century = pl.when(year.str.len_bytes() == 4).then(pl.lit("")).when(year >= "90").then(pl.lit("19"))
    full_year = century.otherwise(pl.lit("20")) + year
    return pl.concat_str(full_year, month.str.zfill(2), day.str.zfill(2), separator="-") + pl.col("rest")


def _apply_rules(spellings: pl.Series, rules: tuple[tuple[str, str], ...]) -> pl.Series:
    for pattern, replacement in rules:
        spellings = spellings.str.replace_all(pattern, replacement)
    return spellings
