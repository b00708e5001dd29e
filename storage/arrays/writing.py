"""Merging staged readings into the store. The caller holds the `writing` lock."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sections.arrays import Bools, Ints, Packed, compiled
from sections.clock import SLOT_S, Clock
from sections.measures import MEASURES, MISSING, STEPS
from sections.network import Detector
from sections.section import in_column_order
from storage.arrays.chunks import read_chunks, write_chunks
from storage.arrays.layout import CHUNK_SLOTS, Group, Variable
from storage.arrays.objects import Objects
from storage.arrays.reshaping import Reshaper, covering
from storage.arrays.staging import Staging
from storage.database import Database
from storage.tables import stored_days
from storage.tables.groups import load_groups
from storage.tables.stored_days import SectionDay


def members_by_section(detectors: Sequence[Detector]) -> dict[str, tuple[str, ...]]:
    """The detector ids that each section's group should hold."""
    members = defaultdict(list)
    for detector in in_column_order(detectors):
        members[str(detector.global_section)].append(detector.detector_id)
    return {section_id: tuple(ids) for section_id, ids in members.items()}


class Writer:
    def __init__(self, database: Database, objects: Objects, clock: Clock) -> None:
        self._database, self._objects, self._clock = database, objects, clock
        self._reshaper = Reshaper(database, objects, clock)

    def write(
        self, staging: Staging, staged_ids: Sequence[str], detectors: Sequence[Detector]
    ) -> Iterator[int]:
        """Yields each chunk once it is stored. `staged_ids` are the detectors that staging counts by."""
        with self._database.transaction() as connection:
            stored_days.finish_abandoned_writing(connection)
            held = load_groups(connection)
        position = {detector_id: index for index, detector_id in enumerate(staged_ids)}
        targets = []
        for section_id, ids in members_by_section(detectors).items():
            wanted = _wanted(
                staging, section_id, ids, np.array([position[i] for i in ids if i in position], np.intp)
            )
            if wanted is not None:
                group = self._reshaper.make_room(held.get(section_id), wanted)
                targets.append((group, np.array([position.get(i, -1) for i in group.detector_ids])))
        for chunk in staging.chunks:
            self._write_chunk(chunk, staging.gather(chunk), targets)
            yield chunk
        self._reshaper.delete_unused()

    def _write_chunk(
        self, chunk: int, gathered: Mapping[Variable, Packed], targets: Sequence[tuple[Group, Ints]]
    ) -> None:
        until_s: dict[SectionDay, int] = {}
        changed: set[SectionDay] = set()
        merged: defaultdict[Group, dict[tuple[Variable, int], Packed]] = defaultdict(dict)
        for variable, network_values in gathered.items():
            rows = np.flatnonzero(network_values.max(axis=1) != MISSING)
            span = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)
            slots = (
                variable.first_slot(chunk, self._clock) + np.arange(variable.chunk_rows) * variable.step
            )[span]
            days = self._clock.day(slots)
            for group, columns in targets:
                if variable.name not in group.variables:
                    continue
                has_data = _rows_with_data(network_values[span], columns)
                if not has_data.any():
                    continue
                for day, slot in dict(
                    zip(days[has_data].tolist(), slots[has_data].tolist(), strict=True)
                ).items():
                    key = (group.section_id, day)
                    until_s[key] = max(until_s.get(key, 0), (slot + variable.step) * SLOT_S)
                (values,) = read_chunks(self._objects, group, variable, [chunk])
                differs = _merge(network_values[span], columns, values[span])
                if differs.any():
                    merged[group][variable, chunk] = values
                    changed |= {(group.section_id, day) for day in np.unique(days[differs]).tolist()}
        with self._database.transaction() as connection:
            stored_days.announce_writing(connection, until_s)
        for group, chunks in merged.items():
            write_chunks(self._objects, group, chunks)
        with self._database.transaction() as connection:
            stored_days.finish_writing(connection, until_s, changed)


@compiled
def _rows_with_data(network_values: Packed, columns: Ints) -> Bools:
    """`columns` are a group's among the network's; -1 for one that is not there."""
    has_data = np.zeros(len(network_values), np.bool_)
    for row in range(len(network_values)):
        for column in columns:
            if column >= 0 and network_values[row, column] != MISSING:
                has_data[row] = True
                break
    return has_data


@compiled
def _merge(network_values: Packed, columns: Ints, stored: Packed) -> Bools:
    """Lay a group's new values over the `stored` ones, and tell which rows that changed."""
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


def _wanted(staging: Staging, section_id: str, ids: tuple[str, ...], staged: Ints) -> Group | None:
    """The shape that a section's staged readings need; None if it has none."""
    shapes = []
    for table in staging.tables:
        members = staged[table.has_measure[:, staged].any(axis=0)]
        if not len(members):
            continue
        variables = tuple(
            Variable(measure, step).name
            for step in STEPS
            for measure, has in zip(MEASURES, table.has_measure, strict=True)
            if has[members[table.steps[members] == step]].any()
        )
        first, last = table.stamps.first_slot[members].min(), table.stamps.last_slot[members].max()
        shapes.append(
            Group(section_id, "", int(first) // CHUNK_SLOTS, int(last) // CHUNK_SLOTS + 1, ids, variables)
        )
    return covering(section_id, ids, shapes) if shapes else None
