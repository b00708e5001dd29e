"""The stored demand at one moment, which a job hands to its workers, and the placing of O-D tasks on workers."""

from dataclasses import dataclass, replace

import numpy as np
from distributed import Client
from sqlalchemy import Connection

from cluster.demand_cache import CachedTrips
from cluster.dispatch import live_workers
from cluster.placement import SectionLoad, workers_for_region
from demand.forecasting.history import DemandContext, DemandHistory
from demand.periods import Periods
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_MIN
from sections.errors import InputError
from storage.arrays.od_matrices import DemandArrays, StoredDemandDay
from storage.database.connection import lock_until_commit
from storage.database.tables.calendar import load_calendar
from storage.database.tables.demand_days import (
    ESTIMATED,
    INGESTED,
    DemandDay,
    load_demand_days,
    load_interval,
    load_zones,
    save_demand_dates,
)

REGION = "demand"
"""Workers of this region take the O-D tasks. Failing those, workers of no region do, or else any worker."""


@dataclass(frozen=True, eq=False)
class DemandSnapshot:
    """The stored demand as it was at one moment. It is small, and reads matrices only when asked."""

    context: DemandContext
    arrays: DemandArrays

    def history(self, now: int, history_days: int | None = None) -> DemandHistory:
        """Return the view that ends as period `now` begins. `history_days` overrides the setting of that name."""
        context = self.context
        if history_days is not None:
            context = replace(context, parameters=replace(context.parameters, history_days=history_days))
        return DemandHistory(context, CachedTrips(self.arrays), now)


def open_demand_arrays(
    workspace: Workspace, interval_min: int, days: dict[int, DemandDay], source: str = INGESTED
) -> DemandArrays:
    """Return the Zarr arrays of the ingested or the estimated demand, at the versions that `days` gives."""
    stored = {day: StoredDemandDay(own.version, own.zones) for day, own in days.items()}
    return DemandArrays(workspace.objects.url, source, Periods(workspace.clock, interval_min), stored)


def find_demand(
    workspace: Workspace, connection: Connection, source: str | None = None
) -> DemandSnapshot | None:
    """Return a snapshot of the demand from `source`, or None if there is no such demand.

    The default is the ingested demand; or the estimates, if none was ingested or `use_estimates` is set.
    """
    interval_min = load_interval(connection)
    source = source or (
        ESTIMATED if interval_min is None or workspace.settings.demand.use_estimates else INGESTED
    )
    interval_min = SLOT_MIN if source == ESTIMATED else interval_min
    days = load_demand_days(connection, source=source)
    if interval_min is None or all(np.isnan(own.totals).all() for own in days.values()):
        return None
    arrays, span = open_demand_arrays(workspace, interval_min, days, source), range(min(days), max(days) + 1)
    totals = np.full((len(span), arrays.periods.per_day), np.nan)
    totals[np.array(list(days)) - span[0]] = [own.totals for own in days.values()]
    settings, known = workspace.settings, (load_zones(connection), span[0], totals, load_calendar(connection))
    return DemandSnapshot(
        DemandContext(arrays.periods, *known, settings.demand, settings.parameters.dates.usable_share), arrays
    )


def require_demand(workspace: Workspace) -> DemandSnapshot:
    """Return a snapshot of the demand, or raise InputError if the store has none."""
    with workspace.database.snapshot() as connection:
        snapshot = find_demand(workspace, connection)
    if snapshot is None:
        raise InputError(
            "The store has no whole interval of demand. Load some with `roadcast demand ingest PATH`, "
            "or estimate it from counts with `roadcast demand estimate`."
        )
    return snapshot


def update_demand_dates(workspace: Workspace) -> DemandSnapshot | None:
    """Rewrite demand's rows of the date list, and return the snapshot that they were made from."""
    with workspace.database.transaction() as connection:
        lock_until_commit(connection, "demand dates")
        if (snapshot := find_demand(workspace, connection)) is not None:
            dates = snapshot.context.date_list()
            save_demand_dates(connection, dates, dates.usable(snapshot.context.usable_share).tolist())
    return snapshot


def one_load_per_worker(client: Client) -> list[SectionLoad]:
    """Return one equal load for each worker, so that O-D work, which belongs to no section, spreads over all."""
    workers = live_workers(client)
    return [
        SectionLoad(f"demand {number}", REGION, 1)
        for number in range(len(workers_for_region(REGION, workers) or workers) or 1)
    ]
