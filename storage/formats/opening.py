"""Any readable file as a plain table."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, cast

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import Format, Sample
from storage.formats.agencies.registry import FORMATS
from storage.formats.containers.cells import Cells
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import Report
from storage.formats.tables.columns import TableName
from storage.formats.tables.user_layout import open_plain, plain_table_of

OWN_FORMATS = ("plain", "wide")


@dataclass(frozen=True)
class Source:
    """A file, and what it was found to hold."""

    file: InputFile
    options: ReadOptions
    table: TableName
    format: Format | None = None

    @contextmanager
    def cells(self, report: Report) -> Iterator[Cells]:
        if self.format is None:
            with open_plain(self.file, self.options, self.table) as cells:
                yield cells
            return
        report.note(f"Read as {self.format.title}.")
        with closing(cast(Any, self.format.read(self.file, self.options, report))) as batches:
            first = next(batches, None)
            if first is None:
                report.require_usable_rows(self.file.name)
                raise InputError(f"{self.file.name}: read as {self.format.title}, it holds no {self.table}.")

            def read(wanted: list[str], _: Report) -> Iterator[pl.DataFrame]:
                return (batch.select("row", *wanted) for batch in chain([first], batches))

            yield Cells(self.file.name, [name for name in first.columns if name != "row"], read)


def identify(file: InputFile, options: ReadOptions) -> Source:
    """By content and name, unless the options name the format."""
    named = options.format
    if named is not None and named not in (*OWN_FORMATS, *FORMATS):
        raise InputError(
            f'--format: there is no "{named}". Choose from: {", ".join((*OWN_FORMATS, *FORMATS))}.'
        )
    sample = Sample(file, options)
    for each in () if options.columns or (options.measure and not named) else FORMATS.values():
        if named in (None, each.name) and (table := each.recognise(sample, named is not None)):
            return Source(file, replace(options, timezone=each.timezone or options.timezone), table, each)
    return Source(file, options, plain_table_of(file, options))
