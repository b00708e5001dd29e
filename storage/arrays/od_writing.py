"""Merging new trips into the stored days of demand.

A later value for a time and O-D pair corrects the earlier value. Trip records, and tables finer than the
store's interval, are also kept as they came, as *parts*. Files may therefore split an interval, or overlap,
and each trip still counts once.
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
from storage.objects import cached_object_store
from storage.version import FORMAT_VERSION

log = logging.getLogger(__name__)
_KEY = ["time_s", "origin", "destination"]


@dataclass(frozen=True, eq=False)
class DemandDayWriter:
    """Merges new rows into stored days of demand."""

    arrays: DemandArrays
    held: Mapping[int, DemandDay]
    """The database's record of the days already stored."""
    zones: int

    def merge_and_write(self, day: int, rows: pl.DataFrame, zero_periods: Ints) -> DemandDay:
        """Merge `rows` into one day, write the day to the store, and return its new record.

        `rows` are in order of arrival, with the columns `period`, `step_s`, `trips`, `time_s`, `origin` and
        `destination`. `zero_periods` are the periods known to have had no trip.
        """
        periods, before = self.arrays.periods, self.held.get(day)
        trips, known = self._read_stored_day(day)
        first = day * periods.per_day
        earlier = self._read_parts(day, rows.clear())
        is_repeated = pl.Series(periods.is_repeated(rows["period"].to_numpy()))
        split_periods = rows.filter((rows["step_s"] < 60 * periods.interval_min) | is_repeated)["period"]
        # Where an interval has parts, a whole-interval value is kept as a part too, or the next part would undo it.
        is_part = rows["period"].is_in(pl.concat([split_periods, earlier["period"]]).unique().implode())
        whole, parts = rows.filter(~is_part), rows.filter(is_part)
        trips[_cell_indices(whole, first)] = whole["trips"].to_numpy()
        known[whole["period"].to_numpy() - first] = True
        trip_periods = before.trip_periods if before else None
        if parts.height:
            arrived, parts = (
                parts["period"].unique(),
                self._merge_and_save_parts(day, pl.concat([earlier, parts])),
            )
            complete = self._parts_of_complete_intervals(
                parts.filter(pl.col("period").is_in(arrived.implode()))
            )
            trips[_cell_indices(complete, first)], known[complete["period"].to_numpy() - first] = 0, True
            np.add.at(trips, _cell_indices(complete, first), complete["trips"].to_numpy())
            recorded = parts.filter(step_s=0)["period"].sort()
            trip_periods = (recorded[0], recorded[-1]) if len(recorded) else None
        known[zero_periods - first] = True
        self.arrays.write_day(day, trips, known)
        totals = np.where(known, trips.sum(axis=(1, 2), dtype=np.float64), np.nan)
        return DemandDay(
            self.zones, totals, trip_periods, bool(parts.height or (before and before.has_parts))
        )

    def _read_stored_day(self, day: int) -> tuple[Floats, Bools]:
        """Return a day's stored trips, and which of its intervals are known.

        Only intervals that the database lists count, whatever a killed writer left in the chunks. A damaged
        day starts empty.
        """
        per_day = self.arrays.periods.per_day
        trips, known = np.zeros((per_day, self.zones, self.zones), np.float32), np.zeros(per_day, np.bool_)
        if (before := self.held.get(day)) is not None:
            try:
                stored = self.arrays.read_trips(day)
            except DamagedChunkError as error:
                log.warning("%s It is set aside, and its date now holds only what is ingested again.", error)
                self.arrays.quarantine(day)
                return trips, known
            known = ~np.isnan(before.totals)
            trips[known, : before.zones, : before.zones] = stored[known]
        return trips, known

    def _read_parts(self, day: int, empty: pl.DataFrame) -> pl.DataFrame:
        objects, key = cached_object_store(self.arrays.store_url), self.arrays.parts_key(day)
        if day not in self.held or not self.held[day].has_parts:
            return empty
        try:
            return pl.read_parquet(objects.get([key])[0] or b"")
        except pl.exceptions.PolarsError as error:
            raise RoadcastError(
                f"{objects.url}/{key} is lost or damaged. Restore it from a backup."
            ) from error

    def _merge_and_save_parts(self, day: int, parts: pl.DataFrame) -> pl.DataFrame:
        """Remove duplicates from a day's parts, save the parts, and return them.

        For each pair in each interval, only parts with the same `step_s` as the latest part are kept.
        """
        # Two files may hold different trips of one instant, or the same trips. The maximum never counts a trip twice.
        trips = (
            pl.when(pl.col("step_s").last() == 0)
            .then(pl.col("trips").max())
            .otherwise(pl.col("trips").last())
        )
        newest_kind = parts.filter(pl.col("step_s") == pl.col("step_s").last().over("period", *_KEY[1:]))
        merged = newest_kind.group_by(_KEY).agg(pl.col("period", "step_s").last(), trips.alias("trips"))
        merged = merged.select(parts.columns).sort(_KEY)
        merged.write_parquet(packed := io.BytesIO(), metadata={"roadcast_format": str(FORMAT_VERSION)})
        self.arrays.write_parts(day, packed.getvalue())
        return merged

    def _parts_of_complete_intervals(self, parts: pl.DataFrame) -> pl.DataFrame:
        """Return the parts whose interval is fully covered.

        An interval that a finer table covers only in part stays missing until the rest arrives. Trip records,
        whose `step_s` is 0, always count as complete.
        """
        periods, time_s = self.arrays.periods, parts["time_s"].to_numpy()
        # Count by local time, so that the hour repeated when clocks go back cannot make up for a missing hour.
        by_clock = parts.with_columns(
            wall_s=periods.clock.wall_slots(time_s // SLOT_S) * SLOT_S + time_s % SLOT_S
        )
        covered = by_clock.group_by("period", "step_s").agg(
            seconds=pl.col("wall_s").n_unique() * pl.col("step_s").first()
        )
        covered_periods = covered["period"].to_numpy()
        length_s = (
            np.where(
                periods.is_repeated(covered_periods),
                periods.slots,
                periods.start(covered_periods + 1) - periods.start(covered_periods),
            )
            * SLOT_S
        )
        enough = covered["seconds"] >= pl.Series(np.minimum(length_s, periods.slots * SLOT_S))
        return parts.join(covered.filter(enough | (covered["seconds"] == 0)), ["period", "step_s"], "semi")


def zero_trip_periods(arrays: DemandArrays, held: Mapping[int, DemandDay], with_trips: Ints) -> Ints:
    """Return the empty periods between trip records that are at most a day apart.

    These periods had zero trips. A longer gap is taken to be missing data.
    """
    periods = arrays.periods
    days: Sequence[int] = np.unique(with_trips // periods.per_day + np.array([[-1], [0], [1]])).tolist()
    earlier = [period for day in days if day in held for period in held[day].trip_periods or ()]
    trip_periods_seen = np.unique(np.append(with_trips, earlier).astype(np.int64))
    gaps = [np.arange(a + 1, b) for a, b in pairwise(trip_periods_seen) if 1 < b - a <= periods.per_day]
    zero_periods = np.concatenate([trip_periods_seen[:0], *gaps])
    return np.asarray(zero_periods[periods.exists(zero_periods)])


def _cell_indices(rows: pl.DataFrame, first_period: int) -> tuple[Ints, Ints, Ints]:
    return rows["period"].to_numpy() - first_period, rows["origin"].to_numpy(), rows["destination"].to_numpy()
