"""Excel workbooks. Cells are read as text, since one column may mix dates, numbers and words."""

import io
import re
import zipfile
from collections.abc import Iterator

import polars as pl

from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.cells import Cells, CleanRules, column_indexes, without_blank_rows
from storage.formats.containers.non_data_rows import drop_non_data_rows
from storage.formats.containers.streams import OpenedFile, open_bytes
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import HEADER_WITHIN_ROWS, find_header, parse_column_mapping, plain_names

_COLUMN = re.compile(rb"""r=["']([A-Za-z]+)[0-9]""")
_ROW = re.compile(rb"""r=["'][A-Za-z]*([0-9]{1,18})""")
_SHARED = re.compile(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>([0-9]{1,18})""")


class WorkbookCells(Cells):
    """The table in a workbook: the first of the sheets whose header names the most known columns."""

    def __init__(self, file: OpenedFile, options: ReadOptions) -> None:
        with open_bytes(file) as stream:
            _require_size_limits(file.name, zipfile.ZipFile(stream))
            stream.seek(0)
            sheets = dict(read_sheets(file.name, stream.read()))
        own = parse_column_mapping(options.columns).values()
        found = {
            title: where
            for title, sheet in sheets.items()
            if (where := find_header(sheet.head(HEADER_WITHIN_ROWS).rows(), own))
        }
        if not found:
            raise InputError(f"{file.name}: the workbook is empty. It needs a header row and data.")
        self._title, self._sheet_count = max(found, key=lambda title: found[title][0]), len(found)
        sheet, header = sheets[self._title], found[self._title][1]
        margin = next(index for index, column in enumerate(sheet) if column.slice(header).count())
        headings = [heading or "" for heading in sheet.row(header)[margin:]]
        self._body = without_blank_rows(sheet[:, margin:].with_row_index("row", 1).slice(header + 1))
        super().__init__(file.name, plain_names(headings, options.columns), headings=headings)

    def read(
        self, wanted: list[str], report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        if self._sheet_count > 1:
            report.note(f'Only the sheet "{self._title}" was read, of {self._sheet_count}.')
        chosen = [
            pl.nth(index + 1).alias(name) for name, index in column_indexes(wanted, self.columns).items()
        ]
        batches = drop_non_data_rows(iter([self._body]), self.headings, report)
        return (rows.select("row", *chosen) for rows in batches)

    def head(self, index: int) -> list[str | None]:
        return self._body.to_series(index + 1).head(HEADER_WITHIN_ROWS).to_list()


def read_sheets(name: str, content: bytes, rows: int | None = None) -> Iterator[tuple[str, pl.DataFrame]]:
    """Yield each sheet's title and its cells as text. Use it only on a workbook that `WorkbookCells` has accepted."""
    import fastexcel

    try:
        workbook = fastexcel.read_excel(content)
        for title in workbook.sheet_names:
            sheet = workbook.load_sheet(title, header_row=None, skip_rows=0, n_rows=rows, dtypes="string")
            yield title, sheet.to_polars()
    except fastexcel.FastExcelError as error:
        raise InputError(f"{name}: the workbook cannot be read. Save it again, as xlsx or CSV.") from error


def _require_size_limits(name: str, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that is damaged or too large, before fastexcel sees it.

    fastexcel skips checksums, and fills the rectangle out to the farthest cell, however empty.
    """
    too_large = InputError(
        f"{name}: the workbook spans more than {limits.WORKBOOK_CELLS:,} cells or unpacks to more than "
        f"{limits.WORKBOOK_BYTES >> 20} MB. Save it as CSV."
    )
    parts = archive.infolist()
    size = sum(part.file_size for part in parts)
    limits.require_unpacked(name, sum(part.compress_size for part in parts), size)
    if max(size, archive.fp.seek(0, io.SEEK_END) if archive.fp else 0) > limits.WORKBOOK_BYTES:
        raise too_large
    long_texts = _long_texts(archive)
    cells = text_bytes = 0
    for part in parts:
        rows = columns = 0
        for piece in _pieces(archive, part):
            if not part.filename.lower().endswith(".xml") or "calcchain" in part.filename.lower():
                continue
            rows = max([rows, *map(int, set(_ROW.findall(piece)))])
            columns = max([columns, *map(_column_number, set(_COLUMN.findall(piece)))])
            if long_texts:
                text_bytes += sum(long_texts.get(int(index), 0) for index in _SHARED.findall(piece))
            limits.require_text(name, text_bytes)
            limits.require_columns(name, columns)
            if cells + rows * columns > limits.WORKBOOK_CELLS:
                raise too_large
        cells += rows * columns


def _long_texts(archive: zipfile.ZipFile) -> dict[int, int]:
    """Return the lengths of the shared strings that are long enough to matter, by index."""
    for part in archive.infolist():
        if part.filename.lower().endswith("sharedstrings.xml"):
            texts = (t for piece in _pieces(archive, part) for t in re.split(rb"<(?:\w+:)?si\b", piece)[1:])
            return {index: len(text) for index, text in enumerate(texts) if len(text) > 100}
    return {}


def _pieces(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    """Stream a part of the archive, cut between rows or strings where it has any."""
    rest = b""
    with archive.open(part) as stream:
        while chunk := stream.read(4 << 20):
            chunk = rest + chunk
            end = max(chunk.rfind(b"<row"), chunk.rfind(b"<si>"), 0) or len(chunk)
            yield chunk[:end]
            rest = chunk[end:]
    yield rest


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * int(26**place) for place, letter in enumerate(letters.upper()[:8][::-1]))
