"""Reading a planning table.

One bad row refuses the whole file, since leaving it out would change every result.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.cells import Cells
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER
from storage.formats.options import ReadOptions
from storage.formats.parsing.conventions import Conventions
from storage.formats.parsing.values import as_text, parse_numbers
from storage.formats.planning.source import Warn
from storage.formats.report import ReadReport, and_others, printable
from storage.formats.tables.user_layout import open_plain

ColumnAliases = Mapping[str, Sequence[str]]
"""The columns to read, each with the other headings that it may have."""


@dataclass(frozen=True, eq=False)
class PlanningTable:
    """A planning table in memory, with accessors that validate columns and name the row at fault."""

    name: str
    frame: pl.DataFrame
    """The column `row`, which numbers rows as the file does, and each wanted column that the file has."""
    headings: str
    delimiter: str | None
    options: ReadOptions

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def require(self, table: str, *columns: str) -> None:
        """Raise if a column is absent or there are no rows. `table` says what the file should hold."""
        if absent := [column for column in columns if column not in self]:
            raise InputError(
                f'{self.name}, header: no column "{absent[0]}", which a table of {table} needs. '
                f"Add it, or rename one of: {printable(self.headings, 400)}."
            )
        if self.frame.is_empty():
            raise InputError(f"{self.name}: has a header but no rows. Add the {table}.")

    def where(self, kept: Bools) -> "PlanningTable":
        return PlanningTable(self.name, self.frame.filter(kept), self.headings, self.delimiter, self.options)

    def texts(self, column: str) -> pl.Series:
        """Return a column as text, with "" for an empty cell or an absent column."""
        if column not in self:
            return pl.repeat("", self.frame.height, eager=True)
        return as_text(self.frame[column]).fill_null("")

    def ids(self, column: str) -> pl.Series:
        """Return a column of ids. Raise if any is empty."""
        ids = self.texts(column)
        self.refuse((ids == "").to_numpy(), column, "is empty. Fill it in, or remove the row.")
        return ids

    def unique_ids(self, column: str) -> tuple[str, ...]:
        """Return a column of ids. Raise if any is empty or repeated."""
        ids = self.ids(column)
        self.refuse(~ids.is_first_distinct().to_numpy(), column, "comes a second time. Keep one row for it.")
        return tuple(ids)

    def indexes(self, column: str, ids: Sequence[str], problem: str) -> Ints:
        """Return each cell's index in `ids`. Raise with `problem` for an id that is not there."""
        found = self.ids(column).replace_strict(index_by_id(ids), default=-1, return_dtype=pl.Int64)
        self.refuse(found.to_numpy() < 0, column, problem)
        return found.to_numpy()

    def amounts(self, *columns: str, lowest: float = 0, highest: float = LARGEST_NUMBER) -> Floats:
        """Return columns as numbers, (column, row), with NaN for an empty cell or an absent column.

        Raises for a cell that is not a number from `lowest` to `highest`.
        """
        present = [column for column in columns if column in self]
        values = np.full((len(columns), self.frame.height), np.nan)
        problem = f"is not a number{'' if lowest else ' of zero or more'}. Write a plain one, without a unit."
        for column, read in zip(present, self._parse_numbers(present), strict=True):
            self.refuse(~read.is_between(lowest, highest).fill_null(True).to_numpy(), column, problem)
            values[columns.index(column)] = read.to_numpy()
        return values

    def refuse(self, bad: Bools, column: str, problem: str) -> None:
        """Raise InputError if any row is `bad`, naming the first such cell and its `problem`."""
        if bad.any():
            first = int(bad.argmax())
            cell = printable(self.texts(column)[first])
            named = f'"{cell}"' if cell else "the cell"
            place = f'row {self.frame["row"][first]}, column "{printable(column.removeprefix("to "))}"'
            raise InputError(f"{self.name}, {place}: {named} {problem}{and_others(int(bad.sum()))}")

    def warn_of_gaps(self, values: Floats, column: str, warn: Warn) -> None:
        """Warn that the NaNs in `values` are taken as zero."""
        if len(gaps := np.flatnonzero(np.isnan(values))):
            more = and_others(len(gaps))
            row = self.frame["row"][int(gaps[0])]
            warn(f'{self.name}, row {row}, column "{column}": has no number, and was taken for zero.{more}')

    def _parse_numbers(self, columns: Sequence[str]) -> list[pl.Series]:
        """Parse columns together, since any one of them may show which mark is the decimal mark."""
        text_columns, height = (
            [name for name in columns if self.frame[name].dtype == pl.String],
            self.frame.height,
        )
        cells = {name: self.frame[name] for name in columns}
        if text_columns:
            stack = pl.concat([self.frame.select("row", trips=pl.col(name)) for name in text_columns])
            table = Cells(self.name, ["trips"], lambda *_: iter([stack]), self.delimiter)
            try:
                plain = Conventions(table, self.options).disambiguate(stack, ReadReport())
            except InputError as error:
                raise InputError(str(error).replace(', column "trips"', "")) from None
            cells |= {name: plain["trips"].slice(i * height, height) for i, name in enumerate(text_columns)}
        return [parse_numbers(cells[name], self.delimiter, thousands=True) for name in columns]


def index_by_id(ids: Sequence[str]) -> dict[str, int]:
    """Return each id's index, accepting 7.0 for 7 and 7 for 7.0 unless both are ids.

    Programs that hold whole numbers as floats write 7.0.
    """
    index = {each: place for place, each in enumerate(ids)}
    integers = ((each, place) for each, place in index.items() if re.fullmatch(r"[0-9]+(\.0)?", each))
    return {each[:-2] if "." in each else f"{each}.0": place for each, place in integers} | index


def read_planning_table(file: InputFile, options: ReadOptions, wanted: ColumnAliases) -> PlanningTable:
    """Read the `wanted` columns of a table, each under its first name."""
    with open_plain(file, options, "demand") as cells:
        own = {
            column: heading
            for column, others in wanted.items()
            if (heading := next((name for name in (column, *others) if name in cells.columns), None))
        }
        if twice := [heading for heading in own.values() if cells.columns.count(heading) > 1]:
            raise InputError(f'{file.name}, header: two columns are named "{twice[0]}". Remove one.')
        frame = read_all_cells(cells, list(own.values())).rename(
            {heading: column for column, heading in own.items()}
        )
        return PlanningTable(file.name, frame, cells.column_list, cells.delimiter, options)


def read_all_cells(cells: Cells, columns: list[str]) -> pl.DataFrame:
    """Read some columns into one frame. Raise if any row is unreadable or there are too many."""
    report, batches, count = ReadReport(), list[pl.DataFrame](), 0
    for batch in cells.read(columns, report) if columns else ():
        batches.append(batch)
        limits.require_demand_rows(cells.file_name, count := count + batch.height * len(columns) // 4)
    report.require_all_rows(cells.file_name)
    empty = pl.DataFrame(schema={"row": pl.UInt32, **dict.fromkeys(columns, pl.String)})
    return pl.concat(batches or [empty], how="vertical_relaxed")
