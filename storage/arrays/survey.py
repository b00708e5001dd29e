"""Looking at what a section's group still holds, after readings were removed from it."""

from dataclasses import replace

import numpy as np

from sections.arrays import Ints, Packed
from sections.clock import SLOT_S, Clock
from sections.measures import MEASURES, MISSING, QUALITY_FLAG
from storage.arrays.chunks import EMPTY_CHUNK_BYTES, list_chunks, read_or_salvage
from storage.arrays.layout import VARIABLES, SectionGroup, Variable
from storage.objects import ObjectStore


class GroupSurvey:
    """Answers questions about one group from its chunks alone, whatever the database says of it."""

    def __init__(self, objects: ObjectStore, group: SectionGroup, clock: Clock) -> None:
        self._objects, self._group, self._clock = objects, group, clock
        self._filled = {
            variable: sorted(
                chunk
                for chunk, size in list_chunks(objects, group, variable).items()
                if size != EMPTY_CHUNK_BYTES and chunk in group.chunks
            )
            for variable in (VARIABLES[name] for name in group.variables)
        }
        """The chunks of each variable that have any value."""

    def day_ends(self, days: range) -> dict[int, int]:
        """Return those of `days` that have values, each with the end of its last reading in seconds since 1970.

        The end is 0 for a day that has only quality flags.
        """
        ends: dict[int, int] = {}
        for variable, chunks in self._filled.items():
            for chunk in chunks:
                slots = variable.slots(chunk, self._clock)
                row_days = self._clock.day(slots)
                wanted = (row_days >= days.start) & (row_days < days.stop)
                if not wanted.any():
                    continue
                wanted &= self._values(variable, chunk).max(axis=1) != MISSING
                for day, slot in dict(
                    zip(row_days[wanted].tolist(), slots[wanted].tolist(), strict=True)
                ).items():
                    end_s = 0 if variable.measure == QUALITY_FLAG else (slot + variable.step) * SLOT_S
                    ends[day] = max(ends.get(day, 0), end_s)
        return ends

    def count_readings(self, days: range, columns: Ints) -> int:
        """Count the measured values that some of the group's columns have on `days`."""
        count = 0
        for variable, chunks in self._filled.items():
            for chunk in chunks if variable.measure in MEASURES else ():
                row_days = self._clock.day(variable.slots(chunk, self._clock))
                if (wanted := (row_days >= days.start) & (row_days < days.stop)).any():
                    count += int((self._values(variable, chunk)[wanted][:, columns] != MISSING).sum())
        return count

    def newest_steps(self, columns: Ints) -> Ints:
        """Return the step, in slots, of each column's newest value, or 0 for a column that has none."""
        steps, newest = np.zeros(len(columns), np.int64), np.full(len(columns), -1)
        for chunk in sorted({chunk for chunks in self._filled.values() for chunk in chunks}, reverse=True):
            for variable in (variable for variable, chunks in self._filled.items() if chunk in chunks):
                has_value = self._values(variable, chunk)[:, columns] != MISSING
                last = np.where(has_value, variable.slots(chunk, self._clock)[:, None], -1).max(axis=0)
                steps[last > newest] = variable.step
                newest = np.maximum(newest, last)
            if steps.all():
                break
        return steps

    def smallest_group(self) -> SectionGroup | None:
        """Return the group without its empty variables and the empty chunks at its ends, or None if it is empty."""
        chunks = [chunk for chunks in self._filled.values() for chunk in chunks]
        if not chunks:
            return None
        variables = tuple(variable.name for variable, filled in self._filled.items() if filled)
        return replace(self._group, first_chunk=min(chunks), stop_chunk=max(chunks) + 1, variables=variables)

    def _values(self, variable: Variable, chunk: int) -> Packed:
        return read_or_salvage(self._objects, self._group, variable, chunk)[0].values()
