"""Writes O-D matrices as the rows of a plain table, or as an OMX file."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np
import polars as pl

from demand.matrices import SparseMatrix
from sections.arrays import Floats
from storage.formats.exports.output import write_table
from storage.formats.omx import write_omx

MATRIX_FILE_SUFFIXES = (".csv", ".csv.gz", ".parquet", ".omx")
_DECIMALS = 3


def to_sparse(matrix: Floats) -> SparseMatrix:
    """Convert a dense matrix to a sparse one, leaving out the pairs whose trips round to zero."""
    origin, destination = np.nonzero(np.round(matrix, _DECIMALS))
    return SparseMatrix(origin.astype(np.int16), destination.astype(np.int16), matrix[origin, destination])


def pair_rows(
    zones: Sequence[str], matrix: SparseMatrix, time: datetime, issued_at: datetime | None
) -> pl.DataFrame:
    """Return a matrix as rows of `od_forecasts`; or, without an issue time, as rows of the plain O-D table."""
    names = pl.Series(zones, dtype=pl.String)
    rows = pl.DataFrame(
        {"origin": names.gather(matrix.origin), "destination": names.gather(matrix.destination)}
    )
    rows = rows.with_columns(trips=np.round(matrix.trips.astype(np.float64), _DECIMALS))

    def column(name: str, value: datetime) -> pl.Expr:
        seconds = pl.repeat(int(value.timestamp()), rows.height, dtype=pl.Int64)
        return (seconds * 10**6).cast(pl.Datetime("us", str(value.tzinfo))).alias(name)

    if issued_at is None:
        return rows.select(column("time", time), pl.all())
    return rows.select(
        column("issued_at", issued_at), "origin", "destination", column("target_time", time), "trips"
    )


def write_matrices(
    path: str,
    zones: Sequence[str],
    matrices: Iterable[tuple[datetime, Floats]],
    issued_at: datetime | None = None,
) -> str:
    """Write matrices in the format of the path's suffix, and return a message for the user.

    In OMX, each matrix is named for its time.
    """
    if path.lower().endswith(".omx"):
        named = ((time.isoformat(timespec="minutes"), matrix) for time, matrix in matrices)
        return f"Wrote {write_omx(path, zones, named):,} matrices to {path}"
    # Without a row, an interval with no trips would read back as missing.
    nothing = SparseMatrix(np.zeros(1, np.int16), np.zeros(1, np.int16), np.zeros(1))
    pairs = ((time, to_sparse(matrix) if matrix.any() or issued_at else nothing) for time, matrix in matrices)
    count = write_table((pair_rows(zones, matrix, time, issued_at) for time, matrix in pairs), path)
    return f"Wrote {count:,} rows to {path}"
