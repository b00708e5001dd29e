"""A table as a file holds it: named columns of cells that are not yet understood."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from sections.errors import InputError
from storage.formats.columns import KNOWN, NEEDED, TableName, columns_of
from storage.formats.report import Report


@dataclass(frozen=True)
class Clean:
    """Cells about which there is nothing to report, so that their spelling need not be kept."""

    names: Mapping[str, pl.Enum]
    """By column: one of these, exactly."""
    highest: Mapping[str, float]
    """By column: empty, or a number from 0 to this."""


@dataclass(frozen=True)
class Cells:
    file_name: str
    columns: list[str]
    read: Callable[[list[str], Report], Iterator[pl.DataFrame]]
    """Streams `row` and the columns asked for, without blank rows, and reports malformed ones."""
    delimiter: str | None = None
    read_typed: Callable[[list[str], Report, Clean], Iterator[pl.DataFrame]] | None = None
    """Like `read`, but a batch that is clean throughout may come as enums and floats."""

    def batches(self, table: TableName, report: Report, clean: Clean | None = None) -> Iterator[pl.DataFrame]:
        """The columns that belong to `table`, after checking that those it needs are there."""
        wanted = self._wanted(table, report)
        batches = (
            self.read_typed(wanted, report, clean) if clean and self.read_typed else self.read(wanted, report)
        )
        for batch in batches:
            report.rows += batch.height
            if batch.height:
                yield batch

    def whole(self, table: TableName, report: Report) -> pl.DataFrame:
        """For small tables. A column that the file lacks is there, and null."""
        no_rows = pl.DataFrame(schema={"row": pl.UInt32})
        frame = pl.concat(list(self.batches(table, report)) or [no_rows])
        absent = sorted(columns_of(table) - set(frame.columns))
        return frame.with_columns(pl.lit(None, pl.String).alias(column) for column in absent)

    def _wanted(self, table: TableName, report: Report) -> list[str]:
        for group in NEEDED[table]:
            if not set(group) & set(self.columns):
                raise InputError(
                    f"{self.file_name}, header: no column {_either(group)}, which a table of {table} needs. "
                    f"Add it, or rename one of: {self.listed}."
                )
        wanted = [column for column in self.columns if column in columns_of(table)]
        for column in wanted:
            if wanted.count(column) > 1:
                raise InputError(f'{self.file_name}, header: two columns are named "{column}". Remove one.')
        if unknown := [column for column in self.columns if column and column not in KNOWN]:
            report.note(f"Columns not used: {', '.join(unknown)}.")
        return wanted

    @property
    def listed(self) -> str:
        return ", ".join(column[:40] for column in self.columns[:20] if column)


def without_blank_rows(frame: pl.DataFrame) -> pl.DataFrame:
    """`frame` has `row` and columns of text."""
    columns = [column for column in frame.columns if column != "row"]
    # The first column clears nearly every row, which saves trimming all the others.
    if not frame.select(is_blank(columns[0]).any()).item():
        return frame
    return frame.filter(~pl.all_horizontal(map(is_blank, columns)))


def is_blank(column: str) -> pl.Expr:
    return pl.col(column).str.strip_chars_start().fill_null("") == ""


def _either(columns: Sequence[str]) -> str:
    return " or ".join(f'"{column}"' for column in columns)
