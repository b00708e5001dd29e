"""Stored forecasts of speeds, flows and travel times, and the outlook."""

from collections.abc import Sequence

import numpy as np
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
from sections.network.elements import Detector
from storage.database.tables.published import (
    MODELLED,
    NO_OUTLOOK,
    VIEWS,
    CycleKind,
    OutlookKind,
    find_published_cycle,
    has_outlook,
    load_forecast_table,
    load_issue_times,
    load_outlook_slots,
    load_outlook_tables,
)


def speeds_dataset(workspace: Workspace, slots: range | None, wanted: Sequence[str] | None) -> xr.Dataset:
    """Read the speed forecasts issued at `slots`, or the newest, for the `wanted` detectors or for all."""
    with workspace.database.snapshot() as connection:
        known, in_service = _known_detectors(workspace, connection, wanted)
        cycles = _read_cycles(connection, workspace.clock, "speeds", slots, list(known), wanted)
    return _label_detectors(_drop_without_forecast(cycles, "detector_id", wanted or in_service), known)


def flows_dataset(workspace: Workspace, slots: range | None, wanted: Sequence[str] | None) -> xr.Dataset:
    """Read the flow forecasts issued at `slots`, or the newest, for the `wanted` detectors or all with one."""
    with workspace.database.snapshot() as connection:
        known, _ = _known_detectors(workspace, connection, wanted)
        cycles = _read_cycles(connection, workspace.clock, "flows", slots, list(known), wanted)
    return _label_detectors(_drop_without_forecast(cycles, "detector_id", wanted or []), known)


def travel_times_dataset(
    workspace: Workspace, slots: range | None, wanted: Sequence[str] | None
) -> xr.Dataset:
    """Read the travel-time forecasts issued at `slots`, or the newest, for the `wanted` routes or for all."""
    with workspace.database.snapshot() as connection:
        known = sorted(workspace.network(connection).route_keys)
        require_known(wanted or (), known, "routes")
        cycles = _read_cycles(connection, workspace.clock, "travel-times", slots, known, wanted)
    return _drop_without_forecast(cycles, "route_id", wanted or [])


def speed_outlook_dataset(workspace: Workspace, days: range, wanted: Sequence[str] | None) -> xr.Dataset:
    """Read the outlook of speeds on `days`, for the `wanted` detectors or for all in service."""
    with workspace.database.snapshot() as connection:
        known, in_service = _known_detectors(workspace, connection, wanted)
        outlook = _read_outlook(connection, workspace.clock, "speed-outlook", days, wanted or in_service)
    return _label_detectors(outlook, known)


def travel_time_outlook_dataset(
    workspace: Workspace, days: range, wanted: Sequence[str] | None
) -> xr.Dataset:
    """Read the outlook of travel times on `days`, for the `wanted` routes or for all that have one."""
    with workspace.database.snapshot() as connection:
        known = sorted(workspace.network(connection).route_keys)
        require_known(wanted or (), known, "routes")
        outlook = _read_outlook(connection, workspace.clock, "travel-time-outlook", days, wanted or known)
    return _drop_without_forecast(outlook, "route_id", wanted or [])


def _known_detectors(
    workspace: Workspace, connection: Connection, wanted: Sequence[str] | None
) -> tuple[dict[str, Detector], list[str]]:
    """Return every detector by id, and the ids of the loops and probes in service, both in the order of travel.

    Raises InputError if one of the `wanted` is unknown.
    """
    network = workspace.network(connection)
    known = {d.detector_id: d for d in in_road_order([*network.detectors, *network.retired])}
    require_known(wanted or (), known, "detectors")
    return known, [name for name, d in known.items() if name in network.indices and d.kind != "gate"]


def _label_detectors(dataset: xr.Dataset, known: dict[str, Detector]) -> xr.Dataset:
    return dataset.assign_coords(detector_coordinates([known[name] for name in dataset.detector_id.values]))


def _read_outlook(
    connection: Connection, clock: Clock, kind: OutlookKind, days: range, ids: Sequence[str]
) -> xr.Dataset:
    if not has_outlook(connection):
        raise InputError(NO_OUTLOOK)
    view, span = VIEWS[kind], clock.slots_of_days(days)
    slots = load_outlook_slots(connection, kind, clock, ids, span)
    values = allocate_arrays(list(view.units), (len(slots), len(ids)))
    for table in load_outlook_tables(connection, kind, clock, ids, span):
        view.fill_arrays(values, table, slots, ids)
    return xr.Dataset(
        {name: ((view.time, view.key), values[name], {"units": units}) for name, units in view.units.items()},
        {view.key: np.array(ids, str), **time_coordinates(view.time, [view.time], slots, clock)},
        {"timezone": clock.timezone},
    )


def _read_cycles(
    connection: Connection,
    clock: Clock,
    kind: CycleKind,
    slots: range | None,
    known: Sequence[str],
    wanted: Sequence[str] | None,
) -> xr.Dataset:
    view, issued, ids = VIEWS[kind], stored_issue_slots(connection, clock, slots), list(wanted or known)
    values = allocate_arrays(list(view.units), (len(issued), HORIZON_SLOTS, len(ids)))
    for index, slot in enumerate(issued):
        table = load_forecast_table(connection, kind, clock.time(slot), clock.timezone, wanted)
        of_cycle = {name: array[index] for name, array in values.items()}
        view.fill_arrays(of_cycle, table, range(slot, slot + HORIZON_SLOTS), ids)
    if MODELLED in values:
        values[MODELLED] = values[MODELLED] == 1
    axes, steps = ("issued_at", "horizon_min"), np.arange(HORIZON_SLOTS)
    return xr.Dataset(
        {name: ((*axes, view.key), values[name], {"units": units}) for name, units in view.units.items()},
        {
            "issued_at": ("issued_at", slots_to_datetimes(issued), {"long_name": "issued_at (UTC)"}),
            "horizon_min": (steps + 1) * SLOT_MIN,
            view.key: np.array(ids, str),
            **time_coordinates(view.time, axes, np.add.outer(issued, steps), clock),
        },
        {"timezone": clock.timezone},
    )


def stored_issue_slots(connection: Connection, clock: Clock, slots: range | None) -> list[int]:
    """Return the slots of the cycles within `slots`, or of the newest. Raise InputError if there is none."""
    if slots is None:
        times = [newest.issued_at] if (newest := find_published_cycle(connection)) else []
    else:
        times = load_issue_times(connection, clock.time(slots.start), clock.time(slots.stop))
    if not times:
        raise InputError("There is no such forecast. Make one with `roadcast cycle`, or see the view cycles.")
    return [slot_of(time) for time in times]


def _drop_without_forecast(dataset: xr.Dataset, key: str, kept: Sequence[str]) -> xr.Dataset:
    """Drop the detectors or routes that have no forecast, except those in `kept`.

    Gates never have a forecast, and retired detectors and routes have one only in old cycles.
    """
    values = next(iter(dataset.values()))
    keep = values.notnull().any([axis for axis in values.dims if axis != key]) | dataset[key].isin(kept)
    return dataset if keep.all() else dataset.isel({key: keep.values})
