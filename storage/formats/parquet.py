"""Parquet, whose cells keep their types. Its first row is row 1."""

from collections.abc import Iterator
from typing import IO

import polars as pl

from sections.errors import InputError
from storage.formats.cells import Cells
from storage.formats.columns import column_name
from storage.formats.report import Report

_BATCH_ROWS = 1 << 19


def parquet_cells(name: str, stream: IO[bytes]) -> Cells:
    import pyarrow.parquet

    # Buffering ahead would keep every row group read so far in memory.
    file = pyarrow.parquet.ParquetFile(
        stream, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True
    )
    headings = file.schema_arrow.names
    columns = [column_name(heading) for heading in headings]

    def read(wanted: list[str], report: Report) -> Iterator[pl.DataFrame]:
        chosen = {headings[columns.index(column)]: column for column in wanted}
        rows = 0
        for batch in file.iter_batches(_BATCH_ROWS, columns=list(chosen), use_threads=False):
            batch.validate(full=True)
            frame = pl.DataFrame(
                [_plain(name, column, batch.column(heading)) for heading, column in chosen.items()]
            )
            yield frame.with_row_index("row", rows + 1).filter(
                pl.any_horizontal(pl.col(wanted).is_not_null())
            )
            rows += batch.num_rows
        if rows != file.metadata.num_rows:
            raise EOFError(f"{rows} of {file.metadata.num_rows} rows")

    return Cells(name, columns, read)


def _plain(name: str, column: str, array: object) -> pl.Series:
    """As numbers, dates, times or text."""
    try:
        cells = pl.Series(column, array)  # type: ignore[arg-type]
        if cells.dtype.is_decimal():
            return cells.cast(pl.String)
        if cells.dtype.is_numeric() or cells.dtype in (pl.Datetime, pl.Date):
            return cells
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f'{name}, column "{column}": its type cannot be read. Write it as numbers, times or text.'
        ) from error
