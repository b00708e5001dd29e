"""Growing and shrinking a section's group, and moving detectors between groups. The caller holds the `writing` lock.

A group's end moves in place, and its variables come and go in place. Any other change builds a new group beside
the old one, so readers of the old group are not disturbed and a killed process loses nothing.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from sections.clock import Clock
from sections.measures import MISSING
from storage.arrays.chunks import encode_chunk, read_chunks, require_group, serialise_chunks
from storage.arrays.layout import DAYS_PER_CHUNK, VARIABLES, SectionGroup, folder_name
from storage.arrays.metadata import write_section_metadata
from storage.database.connection import Database
from storage.database.tables import stored_days as tables
from storage.objects import ObjectStore


class GroupReshaper:
    """Creates, extends and deletes the sections' Zarr groups."""

    def __init__(self, database: Database, objects: ObjectStore, clock: Clock) -> None:
        self._database, self._objects, self._clock = database, objects, clock

    def ensure_covers(self, held: SectionGroup | None, wanted: SectionGroup) -> SectionGroup:
        """Return a group, saved in the database, with the chunks and variables of `held` and `wanted`.

        `held` is the section's current group, if it has one.
        """
        if held is None:
            group = self.build(wanted, [])
        elif wanted.first_chunk < held.first_chunk:
            group = self.build(covering_group(wanted.section_id, held.detector_ids, [held, wanted]), [held])
        else:
            group = replace(
                covering_group(held.section_id, held.detector_ids, [held, wanted]), path=held.path
            )
            if group == held:
                return held
            require_group(self._objects, held)
            write_section_metadata(self._objects, group, self._clock)
        with self._database.transaction() as connection:
            tables.save_group(connection, group)
        return group

    def shrink(self, held: SectionGroup, smallest: SectionGroup | None, removed_days: range) -> None:
        """Reduce a group to `smallest`, the shape that its readings need since some of `removed_days` went.

        A group that has no readings left is dropped.
        """
        if smallest is None:
            with self._database.transaction() as connection:
                tables.drop_groups(connection, [held.section_id])
            return
        # Moving the start copies the whole history, so a start that only retention has emptied stays.
        if (
            held.first_chunk < smallest.first_chunk
            and removed_days.start <= (held.first_chunk + 1) * DAYS_PER_CHUNK
        ):
            group = self.build(smallest, [held])
        elif (group := replace(smallest, first_chunk=held.first_chunk)) != held:
            write_section_metadata(self._objects, group, self._clock)
            for name in sorted(_array_names(held) - _array_names(group)):
                self._objects.remove(f"{held.path}/{name}")
        else:
            return
        with self._database.transaction() as connection:
            tables.save_group(connection, group)

    def build(self, shape: SectionGroup, sources: Sequence[SectionGroup]) -> SectionGroup:
        """Write a new group laid out as `shape`, copying its detectors' readings from `sources`.

        The group counts as unused until `save_group` lists it in the database.
        """
        group = replace(shape, path=self._reserve_path(shape.section_id))
        for variable in (VARIABLES[name] for name in group.variables):
            for chunk in group.chunks:
                holders = [
                    source
                    for source in sources
                    if variable.name in source.variables and chunk in source.chunks
                ]
                values = np.full((variable.chunk_rows, len(group.detector_ids)), MISSING, np.int16)
                for source in holders:
                    columns = source.column_indices(group.detector_ids)
                    (held,) = read_chunks(self._objects, source, variable, [chunk])
                    values[:, columns >= 0] = held.values()[:, columns[columns >= 0]]
                if holders and (values != MISSING).any():
                    self._objects.put(serialise_chunks({(group, variable, chunk): encode_chunk(values)}))
        write_section_metadata(self._objects, group, self._clock)
        return group

    def delete_unused(self) -> None:
        """Delete the groups that are no longer listed. If anyone is reading, leave them for later."""
        with self._database.transaction() as connection:
            paths = tables.unused_paths(connection)
        if not paths:
            return
        with self._database.lock("reading", wait=False) as nobody_reads:
            pass
        # Whoever starts to read from here on finds only the listed groups.
        for path in paths if nobody_reads else ():
            self._objects.remove(path)
            with self._database.transaction() as connection:
                tables.unmark_unused(connection, path)

    def _reserve_path(self, section_id: str) -> str:
        """Pick a free path, and record it as unused so that an abandoned build is cleaned up."""
        name = folder_name(section_id)
        paths = (name if number == 1 else f"{name}.{number}" for number in count(1))
        path = next(path for path in paths if not self._objects.exists(path))
        with self._database.transaction() as connection:
            tables.mark_unused(connection, path)
        return path


def covering_group(
    section_id: str, detector_ids: tuple[str, ...], groups: Collection[SectionGroup]
) -> SectionGroup:
    """Return a group, without a path, that has the chunks and variables of all `groups`."""
    return SectionGroup(
        section_id=section_id,
        path="",
        first_chunk=min(group.first_chunk for group in groups),
        stop_chunk=max(group.stop_chunk for group in groups),
        detector_ids=detector_ids,
        variables=tuple(name for name in VARIABLES if any(name in group.variables for group in groups)),
    )


def _array_names(group: SectionGroup) -> set[str]:
    return {*group.variables, *(VARIABLES[name].time_name for name in group.variables)}
