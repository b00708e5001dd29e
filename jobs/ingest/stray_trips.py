"""Leaving out the few rows of demand that lie far in time from the rest, as a mistyped year puts them.

Stored demand cannot be taken back, and its end decides where forecasts start and what retention deletes.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import polars as pl

from jobs.ingest.strays import stray_islands
from sections.clock import SLOT_S, Clock, date_of
from sections.errors import InputError
from storage.database.tables.demand_days import DemandDay
from storage.formats import DemandTable, ReadReport

_MAX_GAP_DAYS = 30
_FEW_ROWS, _FEW_SHARE = 10, 0.001
"""The most rows of a stray run within a file: this many, or this share of the file if that is more."""
_FEW_ROWS_ALONE = 3
"""The same for a run that is stray only when it is compared with the store."""
_OUTNUMBERED = 4
"""How many times larger the rest must be."""
_CURE = (
    "Check the year and the month. If they are right, load these rows in a separate file, "
    "together with the other demand of those dates."
)


class StrayTripFilter:
    """Judges each file against itself, the stored demand and the files before it."""

    def __init__(self, clock: Clock, stored: Mapping[int, DemandDay], today: int) -> None:
        self._clock, self._today = clock, today
        self._seen = Counter({day: int(np.isfinite(own.totals).sum()) for day, own in stored.items()})
        """By day: the intervals that are stored, and the rows that are about to be."""

    def without_strays(self, name: str, table: DemandTable, report: ReadReport) -> DemandTable:
        """Return the table without its stray rows, and report them. Raise `InputError` if none other is left."""
        rows_by_day = self._count_rows(table)
        stray_days = self._stray_days(rows_by_day, report)
        if not stray_days:
            return table
        count = sum(rows_by_day[day] for day in stray_days)
        cause = f"{_describe(count, stray_days)} more than {_MAX_GAP_DAYS} days from the rest of the demand"
        if len(stray_days) == len(rows_by_day):
            raise InputError(f"{name}: {cause}, and the file has no other. {_CURE}")
        report.rows_rejected += count
        report.warn(f"Not stored: {cause}. {_CURE}")
        is_stray = self._days(table).is_in(stray_days)
        kept = table.rows.filter(~is_stray)
        return _without_zones(table, kept, _zone_indexes(table.rows.filter(is_stray)) - _zone_indexes(kept))

    def remember(self, table: DemandTable) -> None:
        """Count a table that will be stored among the demand against which later files are judged."""
        self._seen.update(self._count_rows(table))

    def _stray_days(self, rows_by_day: Mapping[int, int], report: ReadReport) -> list[int]:
        runs = stray_islands(rows_by_day, (), _MAX_GAP_DAYS)
        sizes = [sum(rows_by_day[day] for day in run) for run in runs]
        few = min(max(_FEW_ROWS, _FEW_SHARE * sum(sizes)), max(sizes) / _OUTNUMBERED)
        strays = []
        for run, size in zip(runs, sizes, strict=True):
            if size > few:
                strays += run if self._is_stray_alone(run, size) else []
            elif all(any(day + offset in self._seen for offset in (-1, 0, 1)) for day in run):
                # It may be a correction, and it cannot move the end by more than a day.
                report.warn(
                    f"{_describe(size, run)} far from the rest of the file, among dates that have demand "
                    "already. If the date is mistyped, ingest the right values for that date again."
                )
            else:
                strays += run
        return strays

    def _is_stray_alone(self, run: list[int], size: int) -> bool:
        """Tell whether a run is tiny and long after all other demand. A feed that resumes today is not stray."""
        return (
            size <= min(_FEW_ROWS_ALONE, self._seen.total() / _OUTNUMBERED)
            and run[0] - max(self._seen) > _MAX_GAP_DAYS
            and abs(run[-1] - self._today) > 1
        )

    def _days(self, table: DemandTable) -> pl.Series:
        return pl.Series(self._clock.day(table.rows["time_s"].to_numpy() // SLOT_S))

    def _count_rows(self, table: DemandTable) -> dict[int, int]:
        """Return how many of the file's rows each day has. Equal trip records have been added up already."""
        rows = pl.col("trips").cast(pl.Int64).sum() if table.step_s == 0 else pl.len()
        return dict(table.rows.with_columns(day=self._days(table)).group_by("day").agg(rows).rows())


def _describe(count: int, days: list[int]) -> str:
    dates = ", ".join(str(date_of(day)) for day in days[:3]) + (" and later" if len(days) > 3 else "")
    return f"1 row of {dates} lies" if count == 1 else f"{count:,} rows of {dates} lie"


def _zone_indexes(rows: pl.DataFrame) -> set[int]:
    return {*rows["origin"].unique(), *rows["destination"].unique()}


def _without_zones(table: DemandTable, rows: pl.DataFrame, unused: set[int]) -> DemandTable:
    """Return a table of `rows`, without the zones that only the stray rows named."""
    is_kept = np.array([index not in unused for index in range(len(table.zones))])
    new_index = (np.cumsum(is_kept) - 1).astype(np.int16)
    ends = {end: new_index[rows[end].to_numpy()] for end in ("origin", "destination")}
    zones = [zone for index, zone in enumerate(table.zones) if index not in unused]
    return DemandTable(rows.with_columns(**ends), zones, table.step_s)
