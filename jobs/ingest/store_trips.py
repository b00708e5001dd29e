"""Storing O-D tables and trip records. Several small files are written together."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import polars as pl

from demand.periods import DAY_MIN, Periods, interval_text
from jobs.demand.snapshot import open_demand_arrays, update_demand_dates
from jobs.ingest.stray_trips import StrayTripFilter
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_MIN, SLOT_S, SLOTS_PER_DAY, SLOTS_PER_HOUR, Clock
from sections.errors import InputError
from storage.arrays.od_writing import DemandDayWriter, zero_trip_periods
from storage.database.tables import demand_days as tables
from storage.formats import DemandTable, ReadReport, limits

_ROWS_AT_ONCE = 4_000_000
_USUAL_INTERVAL_MIN = 60


class PendingDemand:
    """Trips that have been parsed, but not yet stored."""

    def __init__(self, workspace: Workspace, interval_min: int | None) -> None:
        self._workspace, self._waiting = workspace, list[DemandTable]()
        with workspace.database.snapshot() as connection:
            held, self._zones = tables.load_interval(connection), set(tables.load_zones(connection))
        if held is not None and interval_min not in (None, held):
            raise InputError(
                f"--interval: this store's demand is in intervals of {interval_text(held)}. "
                "Leave the flag out, or start another store with --home."
            )
        self._interval_min = held or interval_min

    @cached_property
    def _strays(self) -> StrayTripFilter:
        with self._workspace.database.snapshot() as connection:
            stored = tables.load_demand_days(connection)
        clock = self._workspace.clock
        return StrayTripFilter(clock, stored, today=int(clock.day(int(time.time()) // SLOT_S)))

    def add(self, name: str, table: DemandTable, report: ReadReport) -> None:
        """Check a file's table against the store's interval and queue it. The queue is stored once it is large."""
        table = self._strays.without_strays(name, table, report)
        interval_min = self._interval_min or _infer_interval_min(name, table, self._workspace.clock)
        periods, zones = Periods(self._workspace.clock, interval_min), self._zones | set(table.zones)
        limits.require_zones(name, len(zones), periods.per_day)
        step_s = _checked_step(name, table, periods, report)
        period = periods.clock.wall_slots(table.rows["time_s"].to_numpy() // SLOT_S) // periods.slots
        rows = table.rows.with_columns(period=period, step_s=pl.lit(step_s, pl.Int32))
        self._interval_min, self._zones = interval_min, zones
        self._strays.remember(table)
        self._waiting.append(DemandTable(rows, table.zones, step_s))
        if sum(each.rows.height for each in self._waiting) > _ROWS_AT_ONCE:
            self.store()

    def store(self) -> None:
        """Write the queued tables.

        Zones are listed before any chunk holds them, and a day counts from the commit that lists it.
        """
        workspace, waiting, self._waiting = self._workspace, self._waiting, []
        if not waiting or self._interval_min is None:
            return
        with workspace.database.lock("writing"), workspace.objects.lock_folder():
            with workspace.database.transaction() as connection:
                if tables.load_interval(connection) not in (None, self._interval_min):
                    raise InputError("Another ingest has just set a different interval. Run this one again.")
                tables.save_interval(connection, self._interval_min)
                zones, held = tables.add_zones(connection, self._zones), tables.load_demand_days(connection)
            arrays = open_demand_arrays(workspace, self._interval_min, held).fenced_by(
                workspace.database.transaction
            )
            rows = _with_store_zone_keys(waiting, zones)
            per_day, writer = arrays.periods.per_day, DemandDayWriter(arrays, held, len(zones))
            quiet = zero_trip_periods(arrays, held, rows.filter(step_s=0)["period"].unique().to_numpy())
            by_day = rows.with_columns(day=pl.col("period") // per_day).partition_by(
                "day", as_dict=True, include_key=False
            )
            days = sorted({day for (day,) in by_day} | set((quiet // per_day).tolist()))
            written = {
                day: writer.merge_and_write(
                    day, by_day.get((day,), rows.clear()), quiet[quiet // per_day == day]
                )
                for day in workspace.progress.track(days, "Storing", len(days))
            }
            arrays.write_month_metadata(days, zones)
            with workspace.database.transaction() as connection:
                tables.save_demand_days(connection, written)
        update_demand_dates(workspace)


@contextmanager
def storing_demand(workspace: Workspace, interval_min: int | None = None) -> Iterator[PendingDemand]:
    """Yield a `PendingDemand`, and store whatever is left in it when the block ends.

    Without `interval_min`, the store's interval applies. A new store takes that of the first table.
    """
    in_hand = PendingDemand(workspace, interval_min)
    yield in_hand
    in_hand.store()


def _infer_interval_min(name: str, table: DemandTable, clock: Clock) -> int:
    of_day = clock.wall_slots(table.rows["time_s"].unique().to_numpy() // SLOT_S) % SLOTS_PER_DAY
    if table.step_s is None and (not of_day.any() or (of_day % SLOTS_PER_HOUR).any()):
        raise InputError(
            f"{name}: its times do not tell how long an interval is. Pass --interval, such as 1h or 1d."
        )
    step_min = (table.step_s or 0) / 60 or _USUAL_INTERVAL_MIN
    if step_min % SLOT_MIN or DAY_MIN % step_min:
        raise InputError(
            f"{name}: its intervals are of {interval_text(step_min)}. Pass --interval to add them up."
        )
    return int(step_min)


def _checked_step(name: str, table: DemandTable, periods: Periods, report: ReadReport) -> int:
    """Return the table's step in seconds (0 for trip records), after checking that it adds up to the store's
    interval.
    """
    interval_s, stored = 60 * periods.interval_min, interval_text(periods.interval_min)
    step_s = interval_s if table.step_s is None else table.step_s
    if not step_s:
        return 0
    own = interval_text(step_s / 60)
    if interval_s % step_s:
        raise InputError(
            f"{name}: its intervals of {own} do not add up to the store's of {stored}. "
            "If they are shorter than they seem, pass --step; else load it into another --home."
        )
    stamps = table.rows["time_s"].unique().sort().to_numpy()
    slots = stamps // SLOT_S
    # An interval whose start the clocks skip begins later.
    is_start = (stamps % SLOT_S == 0) & (
        slots == periods.start(periods.clock.wall_slots(slots) // periods.slots)
    )
    off_grid = stamps[((periods.clock.wall_slots(slots) * SLOT_S + stamps % SLOT_S) % step_s > 0) & ~is_start]
    if len(off_grid):
        raise InputError(
            f"{name}: {periods.clock.time(off_grid[0] // SLOT_S):%Y-%m-%d %H:%M %Z} is not the start of an interval of "
            f"{own}. Stamp each with its start, check --timezone, or pass --step."
        )
    if table.step_s is None:
        report.note(f"Each time was taken to begin an interval of {stored}; --step says otherwise.")
    elif step_s < interval_s:
        report.note(
            f"Intervals of {own} were added up to {stored}. One that lacks a part is missing until it comes."
        )
    return step_s


def _with_store_zone_keys(waiting: list[DemandTable], zones: tuple[str, ...]) -> pl.DataFrame:
    keys, parts = {zone: key for key, zone in enumerate(zones)}, []
    for table in waiting:
        own = np.array([keys[zone] for zone in table.zones], np.int16)
        parts.append(
            table.rows.with_columns(
                **{end: own[table.rows[end].to_numpy()] for end in ("origin", "destination")}
            )
        )
    return pl.concat(parts)
