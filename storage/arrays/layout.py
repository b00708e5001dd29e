"""Where a reading lies in the store: in which group, variable, chunk and row."""

import re
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Ints
from sections.clock import SLOT_MIN, SLOTS_PER_DAY, Clock
from sections.measures import INTERVAL_STEPS, MEASURES, QUALITY_FLAG, Measure

DAYS_PER_CHUNK = 4
"""A chunk has one separately compressed part for each of these days."""
CHUNK_SLOTS = DAYS_PER_CHUNK * SLOTS_PER_DAY


@dataclass(frozen=True)
class Variable:
    """One Zarr array of readings: a measure at one step.

    Chunks are numbered from 1970, whichever dates the group holds.
    """

    measure: Measure
    step: int
    """The length of an interval, in slots."""

    @property
    def name(self) -> str:
        return self.measure.name + self._suffix

    @property
    def time_name(self) -> str:
        """The name of the array's time dimension."""
        return "time" + self._suffix

    @property
    def _suffix(self) -> str:
        return "" if self.step == 1 else f"_{self.step * SLOT_MIN}min"

    @property
    def chunk_rows(self) -> int:
        return CHUNK_SLOTS // self.step

    @property
    def part_rows(self) -> int:
        return SLOTS_PER_DAY // self.step

    def first_slot(self, chunk: int, clock: Clock) -> int:
        """Return the slot at which a chunk's first interval starts."""
        return chunk * CHUNK_SLOTS + clock.grid_offset(self.step)

    def slots(self, chunk: int, clock: Clock) -> Ints:
        """Return the slot at which each interval of a chunk starts."""
        return self.first_slot(chunk, clock) + np.arange(self.chunk_rows) * self.step

    def chunk_index(self, slots: ArrayLike, clock: Clock) -> Ints:
        """Return the number of the chunk that holds each slot."""
        return (np.asarray(slots, np.int64) - clock.grid_offset(self.step)) // CHUNK_SLOTS


STORED_MEASURES = (*MEASURES, QUALITY_FLAG)
VARIABLES = {
    v.name: v for v in (Variable(measure, step) for step in INTERVAL_STEPS for measure in STORED_MEASURES)
}


@dataclass(frozen=True)
class SectionGroup:
    """A global section's Zarr group, as PostgreSQL records it."""

    section_id: str
    path: str
    first_chunk: int
    stop_chunk: int
    detector_ids: tuple[str, ...]
    variables: tuple[str, ...]

    @property
    def chunks(self) -> range:
        return range(self.first_chunk, self.stop_chunk)

    def variables_for(self, measure: Measure) -> list[Variable]:
        """Return the group's variables that hold `measure`, the shortest step first."""
        return [v for name, v in VARIABLES.items() if name in self.variables and v.measure == measure]

    def column_indices(self, detector_ids: tuple[str, ...]) -> Ints:
        """Return each detector's column, or -1 for a detector that the group does not hold."""
        if detector_ids == self.detector_ids:
            return np.arange(len(detector_ids))
        column = {detector_id: i for i, detector_id in enumerate(self.detector_ids)}
        return np.array([column.get(detector_id, -1) for detector_id in detector_ids], np.int64)


def folder_name(section_id: str) -> str:
    """Return a folder name for a section that is safe on every file system.

    Ids that differ only in case or punctuation get different names.
    """
    readable = re.sub(r"[^A-Za-z0-9]+", "-", section_id).strip("-")[:60] or "section"
    return f"{readable}-{zlib.crc32(section_id.encode()):08x}"
