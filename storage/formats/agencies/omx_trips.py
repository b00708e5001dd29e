"""The matrices of an OMX file as a table of demand. A `row` is a row of the matrix."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from sections.arrays import Floats
from sections.errors import InputError
from sections.wording import join_names
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.omx import HDF5_MARK, OmxFile, read_omx
from storage.formats.options import ReadOptions
from storage.formats.parsing.times import parse_dates
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName

_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:?\d\d(:?\d\d)?(Z|[-+]\d\d(:?\d\d)?)?)?")
_ROWS_AT_ONCE = 500_000


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    is_named = named or sample.name.endswith(".omx")
    return "demand" if is_named or sample.start.startswith(HDF5_MARK) else None


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    omx = read_omx(sample.file, options)
    intervals = _matrices_by_time(omx, options)
    used = {name for names in intervals.values() for name in names}
    if unused := [name for name in omx.names if name not in used]:
        report.note(f"Matrices not used: {join_names(unused)}.")
    if options.time is not None and options.time not in intervals:
        report.note("The matrices are named for their times, so --time was not used.")
    for time, names in intervals.items():
        for rows in _pair_rows(omx.zones, _sum_matrices(omx, names)):
            sound = rows["trips"].is_finite()
            bad = rows.filter(~sound).select("row", pair=pl.format("{} to {}", "origin", "destination"))
            report.reject_uncounted(
                "missing or negative cell", bad, "Check that --matrix names matrices of trips."
            )
            if sound.any():
                yield rows.filter(sound).with_columns(time=pl.lit(time))


def _matrices_by_time(omx: OmxFile, options: ReadOptions) -> dict[str, list[str]]:
    """Return the names of the matrices to add up for each time."""
    name, names = omx.file.name, join_names(omx.names)
    if absent := [each for each in options.matrices if each not in omx.names]:
        raise InputError(f'{name}: no matrix "{absent[0]}". Give --matrix one of: {names}.')
    chosen = list(dict.fromkeys(options.matrices or omx.names))
    timed = [each for each in chosen if _TIME.fullmatch(each)]
    if timed == chosen or (timed and not options.matrices and options.time is None):
        return {each: [each] for each in timed}
    if options.matrices and timed:
        raise InputError(
            f'{name}, matrix "{timed[0]}": is an interval of its own, and cannot be added to matrices without '
            "a time. Give --matrix only the one kind."
        )
    if len(chosen) > 1 and not options.matrices:
        when = "" if options.time else ", and say when they begin with --time"
        raise InputError(f"{name}: holds several matrices ({names}). Choose trips with --matrix{when}.")
    if options.time is None:
        raise InputError(
            f"{name}: its matrices ({names}) do not say when they begin. Pass --time, such as 2024-05-01T17:00."
        )
    if parse_dates(pl.Series([options.time])).has_nulls():
        raise InputError(f'{name}, --time: "{options.time}" is not a time. Write it like 2024-05-01T17:00.')
    return {options.time: chosen}


def _sum_matrices(omx: OmxFile, names: Sequence[str]) -> Floats:
    total = np.zeros((len(omx.zones), len(omx.zones)))
    with np.errstate(invalid="ignore", over="ignore"):
        for values in map(omx.matrix, names):
            values[values < 0] = np.nan  # or it would vanish in the sum
            total += values
    return total


def _pair_rows(zones: Sequence[str], trips: Floats) -> Iterator[pl.DataFrame]:
    ids, cells = pl.Series(zones, dtype=pl.String), trips.ravel()
    for start in range(0, cells.size, _ROWS_AT_ONCE):
        part = cells[start : start + _ROWS_AT_ONCE]
        origins, destinations = np.divmod(np.arange(start, start + part.size, dtype=np.uint32), len(zones))
        ends = {"origin": ids.gather(origins), "destination": ids.gather(destinations)}
        yield pl.DataFrame({"row": origins + 1, **ends, "trips": part})


OMX = AgencyFormat("omx", "OMX matrices", _recognise, _read)
