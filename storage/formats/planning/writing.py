"""Writing planning matrices, whole or in slices of time, and tables of results. No digit is rounded away."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import chain
from math import isfinite
from typing import IO

import numpy as np
import polars as pl

from sections.arrays import Floats
from sections.errors import InputError
from storage.formats.exports.output import open_atomic, write_table
from storage.formats.omx import write_omx
from storage.formats.planning.tntp import write_tntp_trips

TABLE_SUFFIXES = (".csv", ".csv.gz", ".parquet", ".xlsx")
SLICE_SUFFIXES = (*TABLE_SUFFIXES, ".omx")
MATRIX_SUFFIXES = (*SLICE_SUFFIXES, ".tntp")
_MAX_SHEET_ROWS = 1_048_575
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f]")


def write_matrix(path: str, zones: Sequence[str], trips: Floats, square: bool = False) -> None:
    """Write an (origin, destination) matrix in the format that the end of `path` names.

    A table has a row for each pair with trips or, with `square`, a row for each origin.
    """
    if path.lower().endswith(".omx"):
        write_omx(path, zones, [("trips", trips)])
    elif path.lower().endswith(".tntp"):
        write_tntp_trips(path, zones, trips)
    elif square:
        corner = "origin" if "origin" not in zones else "origin zone"
        write_rows(path, [pl.DataFrame({corner: zones, **dict(zip(zones, trips.T, strict=True))})])
    else:
        write_rows(path, [_long_table(zones, trips)])


def write_slices(
    path: str, zones: Sequence[str], trips: Floats, starts: Sequence[datetime], shares: Floats
) -> None:
    """Write one matrix for each interval of `starts`: `trips` times that interval's share."""
    names = [start.isoformat(timespec="seconds" if start.second else "minutes") for start in starts]
    slices = ((name, trips * share) for name, share in zip(names, shares, strict=True))
    if path.lower().endswith(".omx"):
        write_omx(path, zones, slices)
    else:
        write_rows(
            path,
            (_long_table(zones, part).select(pl.lit(name).alias("time"), pl.all()) for name, part in slices),
        )


def write_rows(path: str, batches: Iterable[pl.DataFrame]) -> None:
    """Write a table as CSV, Parquet or xlsx."""
    if not path.lower().endswith(".xlsx"):
        write_table(batches, path)
        return
    rows = pl.concat(batches)
    if rows.height > _MAX_SHEET_ROWS:
        raise InputError(f"{path}: {rows.height:,} rows are more than a sheet holds. Write CSV or Parquet.")
    with open_atomic(path) as stream:
        _write_xlsx(rows, stream)


def _long_table(zones: Sequence[str], trips: Floats) -> pl.DataFrame:
    """Return a row for each O-D pair that has trips."""
    # Without a row, an interval with no trips would read back as missing.
    origin, destination = np.nonzero(trips) if trips.any() else np.zeros((2, 1), np.int64)
    names = pl.Series(zones, dtype=pl.String)
    ends = {"origin": names.gather(origin), "destination": names.gather(destination)}
    return pl.DataFrame({**ends, "trips": trips[origin, destination]})


def _write_xlsx(table: pl.DataFrame, stream: IO[bytes]) -> None:
    """Write a table as a workbook of one sheet. Null, NaN and infinite values leave their cells empty."""
    import xlsxwriter

    with xlsxwriter.Workbook(stream, {"constant_memory": True, "use_zip64": True}) as workbook:
        sheet = workbook.add_worksheet("Roadcast")
        for row, values in enumerate(chain([table.columns], table.iter_rows())):
            for column, value in enumerate(values):
                # Each type has its own call, because `write` would turn some text into formulas and links.
                if isinstance(value, str):
                    sheet.write_string(row, column, _CONTROL_CHARACTERS.sub(" ", value))
                elif isinstance(value, bool):
                    sheet.write_boolean(row, column, value)
                elif value is not None and isfinite(value):
                    sheet.write_number(row, column, _ExactFloat(value))


class _ExactFloat(float):
    """A float that keeps all its digits in a workbook. XlsxWriter formats 16, and a double can need 17."""

    def __format__(self, format_spec: str) -> str:
        return repr(self).removesuffix(".0")
