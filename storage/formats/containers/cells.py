"""A table as a file holds it: named columns of cells that have not been parsed yet."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from sections.errors import InputError
from storage.formats import limits
from storage.formats.report import ReadReport
from storage.formats.tables.columns import KNOWN, NEEDED, TableName, table_columns


@dataclass(frozen=True)
class CleanRules:
    """What makes a cell clean. A clean cell is never quoted in a report, so its text need not be kept."""

    names: Mapping[str, pl.Enum]
    """For each column of identifiers, the exact values allowed."""
    highest: Mapping[str, float]
    """For each column of numbers, the maximum. A clean cell is empty, or lies between 0 and the maximum."""


class Cells:
    """A table whose header has been found, and whose rows can be streamed.

    Each container and layout is a subclass that overrides `read`: `DelimitedCells`, `ParquetCells`,
    `WorkbookCells`, `WideCells`, `PlainCells` and `AgencyCells`. Rows that come from elsewhere
    need no subclass: pass `make_batches`, which `read` then calls.
    """

    by_column = False
    """Whether the file is stored by column, so that it is best asked for a few columns at a time."""

    def __init__(
        self,
        file_name: str,
        columns: list[str],
        make_batches: Callable[[], Iterator[pl.DataFrame]] | None = None,
        delimiter: str | None = None,
        headings: Sequence[str] = (),
    ) -> None:
        self.file_name = file_name
        self.columns = columns
        """The headings under their plain names."""
        self.delimiter = delimiter
        """None unless the file is delimited text."""
        self.headings = headings
        """The headings as the file spells them. `read` takes `column_at(index)` for any of them."""
        self._make_batches = make_batches

    def read(
        self, wanted: list[str], report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        """Stream batches of `row` and the `wanted` columns, without blank rows, and report malformed rows.

        Every call starts at the first row, except in `AgencyCells`. With `clean`, a batch that is
        clean throughout may come as enums and floats instead of text.
        """
        if self._make_batches is None:
            raise NotImplementedError
        return self._make_batches()

    def head(self, index: int) -> list[str | None]:
        """Return the first few cells of the column with this index."""
        return []

    def batches(
        self, table: TableName, report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        """Stream and count the rows of the columns that belong to `table`, after checking that the required ones
        exist.
        """
        for batch in self.read(self._wanted(table, report), report, clean):
            report.rows += batch.height
            if batch.height:
                yield batch

    def read_all(self, table: TableName, report: ReadReport) -> pl.DataFrame:
        """Read a small table into one frame. Columns of `table` that the file lacks are added as nulls."""
        most = limits.NETWORK_ROWS if table in ("detectors", "junctions", "routes") else limits.CONTEXT_ROWS
        batches: list[pl.DataFrame] = []
        for batch in self.batches(table, report):
            batches.append(batch)
            limits.require_text(self.file_name, sum(int(each.estimated_size()) for each in batches))
            if sum(map(len, batches)) > most:
                raise InputError(f"{self.file_name}: more than {most:,} rows of {table}. Use a part of it.")
        frame = pl.concat(batches or [pl.DataFrame(schema={"row": pl.UInt32})])
        absent = sorted(table_columns(table) - set(frame.columns))
        return frame.with_columns(pl.lit(None, pl.String).alias(column) for column in absent)

    def _wanted(self, table: TableName, report: ReadReport) -> list[str]:
        for group in NEEDED[table]:
            if not set(group) & set(self.columns):
                one_detector = table == "readings" and group == ("detector_id",)
                raise InputError(
                    f"{self.file_name}, header: no column {_either(group)}, which a table of {table} needs. "
                    f"Add it, or rename one of: {self.column_list}; or pass --columns {group[0]}=HEADING."
                    + " If the file is of one detector, name it with --detector."
                    * one_detector
                )
        wanted = [column for column in self.columns if column in table_columns(table)]
        for column in wanted:
            if wanted.count(column) > 1:
                raise InputError(f'{self.file_name}, header: two columns are named "{column}". Remove one.')
        if unused := self.unused_columns(table):
            report.note(f"Columns not used: {', '.join(unused)}.")
        return wanted

    def unused_columns(self, table: TableName) -> list[str]:
        """List the columns that are not read as part of `table`, including those that belong to another table."""
        used = table_columns(table) if self.headings else KNOWN
        dated = {"date"} if "time" in used and "time" in self.columns else set()
        return [column for column in self.columns if column and column not in used and column not in dated]

    @property
    def column_list(self) -> str:
        """The first columns, joined for a message."""
        return ", ".join(column[:40] for column in self.columns[:20] if column)


def column_at(index: int) -> str:
    """Return the name by which `Cells.read` takes a column by position, as when its heading is empty or an id."""
    return f"#{index}"


def column_indexes(wanted: Sequence[str], columns: Sequence[str]) -> dict[str, int]:
    """Map each wanted name to its column's position."""
    return {name: int(name[1:]) if name.startswith("#") else columns.index(name) for name in wanted}


def without_blank_rows(frame: pl.DataFrame) -> pl.DataFrame:
    """Drop the rows whose cells are all blank. `frame` has `row` and columns of text."""
    columns = [column for column in frame.columns if column != "row"]
    # The first column clears nearly every row, which saves trimming all the others.
    if not frame.select(is_blank(columns[0]).any()).item():
        return frame
    suspects = frame.filter(is_blank(columns[0]))
    blank = suspects.filter(pl.all_horizontal(map(is_blank, columns)))["row"]
    return frame.filter(~pl.col("row").is_in(blank.implode()))


def is_blank(column: str) -> pl.Expr:
    return pl.col(column).str.strip_chars_start().fill_null("") == ""


def _either(columns: Sequence[str]) -> str:
    return " or ".join(f'"{column}"' for column in columns)
