"""The plain tables of O-D trips and of trip records."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import gcd

import numpy as np
import polars as pl

from demand.periods import DAY_MIN
from sections.clock import SLOT_S, SLOTS_PER_HOUR, Clock
from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.cells import Cells
from storage.formats.opening import RecognisedFile
from storage.formats.parsing.times import DAY_S, TimeReader
from storage.formats.parsing.values import (
    as_text,
    is_missing,
    keep_rows,
    map_distinct,
    parse_numbers,
    without_marks,
)
from storage.formats.report import ReadReport
from storage.formats.tables.columns import table_columns

_MAX_TRIPS = 1e9
_KEY = ["time_s", "origin", "destination"]


@dataclass(frozen=True, eq=False)
class DemandTable:
    """The demand in one file, with one row for each time and origin-destination pair."""

    rows: pl.DataFrame
    """`time_s`, `origin` and `destination` as indices into `zones`, and `trips`."""
    zones: list[str]
    step_s: int | None
    """0 for trip records; None if the file cannot tell."""


def read_demand(source: RecognisedFile, report: ReadReport) -> DemandTable:
    """Read a whole O-D table, or add up a file of trip records."""
    zones: dict[str, int] = {}
    batches, steps = [], set[float]()
    with source.cells(report) as cells:
        has_classes = bool(set(cells.columns) - table_columns(source.table) - {""})
        for batch in _parse_batches(source, cells, report):
            steps |= (
                set(parse_numbers(batch["step_min"], cells.delimiter).drop_nulls())
                if "step_min" in batch
                else set()
            )
            ends = [_zone_indexes(batch[end], zones) for end in _KEY[1:]]
            limits.require_zones(source.file.name, len(zones))
            batches.append(batch.select("time_s", *ends, pl.col("trips").cast(pl.Float32)))
            limits.require_demand_rows(source.file.name, report.rows)
    report.require_usable_rows(source.file.name)
    if not report.rows_kept:
        raise InputError(f"{source.file.name}: it holds no trips. Check the file.")
    rows, clock = pl.concat(batches), Clock(source.options.timezone or "UTC")
    if source.table == "trips":
        return DemandTable(_sum_by_key(rows), list(zones), 0)
    if len(steps) > 1 or not all(0 < step <= DAY_MIN for step in steps):
        raise InputError(
            f'{source.file.name}, column "step_min": give one length of up to {DAY_MIN} minutes throughout.'
        )
    step_min = source.options.step_min or (steps.pop() if steps else None)
    is_daily = "time" not in cells.columns
    step_s = round(60 * step_min) if step_min else DAY_S if is_daily else _infer_step_s(rows["time_s"], clock)
    return DemandTable(_resolve_duplicates(rows, has_classes, clock, report), list(zones), step_s)


def _parse_batches(source: RecognisedFile, cells: Cells, report: ReadReport) -> Iterator[pl.DataFrame]:
    times = TimeReader(source.file.name, source.options.timezone, report, series=None, by_wall_clock=True)
    for batch in cells.batches(source.table, report):
        stamp = next(name for name in ("started_at", "time", "date") if name in batch)
        rows = times.read(batch.with_columns(time=batch[stamp]))
        for end in _KEY[1:]:
            rows = rows.with_columns(_zone_names(rows[end]))
            cure = "A trip needs both its ends."
            rows = keep_rows(rows, rows[end].is_not_null(), report, cause=f"no {end}", column=end, cure=cure)
        yield (
            rows.with_columns(trips=pl.lit(1.0))
            if source.table == "trips"
            else _with_trips(rows, cells, report)
        )


def _zone_names(cells: pl.Series) -> pl.Series:
    """Clean up zone names. "NA" may be a zone, so only the other marks for a missing value count as missing."""

    def named(spellings: pl.Series) -> pl.Series:
        return as_text(spellings).set(is_missing(spellings) & (spellings.str.strip_chars() != "NA"), None)

    return map_distinct(cells, named) if cells.dtype == pl.String else as_text(cells)


def _with_trips(rows: pl.DataFrame, cells: Cells, report: ReadReport) -> pl.DataFrame:
    trips = without_marks(
        parse_numbers(rows["trips"], cells.delimiter, thousands=True), report, is_count=True
    )
    report.rows_empty += trips.null_count()
    rows = rows.with_columns(number=trips).filter(trips.is_not_null())
    possible, cure = rows["number"].is_between(0, _MAX_TRIPS), "Write a plain number, of zero or more."
    rows = keep_rows(
        rows, possible, report, cause="unreadable or impossible trips", column="trips", cure=cure
    )
    return rows.with_columns(trips="number")


def _zone_indexes(names: pl.Series, zones: dict[str, int]) -> pl.Series:
    """Return each name's index in `zones`, adding the names that are new."""
    for name in names.unique(maintain_order=True).head(limits.ZONES + 1):
        zones.setdefault(name, len(zones))
    return names.cast(pl.Enum(list(zones)), strict=False).to_physical().cast(pl.Int16)


def _sum_by_key(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.group_by(_KEY).agg(pl.col("trips").sum())


def _resolve_duplicates(
    rows: pl.DataFrame, has_classes: bool, clock: Clock, report: ReadReport
) -> pl.DataFrame:
    """Leave one row for each time and pair.

    Duplicates add up if another column can tell them apart, or if the clocks changed then. Otherwise the last
    wins.
    """
    if (added := _sum_by_key(rows)).height == rows.height:
        return added
    if has_classes:
        report.note(
            "Rows with the same time, origin and destination were added up, as other columns tell them apart."
        )
        return added
    slots = rows["time_s"].to_numpy() // SLOT_S
    before, wall, after = (clock.wall_slots(slots + hours * SLOTS_PER_HOUR) for hours in (-1, 0, 1))
    is_repeated = pl.Series((after == wall) | (wall - before > SLOTS_PER_HOUR))
    kept = pl.concat([rows.filter(~is_repeated).unique(_KEY, keep="last"), rows.filter(is_repeated)])
    if kept.height < rows.height:
        report.note(
            f"{rows.height - kept.height:,} rows were replaced by later ones of the same time and pair."
        )
    return _sum_by_key(kept)


def _infer_step_s(times_s: pl.Series, clock: Clock) -> int | None:
    """Return the gap between timestamps, if it occurs often enough and all of them lie on its grid from midnight."""
    stamps = times_s.unique().to_numpy()
    wall_s = np.unique(clock.wall_slots(stamps // SLOT_S) * SLOT_S + stamps % SLOT_S)
    step_s = gcd(DAY_S, int(np.gcd.reduce(wall_s)))
    # A few hours that happen to lie two apart do not make a table two-hourly.
    enough = max(3, len(wall_s) // 2) if 3600 < step_s < DAY_S else 1
    return step_s if (np.diff(wall_s) == step_s).sum() >= enough else None
