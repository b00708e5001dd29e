"""Reading a section's stored readings, as the database described them at one moment."""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np

from sections.arrays import Ints, Packed
from sections.clock import Clock
from sections.history.readings import ReadingRequest, Readings, Series
from sections.measures import MISSING, Measure
from storage.arrays.chunks import read_chunks
from storage.arrays.layout import DAYS_PER_CHUNK, SectionGroup, Variable
from storage.database.tables.stored_days import DayVersions
from storage.objects import cached_object_store

PartFingerprints = dict[tuple[int, int], Hashable]
"""The fingerprint of each part that a cache holds, by (chunk, part)."""


@dataclass(frozen=True, eq=False)
class StoredHistory:
    """Reads one section's readings from the store.

    It holds all that a worker needs, so the worker never queries PostgreSQL.
    """

    store_url: str
    clock: Clock
    detector_ids: tuple[str, ...]
    """The section's detectors, in the order that a ReadingRequest's columns refer to."""
    group: SectionGroup | None
    """None until the section has readings."""
    versions: DayVersions
    _chunks_by_step: dict[int, tuple[list[int], list[int]]] = field(default_factory=dict, init=False)

    def variables_for(self, measure: Measure) -> list[Variable]:
        return [] if self.group is None else self.group.variables_for(measure)

    def chunk_versions(self, variable: Variable, first_slot: int, stop_slot: int) -> dict[int, int]:
        """Return the version of each chunk that holds data within a span of slots.

        A chunk's version changes whenever the version of one of its days does.
        """
        first, last = variable.chunk_index([first_slot, stop_slot - 1], self.clock).tolist()
        chunks, versions = self._chunks_by_step.get(variable.step) or self._all_chunk_versions(variable)
        wanted = slice(bisect_left(chunks, first), bisect_right(chunks, last))
        return dict(zip(chunks[wanted], versions[wanted], strict=True))

    def _all_chunk_versions(self, variable: Variable) -> tuple[list[int], list[int]]:
        """Compute and cache all chunks with data, and the XOR of each one's day versions."""
        assert self.group is not None
        days, versions, first = self.versions.days, self.versions.versions, self.group.first_chunk
        starts = variable.chunk_index(self.clock.midnight(days), self.clock) - first
        ends = variable.chunk_index(self.clock.midnight(days + 1) - 1, self.clock) - first
        combined = np.zeros(len(self.group.chunks), np.int64)
        for chunks, counted in ((starts, True), (ends, ends != starts)):
            keep = counted & (chunks >= 0) & (chunks < len(combined))
            np.bitwise_xor.at(combined, chunks[keep], versions[keep])
        held = np.flatnonzero(combined)
        return self._chunks_by_step.setdefault(
            variable.step, ((held + first).tolist(), combined[held].tolist())
        )

    def read_into(
        self,
        variable: Variable,
        columns: Ints,
        outs: Mapping[int, Packed],
        marks: PartFingerprints | None = None,
    ) -> None:
        """Decode some detectors' `columns` into `outs`, an (interval, column) array for each chunk.

        `marks` has the fingerprints of the parts that `outs` already holds. Unchanged parts are skipped, and
        `marks` is updated in place.
        """
        assert self.group is not None
        marks, chunks = {} if marks is None else marks, list(outs)
        stored_columns = self.group.column_indices(self.detector_ids)[columns]
        found = read_chunks(cached_object_store(self.store_url), self.group, variable, chunks)
        for number, chunk in zip(chunks, found, strict=True):
            for index, out in enumerate(
                outs[number].reshape(DAYS_PER_CHUNK, variable.part_rows, len(columns))
            ):
                fingerprint = (self.group.path, *chunk.fingerprint(index))
                if marks.get((number, index)) != fingerprint:
                    _take_columns(chunk.part(index), stored_columns, out)
                    marks[number, index] = fingerprint

    def read(self, request: ReadingRequest, first_slot: int, stop_slot: int) -> Readings:
        """Read a span of slots without caching, for work that passes over the data once."""
        series = []
        for variable in self.variables_for(request.measure):
            chunks = list(self.chunk_versions(variable, first_slot, stop_slot))
            if not chunks:
                continue
            count = chunks[-1] + 1 - chunks[0]
            values = np.full((count, variable.chunk_rows, len(request.columns)), -1, np.int16)
            self.read_into(variable, request.columns, {chunk: values[chunk - chunks[0]] for chunk in chunks})
            flat = values.reshape(count * variable.chunk_rows, len(request.columns))
            series.append(Series(flat, variable.first_slot(chunks[0], self.clock), variable.step))
        return Readings(request, tuple(series))


def _take_columns(values: Packed, columns: Ints, out: Packed) -> None:
    """Copy `columns` of `values` into `out`. A column of -1 gives missing values."""
    if len(columns) and columns[0] >= 0 and (columns[1:] - columns[:-1] == 1).all():
        out[:] = values[:, columns[0] : columns[-1] + 1]
    else:
        values.take(columns, axis=1, out=out, mode="wrap")
        out[:, columns < 0] = MISSING
