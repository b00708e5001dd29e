"""Keep the SQL copy of recent readings equal to the Zarr store.

A writer notes which slots it is about to change before it touches Zarr. Copying reads those slots back from
Zarr, and clears the note in the transaction that stores their rows. So whatever a killed writer had stored is
copied by the next writer, or by `daily`.
"""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import groupby

import numpy as np

from jobs.runtime.workspace import Workspace
from sections.arrays import Ints
from sections.clock import SLOTS_PER_DAY, date_of, day_span
from sections.measures import INTERVAL_STEPS, MEASURES, MISSING, SPEED
from storage.arrays.chunks import read_intervals
from storage.arrays.codec import DamagedChunkError
from storage.arrays.layout import SectionGroup, Variable
from storage.database.tables.measured import readings as sql_copy
from storage.database.tables.measured.readings import OutdatedDay, SectionReadings
from storage.database.tables.stored_days import data_until, load_groups

log = logging.getLogger(__name__)
_SECTIONS_AT_ONCE = 4
_ALL_SLOTS = range(2**31 - 1)
_DAYS_WORTH_ANALYSING = 3
_WAIT_S = 3


def copy_changed_readings(workspace: Workspace) -> None:
    """Copy what writers have changed, and delete what has grown too old. The caller holds the `writing` lock."""
    clock = workspace.clock
    with workspace.database.transaction() as connection:
        first_day = _first_day(workspace, data_until(connection))
        sql_copy.delete_before(connection, date_of(first_day), clock.time(int(clock.midnight(first_day))))
        sql_copy.follow_regrouping(connection)
        outdated = sql_copy.load_outdated(connection, clock)
        if not outdated:
            return
        groups, keys = load_groups(connection), workspace.network(connection).detector_keys
    section_keys = {
        section_id: np.array([keys[name] for name in groups[section_id].detector_ids], np.int64)
        for section_id in {each.section_id for each in outdated} & groups.keys()
    }
    days = [list(found) for _, found in groupby(outdated, lambda each: each.day)]
    is_long = len(days) >= _DAYS_WORTH_ANALYSING
    for of_day in workspace.progress.track(days, "Copying to SQL", len(days)) if is_long else days:
        _copy_day(workspace, of_day, groups, section_keys)
    if is_long:
        with workspace.database.transaction() as connection:
            sql_copy.analyse_copy(connection)


def complete_copy(workspace: Workspace, has_lock: bool = False) -> None:
    """Bring the whole copy up to date: also the days that it lacks, and those with new masks or scattered rows.

    Unless the caller `has_lock`, the `writing` lock is taken for one day at a time, so live ingest hardly waits.
    A writer that keeps the lock for long is left alone, and the rest of the work is left to the next call.
    """
    with workspace.database.snapshot() as connection:
        end = data_until(connection)
        due = sql_copy.incomplete_days(
            connection, _first_day(workspace, end), int(workspace.clock.day(end or 0))
        )
    work = [{(section_id, day): _ALL_SLOTS for section_id in ids} for day, ids in due.items()]
    for slots in workspace.progress.track(work, "Copying to SQL", len(work)) if work else [{}]:
        with nullcontext(True) if has_lock else workspace.database.lock_within("writing", _WAIT_S) as is_free:
            if not is_free:
                return
            with workspace.database.transaction() as connection:
                sql_copy.mark_outdated(connection, slots)
            copy_changed_readings(workspace)
    if len(work) >= _DAYS_WORTH_ANALYSING:
        with workspace.database.transaction() as connection:
            sql_copy.analyse_copy(connection)


def _first_day(workspace: Workspace, end: int | None) -> int:
    """Return the first day that SQL keeps, given the slot at which the readings end."""
    keep_days, all_days = workspace.settings.keep_sql_readings_days, day_span(None, None)
    if not keep_days:
        return all_days.stop
    return all_days.start if end is None else int(workspace.clock.day(end - keep_days * SLOTS_PER_DAY))


def _copy_day(
    workspace: Workspace,
    outdated: Sequence[OutdatedDay],
    groups: Mapping[str, SectionGroup],
    section_keys: Mapping[str, Ints],
) -> None:
    """Replace the outdated slots of one day, for all sections in one transaction."""
    damaged = []

    def read(each: OutdatedDay) -> tuple[OutdatedDay, Ints, list[SectionReadings]] | None:
        if each.section_id not in groups:
            return each, np.empty(0, np.int64), []
        keys = section_keys[each.section_id]
        try:
            return each, keys, _read_section(workspace, groups[each.section_id], keys, each)
        except DamagedChunkError as error:
            log.warning("The SQL copy of %s is not up to date: %s", date_of(each.day), error)
            damaged.append(each)
            return None

    with ThreadPoolExecutor(_SECTIONS_AT_ONCE) as threads:
        parts = [part for part in threads.map(read, outdated) if part is not None]
    with workspace.database.transaction() as connection:
        sql_copy.replace_readings(connection, workspace.clock, parts)
        sql_copy.postpone(connection, damaged)


def _read_section(
    workspace: Workspace, group: SectionGroup, keys: Ints, outdated: OutdatedDay
) -> list[SectionReadings]:
    """Read a section's outdated slots from Zarr, at each step that it has, and mark the faulty readings."""
    clock, found = workspace.clock, []
    for step in INTERVAL_STEPS:
        variables = [v for measure in MEASURES if (v := Variable(measure, step)).name in group.variables]
        slots = np.arange(outdated.slots.start, outdated.slots.stop)
        slots = slots[slots % step == clock.grid_offset(step)]
        if not variables or not len(slots):
            continue
        values = {v.measure: read_intervals(workspace.objects, group, v, slots, clock) for v in variables}
        masked, speed_masked = np.zeros((2, len(slots), len(keys)), np.bool_)
        for span in outdated.faults:
            if (measure := MEASURES[span["measure"]]) in values:
                rows = (slots + step > span["first"]) & (slots + step <= span["stop"])
                cells = np.ix_(rows, keys == span["column"])
                masked[cells] |= values[measure][cells] != MISSING
                speed_masked[cells] |= measure == SPEED
        found.append(SectionReadings(slots, step, values, masked, speed_masked))
    return found
