"""`export`: the stored readings as a plain table, which `ingest` reads back unchanged."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from jobs.runtime.snapshot import Snapshot, locked_snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_MIN, SLOT_S
from sections.measures import INTERVAL_STEPS, MEASURES, MISSING, OCCUPANCY, Measure
from storage.arrays.chunks import read_chunks
from storage.arrays.layout import CHUNK_SLOTS, VARIABLES, SectionGroup, Variable
from storage.formats import write_table


def export_readings(workspace: Workspace, path: str, days: range) -> int:
    """Write the readings of `days`, sorted by time and detector, and return the number of rows."""
    with locked_snapshot(workspace) as snapshot:
        return write_table(_batches(workspace, snapshot, days), path)


def _batches(workspace: Workspace, snapshot: Snapshot, days: range) -> Iterator[pl.DataFrame]:
    """Yield an empty table that fixes the columns, then the rows of one chunk at a time."""
    groups, clock = list(snapshot.groups.values()), snapshot.clock
    variables = {VARIABLES[name] for group in groups for name in group.variables}
    measures = [m for m in MEASURES if any(v.measure == m for v in variables)] or [MEASURES[0]]
    time = (
        pl.from_epoch(pl.col("slot") * SLOT_S)
        .dt.replace_time_zone("UTC")
        .dt.convert_time_zone(clock.timezone)
    )
    columns = [time.alias("time"), pl.col("detector_id"), *(_in_plain_units(measure) for measure in measures)]
    if any(variable.step > 1 for variable in variables):
        columns.append(pl.col("step_min"))
    schema = {"slot": pl.Int64, "detector_id": pl.String, "step_min": pl.Int32} | {
        m.name: pl.Int16 for m in measures
    }
    empty = pl.DataFrame(schema=schema)
    yield empty.select(columns)
    first, stop = clock.midnight([days.start, days.stop]).tolist()
    wanted = range(first // CHUNK_SLOTS, stop // CHUNK_SLOTS + 1)
    chunks = sorted({chunk for group in groups for chunk in group.chunks if chunk in wanted})
    for chunk in workspace.progress.track(chunks, "Exporting", len(chunks)):
        found = (
            _chunk_rows(workspace, g, chunk, step, measures)
            for g in groups
            if chunk in g.chunks
            for step in INTERVAL_STEPS
        )
        parts = [part for part in found if part is not None]
        if not parts:
            continue
        rows = pl.concat([empty, *parts], how="diagonal")
        within = rows.filter(pl.col("slot").is_between(first, stop, closed="left"))
        yield within.sort("slot", "detector_id", "step_min").select(columns)


def _chunk_rows(
    workspace: Workspace, group: SectionGroup, chunk: int, step: int, measures: Sequence[Measure]
) -> pl.DataFrame | None:
    """Return one chunk of a group's packed readings at one step as rows, or None if there are no readings."""
    variables = [v for measure in measures if (v := Variable(measure, step)).name in group.variables]
    if not variables:
        return None
    values = {
        v.measure.name: next(read_chunks(workspace.objects, group, v, [chunk])).values() for v in variables
    }
    rows, detectors = np.nonzero(np.max(list(values.values()), axis=0) != MISSING)
    if not len(rows):
        return None
    return pl.DataFrame(
        {
            "slot": variables[0].first_slot(chunk, workspace.clock) + rows * step,
            "detector_id": pl.Series(group.detector_ids).gather(detectors),
            "step_min": np.full(len(rows), step * SLOT_MIN, np.int32),
            **{name: packed[rows, detectors] for name, packed in values.items()},
        }
    )


def _in_plain_units(measure: Measure) -> pl.Expr:
    packed = pl.col(measure.name).replace(MISSING, None)
    if measure == OCCUPANCY:
        return (packed / (100 * measure.scale)).round(4).alias("occupancy")
    return packed.cast(pl.Int32) if measure.is_count else (packed / measure.scale).round(2)
