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
from storage.arrays.journal import Block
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
    ingest_id: int | None = None
    """The file's number in the ingest log. Without one, the table's readings cannot be undone."""
    parts: defaultdict[int, list[dict[str, tuple[int, int, Any]]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """For each chunk, its batches of rows: each column's offset in the scratch file, size in bytes and dtype."""

    @property
    def variables(self) -> list[Variable]:
        """The variables for which the table has values."""
        return [
            Variable(measure, step)
            for measure, has in zip(STORED_MEASURES, self.has_measure, strict=True)
            for step in np.unique(self.steps[has]).tolist()
        ]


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
        for table in (table for table in self.tables if chunk in table.parts):
            for variable in table.variables:
                if variable not in gathered:
                    gathered[variable] = np.full((variable.chunk_rows, self._detectors), MISSING, np.int16)
                columns = np.where(table.steps == variable.step, np.arange(self._detectors), -1)
                self._fill(table, chunk, variable, columns, 0, gathered[variable])
        return gathered

    def blocks(self, table: StagedTable, chunk: int) -> Iterator[Block]:
        """Yield one table's values in one chunk, as a block for each variable."""
        for variable in table.variables if chunk in table.parts else ():
            has_measure = table.has_measure[STORED_MEASURES.index(variable.measure)]
            detectors = np.flatnonzero(has_measure & (table.steps == variable.step))
            span = np.array(
                [table.stamps.first_slot[detectors].min(), table.stamps.last_slot[detectors].max()]
            )
            first, last = (span - chunk * CHUNK_SLOTS).clip(0, CHUNK_SLOTS - 1) // variable.step
            columns = np.full(self._detectors, -1)
            columns[detectors] = np.arange(len(detectors))
            cells = np.full((last + 1 - first, len(detectors)), MISSING, np.int16)
            self._fill(table, chunk, variable, columns, int(first), cells)
            if cells.max() != MISSING:
                yield Block(variable, chunk, int(first), detectors, cells)

    def row_count(self, table: StagedTable, chunk: int) -> int:
        """Return how many rows a table has in one chunk."""
        return sum(size // dtype.itemsize for _, size, dtype in self._position_columns(table, chunk))

    def row_places(self, table: StagedTable, chunk: int) -> tuple[Ints, Ints]:
        """Return the slot and the detector of each row that a table has in one chunk."""
        found = [self._read(*where) for where in self._position_columns(table, chunk)]
        detectors, slots = np.divmod(np.concatenate([np.empty(0, np.int64), *found]), CHUNK_SLOTS)
        return slots + chunk * CHUNK_SLOTS, detectors

    def _position_columns(self, table: StagedTable, chunk: int) -> list[tuple[int, int, Any]]:
        return [part[_POSITION] for part in table.parts.get(chunk, ())]

    def _fill(
        self, table: StagedTable, chunk: int, variable: Variable, columns: Ints, first_row: int, out: Packed
    ) -> None:
        """Copy a table's values of one variable into `out`. See `_scatter`."""
        phase = self._clock.grid_offset(variable.step)
        for part in table.parts[chunk]:
            if (where := part.get(variable.measure.name)) is not None:
                positions = self._read(*part[_POSITION])
                _scatter(positions, self._read(*where), columns, variable.step, phase, first_row, out)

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
    positions: NDArray[np.uint32],
    values: Packed,
    columns: Ints,
    step: int,
    phase: int,
    first_row: int,
    out: Packed,
) -> None:
    """Copy the values that lie on the grid of `step` into `out`, (interval, column), which starts at `first_row`.

    `columns` has each detector's column, or -1 for a detector to leave out.
    """
    for row in range(len(values)):
        if values[row] != MISSING:
            detector, slot = divmod(np.int64(positions[row]), CHUNK_SLOTS)
            if columns[detector] >= 0 and (step == 1 or slot % step == phase):
                out[(slot if step == 1 else slot // step) - first_row, columns[detector]] = values[row]
