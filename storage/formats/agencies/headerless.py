"""Reading headerless tables, whose fields are known by position and whose rows begin with a time."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import FileSample
from storage.formats.containers.cells import without_blank_rows
from storage.formats.containers.streams import open_stream
from storage.formats.containers.text import text_blocks
from storage.formats.report import ReadReport

_TIME = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
_ROW = re.compile(rf'[\s"]*{_TIME}[^,;\t|]*([,;\t|])')
_ROWS_LOOKED_AT = 40


@dataclass(frozen=True)
class FirstRows:
    """The delimiter and the first data rows of a headerless table."""

    delimiter: str
    rows: list[list[str]]


def first_rows(sample: FileSample) -> FirstRows:
    """Find a file's first data rows, below any titles and headings. A plain table gives no rows."""
    if sample.start:
        return first_rows_in_lines(sample.lines)
    if not any(re.fullmatch(r"\d\d[a-z]\w{4}[nsew]|ml|or|fr|ff|hv|c[dh]", name) for name in sample.columns):
        return FirstRows(",", [])
    first = islice(sample.sheets(_ROWS_LOOKED_AT), 1)
    return first_rows_in_lines(["\t".join(row) for sheet in first for row in sheet.fill_null("").rows()])


def first_rows_in_lines(lines: Sequence[str]) -> FirstRows:
    """Find the data rows among some lines of text."""
    found = [match for line in lines if (match := _ROW.match(line))]
    if not found or any("detector_id" in line.lower() for line in lines):
        return FirstRows(",", [])
    delimiter = found[0][1]
    try:
        rows = [next(csv.reader([match.string], delimiter=delimiter)) for match in found]
    except csv.Error:
        rows = []
    return FirstRows(delimiter, [[field.strip(' "').removesuffix(".0") for field in row] for row in rows])


def read_fields(
    sample: FileSample, delimiter: str, names: list[str], report: ReadReport
) -> Iterator[pl.DataFrame]:
    """Stream `row` and the first fields of each row as text, under `names`. The first name must be `time`."""
    with open_stream(sample.file) as stream:
        if stream is not None:
            yield from stream_fields(sample.file.name, stream, delimiter, names, report)
            return
    for sheet in islice(sample.sheets(), 1):
        cells = (pl.nth(n) if n < sheet.width else pl.lit(None, pl.String) for n in range(len(names)))
        fields = sheet.select(**dict(zip(names, cells, strict=True))).with_row_index("row", 1)
        yield _below_headings(without_blank_rows(fields), report)


def stream_fields(
    name: str, stream: IO[bytes], delimiter: str, names: list[str], report: ReadReport
) -> Iterator[pl.DataFrame]:
    """Like `read_fields`, for a stream of text that is already open."""
    for line, block in text_blocks(name, stream):
        fields = without_blank_rows(_split(name, block, delimiter, names).with_row_index("row", line))
        yield _below_headings(fields, report) if line == 1 else fields


def _split(name: str, block: bytes, delimiter: str, names: list[str]) -> pl.DataFrame:
    """Split a block into fields.

    Those beyond `names` are never built, which saves most of a wide file's time and memory.
    """
    heading = delimiter.join(names).encode() + b"\n"
    for quotes in (True, False):
        try:
            fields = pl.read_csv(
                heading + (block if quotes else block.replace(b'"', b"")),
                separator=delimiter,
                schema=dict.fromkeys(names, pl.String),
                truncate_ragged_lines=True,
            )
        except pl.exceptions.PolarsError:
            continue
        # No cell spans lines, so fewer rows mean a stray quote.
        if not quotes or b'"' not in block or fields.height == block.count(b"\n"):
            return fields
    raise InputError(f"{name}: damaged, since its rows cannot be split. Download it again.")


def _below_headings(fields: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    above = fields["time"].head(_ROWS_LOOKED_AT).str.contains(rf"^\s*{_TIME}").arg_max()
    if above:
        report.note("The lines above the first row of data were passed over.")
    return fields.slice(above or 0)
