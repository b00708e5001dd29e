"""Settling what no single cell shows: whether day or month comes first, and which mark is the decimal one.

Ambiguous cells are rewritten so that they can mean only one thing. The first such cell starts a pass over the
whole file for evidence. A file without any is read once.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property, partial

import polars as pl

from sections.errors import InputError
from storage.formats.containers.cells import Cells
from storage.formats.options import ReadOptions
from storage.formats.parsing.dates import dates_in_order, from_serials, numeric_parts
from storage.formats.parsing.values import as_text, map_distinct
from storage.formats.report import ReadReport
from storage.formats.tables.columns import CLOSURE_TIMES, COUNTS, MEASURED, POSITION

_DATED = ("date", "time", "started_at", *CLOSURE_TIMES)
_POSITIONS = (*POSITION, "end_position_km", "end_position_mi")
_LARGE = (*COUNTS, "trips", "travel_time_s", "duration_min", *_POSITIONS)
"""The columns whose values may reach a thousand, so that 1,234 is ambiguous."""
_NUMERIC = {*_LARGE, *MEASURED, "length_km", "length_mi", "latitude", "longitude", "observed_pct"} | {
    *("precipitation_mm", "snow_mm", "step_min")
}
_MARKS = {"point": ".", "comma": ","}
_AMBIGUOUS_NUMBER = r"^\s*[-+]?[1-9][0-9]{0,2}[%s][0-9]{3}\s*$"
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTH_DAYS = 28
_STRAY_SHARE = 0.02
"""Up to this share of rows may be mistakes rather than a second convention."""


class Conventions:
    """The date order and the decimal mark of one file, each settled from the whole file when first needed.

    `usual_order` is the order in which the file's publisher writes dates. It holds unless the file speaks
    against it, as after a spreadsheet has saved it again.
    """

    def __init__(self, cells: Cells, options: ReadOptions, usual_order: str | None = None) -> None:
        self._cells, self._options, self._usual_order = cells, options, usual_order
        # A point is decimal in a typed file, and between commas unless something speaks against it.
        self.point_may_group = cells.delimiter is not None and (
            options.decimal == "comma" or (options.decimal is None and cells.delimiter != ",")
        )

    def disambiguate(self, rows: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
        """Rewrite a batch's ambiguous dates year first, and its ambiguous numbers with a decimal point."""
        dated = [self._dates(rows[name], report) for name in _DATED if name in rows.columns]
        numeric = [cells for cells in rows if cells.name in _NUMERIC and cells.dtype == pl.String]
        commas = {cells.name for cells in numeric if cells.str.contains(",", literal=True).any()}
        points = self.point_may_group or (bool(commas) and self._cells.delimiter is not None)
        for cells in numeric:
            marks = "," * (cells.name in commas) + "." * (points and cells.name in _LARGE)
            if marks:
                rows = rows.with_columns(self._numbers(cells, marks, rows["row"], report))
        return rows.with_columns(dated)

    def _whole_file(self, names: list[str]) -> Iterator[pl.DataFrame]:
        """Stream some columns from the start of the file, leaving the file's report untouched."""
        return self._cells.read(names, ReadReport())

    def _dates(self, cells: pl.Series, report: ReadReport) -> pl.Series:
        if cells.dtype.is_numeric():
            cells = as_text(cells)
        if cells.dtype != pl.String or _all_of_one_year(cells):
            return cells
        return map_distinct(cells, partial(self._rewrite_dates, column=cells.name, report=report))

    def _rewrite_dates(self, spellings: pl.Series, column: str, report: ReadReport) -> pl.Series:
        if (serials := from_serials(spellings, whole_days=column == "date")) is not None:
            report.note(f'The numbers in "{column}" were read as a spreadsheet\'s dates.')
            return serials.fill_null(spellings)
        parts = numeric_parts(spellings)
        if not parts["a"].count():
            return spellings
        if (order := self._options.date_order or self._date_order) is None:
            return dates_in_order(parts, "dmy").set(~_same_either_way(parts), None).fill_null(spellings)
        if order != self._usual_order:
            report.note(f"Dates were read {_ORDERS[order]}.")
        return dates_in_order(parts, order).fill_null(spellings)

    @cached_property
    def _date_order(self) -> str | None:
        """The order of the file's numeric dates. None if it does not matter, or matters only for a few stray rows."""
        dates, total = self._numeric_dates()
        fits = {order: dates_in_order(dates, order).is_not_null() for order in ("dmy", "mdy")}
        only = {
            "dmy": dates.filter(fits["dmy"] & ~fits["mdy"]),
            "mdy": dates.filter(fits["mdy"] & ~fits["dmy"]),
        }
        short = dates.filter(pl.col("c").str.len_bytes() == 2)
        # In 24/05/13, 24/05/14 … it is not the year that changes from row to row.
        if short["c"].n_unique() > max(short["a"].n_unique(), short["b"].n_unique()):
            raise self._order_error(short, "may have the year first or last", "ymd, dmy or mdy")
        if order := _clear_winner(Counter({order: int(rows["len"].sum()) for order, rows in only.items()})):
            return order
        if only["dmy"].height:
            row, cell = only["mdy"].select("row", "cell").row(0)
            raise self._order_error(only["dmy"], f'has the day first, but "{cell}" in row {row} the month')
        open_ = dates.filter(fits["dmy"] & ~_same_either_way(dates))
        if self._usual_order:
            days = dates.filter(fits["dmy"])
            other = "dmy" if self._usual_order == "mdy" else "mdy"
            if open_.height and _span_days(days, other) < _MONTH_DAYS <= _span_days(days, self._usual_order):
                problem = (
                    f"and the other dates lie months apart if read {_ORDERS[self._usual_order]}, as is usual"
                )
                raise self._order_error(open_, f"{problem}, but days apart if read {_ORDERS[other]}")
            return self._usual_order
        count = int(dates["len"].sum())
        if open_.height and (count == total or count > max(1, _STRAY_SHARE * total)):
            raise self._order_error(open_, "may have the day or the month first, and no other row tells")
        return None

    def _numeric_dates(self) -> tuple[pl.DataFrame, int]:
        """Return the distinct numeric dates in file order (with `len`, first `row` and `cell`), and the file's row
        count.
        """
        names = [name for name in _DATED if name in self._cells.columns]
        found, total = [], 0
        for rows in self._whole_file(names):
            total += rows.height
            for name in names:
                seen = rows.group_by(cell=pl.col(name).cast(pl.String)).agg(pl.col("row").min(), pl.len())
                found.append(seen.hstack(numeric_parts(seen["cell"])).drop_nulls("a").drop("rest"))
            merged = pl.concat(found).sort("row").group_by("a", "b", "c", maintain_order=True)
            found = [merged.agg(pl.first("cell", "row"), pl.sum("len")).select(found[0].columns)]
        return found[0].with_columns(rest=pl.lit("")), total

    def _order_error(self, dates: pl.DataFrame, problem: str, choices: str = "dmy or mdy") -> InputError:
        row, cell = dates.select("row", "cell").row(0)
        return InputError(
            f'{self._cells.file_name}, row {row}: "{cell[:40].strip()}" {problem}. '
            f"Pass --date-order {choices}, or write dates year first."
        )

    def _numbers(self, cells: pl.Series, marks: str, row_numbers: pl.Series, report: ReadReport) -> pl.Series:
        doubtful = cells.str.contains(_AMBIGUOUS_NUMBER % marks).fill_null(False)
        if not doubtful.any():
            return cells
        decimal = self._options.decimal or self._decimal_mark(cells.name)
        if cells.name not in _LARGE and not self._options.decimal:
            decimal = "comma"
        elif decimal is None:
            raise InputError(
                f'{self._cells.file_name}, row {row_numbers.filter(doubtful)[0]}, column "{cells.name}": '
                f'"{cells.filter(doubtful)[0].strip()}" may hold a decimal mark or a thousands separator, '
                "and no other number tells. Pass --decimal point or comma."
            )
        report.note(f'Numbers in "{cells.name}" were read with a decimal {decimal}.')
        plain = cells.str.strip_chars().str.replace(rf"[{_MARKS[decimal]}](...)$", "d${1}0")
        return plain.str.replace("[.,]", "").str.replace("d", ".").zip_with(doubtful, cells)

    def _decimal_mark(self, name: str) -> str | None:
        """Decide a column's decimal mark from its own numbers.

        Failing that, use the file's other numbers and the fact that vehicle counts are whole, if those two
        agree.
        """
        if name not in _LARGE:
            return None
        votes, by_wholeness = self._evidence
        weaker = {_clear_winner(sum(votes.values(), Counter())), _clear_winner(by_wholeness[name])} - {None}
        return _clear_winner(votes[name]) or (weaker.pop() if len(weaker) == 1 else None)

    @cached_property
    def _evidence(self) -> tuple[dict[str, Counter[str]], dict[str, Counter[str]]]:
        """Votes for each decimal mark by column: from unambiguous numbers, and from counts having to be whole."""
        names = sorted(_NUMERIC.intersection(self._cells.columns))
        votes: dict[str, Counter[str]] = defaultdict(Counter)
        by_wholeness: dict[str, Counter[str]] = defaultdict(Counter)
        hundreds = set()
        for rows in self._whole_file(names):
            for name in (name for name in names if rows[name].dtype == pl.String):
                spellings = as_text(rows[name].unique())
                if name in COUNTS and spellings.str.contains(r"^[1-9][0-9]{2}$").any():
                    hundreds.add(name)
                for decimal, mark in _MARKS.items():
                    other = ".,".replace(mark, "")
                    votes[name][decimal] += int(_shows_decimal(spellings, name, mark, other).sum())
                    by_wholeness[name][decimal] += int(
                        spellings.str.contains(_AMBIGUOUS_NUMBER % other).sum()
                    )
        return votes, defaultdict(Counter, {name: by_wholeness[name] for name in hundreds})


def _shows_decimal(spellings: pl.Series, name: str, mark: str, other: str) -> pl.Series:
    decimal = spellings.str.contains(rf"^[-+]?[0-9{other}\s'\u2019]*[{mark}][0-9]+$")
    doubtful = spellings.str.contains(_AMBIGUOUS_NUMBER % mark) & (name in _LARGE)
    if name in _POSITIONS:  # no road is 10,000 km long
        doubtful &= spellings.str.contains(r"^[-+]?[0-9][.,]")
    return (decimal & ~doubtful) | spellings.str.contains(rf"^[0-9]{{1,3}}(?:[{other}][0-9]{{3}}){{2,}}$")


def _clear_winner(votes: Counter[str]) -> str | None:
    """Return the choice that has nearly all the votes, if there is one."""
    for choice, count in votes.most_common(1):
        if count and votes.total() - count <= _STRAY_SHARE * count:
            return choice
    return None


def _span_days(parts: pl.DataFrame, order: str) -> int:
    """Return the days from the first of some valid dates to the last, when they are read in `order`."""
    days = dates_in_order(parts, order).str.to_date("%Y-%m-%d").to_physical().sort()
    return int(days[-1] - days[0])


def _same_either_way(parts: pl.DataFrame) -> pl.Series:
    return (parts["a"].str.zfill(2) == parts["b"].str.zfill(2)).fill_null(False)


def _all_of_one_year(cells: pl.Series) -> bool:
    """Tell whether all cells begin with the same year. This quick test is the only cost for a batch of ISO dates."""
    start = (cells[0] or "")[:5] if len(cells) else ""
    return start[:4].isdecimal() and start[4:] == "-" and cells.str.starts_with(start).all()
