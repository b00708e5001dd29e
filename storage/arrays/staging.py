"""Readings set aside in a scratch file, by chunk, until their files have been understood to the end."""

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
from storage.arrays.layout import CHUNK_SLOTS, STORED, Variable
from storage.arrays.step_inference import UNDECIDED, Stamps

_PLACE = "place"
"""A reading's detector and its slot within the chunk, as one number."""


@dataclass(eq=False)
class StagedTable:
    """The readings of one file that state the same step, or state none."""

    stamps: Stamps
    steps: Ints
    """Each detector's step in slots. The caller settles those that are UNDECIDED."""
    has_measure: NDArray[np.bool_]
    """(measure, detector)."""
    measured: Ints
    """For each detector, the rows in which it measured anything."""
    parts: defaultdict[int, list[dict[str, tuple[int, int, Any]]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """By chunk: where each column of each part lies in the scratch file, its length and its type."""


class Staging:
    def __init__(self, scratch: IO[bytes], detectors: int, clock: Clock) -> None:
        self._scratch, self._detectors, self._clock = scratch, detectors, clock
        self.tables: list[StagedTable] = []

    def add_file(self, batches: Iterable[pl.DataFrame]) -> list[StagedTable]:
        """The stamps are on the grid. Not part of `tables` until the caller puts them there."""
        tables: dict[int, StagedTable] = {}
        for batch in batches:
            steps_s = batch["step_s"].unique().to_list() if "step_s" in batch.columns else [None]
            for step_s in steps_s:
                rows = batch.filter(pl.col("step_s").eq_missing(step_s)) if len(steps_s) > 1 else batch
                step = (step_s or UNDECIDED) // SLOT_S
                if step not in tables:
                    has_measure = np.zeros((len(STORED), self._detectors), np.bool_)
                    tables[step] = StagedTable(
                        Stamps.none(self._detectors),
                        np.full(self._detectors, step),
                        has_measure,
                        np.zeros(self._detectors, np.int64),
                    )
                self._add(tables[step], rows)
        return list(tables.values())

    @property
    def chunks(self) -> list[int]:
        return sorted({chunk for table in self.tables for chunk in table.parts})

    def gather(self, chunk: int) -> dict[Variable, Packed]:
        """One chunk of the whole network, as (interval, detector). Of two values, the later stands."""
        gathered: dict[Variable, Packed] = {}
        for table in self.tables:
            variables = [
                Variable(measure, step)
                for measure, has in zip(STORED, table.has_measure, strict=True)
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
                        columns[_PLACE],
                        values,
                        table.steps,
                        variable.step,
                        self._clock.phase(variable.step),
                        gathered[variable],
                    )
        return gathered

    def _add(self, table: StagedTable, rows: pl.DataFrame) -> None:
        if rows.is_empty():
            return
        times_s, detectors = rows["time_s"].to_numpy(), rows["detector"].to_numpy()
        table.stamps.note(times_s, detectors, self._clock)
        chunks, places = _locate(times_s, detectors)
        columns: dict[str, NDArray[Any]] = {_PLACE: places}
        for measure, has in zip(STORED, table.has_measure, strict=True):
            if measure.name in rows.columns and rows[measure.name].null_count() < rows.height:
                values = rows[measure.name].to_numpy()
                # A speed of zero means "not measured", so a crawl must not round to it.
                lowest = 1 if measure == SPEED else 0
                columns[measure.name] = _pack(
                    values, values.dtype.type(measure.scale), lowest, detectors, has
                )
        if measures := [columns[m.name] for m in MEASURES if m.name in columns]:
            _count_measured(reduce(np.maximum, measures), detectors, table.measured)
        for chunk, part in _by_chunk(chunks):
            table.parts[chunk].append({name: self._write(values[part]) for name, values in columns.items()})

    def _write(self, values: NDArray[Any]) -> tuple[int, int, Any]:
        offset = self._scratch.seek(0, 2)
        return offset, self._scratch.write(values.data), values.dtype

    def _read(self, offset: int, size: int, dtype: Any) -> NDArray[Any]:
        self._scratch.seek(offset)
        return np.frombuffer(self._scratch.read(size), dtype)


def _by_chunk(chunks: Ints) -> Iterator[tuple[int, slice | Ints]]:
    """Each chunk's rows, in their order."""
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
    """Each reading's chunk, and its place there."""
    chunks, places = np.empty(len(times_s), np.int16), np.empty(len(times_s), np.uint32)
    chunk = slot = 0
    for row in range(len(times_s)):
        if row == 0 or times_s[row] != times_s[row - 1]:
            chunk, slot = divmod(times_s[row] // SLOT_S, CHUNK_SLOTS)
        chunks[row], places[row] = chunk, detectors[row] * CHUNK_SLOTS + slot
    return chunks, places


@compiled
def _pack(values: Floats, scale: float, lowest: int, detectors: Ints, has_value: Bools) -> Packed:
    """Also marks the detectors that have a value."""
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
    places: NDArray[np.uint32], values: Packed, steps: Ints, step: int, phase: int, out: Packed
) -> None:
    """Put the values of the detectors that have `step` into (interval, detector), if they are on its grid."""
    for row in range(len(values)):
        if values[row] != MISSING:
            detector, slot = divmod(np.int64(places[row]), CHUNK_SLOTS)
            if steps[detector] == step and (step == 1 or slot % step == phase):
                out[slot if step == 1 else slot // step, detector] = values[row]
