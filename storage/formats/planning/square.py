"""A matrix as a spreadsheet shows it: origins down the first column, destinations along the top."""

import re

import polars as pl

from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.by_content import open_cells, open_stream
from storage.formats.containers.cells import at
from storage.formats.containers.delimited import Header
from storage.formats.containers.text import text_blocks
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import text
from storage.formats.planning.rows import Rows, index_of, whole
from storage.formats.tables.columns import HEADER_WITHIN_ROWS

_TOTAL = r"(?i)^(?:grand )?(?:totals?|sum)$"


def read_square(file: InputFile, options: ReadOptions) -> tuple[Rows, list[str]] | None:
    """The columns `origin` and "to ZONE" for each of the zones. None if the table is of another kind."""
    grid, delimiter = _grid(file, options)
    filled = grid.select(pl.sum_horizontal(pl.lit(0), *(pl.col(c).is_not_null() for c in grid.columns[2:])))
    top = filled.to_series().head(HEADER_WITHIN_ROWS).arg_max()
    if top is None or grid.width < 3:
        return None
    headings = dict(zip(grid.columns[2:], grid.row(top)[2:], strict=True))
    columns = {column: zone for column, zone in headings.items() if zone and not re.match(_TOTAL, zone)}
    zones, first = list(columns.values()), pl.nth(1)
    is_remark = ~first.is_in(zones) & pl.all_horizontal(pl.lit(True), *(pl.col(c).is_null() for c in columns))
    body = grid.slice(top + 1).filter(~(first.str.contains(_TOTAL) | is_remark).fill_null(False))
    body = body.filter(pl.any_horizontal(pl.exclude("row").is_not_null()))
    if not zones or 2 * len(index_of(zones).keys() & set(body.to_series(1))) < len(zones):
        return None
    if len(set(zones)) < len(zones):
        raise InputError(f"{file.name}, row {grid['row'][top]}: a zone heads two columns. Keep one.")
    frame = body.select(
        "row", first.alias("origin"), *(pl.col(c).alias(f"to {z}") for c, z in columns.items())
    )
    return Rows(file.name, frame, "", delimiter, options), zones


def _grid(file: InputFile, options: ReadOptions) -> tuple[pl.DataFrame, str | None]:
    """`row` and every cell as text, with the header among the rows."""
    with open_cells(file, options, _without_header(file, options)) as cells:
        names = [at(index) for index in range(len(cells.columns))]
        body = whole(cells, names)
        grid = pl.DataFrame([body["row"], *(text(body[name]) for name in names)])
        if cells.headings:
            top = [1, *(heading.strip() or None for heading in cells.headings)]
            grid = pl.concat([pl.DataFrame([top], grid.schema, orient="row"), grid])
        return grid, cells.delimiter


def _without_header(file: InputFile, options: ReadOptions) -> Header | None:
    """Zones are no known headings, and a row of trips may look just like the row of zones."""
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
