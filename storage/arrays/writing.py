"""Merging staged readings into the store. The caller holds the `writing` lock."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from sections.arrays import Bools, Ints, Packed
from sections.clock import SLOT_S, Clock
from sections.compiling import compiled
from sections.measures import INTERVAL_STEPS, MISSING, QUALITY_FLAG
from sections.network.elements import Detector
from sections.network.global_section import in_column_order
from storage.arrays.chunks import Chunk, read_chunks, salvage_chunk, serialise_chunks
from storage.arrays.codec import DamagedChunkError
from storage.arrays.layout import CHUNK_SLOTS, DAYS_PER_CHUNK, STORED_MEASURES, SectionGroup, Variable
from storage.arrays.reshaping import GroupReshaper, covering_group
from storage.arrays.staging import Staging
from storage.database.connection import Database
from storage.database.tables import stored_days
from storage.database.tables.operations import increment_counters
from storage.database.tables.stored_days import SectionDay, load_groups
from storage.objects import ObjectStore

log = logging.getLogger(__name__)
_SECTIONS_AT_ONCE = 4
"""Threads help here, because compressing and waiting for S3 both release the GIL."""


def detector_ids_by_section(detectors: Sequence[Detector]) -> dict[str, tuple[str, ...]]:
    """Return the detector ids that each section's group should hold, in column order."""
    members = defaultdict(list)
    for detector in in_column_order(detectors):
        members[str(detector.global_section)].append(detector.detector_id)
    return {section_id: tuple(ids) for section_id, ids in members.items()}


@dataclass(eq=False)
class _MergeResult:
    """The result of merging new readings into one group, for one chunk of time."""

    chunks: dict[tuple[SectionGroup, Variable, int], Chunk] = field(default_factory=dict)
    until_s: dict[SectionDay, int] = field(default_factory=dict)
    """When the last new interval of each day ends, in seconds since 1970."""
    changed: set[SectionDay] = field(default_factory=set)
    damaged: list[set[int]] = field(default_factory=list)
    """The days of each chunk that was found damaged."""


class ReadingsWriter:
    """Merges staged readings into the sections' groups, and records the changed days in the database."""

    def __init__(self, database: Database, objects: ObjectStore, clock: Clock) -> None:
        self._database, self._objects, self._clock = database, objects, clock
        self._reshaper = GroupReshaper(database, objects, clock)

    def write(
        self, staging: Staging, staged_ids: Sequence[str], detectors: Sequence[Detector]
    ) -> Iterator[int]:
        """Store the staged readings, yielding each chunk's number once the chunk is stored.

        `staged_ids` are the detector ids in the order of the staging's detector indices.
        """
        with self._database.transaction() as connection:
            stored_days.finish_abandoned_writing(connection)
            held = load_groups(connection)
        position = {detector_id: index for index, detector_id in enumerate(staged_ids)}
        targets = []
        for section_id, ids in detector_ids_by_section(detectors).items():
            wanted = _required_group(
                staging, section_id, ids, np.array([position[i] for i in ids if i in position], np.intp)
            )
            if wanted is not None:
                group = self._reshaper.ensure_covers(held.get(section_id), wanted)
                targets.append((group, np.array([position.get(i, -1) for i in group.detector_ids])))
        for chunk in staging.chunks:
            self._write_chunk(chunk, staging.gather(chunk), targets)
            yield chunk
        self._reshaper.delete_unused()

    def _write_chunk(
        self, chunk: int, gathered: Mapping[Variable, Packed], targets: Sequence[tuple[SectionGroup, Ints]]
    ) -> None:
        """Merge one chunk into each target group: announce its days, write, then publish the days."""
        has_any = {variable: values.max(axis=1) != MISSING for variable, values in gathered.items()}
        with ThreadPoolExecutor(_SECTIONS_AT_ONCE) as threads:
            merges = list(threads.map(lambda to: self._merge_group(chunk, gathered, has_any, *to), targets))
        until_s = {key: until for merge in merges for key, until in merge.until_s.items()}
        put = self._objects.prepare_put(
            serialise_chunks({key: new for merge in merges for key, new in merge.chunks.items()})
        )
        # This transaction also proves that the lock is still held.
        with self._database.transaction() as connection:
            stored_days.announce_writing(connection, until_s)
        put()
        with self._database.transaction() as connection:
            stored_days.finish_writing(
                connection, until_s, {key for merge in merges for key in merge.changed}
            )
            if damaged := [days for merge in merges for days in merge.damaged]:
                stored_days.bump_day_versions(connection, set().union(*damaged))
                increment_counters(connection, {"chunks_damaged": len(damaged)})

    def _merge_group(
        self,
        chunk: int,
        gathered: Mapping[Variable, Packed],
        has_any: Mapping[Variable, Bools],
        group: SectionGroup,
        columns: Ints,
    ) -> _MergeResult:
        """Read a group's stored chunk of each variable, and merge the new values in memory."""
        merge = _MergeResult()
        for variable, network_values in gathered.items():
            has_data = _rows_with_data(network_values, has_any[variable], columns)
            if variable.name not in group.variables or not has_data.any():
                continue
            slots = variable.first_slot(chunk, self._clock) + np.arange(variable.chunk_rows) * variable.step
            days = self._clock.day(slots)
            for day, slot in dict(
                zip(days[has_data].tolist(), slots[has_data].tolist(), strict=True)
            ).items():
                key = (group.section_id, day)
                # A feed that sends only what it imputed is not fresh.
                until_s = 0 if variable.measure == QUALITY_FLAG else (slot + variable.step) * SLOT_S
                merge.until_s[key] = max(merge.until_s.get(key, 0), until_s)
            try:
                (stored,) = read_chunks(self._objects, group, variable, [chunk])
                stored.check()
            except DamagedChunkError as error:
                # Raising would stop every section's feed, and prevent the cure of ingesting those days again.
                log.warning("%s It is set aside under damaged/, and what is sound of it is kept.", error)
                stored = merge.chunks[group, variable, chunk] = salvage_chunk(
                    self._objects, group, variable, chunk
                )
                merge.damaged.append(set(days.tolist()))
            differs = _merge_parts(network_values, has_data, columns, stored)
            if differs.any():
                merge.chunks[group, variable, chunk] = stored
                merge.changed |= {(group.section_id, day) for day in set(days[differs].tolist())}
        return merge


def _merge_parts(network_values: Packed, has_data: Bools, columns: Ints, stored: Chunk) -> Bools:
    """Merge new values into the parts of `stored`. Return which rows changed."""
    differs, part_rows = np.zeros_like(has_data), stored.part_shape[0]
    for index in range(DAYS_PER_CHUNK):
        rows = slice(index * part_rows, (index + 1) * part_rows)
        if has_data[rows].any():
            values = stored.part(index)
            differs[rows] = _overlay(network_values[rows], columns, values)
            if differs[rows].any():
                stored.set_part(index, values)
    return differs


@compiled
def _rows_with_data(network_values: Packed, has_any: Bools, columns: Ints) -> Bools:
    """Return which rows have a value for any of a group's detectors.

    `columns` gives each such detector's column in `network_values`, or -1 if it has none.
    """
    has_data = np.zeros(len(network_values), np.bool_)
    for row in np.flatnonzero(has_any):
        for column in columns:
            if column >= 0 and network_values[row, column] != MISSING:
                has_data[row] = True
                break
    return has_data


@compiled
def _overlay(network_values: Packed, columns: Ints, stored: Packed) -> Bools:
    """Overwrite `stored` with a group's new values, except missing ones. Return which rows changed."""
    differs = np.zeros(len(stored), np.bool_)
    for row in range(len(stored)):
        changed = False
        for index in range(len(columns)):
            new = network_values[row, columns[index]] if columns[index] >= 0 else MISSING
            if new != MISSING:
                changed |= new != stored[row, index]
                stored[row, index] = new
        differs[row] = changed
    return differs


def _required_group(
    staging: Staging, section_id: str, ids: tuple[str, ...], staged: Ints
) -> SectionGroup | None:
    """Return the layout that a section's staged readings need, or None if it has none."""
    shapes = []
    for table in staging.tables:
        members = staged[table.has_measure[:, staged].any(axis=0)]
        if not len(members):
            continue
        variables = tuple(
            Variable(measure, step).name
            for step in INTERVAL_STEPS
            for measure, has in zip(STORED_MEASURES, table.has_measure, strict=True)
            if has[members[table.steps[members] == step]].any()
        )
        first, last = table.stamps.first_slot[members].min(), table.stamps.last_slot[members].max()
        shapes.append(
            SectionGroup(
                section_id, "", int(first) // CHUNK_SLOTS, int(last) // CHUNK_SLOTS + 1, ids, variables
            )
        )
    return covering_group(section_id, ids, shapes) if shapes else None
