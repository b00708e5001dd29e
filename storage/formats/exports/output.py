"""Writing a table for other programs to read."""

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


def write_table(batches: Iterable[pl.DataFrame], path: str) -> int:
    """Streams to .csv, .csv.gz or .parquet, and returns the rows. The file appears whole or not at all.

    The first batch sets the columns, so pass an empty one to get a header without rows.
    """
    write = _writer(path)
    with whole_file(path) as stream:
        return write(_alike(iter(batches)), stream)


@contextmanager
def whole_file(path: str) -> Iterator[IO[bytes]]:
    """Enter it before the long work, so that a bad path is found at once."""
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


def _writer(path: str) -> _Write:
    for suffix, write in {".csv": write_csv, ".csv.gz": _gzipped_csv, ".parquet": _parquet}.items():
        if path.lower().endswith(suffix):
            return write
    raise InputError(f"{path}: unknown kind of file. End the name with .csv, .csv.gz or .parquet.")


def _alike(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """At least one batch, and all with the columns and types of the first."""
    first = next(batches, pl.DataFrame())
    schema = first.schema
    return chain([first], (batch.select(schema.names()).cast(schema) for batch in batches))


def write_csv(batches: Iterator[pl.DataFrame], stream: IO[bytes] | gzip.GzipFile) -> int:
    text = cs.string()
    runs = text.str.contains(FORMULA) & ~text.str.contains(NUMBER)
    guarded = pl.when(~runs).then(text).otherwise("'" + text)
    rows = 0
    for index, batch in enumerate(batches):
        stream.write(
            batch.with_columns(guarded)
            .with_columns(ZONED_AS_TEXT)
            .write_csv(include_header=index == 0)
            .encode()
        )
        rows += batch.height
    return rows


def _gzipped_csv(batches: Iterator[pl.DataFrame], stream: IO[bytes]) -> int:
    with gzip.GzipFile(filename="", mode="wb", compresslevel=4, fileobj=stream, mtime=0) as compressed:
        return write_csv(batches, compressed)


def _parquet(batches: Iterator[pl.DataFrame], stream: IO[bytes]) -> int:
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


# MERGED: Keeping a spreadsheet from running text in a CSV file as a formula.


FORMULA = r"^'*\s*[=+\-@]|^'*[\t\r]"
"""Also text that only looks guarded, so that taking one apostrophe off gives back what was written."""
NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"


def as_text(cell: str) -> str:
    """
    >>> [as_text(cell) for cell in ("=1+1", "-5", "a-b")]
    ["'=1+1", '-5', 'a-b']
    """
    return f"'{cell}" if re.search(FORMULA, cell) and not re.fullmatch(NUMBER, cell) else cell
