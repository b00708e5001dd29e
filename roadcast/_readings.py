"""The stored readings of all sections, on one five-minute axis."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jobs.runtime.snapshot import Snapshot, locked_snapshot
from jobs.runtime.workspace import Workspace
from roadcast._arguments import require_known
from roadcast._datasets import allocate_arrays, detector_coordinates, in_road_order, time_coordinates
from sections.arrays import Floats
from sections.errors import InputError
from sections.measures import MEASURES
from storage.arrays.chunks import read_chunks
from storage.arrays.layout import SectionGroup, Variable


def readings_dataset(workspace: Workspace, days: range, wanted: Sequence[str] | None) -> xr.Dataset:
    """Read the readings of `days`, for the `wanted` detectors or for all, retired detectors included."""
    with locked_snapshot(workspace) as snapshot:
        known = {d.detector_id: d for d in (*snapshot.network.detectors, *snapshot.network.retired)}
        require_known(wanted or (), known, "detectors")
        detectors = [known[name] for name in wanted] if wanted else in_road_order(list(known.values()))
        columns = {detector.detector_id: column for column, detector in enumerate(detectors)}
        slots = _stored_slots(snapshot, days)
        groups = [g for g in snapshot.groups.values() if not columns.keys().isdisjoint(g.detector_ids)]
        measures = [m for m in MEASURES if any(group.variables_for(m) for group in groups)]
        values = allocate_arrays([measure.name for measure in measures], (len(slots), len(detectors)))
        for group in groups:
            for measure in measures:
                for variable in group.variables_for(measure):
                    _fill(workspace, group, variable, slots, columns, values[measure.name])
    return xr.Dataset(
        {m.name: (("time", "detector_id"), values[m.name], {"units": m.units}) for m in measures},
        time_coordinates("time", ["time"], slots, snapshot.clock) | detector_coordinates(detectors),
        {"timezone": snapshot.clock.timezone},
    )


def _stored_slots(snapshot: Snapshot, days: range) -> range:
    """Return the slots from the first to the last of `days` that has readings, in whole dates."""
    stored = {day for versions in snapshot.all_versions.values() for day in versions.days.tolist()}
    if not (within := [day for day in stored if day in days]):
        cure = "The view date_list has their dates." if stored else "Load some with `roadcast ingest PATH`."
        raise InputError(f"The store has no readings{' on those dates' if stored else ''}. {cure}")
    return range(*snapshot.clock.midnight([min(within), max(within) + 1]).tolist())


def _fill(
    workspace: Workspace,
    group: SectionGroup,
    variable: Variable,
    slots: range,
    columns: Mapping[str, int],
    out: Floats,
) -> None:
    """Copy one variable into `out` at five-minute steps, wherever `out` has no finer reading yet."""
    group_columns = [column for column, name in enumerate(group.detector_ids) if name in columns]
    out_columns = [columns[group.detector_ids[column]] for column in group_columns]
    first, last = variable.chunk_index([slots[0], slots[-1]], workspace.clock).tolist()
    numbers = [number for number in range(first, last + 1) if number in group.chunks]
    for number, chunk in zip(numbers, read_chunks(workspace.objects, group, variable, numbers), strict=True):
        values = variable.measure.unpack(chunk.values()[:, group_columns]).repeat(variable.step, axis=0)
        if variable.measure.is_count:
            values /= variable.step
        start = variable.first_slot(number, workspace.clock) - slots.start
        rows = slice(max(start, 0), min(start + len(values), len(slots)))
        finer = out[rows, out_columns]
        out[rows, out_columns] = np.where(
            np.isnan(finer), values[rows.start - start : rows.stop - start], finer
        )
