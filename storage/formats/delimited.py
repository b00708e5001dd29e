"""CSV and its kin. polars splits a regular block; an irregular one is split line by line."""

import csv
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import IO

import polars as pl

from sections.errors import InputError
from storage.formats.cells import Cells, Clean, is_blank, without_blank_rows
from storage.formats.columns import HEADER_WITHIN_ROWS, column_name, header_index, known_count
from storage.formats.report import Report
from storage.formats.text import LINES_IN_A_CELL, text_blocks
from storage.formats.values import all_within

_DELIMITERS = ",;\t|"
_SURPLUS = "surplus"
_UNCLEAN_IN_A_ROW = 2
"""After so many blocks that had to be parsed twice, the rest of a file is taken to be like them."""
_Block = tuple[int, bytes, pl.DataFrame | None]
"""The number of its first line, its text, and its typed fields if it is clean."""


@dataclass(frozen=True)
class Header:
    index: int
    """Of its line; −1 for a file that has none."""
    delimiter: str
    columns: list[str]

    @property
    def schema(self) -> dict[str, type[pl.String]]:
        """Fields by number, and one more to catch what lies beyond the header."""
        return dict.fromkeys([*map(str, range(len(self.columns))), _SURPLUS], pl.String)


def delimited_cells(name: str, stream: IO[bytes], known: Header | None = None) -> Cells:
    blocks = text_blocks(name, stream)
    _, first = next(blocks, (1, b""))
    header = known or _find_header(name, first)
    below_header = header.index + 2, first.split(b"\n", header.index + 1)[-1]

    def read(wanted: list[str], report: Report, clean: Clean | None = None) -> Iterator[pl.DataFrame]:
        chosen = [pl.col(str(header.columns.index(column))).alias(column) for column in wanted]
        every = chain([below_header], blocks)
        for line, block, typed in _ahead(_with_clean_fields(every, header, clean)):
            fields = _split_as_text(line, block, header, report) if typed is None else typed
            yield fields.select("row", *chosen)

    return Cells(name, header.columns, read, header.delimiter, read_typed=read)


def _find_header(name: str, block: bytes) -> Header:
    lines = [line.decode() for line in block.split(b"\n", HEADER_WITHIN_ROWS)[:HEADER_WITHIN_ROWS]]
    headers = []
    for delimiter in _DELIMITERS:
        rows = [_fields(line, delimiter, strict=False) or [] for line in lines]
        if (index := header_index(rows)) is not None:
            columns = [column_name(heading) for heading in rows[index]]
            while not columns[-1]:
                columns.pop()
            headers.append(Header(index, delimiter, columns))
    if not headers:
        raise InputError(f"{name}: the file is empty. It needs a header row and data.")
    return max(headers, key=lambda header: (known_count(header.columns), len(header.columns)))


def _ahead(blocks: Iterator[_Block]) -> Iterator[_Block]:
    """Makes the next on a thread while the caller works on this one. An error comes in its turn."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(lambda: next(blocks, None))
        while (block := coming.result()) is not None:
            coming = thread.submit(lambda: next(blocks, None))
            yield block


def _with_clean_fields(
    blocks: Iterator[tuple[int, bytes]], header: Header, clean: Clean | None
) -> Iterator[_Block]:
    unclean = 0
    for line, block in blocks:
        fields = _split_clean(line, block, header, clean) if clean and unclean < _UNCLEAN_IN_A_ROW else None
        unclean = unclean + 1 if fields is None else 0
        yield line, block, fields


def _split_clean(line: int, block: bytes, header: Header, clean: Clean) -> pl.DataFrame | None:
    """Parsed straight to enums and floats; None unless every line is one clean row."""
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


def _split_as_text(line: int, block: bytes, header: Header, report: Report) -> pl.DataFrame:
    fields = _split_quickly(line, block, header)
    if fields is None:
        fields = _split_carefully(line, block, header, report)
    return _without_long_rows(without_blank_rows(fields), report)


def _split_quickly(line: int, block: bytes, header: Header) -> pl.DataFrame | None:
    """None unless every line is one row that polars reads as a person would."""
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


def _split_carefully(line: int, block: bytes, header: Header, report: Report) -> pl.DataFrame:
    lines = block.decode().split("\n")
    width = len(header.columns)
    rows, broken = [], []
    for index, fields in _records(lines, header.delimiter):
        if fields is None:
            broken.append((line + index, lines[index]))
            continue
        surplus = next((field for field in fields[width:] if field.strip()), None)
        rows.append((line + index, *fields[:width], *[None] * (width - len(fields)), surplus))
    report.rows += len(broken)
    report.reject(
        "malformed row",
        pl.DataFrame(broken, schema={"row": pl.UInt32, "value": pl.String}, orient="row"),
        "Close the quote, or remove it.",
    )
    return pl.DataFrame(rows, schema={"row": pl.UInt32, **header.schema}, orient="row")


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """The first line and the fields of each row. A stray quote costs its own line and no other."""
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


def _without_long_rows(fields: pl.DataFrame, report: Report) -> pl.DataFrame:
    if fields[_SURPLUS].null_count() == fields.height:
        return fields
    long_rows = fields.filter(~is_blank(_SURPLUS)).select("row", _SURPLUS)
    report.rows += long_rows.height
    report.reject("too many fields", long_rows, "Put quotes around cells that hold the delimiter.")
    return fields.filter(is_blank(_SURPLUS))
