"""Merging new trips into the stored days.

A later value for a time and pair corrects the earlier. Trip records, and tables finer than the store's
interval, are kept as they came, as *parts*: so files may split an interval or overlap, and still count once.
"""

import io
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from sections.arrays import Bools, Floats, Ints
from sections.clock import SLOT_S
from sections.errors import RoadcastError
from storage.arrays.chunks import DamagedChunkError
from storage.arrays.demand import DemandArrays
from storage.objects import objects_at
from storage.tables.demand import DemandDay

log = logging.getLogger(__name__)
_KEY = ["time_s", "origin", "destination"]


@dataclass(frozen=True, eq=False)
class DayWriter:
    arrays: DemandArrays
    held: Mapping[int, DemandDay]
    zones: int

    def merged(self, day: int, rows: pl.DataFrame, quiet: Ints) -> DemandDay:
        """`rows` have `period`, `step_s`, `trips` and the key, in order of arrival. `quiet` periods had no trip."""
        periods, before = self.arrays.periods, self.held.get(day)
        trips, known = self._stored(day)
        first = day * periods.per_day
        is_part = (rows["step_s"] < 60 * periods.interval_min) | pl.Series(
            periods.is_repeated(rows["period"].to_numpy())
        )
        whole, parts = rows.filter(~is_part), rows.filter(is_part)
        trips[_cells(whole, first)] = whole["trips"].to_numpy()
        known[whole["period"].to_numpy() - first] = True
        trip_periods = before.trip_periods if before else None
        if parts.height:
            arrived, parts = parts["period"].unique(), self._with_earlier_parts(day, parts)
            complete = parts.filter(
                pl.col("period").is_in(self._complete(parts).implode()),
                pl.col("period").is_in(arrived.implode()),
            )
            renewed = complete["period"].unique().to_numpy() - first
            trips[renewed], known[renewed] = 0, True
            np.add.at(trips, _cells(complete, first), complete["trips"].to_numpy())
            recorded = parts.filter(step_s=0)["period"].sort()
            trip_periods = (recorded[0], recorded[-1]) if len(recorded) else None
        known[quiet - first] = True
        self.arrays.write_day(day, trips, known)
        totals = np.where(known, trips.sum(axis=(1, 2), dtype=np.float64), np.nan)
        return DemandDay(
            self.zones, totals, trip_periods, bool(parts.height or (before and before.has_parts))
        )

    def _stored(self, day: int) -> tuple[Floats, Bools]:
        """Only what the record lists counts, whatever a killed writer left. A damaged day starts afresh."""
        per_day = self.arrays.periods.per_day
        trips, known = np.zeros((per_day, self.zones, self.zones), np.float32), np.zeros(per_day, np.bool_)
        if (before := self.held.get(day)) is not None:
            try:
                stored = self.arrays.read_trips(day)
            except DamagedChunkError as error:
                log.warning("%s It is set aside, and its date now holds only what is ingested again.", error)
                self.arrays.set_aside(day)
                return trips, known
            known = ~np.isnan(before.totals)
            trips[known, : before.zones, : before.zones] = stored[known]
        return trips, known

    def _with_earlier_parts(self, day: int, parts: pl.DataFrame) -> pl.DataFrame:
        objects, key = objects_at(self.arrays.store_url), self.arrays.parts_key(day)
        if day in self.held and self.held[day].has_parts:
            try:
                parts = pl.concat([pl.read_parquet(objects.get([key])[0] or b""), parts])
            except pl.exceptions.PolarsError as error:
                raise RoadcastError(
                    f"{objects.url}/{key} is lost or damaged. Restore it from a backup."
                ) from error
        # Two files may each hold some of the trips of one instant, or the same ones. The larger count never doubles.
        trips = (
            pl.when(pl.col("step_s").last() == 0)
            .then(pl.col("trips").max())
            .otherwise(pl.col("trips").last())
        )
        newest_kind = parts.filter(pl.col("step_s") == pl.col("step_s").last().over("period"))
        merged = newest_kind.group_by(_KEY).agg(pl.col("period", "step_s").last(), trips.alias("trips"))
        merged = merged.select(parts.columns).sort(_KEY)
        merged.write_parquet(packed := io.BytesIO())
        objects.put({key: packed.getvalue()})
        return merged

    def _complete(self, parts: pl.DataFrame) -> pl.Series:
        """An interval of which a finer table lacks some is missing until the rest has come."""
        covered = parts.group_by("period").agg(seconds=pl.col("time_s").n_unique() * pl.col("step_s").first())
        periods, own = self.arrays.periods, covered["period"].to_numpy()
        lasts_s = (
            np.where(periods.is_repeated(own), periods.slots, periods.start(own + 1) - periods.start(own))
            * SLOT_S
        )
        enough = covered["seconds"] >= pl.Series(np.minimum(lasts_s, periods.slots * SLOT_S))
        return covered.filter(enough | (covered["seconds"] == 0))["period"]


def quiet_periods(arrays: DemandArrays, held: Mapping[int, DemandDay], with_trips: Ints) -> Ints:
    """Those between trip records that are at most a day apart. A longer silence is taken for missing data."""
    periods = arrays.periods
    days: Sequence[int] = np.unique(with_trips // periods.per_day + np.array([[-1], [0], [1]])).tolist()
    earlier = [period for day in days if day in held for period in held[day].trip_periods or ()]
    marks = np.unique(np.append(with_trips, earlier).astype(np.int64))
    gaps = [np.arange(a + 1, b) for a, b in pairwise(marks) if 1 < b - a <= periods.per_day]
    quiet = np.concatenate([marks[:0], *gaps])
    return np.asarray(quiet[periods.exists(quiet)])


def _cells(rows: pl.DataFrame, first_period: int) -> tuple[Ints, Ints, Ints]:
    return rows["period"].to_numpy() - first_period, rows["origin"].to_numpy(), rows["destination"].to_numpy()
