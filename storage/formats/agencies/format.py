"""The contract of an agency's format, and the sample from which a file is recognised."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import polars as pl

from sections.errors import InputError
from storage.formats.containers.by_content import find_cells
from storage.formats.containers.cells import Cells
from storage.formats.containers.streams import OpenedFile, open_bytes, open_stream
from storage.formats.containers.xlsx import read_sheets
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.road_events import EventList
from storage.formats.tables.columns import TableName

_SAMPLE_BYTES = 64 << 10


class FileSample:
    """A file under recognition. Each view of its start is computed once, and shared by all formats and the reader."""

    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        self.file, self._options = OpenedFile.of(file), options
        self.name = PurePath(file.name).name.lower()

    @cached_property
    def start(self) -> bytes:
        """The first bytes, decompressed. Empty for a workbook or a Parquet file."""
        with open_stream(self.file) as stream:
            return b"" if stream is None else stream.read(_SAMPLE_BYTES)

    @cached_property
    def lines(self) -> list[str]:
        """The first lines that are not blank. Bytes that are neither UTF-8 nor UTF-16 are replaced."""
        wide = self.start.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = self.start.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        return [line for line in text.splitlines()[:40] if line.strip()]

    @property
    def is_xml(self) -> bool:
        return bool(self.lines) and self.lines[0].lstrip().startswith("<")

    @cached_property
    def ascii_start(self) -> bytes:
        """The first bytes without zero bytes, so that ASCII names are found in UTF-16 too."""
        return self.start.replace(b"\0", b"")

    @cached_property
    def cells(self) -> Cells:
        """The file as a table. Its header is found once, for recognition and for reading alike."""
        return find_cells(self.file, self._options)

    @cached_property
    def columns(self) -> list[str]:
        """The headings as `column_name` spells them, or none if the file cannot be read as a table."""
        try:
            return self.cells.columns
        except InputError:
            return []

    def sheets(self, rows: int | None = None) -> Iterator[pl.DataFrame]:
        """Yield a workbook's non-empty sheets as text.

        Yield nothing if the file is damaged, too large or no workbook.
        """
        if self.start or not self.columns:
            return
        with open_bytes(self.file) as stream:
            if stream.read(2) != b"PK":
                return
            content = b"PK" + stream.read()
        yield from (sheet for _, sheet in read_sheets(self.file.name, content, rows) if sheet.height)


@dataclass(frozen=True)
class AgencyFormat:
    """How to recognise and read one agency's files. `registry.FORMATS` lists them all."""

    name: str
    """The name that `--format` takes."""
    title: str
    recognise: Callable[[FileSample, bool], TableName | None]
    """Which table the file holds; None if it is not of this format.

    The second argument says that the user named the format, so that weak evidence will do.
    """
    read: Callable[[FileSample, ReadOptions, ReadReport], Iterator[pl.DataFrame]] | None
    """Streams that table: `row`, and the plain columns as text, numbers or times, the same in each batch.

    Times are the starts of intervals. A column `timezone` gives each row's zone, if the format has
    none of its own. Rows that it leaves out are for it to count and explain in the report.
    None for a format that has only closures or incidents.
    """
    network: Callable[[Sequence[InputFile], ReadOptions, ReadReport], pl.DataFrame | None] | None = None
    """Builds the plain table of detectors from all of a folder's files of this format, or None if they give none."""
    timezone: str | None = None
    country: str | None = None
    credit: str | None = None
    """How the agency is to be credited wherever its data is shown."""
    read_events: Callable[[FileSample, ReadOptions, ReadReport], EventList] | None = None
    """Reads a file of closures or incidents, in place of `read`."""
