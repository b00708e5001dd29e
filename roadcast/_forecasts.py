"""Stored forecasts of speeds and travel times."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
import xarray as xr
from sqlalchemy import Connection

from jobs.runtime.workspace import Workspace
from roadcast._arguments import require_known
from roadcast._datasets import (
    allocate_arrays,
    detector_coordinates,
    in_road_order,
    slots_to_datetimes,
    time_coordinates,
)
from sections.clock import HORIZON_SLOTS, SLOT_MIN, Clock, slot_of
from sections.errors import InputError
from storage.database.tables.published import (
    ForecastKind,
    find_published_cycle,
    load_forecast_table,
    load_issue_times,
)

_LAYOUTS: Mapping[ForecastKind, tuple[str, str, str, list[str]]] = {
    "speeds": ("detector_id", "target_time", "km h-1", ["speed_kmh", "speed_p10_kmh", "speed_p90_kmh"]),
    "travel-times": (
        "route_id",
        "depart_at",
        "min",
        ["minutes", "minutes_p10", "minutes_p90", "free_flow_minutes"],
    ),
}
"""For each kind of forecast: the id column, the name of a step's time, the units and the variables."""


def speeds_dataset(workspace: Workspace, slots: range | None, wanted: Sequence[str] | None) -> xr.Dataset:
    """Read the speed forecasts issued at `slots`, or the newest, for the `wanted` detectors or for all."""
    with workspace.database.snapshot() as connection:
        network = workspace.network(connection)
        known = {d.detector_id: d for d in in_road_order([*network.detectors, *network.retired])}
        require_known(wanted or (), known, "detectors")
        cycles = _read_cycles(connection, workspace.clock, "speeds", slots, list(known), wanted)
    in_service = [detector.detector_id for detector in network.detectors if detector.kind != "gate"]
    cycles = _drop_without_forecast(cycles, "detector_id", wanted or in_service)
    return cycles.assign_coords(detector_coordinates([known[name] for name in cycles.detector_id.values]))


def travel_times_dataset(
    workspace: Workspace, slots: range | None, wanted: Sequence[str] | None
) -> xr.Dataset:
    """Read the travel-time forecasts issued at `slots`, or the newest, for the `wanted` routes or for all."""
    with workspace.database.snapshot() as connection:
        known = sorted(workspace.network(connection).route_keys)
        require_known(wanted or (), known, "routes")
        cycles = _read_cycles(connection, workspace.clock, "travel-times", slots, known, wanted)
    return _drop_without_forecast(cycles, "route_id", wanted or [])


def _read_cycles(
    connection: Connection,
    clock: Clock,
    kind: ForecastKind,
    slots: range | None,
    known: Sequence[str],
    wanted: Sequence[str] | None,
) -> xr.Dataset:
    key, time, units, variables = _LAYOUTS[kind]
    issued, ids = _issue_slots(connection, clock, slots), list(wanted or known)
    values = allocate_arrays(variables, (len(issued), HORIZON_SLOTS, len(ids)))
    for index, slot in enumerate(issued):
        table = load_forecast_table(connection, kind, clock.time(slot), clock.timezone, wanted)
        steps = table["horizon_min"].to_numpy() // SLOT_MIN - 1
        columns = table[key].cast(pl.Enum(ids)).to_physical().to_numpy()
        for name in variables:
            values[name][index, steps, columns] = table[name].to_numpy()
    axes, steps = ("issued_at", "horizon_min"), np.arange(HORIZON_SLOTS)
    return xr.Dataset(
        {name: ((*axes, key), values[name], {"units": units}) for name in variables},
        {
            "issued_at": ("issued_at", slots_to_datetimes(issued), {"long_name": "issued_at (UTC)"}),
            "horizon_min": (steps + 1) * SLOT_MIN,
            key: np.array(ids, str),
            **time_coordinates(time, axes, np.add.outer(issued, steps), clock),
        },
        {"timezone": clock.timezone},
    )


def _issue_slots(connection: Connection, clock: Clock, slots: range | None) -> list[int]:
    if slots is None:
        times = [newest.issued_at] if (newest := find_published_cycle(connection)) else []
    else:
        times = load_issue_times(connection, clock.time(slots.start), clock.time(slots.stop))
    if not times:
        raise InputError("There is no such forecast. Make one with `roadcast cycle`, or see the view cycles.")
    return [slot_of(time) for time in times]


def _drop_without_forecast(cycles: xr.Dataset, key: str, kept: Sequence[str]) -> xr.Dataset:
    """Drop the detectors or routes that have no forecast, except those in `kept`.

    Gates never have a forecast, and retired detectors and routes have one only in old cycles.
    """
    has_forecast = next(iter(cycles.values())).notnull().any(["issued_at", "horizon_min"])
    keep = has_forecast | cycles[key].isin(kept)
    return cycles if keep.all() else cycles.isel({key: keep.values})
