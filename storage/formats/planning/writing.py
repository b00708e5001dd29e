"""Writing a planning matrix, whole or in slices of time, with every digit."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np
import polars as pl

from sections.arrays import Floats
from sections.errors import InputError
from storage.formats.exports.output import whole_file, write_table
from storage.formats.omx import write_omx
from storage.formats.planning.tntp import write_tntp_trips
from storage.formats.planning.workbook import workbook

TABLES = (".csv", ".csv.gz", ".parquet", ".xlsx")
SLICES = (*TABLES, ".omx")
MATRICES = (*SLICES, ".tntp")
_SHEET_ROWS = 1_048_575


def write_matrix(path: str, zones: Sequence[str], trips: Floats, square: bool = False) -> None:
    if path.lower().endswith(".omx"):
        write_omx(path, zones, [("trips", trips)])
    elif path.lower().endswith(".tntp"):
        write_tntp_trips(path, zones, trips)
    elif square:
        corner = "origin" if "origin" not in zones else "origin zone"
        write_rows(path, [pl.DataFrame({corner: zones, **dict(zip(zones, trips.T, strict=True))})])
    else:
        write_rows(path, [_pairs(zones, trips)])


def write_slices(
    path: str, zones: Sequence[str], trips: Floats, starts: Sequence[datetime], shares: Floats
) -> None:
    names = [start.isoformat(timespec="seconds" if start.second else "minutes") for start in starts]
    slices = ((name, trips * share) for name, share in zip(names, shares, strict=True))
    if path.lower().endswith(".omx"):
        write_omx(path, zones, slices)
    else:
        write_rows(
            path, (_pairs(zones, part).select(pl.lit(name).alias("time"), pl.all()) for name, part in slices)
        )


def write_rows(path: str, batches: Iterable[pl.DataFrame]) -> None:
    if not path.lower().endswith(".xlsx"):
        write_table(batches, path)
        return
    rows = pl.concat(batches)
    if rows.height > _SHEET_ROWS:
        raise InputError(f"{path}: {rows.height:,} rows are more than a sheet holds. Write CSV or Parquet.")
    with whole_file(path) as stream:
        stream.write(workbook(rows))


def _pairs(zones: Sequence[str], trips: Floats) -> pl.DataFrame:
    # Without a row, an interval with no trips would read back as missing.
    origin, destination = np.nonzero(trips) if trips.any() else np.zeros((2, 1), np.int64)
    names = pl.Series(zones, dtype=pl.String)
    ends = {"origin": names.gather(origin), "destination": names.gather(destination)}
    return pl.DataFrame({**ends, "trips": trips[origin, destination]})
