"""Writing tables for other programs, as CSV or Parquet.

In CSV, text that a spreadsheet would run as a formula is escaped with a leading apostrophe.
"""

import gzip
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO

import polars as pl
import polars.selectors as cs

from sections.errors import InputError

ZONED_AS_TEXT = cs.datetime(time_zone="*").dt.to_string("%Y-%m-%dT%H:%M:%S%:z")
_Write = Callable[[Iterator[pl.DataFrame], IO[bytes]], int]
_FORMULA = r"^'*\s*[=+\-@]|^'*[\t\r]"
"""Also matches text that looks escaped already, so removing one apostrophe always gives back the original."""
_NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"


def write_table(batches: Iterable[pl.DataFrame], path: str) -> int:
    """Stream batches to a .csv, .csv.gz or .parquet file, and return the number of rows.

    The file appears whole or not at all. The first batch sets the columns, so pass an empty batch to get a
    header without rows.
    """
    write = _choose_writer(path)
    with open_atomic(path) as stream:
        return write(_with_first_schema(iter(batches)), stream)


@contextmanager
def open_atomic(path: str) -> Iterator[IO[bytes]]:
    """Open a temporary file for writing, which replaces `path` only if the block succeeds.

    Enter this before any long work, so that a bad path is reported at once.
    """
    target = Path(path).expanduser()
    if "://" in path or target.is_dir():
        raise InputError(f"{path}: cannot be written. Name a file on this machine.")
    partial = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        stream = partial.open("wb")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Check its folder.") from error
    try:
        with stream:
            yield stream
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _choose_writer(path: str) -> _Write:
    for suffix, write in {
        ".csv": write_csv,
        ".csv.gz": _write_gzipped_csv,
        ".parquet": _write_parquet,
    }.items():
        if path.lower().endswith(suffix):
            return write
    raise InputError(f"{path}: unknown kind of file. End the name with .csv, .csv.gz or .parquet.")


def _with_first_schema(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Return at least one batch, with every batch cast to the columns and types of the first."""
    first = next(batches, pl.DataFrame())
    schema = first.schema
    return chain([first], (batch.select(schema.names()).cast(schema) for batch in batches))


def write_csv(batches: Iterator[pl.DataFrame], stream: IO[bytes] | gzip.GzipFile) -> int:
    """Write batches as CSV under one header, escaping formulas. Return the number of rows."""
    text = cs.string()
    is_formula = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    escaped = pl.when(~is_formula).then(text).otherwise("'" + text)
    rows = 0
    for index, batch in enumerate(batches):
        stream.write(
            batch.with_columns(escaped)
            .with_columns(ZONED_AS_TEXT)
            .write_csv(include_header=index == 0)
            .encode()
        )
        rows += batch.height
    return rows


def _write_gzipped_csv(batches: Iterator[pl.DataFrame], stream: IO[bytes]) -> int:
    with gzip.GzipFile(filename="", mode="wb", compresslevel=4, fileobj=stream, mtime=0) as compressed:
        return write_csv(batches, compressed)


def _write_parquet(batches: Iterator[pl.DataFrame], stream: IO[bytes]) -> int:
    import pyarrow.parquet

    first = next(batches)
    rows = 0
    with pyarrow.parquet.ParquetWriter(
        stream, first.head(0).to_arrow().schema, compression="zstd", write_page_checksum=True
    ) as writer:
        for batch in chain([first], batches):
            writer.write_table(batch.to_arrow())
            rows += batch.height
    return rows


def escape_formula(cell: str) -> str:
    """Escape a cell that a spreadsheet would run as a formula.

    >>> [escape_formula(cell) for cell in ("=1+1", "-5", "a-b")]
    ["'=1+1", '-5', 'a-b']
    """
    return f"'{cell}" if re.search(_FORMULA, cell) and not re.fullmatch(_NUMBER, cell) else cell
