"""CSV and other delimited text.

Each block of lines takes the fastest of three paths that is safe for it: polars parses a clean block straight
to numbers, polars splits a well-formed block into text, and Python splits any other block line by line.
"""

import csv
import re
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import polars as pl

from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.cells import Cells, CleanRules, column_indexes, is_blank, without_blank_rows
from storage.formats.containers.non_data_rows import drop_non_data_rows
from storage.formats.containers.streams import OpenedFile, open_stream
from storage.formats.containers.text import LINES_IN_A_CELL, TextReader
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import all_within
from storage.formats.report import ReadReport
from storage.formats.tables.columns import (
    HEADER_WITHIN_ROWS,
    column_name,
    find_header,
    parse_column_mapping,
    plain_names,
)

_DELIMITERS = ",;\t|"
_SURPLUS = "surplus"
_DECLARED = re.compile(r'"?sep=([\t -~])"?[,;\s]*', re.IGNORECASE)
_BLOCK_CELLS = 8_000_000
"""The most cells in a block. Short rows are padded, so a block's bytes do not bound its cells."""
_UNCLEAN_IN_A_ROW = 2
"""After this many blocks in a row had to be parsed twice, the typed path is no longer tried."""
_Block = tuple[int, bytes, pl.DataFrame | None]
"""The number of its first line, its text, and its typed fields if it is clean."""


@dataclass(frozen=True)
class Header:
    """Where a text file's header is, and what it says."""

    index: int
    """The index of the header's line, or −1 for a file that has none."""
    delimiter: str
    columns: list[str]
    headings: tuple[str, ...] = ()

    @property
    def schema(self) -> dict[str, type[pl.String]]:
        """Fields by number, and one more to catch what lies beyond the header."""
        return dict.fromkeys([*map(str, range(len(self.columns))), _SURPLUS], pl.String)


class DelimitedCells(Cells):
    """The table in a CSV file, or in other delimited text. `header` is found unless it is given."""

    def __init__(self, file: OpenedFile, options: ReadOptions, header: Header | None = None) -> None:
        self._file, self._encoding = file, options.encoding
        self._top_line_count = header.index + 1 if header else HEADER_WITHIN_ROWS
        with self._open_text() as text:
            _, self._top_lines = _first_lines(text.blocks(), self._top_line_count)
        self._header = header = header or _find_header(file.name, self._top_lines, options)
        super().__init__(file.name, header.columns, delimiter=header.delimiter, headings=header.headings)

    def read(
        self, wanted: list[str], report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        header, indexes = self._header, column_indexes(wanted, self.columns)
        with self._open_text() as text:
            with closing(_prefetch(_with_clean_fields(self._below_header(text), header, clean))) as blocks:
                batches: Iterator[pl.DataFrame] = (
                    _split_as_text(line, block, header, report) if typed is None else typed
                    for line, block, typed in blocks
                )
                if header.headings:
                    batches = drop_non_data_rows(batches, header.headings, report)
                for fields in batches:
                    row, *columns = fields.get_columns()
                    yield pl.DataFrame(
                        [row, *(columns[index].alias(name) for name, index in indexes.items())]
                    )
            for note in text.notes:
                report.note(note)

    def head(self, index: int) -> list[str | None]:
        return [row[index] if index < len(row) else None for row in self._first_rows]

    @cached_property
    def _first_rows(self) -> list[list[str]]:
        lines = self._top_lines[self._header.index + 1 :]
        rows = (_fields(line, self._header.delimiter, strict=False) for line in lines)
        return [row for row in rows if row and any(map(str.strip, row))]

    @contextmanager
    def _open_text(self) -> Iterator[TextReader]:
        with open_stream(self._file) as stream:
            if stream is None:
                raise ValueError("it changed while it was being read")
            # Down to the header, blocks are as short as the widest table needs.
            yield TextReader(self._file.name, stream, self._encoding, _BLOCK_CELLS // limits.COLUMNS)

    def _below_header(self, text: TextReader) -> Iterator[tuple[int, bytes]]:
        blocks = text.blocks()
        top, _ = _first_lines(blocks, self._top_line_count)
        text.max_lines = _BLOCK_CELLS // (len(self.columns) + 1)
        # Popping lets each block's memory go once it has been used.
        for line, block in chain((top.pop(0) for _ in range(len(top))), blocks):
            above = max(self._header.index + 2 - line, 0)
            if rest := (block.split(b"\n", above)[-1] if above else block):
                yield line + above, rest


def _first_lines(
    blocks: Iterator[tuple[int, bytes]], count: int
) -> tuple[list[tuple[int, bytes]], list[str]]:
    """Take blocks until they hold `count` lines, and return those blocks and those lines."""
    seen, lines = [], list[str]()
    while len(lines) < count and (taken := next(blocks, None)):
        seen.append(taken)
        lines += (line.decode() for line in taken[1].split(b"\n", count - len(lines))[:-1])
    return seen, lines


def _find_header(name: str, lines: list[str], options: ReadOptions) -> Header:
    """Try each delimiter, and return the header that is most clearly one."""
    declared = _DECLARED.fullmatch(lines[0]) if lines else None
    candidates = []
    for delimiter in declared[1].replace('"', ",") if declared else _DELIMITERS:
        rows = [(_fields(line, delimiter, strict=False) or [])[: limits.COLUMNS + 1] for line in lines]
        if declared:
            rows[0] = []
        if found := find_header(rows, parse_column_mapping(options.columns).values()):
            sureness, index = found
            headings = rows[index]
            while not column_name(headings[-1]):
                headings.pop()
            candidates.append(((sureness, len(headings)), index, delimiter, headings))
    if not candidates:
        raise InputError(f"{name}: the file is empty. It needs a header row and data.")
    _, index, delimiter, headings = max(candidates, key=lambda candidate: candidate[0])
    limits.require_columns(name, len(headings))
    return Header(index, delimiter, plain_names(headings, options.columns), tuple(headings))


def _prefetch(blocks: Iterator[_Block]) -> Generator[_Block, None, None]:
    """Prepare the next block on a thread while the caller works on the current one. Errors are raised in order."""
    with ThreadPoolExecutor(1) as thread:
        coming: Future[_Block | None] = thread.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = thread.submit(next, blocks, None)
            yield block


def _with_clean_fields(
    blocks: Iterator[tuple[int, bytes]], header: Header, clean: CleanRules | None
) -> Iterator[_Block]:
    unclean = 0
    for line, block in blocks:
        fields = _split_clean(line, block, header, clean) if clean and unclean < _UNCLEAN_IN_A_ROW else None
        unclean = unclean + 1 if fields is None else 0
        yield line, block, fields


def _split_clean(line: int, block: bytes, header: Header, clean: CleanRules) -> pl.DataFrame | None:
    """Parse a block straight to enums and floats. Return None unless every line is one clean row."""
    # At the start of its input polars passes over blank lines, and may take an "x" for the mark of zlib.
    if b'"' in block or not block[:1].isalnum() or block.startswith(b"x"):
        return None
    types = {**dict.fromkeys(clean.highest, pl.Float64()), **clean.names}
    schema = {str(index): types.get(column, pl.String()) for index, column in enumerate(header.columns)}
    try:
        fields = pl.read_csv(
            block, has_header=False, separator=header.delimiter, quote_char=None, schema=schema
        )
    except pl.exceptions.PolarsError:
        return None
    for column, cells in zip(header.columns, fields, strict=True):
        if column in clean.names and cells.has_nulls():
            return None
        if column in clean.highest and not all_within(cells, clean.highest[column]):
            return None
    return fields.with_row_index("row", line)


def _split_as_text(line: int, block: bytes, header: Header, report: ReadReport) -> pl.DataFrame:
    fields = _split_with_polars(line, block, header)
    if fields is None:
        fields = _split_line_by_line(line, block, header, report)
    return _without_long_rows(without_blank_rows(fields), report)


def _split_with_polars(line: int, block: bytes, header: Header) -> pl.DataFrame | None:
    """Split a block into text. Return None unless every line is one row that polars reads as a person would."""
    quoted = b'"' in block
    if quoted and (f'{header.delimiter} "'.encode() in block or b'  "' in block):
        return None
    heading = header.delimiter.join(header.schema).encode() + b"\n"
    try:
        fields = pl.read_csv(heading + block, separator=header.delimiter, schema=header.schema)
    except pl.exceptions.PolarsError:
        return None
    if quoted and fields.height != block.count(b"\n"):
        return None
    return fields.with_row_index("row", line)


def _split_line_by_line(line: int, block: bytes, header: Header, report: ReadReport) -> pl.DataFrame:
    lines = block.decode().split("\n")
    width = len(header.columns)
    rows, broken = [], []
    for index, fields in _records(lines, header.delimiter):
        if fields is None:
            broken.append((line + index, lines[index]))
            continue
        surplus = next((field for field in fields[width:] if field.strip()), None)
        rows.append((line + index, *fields[:width], *[None] * (width - len(fields)), surplus))
    report.reject_uncounted(
        "malformed row",
        pl.DataFrame(broken, schema={"row": pl.UInt32, "value": pl.String}, orient="row"),
        "Close the quote, or remove it.",
    )
    return pl.DataFrame(rows, schema={"row": pl.UInt32, **header.schema}, orient="row")


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """Yield each row's first line and its fields (None if malformed).

    A stray quote loses its own line and no other.
    """
    index = 0
    while index < len(lines):
        line, count = lines[index], 1
        if '"' not in line:
            fields: list[str] | None = line.removesuffix("\r").split(delimiter)
        elif (fields := _fields(line, delimiter, strict=line.count('"') % 2 == 1)) is None:
            fields, count = _spanning_lines(lines[index : index + LINES_IN_A_CELL], delimiter)
        yield index, fields
        index += count


def _spanning_lines(lines: list[str], delimiter: str) -> tuple[list[str] | None, int]:
    ended = (line.removesuffix("\r") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return None, 1


def _fields(line: str, delimiter: str, *, strict: bool) -> list[str] | None:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=strict))
    except csv.Error:
        return None


def _without_long_rows(fields: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    if fields[_SURPLUS].null_count() == fields.height:
        return fields
    long_rows = fields.filter(~is_blank(_SURPLUS)).select("row", _SURPLUS)
    report.reject_uncounted("too many fields", long_rows, "Put quotes around cells that hold the delimiter.")
    return fields.filter(is_blank(_SURPLUS))
