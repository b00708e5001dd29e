"""Reading one matrix of trips or costs, in the order of given zones.

The file may be OMX, TNTP, a long table with a row for each O-D pair, or a square table as a spreadsheet shows
it, with origins down the first column and destinations along the top.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

import numpy as np
import polars as pl

from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError
from sections.wording import and_others, join_names, printable
from storage.formats.containers.by_content import open_stream
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER
from storage.formats.omx import HDF5_MARK, read_omx
from storage.formats.options import ReadOptions
from storage.formats.planning.intervals import read_hours, read_intervals
from storage.formats.planning.marks import is_infinite_mark, is_negative_mark, is_unknown_mark
from storage.formats.planning.rows import (
    ROW_QUALIFIERS,
    PlanningTable,
    index_by_id,
    read_grid,
    read_planning_table,
)
from storage.formats.planning.source import Warn
from storage.formats.planning.tntp import read_tntp_trips
from storage.formats.tables.columns import HEADER_WITHIN_ROWS

_ENDS = {
    "origin": ("o_zone_id", "origin_zone", "from_zone", "from", "o"),
    "destination": ("d_zone_id", "destination_zone", "to_zone", "to", "d"),
}
_TRIPS = {
    **_ENDS,
    "trips": ("volume", "demand", "flow"),
    "time": ("depart_at", "target_time", "date"),
    "step_min": (),
}
_COSTS = {**_ENDS, "cost": ("minutes", "distance", "value")}
_TNTP = re.compile(rb"(?im)^\W*(?:<NUMBER OF ZONES>|<END OF METADATA>|origin[ \t]*\d+\s*(?:$|\d+\s*:))")
_TOTAL_LABEL = r"(?i)^(?:grand )?(?:totals?|sum)$"


@dataclass(frozen=True)
class Zones:
    """The zones that a matrix or table must refer to, in order."""

    ids: Sequence[str]
    source: str
    """The file that lists them."""

    @property
    def unknown_zone_message(self) -> str:
        """The end of the error message for an id that is not one of these zones."""
        some = f"{join_names(self.ids[:3])}{' … ' + join_names(self.ids[-1:]) if len(self.ids) > 3 else ''}"
        return f"is an unknown zone: {self.source} has {some}. Correct the id, or add the zone."


@dataclass(frozen=True, eq=False)
class TripMatrix:
    """An (origin, destination) matrix read from a file."""

    matrix: Floats
    hours: float | None = None
    """The hours that the file's intervals cover together, if it tells."""
    layout: Literal["omx", "tntp", "table"] = "table"
    has_time_column: bool = False


def read_trips(file: InputFile, zones: Zones, options: ReadOptions, warn: Warn) -> TripMatrix:
    """Read a matrix of trips. An absent pair is zero, and several rows for one pair are added up."""
    read = _read_matrix(file, zones, options, warn, "trips")
    marks = is_unknown_mark(read.matrix)
    _warn_of_marks(file, zones, read.matrix, marks, '"not known", and so for no trips', warn)
    trips = replace(read, matrix=np.nan_to_num(np.where(marks, 0, read.matrix)))
    if not trips.matrix.any():
        warn(f"{file.name}: all its trips are zero.")
    return trips


def read_costs(file: InputFile, zones: Zones, options: ReadOptions, warn: Warn) -> Floats:
    """Read a matrix of costs. A pair that is absent, empty or marked, as by 999999 or -1, costs infinity."""
    costs = _read_matrix(file, zones, options, warn, "cost").matrix
    marks = is_infinite_mark(costs) | is_negative_mark(costs)
    _warn_of_marks(file, zones, costs, marks & np.isfinite(costs), '"no path"', warn)
    return np.where(np.isnan(costs) | marks, np.inf, costs)


def _warn_of_marks(
    file: InputFile, zones: Zones, matrix: Floats, marks: Bools, meaning: str, warn: Warn
) -> None:
    if marks.any():
        first = np.unravel_index(marks.argmax(), marks.shape)
        origin, destination = (printable(zones.ids[int(index)]) for index in first)
        warn(
            f"{file.name}: {matrix[first]:.10g} from {origin} to {destination} was taken for a mark of {meaning}. "
            f"If it is a real value, write a number near it.{and_others(int(marks.sum()))}"
        )


def _read_matrix(file: InputFile, zones: Zones, options: ReadOptions, warn: Warn, value: str) -> TripMatrix:
    """Detect the file's layout and read it, with NaN for absent pairs. `value` is "trips" or "cost"."""
    with open_stream(file) as stream:
        start = b"" if stream is None else stream.read(4096)
    if start.startswith(HDF5_MARK) or file.name.lower().endswith(".omx"):
        return replace(_from_omx(file, zones, options, value), layout="omx")
    for flag, given in (("--matrix", options.matrices), ("--lookup", options.lookup)):
        if given:
            warn(f"{flag} has no effect, as {file.name} is not an OMX file.")
    if _TNTP.search(start.replace(b"\0", b"")) or ".tntp" in file.name.lower()[-9:]:
        frame = read_tntp_trips(file, warn, options.encoding).rename({"trips": value})
        read = _from_long(PlanningTable(file.name, frame, "", None, options), zones, warn, value)
        return replace(read, layout="tntp")
    wanted = _TRIPS if value == "trips" else _COSTS
    rows = read_planning_table(file, options, wanted, "|".join((ROW_QUALIFIERS, *wanted[value])))
    if "destination" not in rows and (square := _read_square(file, options)):
        return _from_square(*square, zones, value)
    rows.require("O-D pairs", "origin", "destination", value)
    rows.warn_of_qualifiers(warn)
    return _from_long(rows, zones, warn, value)


def _from_long(rows: PlanningTable, zones: Zones, warn: Warn, value: str) -> TripMatrix:
    (values,) = _read_values(rows, [value], value)
    hours = read_hours(rows, read_intervals(rows) if "time" in rows else None, warn)
    if value == "trips":
        rows.warn_of_gaps(values, value, warn)
    kept = values > 0 if value == "trips" else ~np.isnan(values)
    rows, size = rows.where(kept), len(zones.ids)
    origin, destination = (rows.indexes(end, zones.ids, zones.unknown_zone_message) for end in _ENDS)
    pairs = origin * size + destination
    is_repeated = ~pl.Series(pairs).is_first_distinct().to_numpy()
    if value == "cost":
        rows.refuse(is_repeated, "destination", "comes a second time for this origin. Keep one cost.")
    elif is_repeated.any() and "time" not in rows:
        first = rows.frame["row"][int(is_repeated.argmax())]
        warn(f"{rows.name}, row {first}: a pair comes again. The trips of each pair were added up.")
    matrix = np.bincount(pairs, values[kept], size * size).astype(np.float64)
    matrix[np.bincount(pairs, minlength=size * size) == 0] = np.nan
    return TripMatrix(matrix.reshape(size, size), hours, has_time_column="time" in rows)


def _from_square(rows: PlanningTable, destinations: list[str], zones: Zones, value: str) -> TripMatrix:
    origins = rows.unique_ids("origin")
    if absent := sorted(set(destinations) - index_by_id(origins).keys()):
        raise InputError(
            f'{rows.name}: zone "{join_names(absent[:1])}" has a column but no row. Add the row.'
        )
    values = _read_values(rows, [f"to {zone}" for zone in destinations], value).T
    rows.indexes("origin", zones.ids, zones.unknown_zone_message)
    return TripMatrix(_reorder_to_zones(rows.name, values, origins, destinations, zones))


def _from_omx(file: InputFile, zones: Zones, options: ReadOptions, value: str) -> TripMatrix:
    omx = read_omx(file, options)
    names = list(dict.fromkeys(options.matrices or omx.names))
    times = sorted(filter(None, map(_parse_time, names)))
    if len(names) > 1 and not options.matrices and (len(times) < len(names) or value == "cost"):
        raise InputError(f"{file.name}: holds several matrices ({join_names(names)}). Choose with --matrix.")
    total = np.zeros((len(omx.zones),) * 2)
    for name in names:
        values = omx.matrix(name)
        is_negative = (values < 0) & ~(is_negative_mark(values) & (value == "cost"))
        if len(bad := np.argwhere(is_negative | (values > _max_value(value)))):
            origin, destination = (printable(omx.zones[index]) for index in bad[0])
            raise InputError(
                f'{file.name}, matrix "{printable(name)}": {values[tuple(bad[0])]:g} from {origin} to '
                f"{destination} is not possible. Correct it, or choose another with --matrix."
            )
        if value == "cost" and len(names) > 1:  # a sum would hide the marks
            values = np.where(is_infinite_mark(values) | is_negative_mark(values), np.inf, values)
        total += np.nan_to_num(values) if value == "trips" else values
    hours = len(times) * float(np.diff(times).min()) / 3600 if len(times) > 1 else None
    return TripMatrix(_reorder_to_zones(file.name, total, omx.zones, omx.zones, zones), hours)


def _reorder_to_zones(
    name: str, values: Floats, origins: Sequence[str], destinations: Sequence[str], zones: Zones
) -> Floats:
    """Place `values` in a matrix ordered like `zones`, with NaN for the zones that it lacks."""
    index = index_by_id(zones.ids)

    def places(ids: Sequence[str]) -> Ints:
        if unknown := [zone for zone in ids if zone not in index]:
            more = and_others(len(unknown))
            raise InputError(
                f'{name}, its list of zones: "{join_names(unknown[:1])}" {zones.unknown_zone_message}{more}'
            )
        return np.array([index[zone] for zone in ids], np.int64)

    matrix = np.full((len(zones.ids),) * 2, np.nan)
    matrix[np.ix_(places(origins), places(destinations))] = values
    return matrix


def _read_values(rows: PlanningTable, columns: list[str], value: str) -> Floats:
    """Return (column, row) trips or costs. A cost may be infinite, or a negative mark."""
    if value == "trips":
        return rows.amounts(*columns)
    costs = rows.amounts(*columns, lowest=-LARGEST_NUMBER, highest=np.inf)
    for column, is_bad in zip(columns, (costs < 0) & ~is_negative_mark(costs), strict=True):
        rows.refuse(is_bad, column, "is not a number of zero or more. Leave the cell empty for no path.")
    return costs


def _max_value(value: str) -> float:
    return LARGEST_NUMBER if value == "trips" else np.inf


def _parse_time(name: str) -> float | None:
    """Return the time that an OMX matrix is named after, in seconds since 1970, or None."""
    try:
        return datetime.fromisoformat(name).timestamp() if "-" in name else None
    except (ValueError, OverflowError):
        return None


def _read_square(file: InputFile, options: ReadOptions) -> tuple[PlanningTable, list[str]] | None:
    """Read a square table, or return None if the table is not one.

    Returns the rows, with a column `origin` and a column "to ZONE" for each destination, and the
    destinations.
    """
    grid, delimiter = read_grid(file, options)
    filled = grid.select(pl.sum_horizontal(pl.lit(0), *(pl.col(c).is_not_null() for c in grid.columns[2:])))
    top = filled.to_series().head(HEADER_WITHIN_ROWS).arg_max()
    if top is None or grid.width < 3:
        return None
    headings = dict(zip(grid.columns[2:], grid.row(top)[2:], strict=True))
    columns = {column: zone for column, zone in headings.items() if zone and not re.match(_TOTAL_LABEL, zone)}
    zones, first = list(columns.values()), pl.nth(1)
    is_remark = ~first.is_in(zones) & pl.all_horizontal(pl.lit(True), *(pl.col(c).is_null() for c in columns))
    body = grid.slice(top + 1).filter(~(first.str.contains(_TOTAL_LABEL) | is_remark).fill_null(False))
    body = body.filter(pl.any_horizontal(pl.exclude("row").is_not_null()))
    if not zones or 2 * len(index_by_id(zones).keys() & set(body.to_series(1))) < len(zones):
        return None
    # In a long table that lacks its header, the first row of data would pass for the row of zones.
    lacks_rows = set(zones) - index_by_id(body.to_series(1).drop_nulls().to_list()).keys()
    if grid.width == 4 and (grid.row(top)[1] or "").isdecimal() and lacks_rows:
        return None
    if len(set(zones)) < len(zones):
        raise InputError(f"{file.name}, row {grid['row'][top]}: a zone heads two columns. Keep one.")
    frame = body.select(
        "row", first.alias("origin"), *(pl.col(c).alias(f"to {z}") for c, z in columns.items())
    )
    return PlanningTable(file.name, frame, "", delimiter, options), zones
