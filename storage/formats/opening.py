"""Recognising what a file holds, and presenting it as a plain table."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, cast

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.registry import FORMATS
from storage.formats.containers.cells import Cells, CleanRules
from storage.formats.containers.streams import WIDE_CSV_CURE, OpenedFile, reporting_damage
from storage.formats.files import InputFile
from storage.formats.omx import HDF5_MARK
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName
from storage.formats.tables.user_layout import PlainCells, recognise_plain_table

OWN_FORMATS = ("plain", "wide")


@dataclass(frozen=True)
class RecognisedFile:
    """A file, and what it was recognised to hold."""

    file: InputFile
    options: ReadOptions
    table: TableName
    format: AgencyFormat | None = None
    """The agency's format, or None for a user's own table."""
    sample: FileSample | None = None
    """What recognition learnt of the file, which reading uses again. None if the caller named the table."""

    @contextmanager
    def cells(self, report: ReadReport) -> Iterator[Cells]:
        """Yield the file as a plain table, whatever its container, layout or agency."""
        sample = self.sample or FileSample(self.file, self.options)
        with sample.file:
            if self.format is None:
                with reporting_damage(self.file):
                    yield PlainCells(sample.cells, self.file, self.options, self.table)
                return
            assert self.format.read is not None
            report.note(f"Read as {self.format.title}.")
            with closing(cast(Any, self.format.read(sample, self.options, report))) as batches:
                first = next(batches, None)
                if first is None:
                    report.require_usable_rows(self.file.name)
                    raise InputError(
                        f"{self.file.name}: read as {self.format.title}, it holds no {self.table}."
                    )
                yield AgencyCells(self.file.name, first, batches)


class AgencyCells(Cells):
    """The plain rows that an agency's reader yields. They can be read only once."""

    def __init__(self, file_name: str, first: pl.DataFrame, rest: Iterator[pl.DataFrame]) -> None:
        super().__init__(file_name, [name for name in first.columns if name != "row"])
        self._batches = chain([first], rest)

    def read(
        self, wanted: list[str], report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        return (batch.select("row", *wanted) for batch in self._batches)


@contextmanager
def open_source(file: InputFile, options: ReadOptions) -> Iterator[RecognisedFile]:
    """Open a file, recognise it, and keep it open for reading."""
    with OpenedFile.of(file) as opened:
        yield identify(opened, options)


def require_known_format(name: str | None) -> None:
    if name not in (None, *OWN_FORMATS, *FORMATS):
        raise InputError(
            f'--format: there is no "{name}". Choose from: {", ".join((*OWN_FORMATS, *FORMATS))}.'
        )


def identify(file: InputFile, options: ReadOptions) -> RecognisedFile:
    """Recognise a file's format and table by its content and name, unless `options` name the format."""
    named = options.format
    require_known_format(named)
    sample = FileSample(file, options)
    is_users_own = options.columns or (options.measure and not named)
    with sample.file:
        for agency in () if is_users_own else FORMATS.values():
            if named in (None, agency.name) and (table := agency.recognise(sample, named is not None)):
                options = replace(options, timezone=agency.timezone or options.timezone)
                return RecognisedFile(file, options, table, agency, sample)
        if sample.start.startswith(HDF5_MARK):
            raise InputError(
                f"{file.name}: HDF5, which is read only as OMX matrices of trips. {WIDE_CSV_CURE}"
            )
        with reporting_damage(file):
            return RecognisedFile(
                file, options, recognise_plain_table(sample.cells, file, options), sample=sample
            )
