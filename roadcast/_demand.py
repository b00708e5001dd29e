"""Stored O-D matrices: ingested, estimated and forecast."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jobs.demand.snapshot import find_demand
from jobs.runtime.workspace import Workspace
from roadcast._arguments import require_known
from roadcast._datasets import allocate_arrays, slots_to_datetimes, time_coordinates
from sections.arrays import Floats, Ints
from sections.clock import Clock, slot_of
from sections.errors import InputError
from storage.database.tables.demand_days import ESTIMATED, load_zones
from storage.database.tables.od_forecasts import find_published_od_cycle, load_od_matrices


def trips_dataset(workspace: Workspace, source: str, days: range, wanted: Sequence[str] | None) -> xr.Dataset:
    """Read the ingested or estimated trips of `days`, for the `wanted` zones or for all."""
    with workspace.database.snapshot() as connection:
        snapshot = find_demand(workspace, connection, source)
    stored = [] if snapshot is None else sorted(day for day in snapshot.arrays.days if day in days)
    if snapshot is None or not stored:
        command = "estimate --from D --to D" if source == ESTIMATED else "ingest PATH"
        raise InputError(f"The store has no such trips on those dates. Run `roadcast demand {command}`.")
    context, periods = snapshot.context, snapshot.arrays.periods
    zones, indices = _select_zones(context.zones, wanted)
    axis = np.arange(stored[0] * periods.per_day, (stored[-1] + 1) * periods.per_day)
    axis = axis[periods.exists(axis)]
    values = allocate_arrays(["trips"], (len(axis), len(zones), len(zones)))
    for day in stored:
        matrices, first = snapshot.arrays.read_trips(day), day * periods.per_day
        is_known = ~np.isnan(context.totals[day - context.first_day])
        for index in np.flatnonzero(is_known & periods.exists(first + np.arange(periods.per_day))):
            # Zones that came later had no trips.
            matrix = np.pad(matrices[index], (0, len(context.zones) - matrices.shape[1]))
            values["trips"][np.searchsorted(axis, first + index)] = matrix[np.ix_(indices, indices)]
    return _dataset(values, "time", periods.start(axis), zones, periods.clock, periods.interval_min)


def forecast_dataset(
    workspace: Workspace, issued_at: datetime | None, wanted: Sequence[str] | None
) -> xr.Dataset:
    """Read the O-D forecast issued at a time, or the newest, for the `wanted` zones or for all."""
    with workspace.database.snapshot() as connection:
        issue, known = find_published_od_cycle(connection, issued_at), load_zones(connection)
        if issue is None:
            raise InputError(
                "There is no such O-D forecast. Make one with `roadcast demand forecast`, or see the view od_cycles."
            )
        zones, indices = _select_zones(known, wanted)
        values = allocate_arrays(["trips", "usual_trips"], (len(issue.target_times), len(zones), len(zones)))
        for index, time in enumerate(issue.target_times):
            matrices = load_od_matrices(connection, issue, [time], len(known))
            values["trips"][index], values["usual_trips"][index] = matrices[:, indices[:, None], indices]
    slots = [slot_of(time) for time in issue.target_times]
    dataset = _dataset(values, "target_time", slots, zones, workspace.clock, issue.interval_min)
    return dataset.assign_coords(issued_at=slots_to_datetimes(slot_of(issue.issued_at)))


def _select_zones(known: Sequence[str], wanted: Sequence[str] | None) -> tuple[Sequence[str], Ints]:
    """Return the zones to read, and their indices among the known zones."""
    require_known(wanted or (), known, "zones")
    zones, place = wanted or known, {zone: index for index, zone in enumerate(known)}
    return zones, np.array([place[zone] for zone in zones], np.int64)


def _dataset(
    values: Mapping[str, Floats],
    time: str,
    slots: ArrayLike,
    zones: Sequence[str],
    clock: Clock,
    interval_min: int,
) -> xr.Dataset:
    ends = {end: np.array(zones, str) for end in ("origin", "destination")}
    return xr.Dataset(
        {name: ((time, *ends), trips, {"units": "trips"}) for name, trips in values.items()},
        time_coordinates(time, [time], slots, clock) | ends,
        {"timezone": clock.timezone, "interval_min": interval_min},
    )
