"""Staging: new readings wait in a scratch file, by chunk, until their files have been read to the end."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import IO, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sections.arrays import Bools, Floats, Ints, Packed
from sections.clock import SLOT_S, Clock
from sections.compiling import compiled
from sections.measures import MEASURES, MISSING, SPEED
from storage.arrays.layout import CHUNK_SLOTS, STORED_MEASURES, Variable
from storage.arrays.step_inference import UNDECIDED, TimestampStats

_POSITION = "place"
"""The column that packs a reading's detector and its slot within the chunk into one number."""


@dataclass(eq=False)
class StagedTable:
    """The readings of one file that state the same step, or state none."""

    stamps: TimestampStats
    steps: Ints
    """Each detector's step in slots. The caller fills in those that are UNDECIDED."""
    has_measure: NDArray[np.bool_]
    """(measure, detector): whether the table has any value."""
    measured_rows: Ints
    """For each detector, the number of rows in which it measured anything."""
    parts: defaultdict[int, list[dict[str, tuple[int, int, Any]]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """For each chunk, its batches of rows: each column's offset in the scratch file, size in bytes and dtype."""


class Staging:
    """Packs readings into a scratch file, and gathers them again one chunk at a time."""

    def __init__(self, scratch: IO[bytes], detectors: int, clock: Clock) -> None:
        self._scratch, self._detectors, self._clock = scratch, detectors, clock
        self.tables: list[StagedTable] = []

    def add_file(self, batches: Iterable[pl.DataFrame]) -> list[StagedTable]:
        """Stage one file's readings, and return a table for each step that the file states.

        Timestamps must already be on the five-minute grid. The tables are not stored unless the caller
        accepts them by adding them to `tables`.
        """
        tables: dict[int, StagedTable] = {}
        for batch in batches:
            steps_s = batch["step_s"].unique().to_list() if "step_s" in batch.columns else [None]
            for step_s in steps_s:
                rows = batch.filter(pl.col("step_s").eq_missing(step_s)) if len(steps_s) > 1 else batch
                step = (step_s or UNDECIDED) // SLOT_S
                if step not in tables:
                    has_measure = np.zeros((len(STORED_MEASURES), self._detectors), np.bool_)
                    tables[step] = StagedTable(
                        TimestampStats.empty(self._detectors),
                        np.full(self._detectors, step),
                        has_measure,
                        np.zeros(self._detectors, np.int64),
                    )
                self._add(tables[step], rows)
        return list(tables.values())

    @property
    def chunks(self) -> list[int]:
        """The chunks that hold staged readings, in order."""
        return sorted({chunk for table in self.tables for chunk in table.parts})

    def gather(self, chunk: int) -> dict[Variable, Packed]:
        """Return one chunk of the whole network, as (interval, detector) for each variable.

        If a cell was staged twice, the later value is kept.
        """
        gathered: dict[Variable, Packed] = {}
        for table in self.tables:
            variables = [
                Variable(measure, step)
                for measure, has in zip(STORED_MEASURES, table.has_measure, strict=True)
                for step in np.unique(table.steps[has]).tolist()
            ]
            for part in table.parts.get(chunk, ()):
                columns = {name: self._read(*where) for name, where in part.items()}
                for variable in variables:
                    if (values := columns.get(variable.measure.name)) is None:
                        continue
                    if variable not in gathered:
                        gathered[variable] = np.full(
                            (variable.chunk_rows, self._detectors), MISSING, np.int16
                        )
                    _scatter(
                        columns[_POSITION],
                        values,
                        table.steps,
                        variable.step,
                        self._clock.grid_offset(variable.step),
                        gathered[variable],
                    )
        return gathered

    def _add(self, table: StagedTable, rows: pl.DataFrame) -> None:
        if rows.is_empty():
            return
        times_s, detectors = rows["time_s"].to_numpy(), rows["detector"].to_numpy()
        table.stamps.record(times_s, detectors, self._clock)
        chunks, positions = _locate(times_s, detectors)
        columns: dict[str, NDArray[Any]] = {_POSITION: positions}
        for measure, has in zip(STORED_MEASURES, table.has_measure, strict=True):
            if measure.name in rows.columns and rows[measure.name].null_count() < rows.height:
                values = rows[measure.name].to_numpy()
                # A speed of zero means "not measured", so a crawl must not round to it.
                lowest = 1 if measure == SPEED else 0
                columns[measure.name] = _pack(
                    values, values.dtype.type(measure.scale), lowest, detectors, has
                )
        if measures := [columns[m.name] for m in MEASURES if m.name in columns]:
            _count_measured(reduce(np.maximum, measures), detectors, table.measured_rows)
        for chunk, part in _rows_by_chunk(chunks):
            table.parts[chunk].append({name: self._write(values[part]) for name, values in columns.items()})

    def _write(self, values: NDArray[Any]) -> tuple[int, int, Any]:
        offset = self._scratch.seek(0, 2)
        return offset, self._scratch.write(values.data), values.dtype

    def _read(self, offset: int, size: int, dtype: Any) -> NDArray[Any]:
        self._scratch.seek(offset)
        return np.frombuffer(self._scratch.read(size), dtype)


def _rows_by_chunk(chunks: Ints) -> Iterator[tuple[int, slice | Ints]]:
    """Yield each chunk's number and its rows, keeping the rows in their order."""
    order = np.argsort(chunks, kind="stable") if (chunks[1:] < chunks[:-1]).any() else None
    if order is not None:
        chunks = chunks[order]
    starts = np.flatnonzero(chunks[1:] != chunks[:-1]) + 1
    for start, stop in pairwise([0, *starts.tolist(), len(chunks)]):
        yield int(chunks[start]), slice(start, stop) if order is None else order[start:stop]


@compiled
def _count_measured(highest: Packed, detectors: Ints, measured: Ints) -> None:
    for row in range(len(highest)):
        measured[detectors[row]] += highest[row] != MISSING


@compiled
def _locate(times_s: Ints, detectors: Ints) -> tuple[Ints, NDArray[np.uint32]]:
    """Return each reading's chunk, and its position in that chunk (see `_POSITION`)."""
    chunks, positions = np.empty(len(times_s), np.int16), np.empty(len(times_s), np.uint32)
    chunk = slot = 0
    for row in range(len(times_s)):
        if row == 0 or times_s[row] != times_s[row - 1]:
            chunk, slot = divmod(times_s[row] // SLOT_S, CHUNK_SLOTS)
        chunks[row], positions[row] = chunk, detectors[row] * CHUNK_SLOTS + slot
    return chunks, positions


@compiled
def _pack(values: Floats, scale: float, lowest: int, detectors: Ints, has_value: Bools) -> Packed:
    """Scale and round values to 16-bit integers, and flag in `has_value` the detectors that have any."""
    packed = np.empty(len(values), np.int16)
    for row in range(len(values)):
        if np.isnan(values[row]):
            packed[row] = MISSING
        else:
            packed[row] = max(int(np.rint(values[row] * scale)), lowest)
            has_value[detectors[row]] = True
    return packed


@compiled
def _scatter(
    positions: NDArray[np.uint32], values: Packed, steps: Ints, step: int, phase: int, out: Packed
) -> None:
    """Copy into `out`, (interval, detector), the values of detectors that have `step` and lie on its grid."""
    for row in range(len(values)):
        if values[row] != MISSING:
            detector, slot = divmod(np.int64(positions[row]), CHUNK_SLOTS)
            if steps[detector] == step and (step == 1 or slot % step == phase):
                out[slot if step == 1 else slot // step, detector] = values[row]
