"""Parquet, whose cells keep their types. Its first row is row 1."""

import io
from collections.abc import Iterator
from typing import IO, Any

import polars as pl

from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.cells import Cells, CleanRules, column_indexes
from storage.formats.containers.streams import OpenedFile, open_bytes
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import HEADER_WITHIN_ROWS, plain_names

_BATCH_ROWS = 1 << 19
_BATCH_CELLS = 1 << 22


class ParquetCells(Cells):
    """The table in a Parquet file."""

    by_column = True

    def __init__(self, file: OpenedFile, options: ReadOptions) -> None:
        import pyarrow.parquet

        self._file = file
        self._last_reader: tuple[IO[bytes], Any] | None = None
        with open_bytes(file) as stream:
            size = stream.seek(0, io.SEEK_END)
            self._metadata = metadata = pyarrow.parquet.read_metadata(stream)
            limits.require_columns(file.name, metadata.num_columns)
            stored = sum(
                metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups)
            )
            # A run of equal values is stored as one, so the cells count too.
            limits.require_unpacked(file.name, size, max(stored, metadata.num_rows * metadata.num_columns))
            headings = self._reader(stream).schema_arrow.names
        super().__init__(file.name, plain_names(headings, options.columns), headings=headings)

    def read(
        self, wanted: list[str], report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        rows, batch_rows = 0, min(_BATCH_ROWS, _BATCH_CELLS // len(wanted))
        with open_bytes(self._file) as stream:
            for frame in self._frames(stream, column_indexes(wanted, self.columns), batch_rows):
                is_filled = pl.any_horizontal(pl.col(wanted).is_not_null())
                yield frame.with_row_index("row", rows + 1).filter(is_filled)
                rows += frame.height
            if rows != self._metadata.num_rows:
                raise EOFError(f"{rows} of {self._metadata.num_rows} rows")

    def head(self, index: int) -> list[str | None]:
        with open_bytes(self._file) as stream:
            first = next(self._frames(stream, {"head": index}, HEADER_WITHIN_ROWS), None)
        return [] if first is None else first["head"].cast(pl.String).to_list()

    def _frames(self, stream: IO[bytes], wanted: dict[str, int], batch_rows: int) -> Iterator[pl.DataFrame]:
        name = self.file_name
        chosen = {column: self.headings[index] for column, index in wanted.items()}
        reader = self._reader(stream)
        for batch in reader.iter_batches(batch_rows, columns=list(chosen.values()), use_threads=False):
            batch.validate(full=True)
            if batch.num_columns != len(chosen):
                raise InputError(f"{name}: two columns have the same name. Remove one.")
            yield pl.DataFrame(
                [_to_series(name, own, batch.column(own)).alias(c) for c, own in chosen.items()]
            )

    def _reader(self, stream: IO[bytes]) -> Any:
        """Return pyarrow's reader for this handle. It is cached, since a wide table takes many passes."""
        import pyarrow.parquet

        if self._last_reader is None or self._last_reader[0] is not stream:
            texts = [each.path for each in self._metadata.schema if each.physical_type == "BYTE_ARRAY"]
            # Buffering ahead would keep every row group read so far in memory. Text is left as
            # dictionaries, so that its size is known before it is expanded.
            reader = pyarrow.parquet.ParquetFile(
                stream,
                metadata=self._metadata,
                read_dictionary=texts,
                pre_buffer=False,
                buffer_size=1 << 20,
                page_checksum_verification=True,
            )
            self._last_reader = stream, reader
        return self._last_reader[1]


def _to_series(name: str, column: str, array: Any) -> pl.Series:
    """Convert an Arrow array to numbers, dates, times or text."""
    try:
        if hasattr(array, "dictionary"):
            texts, codes = _to_series(name, column, array.dictionary), pl.Series(array.indices)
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
