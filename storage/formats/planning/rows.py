"""Reading a planning table.

One bad row refuses the whole file, since leaving it out would change every result.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError
from sections.wording import and_others, join_names, printable
from storage.formats import limits
from storage.formats.containers.by_content import open_cells, open_stream
from storage.formats.containers.cells import Cells, column_at
from storage.formats.containers.delimited import Header
from storage.formats.containers.text import text_blocks
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER
from storage.formats.options import ReadOptions
from storage.formats.parsing.conventions import Conventions
from storage.formats.parsing.values import as_text, parse_numbers
from storage.formats.planning.source import Warn
from storage.formats.report import ReadReport
from storage.formats.tables.columns import HEADER_WITHIN_ROWS
from storage.formats.tables.user_layout import open_plain

ColumnAliases = Mapping[str, Sequence[str]]
"""The columns to read, each with the other headings that it may have."""

_ROW_KINDS = (
    r"(travel_|vehicle_|veh_|user_|agent_|demand_|time_|trip_|count_)?(mode|class|type|period|purpose)(_id|_name)?"
    r"|vehicle|direction|dir|lane|year|hour|day|day_type|scenario|segment"
)
_ROW_FACTORS = r"pc[eu]|(expansion_|scale_)?factor|weight|occupancy|units?|hours|duration(_min)?"
ROW_QUALIFIERS = f"{_ROW_KINDS}|{_ROW_FACTORS}"
"""Matches the columns that change what a row of trips, costs, totals or counts means."""


@dataclass(frozen=True, eq=False)
class PlanningTable:
    """A planning table in memory, with accessors that validate columns and name the row at fault."""

    name: str
    frame: pl.DataFrame
    """The column `row`, which numbers rows as the file does, and each wanted column that the file has."""
    headings: str
    delimiter: str | None
    options: ReadOptions
    unused: tuple[str, ...] = ()
    """The columns of `frame` that were read only to be reported."""

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def require(self, table: str, *columns: str) -> None:
        """Raise if a column is absent or there are no rows. `table` says what the file should hold."""
        if absent := [column for column in columns if column not in self]:
            if len(absent) == len(columns) and re.search(r"(^|, )[0-9][0-9_.]*$", self.headings):
                raise InputError(
                    f"{self.name}: has no header, as its first row holds numbers. "
                    f"Add a row that names the columns: {', '.join(columns)}."
                )
            raise InputError(
                f'{self.name}, header: no column "{absent[0]}", which a table of {table} needs. '
                f"Add it, or rename one of: {printable(self.headings, 400)}."
            )
        if self.frame.is_empty():
            raise InputError(f"{self.name}: has a header but no rows. Add the {table}.")

    def where(self, kept: Bools) -> "PlanningTable":
        return replace(self, frame=self.frame.filter(kept))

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
            raise InputError(self._describe(bad, column, problem))

    def doubt(self, odd: Bools, column: str, problem: str, warn: Warn) -> None:
        """Warn if any row is `odd`, naming the first such cell and its `problem`."""
        if odd.any():
            warn(self._describe(odd, column, problem))

    def warn_of_qualifiers(self, warn: Warn) -> None:
        """Warn of each unused column that tells rows apart, or that would scale their numbers."""
        for column in self.unused:
            values = [value for value in self.texts(column).unique(maintain_order=True) if value]
            start = f'{self.name}, column "{column}": was not used, though it holds {join_names(values[:3])}'
            start += " and more" * (len(values) > 3)
            if re.fullmatch(_ROW_KINDS, column):
                if len(values) > 1:
                    warn(f"{start}. All rows were taken alike. Keep only the rows that you mean.")
            elif set(values) - {"1", "1.0"}:
                warn(f"{start}. If it changes the numbers, work it into them; else remove it.")

    def warn_of_gaps(self, values: Floats, column: str, warn: Warn) -> None:
        """Warn that the NaNs in `values` are taken as zero."""
        if len(gaps := np.flatnonzero(np.isnan(values))):
            more = and_others(len(gaps))
            row = self.frame["row"][int(gaps[0])]
            warn(f'{self.name}, row {row}, column "{column}": has no number, and was taken for zero.{more}')

    def _describe(self, rows: Bools, column: str, problem: str) -> str:
        first = int(rows.argmax())
        cell = printable(self.texts(column)[first])
        named = f'"{cell}"' if cell else "the cell"
        place = f'row {self.frame["row"][first]}, column "{printable(column.removeprefix("to "))}"'
        return f"{self.name}, {place}: {named} {problem}{and_others(int(rows.sum()))}"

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


def read_planning_table(
    file: InputFile, options: ReadOptions, wanted: ColumnAliases, watched: str = ""
) -> PlanningTable:
    """Read the `wanted` columns of a table, each under its first name.

    Other columns whose names match the pattern `watched` are read too, and listed as `unused`.
    """
    with open_plain(file, options, "demand") as cells:
        own = {
            column: heading
            for column, others in wanted.items()
            if (heading := next((name for name in (column, *others) if name in cells.columns), None))
        }
        if twice := [heading for heading in own.values() if cells.columns.count(heading) > 1]:
            raise InputError(f'{file.name}, header: two columns are named "{twice[0]}". Remove one.')
        others = (name for name in dict.fromkeys(cells.columns) if name and name not in own.values())
        unused = tuple(name for name in others if re.fullmatch(watched, name))
        frame = read_all_cells(cells, [*own.values(), *unused]).rename(
            {heading: column for column, heading in own.items()}
        )
        return PlanningTable(file.name, frame, cells.column_list, cells.delimiter, options, unused)


def read_all_cells(cells: Cells, columns: list[str]) -> pl.DataFrame:
    """Read some columns into one frame. Raise if any row is unreadable or there are too many."""
    report, batches, count = ReadReport(), list[pl.DataFrame](), 0
    for batch in cells.read(columns, report) if columns else ():
        batches.append(batch)
        limits.require_demand_rows(cells.file_name, count := count + batch.height * len(columns) // 4)
    report.require_all_rows(cells.file_name)
    empty = pl.DataFrame(schema={"row": pl.UInt32, **dict.fromkeys(columns, pl.String)})
    return pl.concat(batches or [empty], how="vertical_relaxed")


def read_grid(file: InputFile, options: ReadOptions) -> tuple[pl.DataFrame, str | None]:
    """Return `row` and every cell as text, with the header among the rows; and the delimiter."""
    with open_cells(file, options, _headerless_layout(file, options)) as cells:
        names = [column_at(index) for index in range(len(cells.columns))]
        body = read_all_cells(cells, names)
        grid = pl.DataFrame([body["row"], *(as_text(body[name]) for name in names)])
        if cells.headings:
            top = [1, *(heading.strip() or None for heading in cells.headings)]
            grid = pl.concat([pl.DataFrame([top], grid.schema, orient="row"), grid])
        return grid, cells.delimiter


def _headerless_layout(file: InputFile, options: ReadOptions) -> Header | None:
    """Return a Header that reads every line of a text file as data; None for other files.

    The header cannot be detected as usual: zone ids are not known headings, and a row of trips may look just
    like the row of zones.
    """
    with open_stream(file) as stream:
        if stream is None:
            return None
        lines = list[bytes]()
        for _, block in text_blocks(file.name, stream, options.encoding):
            if len(lines := lines + block.split(b"\n", HEADER_WITHIN_ROWS)[:-1]) >= HEADER_WITHIN_ROWS:
                break
    # The comma comes last, since it may be a decimal mark.
    delimiter = next((mark for mark in "\t;|" if sum(mark.encode() in line for line in lines) > 1), ",")
    width = 1 + max((line.count(delimiter.encode()) for line in lines), default=0)
    limits.require_columns(file.name, width)
    return Header(-1, delimiter, [""] * width)
