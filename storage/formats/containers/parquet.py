"""Parquet, whose cells keep their types. Its first row is row 1."""

import io
from collections.abc import Iterator
from typing import IO, Any

import polars as pl

from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.cells import Cells, indexes_of
from storage.formats.containers.column_mapping import plain_names
from storage.formats.options import ReadOptions
from storage.formats.report import Report
from storage.formats.tables.columns import HEADER_WITHIN_ROWS

_BATCH_ROWS = 1 << 19
_BATCH_CELLS = 1 << 22


def parquet_cells(name: str, stream: IO[bytes], options: ReadOptions) -> Cells:
    import pyarrow.parquet

    size = stream.seek(0, io.SEEK_END)
    metadata = pyarrow.parquet.read_metadata(stream)
    limits.require_columns(name, metadata.num_columns)
    stored = sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))
    # A run of equal values is stored as one, so the cells count too.
    limits.require_unpacked(name, size, max(stored, metadata.num_rows * metadata.num_columns))
    # Buffering ahead would keep every row group read so far in memory. Text is left as dictionaries,
    # so that its size is known before it is spelled out.
    file = pyarrow.parquet.ParquetFile(
        stream,
        metadata=metadata,
        read_dictionary=[each.path for each in metadata.schema if each.physical_type == "BYTE_ARRAY"],
        pre_buffer=False,
        buffer_size=1 << 20,
        page_checksum_verification=True,
    )
    headings = file.schema_arrow.names
    columns = plain_names(headings, options.columns)

    def frames(wanted: dict[str, int], rows: int) -> Iterator[pl.DataFrame]:
        chosen = {column: headings[index] for column, index in wanted.items()}
        for batch in file.iter_batches(rows, columns=list(chosen.values()), use_threads=False):
            batch.validate(full=True)
            if batch.num_columns != len(chosen):
                raise InputError(f"{name}: two columns have the same name. Remove one.")
            yield pl.DataFrame([_plain(name, own, batch.column(own)).alias(c) for c, own in chosen.items()])

    def read(wanted: list[str], report: Report) -> Iterator[pl.DataFrame]:
        rows = 0
        for frame in frames(indexes_of(wanted, columns), min(_BATCH_ROWS, _BATCH_CELLS // len(wanted))):
            yield frame.with_row_index("row", rows + 1).filter(
                pl.any_horizontal(pl.col(wanted).is_not_null())
            )
            rows += frame.height
        if rows != metadata.num_rows:
            raise EOFError(f"{rows} of {metadata.num_rows} rows")

    def head(index: int) -> list[str | None]:
        first = next(frames({"head": index}, HEADER_WITHIN_ROWS), None)
        return [] if first is None else first["head"].cast(pl.String).to_list()

    return Cells(name, columns, read, headings=headings, head=head, by_column=True)


def _plain(name: str, column: str, array: Any) -> pl.Series:
    """As numbers, dates, times or text."""
    try:
        if hasattr(array, "dictionary"):
            texts, codes = _plain(name, column, array.dictionary), pl.Series(array.indices)
            if texts.dtype == pl.String and (texts.str.len_bytes() > 100).any():
                limits.require_text(name, int(texts.str.len_bytes().cast(pl.Int64).gather(codes).sum()))
            return texts.gather(codes)
        cells = pl.Series(column, array)
        if cells.dtype.is_decimal():
            return cells.cast(pl.String)
        if cells.dtype.is_numeric() or cells.dtype in (pl.Datetime, pl.Date):
            return cells
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f'{name}, column "{column}": its type cannot be read. Write it as numbers, times or text.'
        ) from error
