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
from storage.arrays.codec import DamagedChunkError
from storage.arrays.od_matrices import DemandArrays
from storage.database.tables.demand_days import DemandDay
from storage.objects import objects_at
from storage.version import FORMAT_VERSION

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
        earlier = self._earlier_parts(day, rows.clear())
        is_repeated = pl.Series(periods.is_repeated(rows["period"].to_numpy()))
        parted = rows.filter((rows["step_s"] < 60 * periods.interval_min) | is_repeated)["period"]
        # In an interval that has parts a whole value is kept as one too, or the next part would undo it.
        is_part = rows["period"].is_in(pl.concat([parted, earlier["period"]]).unique().implode())
        whole, parts = rows.filter(~is_part), rows.filter(is_part)
        trips[_cells(whole, first)] = whole["trips"].to_numpy()
        known[whole["period"].to_numpy() - first] = True
        trip_periods = before.trip_periods if before else None
        if parts.height:
            arrived, parts = parts["period"].unique(), self._saved(day, pl.concat([earlier, parts]))
            complete = self._complete(parts.filter(pl.col("period").is_in(arrived.implode())))
            trips[_cells(complete, first)], known[complete["period"].to_numpy() - first] = 0, True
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

    def _earlier_parts(self, day: int, none: pl.DataFrame) -> pl.DataFrame:
        objects, key = objects_at(self.arrays.store_url), self.arrays.parts_key(day)
        if day not in self.held or not self.held[day].has_parts:
            return none
        try:
            return pl.read_parquet(objects.get([key])[0] or b"")
        except pl.exceptions.PolarsError as error:
            raise RoadcastError(
                f"{objects.url}/{key} is lost or damaged. Restore it from a backup."
            ) from error

    def _saved(self, day: int, parts: pl.DataFrame) -> pl.DataFrame:
        """Of each pair in each interval, only the parts of the kind that came last."""
        # Two files may each hold some of the trips of one instant, or the same ones. The larger count never doubles.
        trips = (
            pl.when(pl.col("step_s").last() == 0)
            .then(pl.col("trips").max())
            .otherwise(pl.col("trips").last())
        )
        newest_kind = parts.filter(pl.col("step_s") == pl.col("step_s").last().over("period", *_KEY[1:]))
        merged = newest_kind.group_by(_KEY).agg(pl.col("period", "step_s").last(), trips.alias("trips"))
        merged = merged.select(parts.columns).sort(_KEY)
        merged.write_parquet(packed := io.BytesIO(), metadata={"roadcast_format": str(FORMAT_VERSION)})
        objects_at(self.arrays.store_url).put({self.arrays.parts_key(day): packed.getvalue()})
        return merged

    def _complete(self, parts: pl.DataFrame) -> pl.DataFrame:
        """An interval of which a finer table lacks some is missing until the rest has come."""
        periods, time_s = self.arrays.periods, parts["time_s"].to_numpy()
        # By the local clock, so that an hour that it repeats does not stand in for one that is lacking.
        by_clock = parts.with_columns(wall_s=periods.clock.wall(time_s // SLOT_S) * SLOT_S + time_s % SLOT_S)
        covered = by_clock.group_by("period", "step_s").agg(
            seconds=pl.col("wall_s").n_unique() * pl.col("step_s").first()
        )
        own = covered["period"].to_numpy()
        lasts_s = (
            np.where(periods.is_repeated(own), periods.slots, periods.start(own + 1) - periods.start(own))
            * SLOT_S
        )
        enough = covered["seconds"] >= pl.Series(np.minimum(lasts_s, periods.slots * SLOT_S))
        return parts.join(covered.filter(enough | (covered["seconds"] == 0)), ["period", "step_s"], "semi")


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
