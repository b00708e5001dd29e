"""Noticing what is probably a mistake in a file of readings: stray rows, a wrong unit or a wrong time zone.

Such a file is still stored, since it may be right. The warning says how to take it back.
"""

import time
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jobs.ingest.strays import stray_islands
from sections.clock import SLOT_S, SLOTS_PER_DAY, Clock
from sections.wording import pluralise
from storage.arrays.changes import ValueChanges
from storage.arrays.layout import DAYS_PER_CHUNK
from storage.arrays.staging import StagedTable, Staging
from storage.formats import ReadReport

_MAX_GAP_CHUNKS = 3
"""Readings up to 12 days apart always belong together, and those over 16 days apart never do."""
_MOST_OF_A_YEAR_CHUNKS = 75
_FEW_STAMPS, _FEW_SHARE = 12, 0.001
"""Rows are few if they have at most so many time stamps, or are at most this share of the rows of their files."""


def find_stray_chunks(
    staging: Staging, files: Sequence[Sequence[StagedTable]], stored_days: Sequence[int], detector_count: int
) -> set[int]:
    """Return the staged chunks that hold only stray rows. `files` has the staged tables of each file.

    Rows are stray if they are few and far from all other readings. A feed that starts
    again after a long gap is not mistaken for that: its rows are recent, or cover most of the network and come
    in a file of their own after a gap of well under a year.
    """
    tables = [table for file in files for table in file]
    stored = {day // DAYS_PER_CHUNK for day in stored_days}
    islands = stray_islands({chunk for table in tables for chunk in table.parts}, stored, _MAX_GAP_CHUNKS)
    rows = [
        sum(staging.row_count(table, chunk) for table in tables for chunk in island) for island in islands
    ]
    main_rows = np.inf if stored else max(rows, default=0)
    now, strays = time.time() // SLOT_S, set()
    for island, row_count in zip(islands, rows, strict=True):
        # In a new store, the largest island is the data, and so is any of a like size.
        if 5 * row_count > main_rows:
            continue
        holders = [table for file in files if any(t.parts.keys() & island for t in file) for table in file]
        rows_in_files = sum(staging.row_count(table, chunk) for table in holders for chunk in table.parts)
        if row_count > max(_FEW_STAMPS * detector_count, _FEW_SHARE * rows_in_files):
            continue
        stamps = np.unique(np.concatenate([staging.row_places(t, c)[0] for t in holders for c in island]))
        is_few = len(stamps) <= _FEW_STAMPS or row_count <= _FEW_SHARE * rows_in_files
        is_recent = abs(stamps[-1] - now) <= SLOTS_PER_DAY
        looks_like_a_feed = rows_in_files == row_count and 2 * row_count > detector_count * len(stamps)
        is_a_year_off = (
            bool(stored) and min(abs(island[0] - chunk) for chunk in stored) >= _MOST_OF_A_YEAR_CHUNKS
        )
        if is_few and not is_recent and (is_a_year_off or not looks_like_a_feed):
            strays.update(island)
    return strays


def warn_of_strays(
    report: ReadReport,
    staging: Staging,
    tables: Sequence[StagedTable],
    stray_chunks: Collection[int],
    detector_ids: Sequence[str],
    clock: Clock,
) -> None:
    """Warn of a file's rows in `stray_chunks`, and leave them out of the span that its report gives."""
    places = [
        staging.row_places(t, chunk) for t in tables for chunk in sorted(stray_chunks) if chunk in t.parts
    ]
    if not places:
        return
    slots, detectors = (np.concatenate(column) for column in zip(*places, strict=True))
    example = clock.time(slots[0])
    report.warn(
        f"Stray rows, far from all the other readings: {pluralise(len(slots), 'row')}, such as "
        f'"{detector_ids[detectors[0]]}" at {example:%Y-%m-%d %H:%M}. Check the date. They are stored, but do not '
        f"move the end of the data; `roadcast delete readings --from {example:%Y-%m-%d} --to {example:%Y-%m-%d}` "
        "deletes that date."
    )
    others = sorted({chunk for table in tables for chunk in table.parts} - set(stray_chunks))
    if report.extent is None or not others:
        report.extent = None
        return
    first = min(int(staging.row_places(t, others[0])[0].min()) for t in tables if others[0] in t.parts)
    ends = [(t, *staging.row_places(t, others[-1])) for t in tables if others[-1] in t.parts]
    stop = max(int((slots + table.steps[detectors]).max()) for table, slots, detectors in ends)
    report.extent = replace(report.extent, first_slot=first, stop_slot=stop)


def warn_of_changes(report: ReadReport, changes: Sequence[ValueChanges], ingest_id: int) -> None:
    """Warn if the way in which a file changed stored values looks like a wrong time zone or unit."""
    cure = f"If so, take the file back with `roadcast undo {ingest_id}`."
    for hours in filter(None, (each.hours_late() for each in changes)):
        shift = f"{abs(hours):g} hour{'' if abs(hours) == 1 else 's'} {'later' if hours > 0 else 'earlier'}"
        report.warn(f"These are the stored readings, {shift}. That looks like a wrong time zone. {cure}")
        return
    for each in changes:
        what = f"{pluralise(each.changed, 'value')} of {each.measure.name}"
        if mistake := each.unit_mistake():
            ratio, cause = mistake
            report.warn(
                f"{what} became {ratio:.3g} times what was stored. That looks like a wrong unit: {cause}. {cure}"
            )
        elif each.is_wide():
            report.warn(
                f"{what} differ widely from what was stored. The unit or the time zone may be wrong. {cure}"
            )
