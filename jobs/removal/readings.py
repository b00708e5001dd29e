"""Removing readings from the store, for an undo or a deletion. The caller holds the `writing` lock.

A removal is recorded in the database before it touches anything, and each of its steps can be repeated. So
whoever writes next finishes a killed one.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby

import numpy as np

from jobs.measurements.copy_readings import complete_copy
from jobs.runtime.workspace import Workspace
from sections.arrays import Ints, Packed
from sections.measures import MISSING
from storage.arrays.journal import ERASED, Block, forget, hand_over
from storage.arrays.layout import VARIABLES, SectionGroup, Variable
from storage.arrays.reshaping import GroupReshaper
from storage.arrays.survey import GroupSurvey
from storage.arrays.writing import ReadingsWriter
from storage.database.connection import lock_until_commit
from storage.database.tables import stored_days, undo_journal
from storage.database.tables.date_list import drop_unstored_dates
from storage.database.tables.measured.performance import delete_measured_days
from storage.database.tables.models import make_training_due
from storage.database.tables.network import reopen_cuts, save_steps
from storage.database.tables.outlook.writing import delete_outlook_that_saw
from storage.database.tables.partial_intervals import drop_partial_readings, drop_partial_readings_of_file
from storage.database.tables.scores import delete_scores
from storage.database.tables.undo_journal import BlockPlace, JournalEntry, Removal

log = logging.getLogger(__name__)


@contextmanager
def writing_readings(workspace: Workspace) -> Iterator[None]:
    """Hold the locks of a writer of readings, having first finished any removal that was interrupted."""
    with workspace.database.lock("writing"), workspace.objects.lock_folder():
        finish_interrupted_removal(workspace)
        yield


def finish_interrupted_removal(workspace: Workspace) -> None:
    """Carry out and end the removal that has begun, if there is one."""
    with workspace.database.snapshot() as connection:
        removal = undo_journal.load_removal(connection)
    if removal is not None:
        log.info("Finishing an undo or deletion that had not ended")
        remove_readings(workspace, removal)
        with workspace.database.transaction() as connection:
            undo_journal.end_removal(connection, removal)


def groups_holding(workspace: Workspace, detector_keys: Ints) -> list[tuple[SectionGroup, Ints]]:
    """Return the groups that hold any of some detectors.

    Each comes with the index in `detector_keys` of each of its columns, which is -1 for another detector.
    """
    with workspace.database.snapshot() as connection:
        keys, groups = workspace.network(connection).detector_keys, stored_days.load_groups(connection)
    index = {key: i for i, key in enumerate(detector_keys.tolist())}
    found = [
        (group, np.array([index.get(keys[detector_id], -1) for detector_id in group.detector_ids]))
        for group in groups.values()
    ]
    return [(group, columns) for group, columns in found if (columns >= 0).any()]


def remove_readings(workspace: Workspace, removal: Removal) -> None:
    """Patch the chunks, and then make the database's records and the groups' shapes fit what is left."""
    with workspace.database.transaction() as connection:
        stored_days.finish_abandoned_writing(connection)
    targets = groups_holding(workspace, removal.detector_keys)
    places = _places(workspace, removal, [group for group, _ in targets])
    by_chunk = [(chunk, list(found)) for chunk, found in groupby(places, lambda place: place.chunk)]
    for chunk, chunk_places in workspace.progress.track(by_chunk, "Removing", len(by_chunk)):
        holders = [(group, columns) for group, columns in targets if chunk in group.chunks]
        _patch_chunk(workspace, removal, chunk_places, holders)
    _forget_derived(workspace, removal, targets)
    reshaper = GroupReshaper(workspace.database, workspace.objects, workspace.clock)
    for group, columns in targets:
        _fit_to_remainder(workspace, removal, reshaper, group, np.flatnonzero(columns >= 0))
    reshaper.delete_unused()
    complete_copy(workspace, has_lock=True)


def _places(workspace: Workspace, removal: Removal, groups: Sequence[SectionGroup]) -> list[BlockPlace]:
    """Return the rows of each chunk and variable that the removal has yet to patch, in order of chunks."""
    if removal.ingest_id is not None:
        with workspace.database.snapshot() as connection:
            return undo_journal.load_places(connection, removal.ingest_id)
    clock, places = workspace.clock, []
    span = clock.midnight([removal.days.start, removal.days.stop])
    for chunk in sorted({chunk for group in groups for chunk in group.chunks}):
        for name in sorted({name for group in groups for name in group.variables}):
            if rows := range(*np.searchsorted(VARIABLES[name].slots(chunk, clock), span).tolist()):
                places.append(BlockPlace(VARIABLES[name], chunk, rows))
    return places


def _patch_chunk(
    workspace: Workspace,
    removal: Removal,
    places: Sequence[BlockPlace],
    targets: Sequence[tuple[SectionGroup, Ints]],
) -> None:
    """Patch one chunk of time in every group, and only then change the journal to match."""
    patches: dict[Variable, Packed] = {}
    kept: dict[int, Block] = {}
    for place in places:
        with workspace.database.snapshot() as connection:
            entries = undo_journal.load_entries(connection, place)
        patch = np.full((place.variable.chunk_rows, len(removal.detector_keys)), MISSING, np.int16)
        for block in _patch_blocks(removal, place, entries):
            cells = block.rows, np.searchsorted(removal.detector_keys, block.detectors)
            patch[cells] = np.where(block.cells == MISSING, patch[cells], block.cells)
        patches[place.variable] = patch
        kept |= {entry.block_id: entry.block for entry in entries if entry.ingest_id != removal.ingest_id}
    chunk = places[0].chunk
    ReadingsWriter(workspace.database, workspace.objects, workspace.clock).patch(chunk, patches, targets)
    with workspace.database.transaction() as connection:
        undo_journal.rewrite_blocks(connection, kept)
        if removal.ingest_id is not None:
            undo_journal.drop_blocks(connection, removal.ingest_id, chunk)


def _patch_blocks(removal: Removal, place: BlockPlace, entries: Sequence[JournalEntry]) -> Iterator[Block]:
    """Yield what to write over one place, changing the blocks of `entries` to what the journal must then hold."""
    if removal.ingest_id is None:
        cells = np.full((len(place.rows), len(removal.detector_keys)), ERASED, np.int16)
        deleted = Block(place.variable, place.chunk, place.rows.start, removal.detector_keys, cells)
        for entry in entries:
            forget(entry.block, deleted)
        yield deleted
    for index, entry in enumerate(entries):
        if entry.ingest_id == removal.ingest_id:
            hand_over(entry.block, (later.block for later in entries[index + 1 :]))
            yield entry.block


def _forget_derived(
    workspace: Workspace, removal: Removal, targets: Sequence[tuple[SectionGroup, Ints]]
) -> None:
    """Drop, or mark as due, what came from the removed readings and does not follow the days' versions."""
    section_ids = [group.section_id for group, _ in targets]
    with workspace.database.transaction() as connection:
        if removal.ingest_id is not None:
            drop_partial_readings_of_file(connection, removal.ingest_id)
        else:
            ids = [group.detector_ids[i] for group, columns in targets for i in np.flatnonzero(columns >= 0)]
            slots = range(*workspace.clock.midnight([removal.days.start, removal.days.stop]).tolist())
            drop_partial_readings(connection, slots, ids)
            delete_scores(connection, removal.days, section_ids)
        if section_ids:
            make_training_due(connection, removal.days.start)
            reopen_cuts(connection, section_ids, removal.days.start)
            delete_outlook_that_saw(connection, removal.days.start)
            lock_until_commit(connection, "performance")
            delete_measured_days(connection, removal.days)


def _fit_to_remainder(
    workspace: Workspace, removal: Removal, reshaper: GroupReshaper, group: SectionGroup, columns: Ints
) -> None:
    """Correct a section's stored days, its detectors' steps and its group's shape, from the chunks as they now are."""
    survey = GroupSurvey(workspace.objects, group, workspace.clock)
    day_ends, steps = survey.day_ends(removal.days), survey.newest_steps(columns)
    with workspace.database.transaction() as connection:
        lock_until_commit(connection, "date list")
        stored_days.correct_days(connection, group.section_id, removal.days, day_ends)
        drop_unstored_dates(connection)
        save_steps(
            connection, {group.detector_ids[i]: int(step) for i, step in zip(columns, steps, strict=True)}
        )
    reshaper.shrink(group, survey.smallest_group(), removal.days)
