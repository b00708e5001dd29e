"""Merging staged readings, or a patch, into the store. The caller holds the `writing` lock."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from sections.arrays import Bools, Ints, Packed
from sections.clock import SLOT_S, Clock
from sections.compiling import compiled
from sections.measures import INTERVAL_STEPS, MISSING, QUALITY_FLAG, Measure
from sections.network.elements import Detector
from sections.network.global_section import in_column_order
from storage.arrays.changes import ValueChanges
from storage.arrays.chunks import Chunk, read_or_salvage, serialise_chunks
from storage.arrays.journal import ERASED, Block, swap_in
from storage.arrays.layout import CHUNK_SLOTS, DAYS_PER_CHUNK, STORED_MEASURES, SectionGroup, Variable
from storage.arrays.reshaping import GroupReshaper, covering_group
from storage.arrays.staging import Staging
from storage.database.connection import Database
from storage.database.tables import stored_days
from storage.database.tables.measured.readings import mark_outdated
from storage.database.tables.network import StoredNetwork
from storage.database.tables.operations import increment_counters
from storage.database.tables.stored_days import SectionDay, load_groups
from storage.database.tables.undo_journal import save_blocks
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


@dataclass(frozen=True, eq=False)
class _NewValues:
    """The values of one variable that are to be merged into one chunk of time, as (interval, detector)."""

    values: Packed
    has_any: Bools
    """Whether each interval has any value."""
    stored: Packed
    """What the store held before. The merge fills this in."""


@dataclass(eq=False)
class _MergeResult:
    """The result of merging new readings into one group, for one chunk of time."""

    chunks: dict[tuple[SectionGroup, Variable, int], Chunk] = field(default_factory=dict)
    until_s: dict[SectionDay, int] = field(default_factory=dict)
    """When the last new interval of each day ends, in seconds since 1970."""
    changed: set[SectionDay] = field(default_factory=set)
    changed_slots: dict[SectionDay, range] = field(default_factory=dict)
    """For each day, a span that holds the starts of all the intervals that may have changed."""
    damaged: list[set[int]] = field(default_factory=list)
    """The days of each chunk that was found damaged."""

    def note_changes(self, section_id: str, days: Ints, slots: Ints) -> None:
        """Widen `changed_slots` to hold some slots, which are in order and come with their days."""
        for day in set(days.tolist()):
            first, last = slots[days == day][[0, -1]].tolist()
            known = self.changed_slots.get((section_id, day), range(first, last + 1))
            self.changed_slots[section_id, day] = range(min(known.start, first), max(known.stop, last + 1))


class ReadingsWriter:
    """Merges readings into the sections' groups, and records the changed days in the database."""

    def __init__(self, database: Database, objects: ObjectStore, clock: Clock) -> None:
        self._database, self._objects, self._clock = database, objects, clock
        self._reshaper = GroupReshaper(database, objects, clock)
        self.changes: defaultdict[int, dict[Measure, ValueChanges]] = defaultdict(dict)
        """What each file has done to the values that were stored, by ingest id and measure."""

    def write(
        self,
        staging: Staging,
        staged_ids: Sequence[str],
        network: StoredNetwork,
        stray_chunks: Collection[int],
    ) -> Iterator[int]:
        """Store the staged readings and journal them, yielding each chunk's number once the chunk is stored.

        `staged_ids` are the detector ids in the order of the staging's detector indices. Readings in
        `stray_chunks` do not move the end of the data.
        """
        with self._database.transaction() as connection:
            stored_days.finish_abandoned_writing(connection)
            held = load_groups(connection)
        position = {detector_id: index for index, detector_id in enumerate(staged_ids)}
        keys = np.array([network.detector_keys[detector_id] for detector_id in staged_ids])
        targets = []
        for section_id, ids in detector_ids_by_section((*network.detectors, *network.retired)).items():
            wanted = _required_group(
                staging, section_id, ids, np.array([position[i] for i in ids if i in position], np.intp)
            )
            if wanted is not None:
                group = self._reshaper.ensure_covers(held.get(section_id), wanted)
                targets.append((group, np.array([position.get(i, -1) for i in group.detector_ids])))
        for chunk in staging.chunks:
            merges, stored = self._merge(chunk, staging.gather(chunk), targets)
            self._put(
                merges, self._journal(staging, chunk, stored, keys), moves_end=chunk not in stray_chunks
            )
            yield chunk
        self._reshaper.delete_unused()

    def patch(
        self, chunk: int, patches: Mapping[Variable, Packed], targets: Sequence[tuple[SectionGroup, Ints]]
    ) -> None:
        """Overwrite cells of one chunk, leaving those that are MISSING in `patches` and emptying the ERASED.

        Each target group comes with the column in `patches` of each of its own columns, or -1.
        """
        self._put(self._merge(chunk, patches, targets)[0], [], moves_end=False)

    def _merge(
        self, chunk: int, gathered: Mapping[Variable, Packed], targets: Sequence[tuple[SectionGroup, Ints]]
    ) -> tuple[list[_MergeResult], dict[Variable, Packed]]:
        """Merge one chunk into each target group, in memory. Also return what was stored, shaped like `gathered`."""
        new = {
            variable: _NewValues(values, (values != MISSING).any(axis=1), np.full_like(values, MISSING))
            for variable, values in gathered.items()
        }
        with ThreadPoolExecutor(_SECTIONS_AT_ONCE) as threads:
            merges = list(threads.map(lambda target: self._merge_group(chunk, new, *target), targets))
        return merges, {variable: each.stored for variable, each in new.items()}

    def _journal(
        self, staging: Staging, chunk: int, stored: Mapping[Variable, Packed], keys: Ints
    ) -> list[tuple[int, Block]]:
        """Replay the files in order over what was `stored`, and return what each replaced, with its ingest id."""
        current, blocks = {variable: values.copy() for variable, values in stored.items()}, []
        for table in staging.tables:
            if table.ingest_id is None:
                continue
            for new in staging.blocks(table, chunk):
                replaced, measure = swap_in(new, current[new.variable]), new.variable.measure
                blocks.append((table.ingest_id, replace(new, detectors=keys[new.detectors], cells=replaced)))
                if measure != QUALITY_FLAG:
                    changes = self.changes[table.ingest_id].setdefault(measure, ValueChanges(measure))
                    changes.add(new, replaced, stored[new.variable])
        return blocks

    def _put(
        self, merges: Sequence[_MergeResult], journal: Sequence[tuple[int, Block]], moves_end: bool
    ) -> None:
        """Store merged chunks: announce their days and save the journal, write, then publish the days."""
        until_s = {key: until if moves_end else 0 for merge in merges for key, until in merge.until_s.items()}
        put = self._objects.prepare_put(
            serialise_chunks({key: new for merge in merges for key, new in merge.chunks.items()})
        )
        # This transaction also proves that the lock is still held.
        with self._database.transaction() as connection:
            stored_days.announce_writing(connection, until_s)
            mark_outdated(connection, {k: slots for m in merges for k, slots in m.changed_slots.items()})
            save_blocks(connection, journal)
        put()
        with self._database.transaction() as connection:
            stored_days.finish_writing(
                connection, until_s, {key for merge in merges for key in merge.changed}
            )
            if damaged := [days for merge in merges for days in merge.damaged]:
                stored_days.bump_day_versions(connection, set().union(*damaged))
                increment_counters(connection, {"chunks_damaged": len(damaged)})

    def _merge_group(
        self, chunk: int, new_values: Mapping[Variable, _NewValues], group: SectionGroup, columns: Ints
    ) -> _MergeResult:
        """Read a group's stored chunk of each variable, and merge the new values in memory."""
        merge = _MergeResult()
        for variable, new in new_values.items():
            has_data = new.has_any.copy()
            _unmark_empty_rows(new.values, columns, has_data)
            if variable.name not in group.variables or not has_data.any():
                continue
            slots = variable.slots(chunk, self._clock)
            days = self._clock.day(slots)
            for day, slot in dict(
                zip(days[has_data].tolist(), slots[has_data].tolist(), strict=True)
            ).items():
                key = (group.section_id, day)
                # A feed that sends only what it imputed is not fresh.
                until_s = 0 if variable.measure == QUALITY_FLAG else (slot + variable.step) * SLOT_S
                merge.until_s[key] = max(merge.until_s.get(key, 0), until_s)
            stored, damage = read_or_salvage(self._objects, group, variable, chunk)
            if damage is not None:
                log.warning("%s It is set aside under damaged/, and what is sound of it is kept.", damage)
                merge.chunks[group, variable, chunk] = stored
                merge.damaged.append(set(days.tolist()))
                merge.note_changes(group.section_id, days, slots)
            differs = _merge_parts(new, has_data, columns, stored)
            if differs.any():
                merge.chunks[group, variable, chunk] = stored
                merge.changed |= {(group.section_id, day) for day in set(days[differs].tolist())}
                merge.note_changes(group.section_id, days[differs], slots[differs])
        return merge


def _merge_parts(new: _NewValues, has_data: Bools, columns: Ints, stored: Chunk) -> Bools:
    """Merge new values into the parts of `stored`, noting in `new` what they held. Return which rows changed."""
    differs, part_rows = np.zeros_like(has_data), stored.part_shape[0]
    part_slices = [slice(index * part_rows, (index + 1) * part_rows) for index in range(DAYS_PER_CHUNK)]
    has_overwritten = False
    for index, rows in enumerate(part_slices):
        if has_data[rows].any():
            values = stored.part(index)
            differs[rows], overwrote = _overlay(new.values[rows], columns, values, new.stored[rows])
            has_overwritten |= overwrote
            if differs[rows].any():
                stored.set_part(index, values)
    # Only a file that changes stored values is checked for a shift in time, which needs the days around it.
    for index, rows in enumerate(part_slices):
        if has_overwritten and not has_data[rows].any():
            new.stored[rows, columns[columns >= 0]] = stored.part(index)[:, columns >= 0]
    return differs


@compiled
def _unmark_empty_rows(network_values: Packed, columns: Ints, has_data: Bools) -> None:
    """Clear `has_data` for the rows that have no value for any of a group's detectors.

    `columns` gives each such detector's column in `network_values`, or -1 if it has none.
    """
    for row in range(len(has_data)):
        if has_data[row]:
            has_data[row] = False
            for column in columns:
                if column >= 0 and network_values[row, column] != MISSING:
                    has_data[row] = True
                    break


@compiled
def _overlay(network_values: Packed, columns: Ints, stored: Packed, former: Packed) -> tuple[Bools, bool]:
    """Overwrite `stored` with a group's new values, except missing ones, copying what it held into `former`.

    Returns which rows changed, and whether any stored value did.
    """
    differs, has_overwritten = np.empty(len(stored), np.bool_), False
    for row in range(len(stored)):
        differs[row] = False
        for index in range(len(columns)):
            if columns[index] < 0:
                continue
            new, old = network_values[row, columns[index]], stored[row, index]
            former[row, columns[index]] = old
            if new != MISSING:
                stored[row, index] = MISSING if new == ERASED else new
                differs[row] |= stored[row, index] != old
                has_overwritten |= old != MISSING and new != old
    return differs, has_overwritten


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
