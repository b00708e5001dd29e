"""The SQL copy of recent readings, and the record of which parts of it are outdated.

The layout of the rows is described in the migration that creates `internal.readings`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Bools, Ints, Packed
from sections.clock import SLOT_MIN, Clock, date_of, day_of
from sections.health.faults import SPAN, Spans
from sections.measures import MEASURES, MISSING, Measure
from storage.database.binary_copy import copy_binary, framed, rows_of_bytes, slot_timestamps
from storage.database.connection import Database, execute, execute_for_rows, fetch_rows

BLOCK_DETECTORS = 60
"""A block's flags must fit in a bigint, and up to 63 detectors a measure needs only one byte of header."""
_MAX_PIECES = 12
"""A day that came in more pieces is spread over so many pages that it is worth writing again."""
_MASKS = """coalesce((SELECT md5(spans) FROM internal.detector_health h
                      WHERE (h.date, h.section_id) = (c.date, c.section_id)), '')"""


@dataclass(frozen=True, eq=False)
class OutdatedDay:
    """The slots of one section's day whose copy must be written again, and the faults that are known on that day."""

    section_id: str
    day: int
    slots: range
    is_whole: bool
    faults: Spans
    """Each span's `column` is a detector's key."""
    masks: str
    """The checksum of `faults`."""


@dataclass(frozen=True, eq=False)
class SectionReadings:
    """One section's intervals of one length. The arrays are (interval, detector)."""

    slots: Ints
    step: int
    values: Mapping[Measure, Packed]
    masked: Bools
    speed_masked: Bools


def mark_outdated(connection: Connection, slots: Mapping[tuple[str, int], range]) -> None:
    """Note that these slots of each section and day are about to change. A day that is new is outdated whole."""
    rows = [(section_id, date_of(day), span.start, span.stop) for (section_id, day), span in slots.items()]
    execute_for_rows(
        connection,
        """INSERT INTO internal.copied_days AS c (section_id, date, outdated)
           SELECT section_id, date, CASE WHEN old.date IS NULL THEN '(,)' ELSE int4range(first, stop) END
           FROM (VALUES %s) AS new (section_id, date, first, stop)
           LEFT JOIN internal.copied_days old USING (section_id, date)
           ON CONFLICT (section_id, date)
           DO UPDATE SET outdated = range_merge(excluded.outdated, coalesce(c.outdated, 'empty'))""",
        rows,
    )


def incomplete_days(connection: Connection, first_day: int, today: int) -> dict[int, list[str]]:
    """Return the sections whose copy is missing, has old masks or is scattered, by day from `first_day` on.

    `today` is still growing, and so does not count as scattered.
    """
    found = fetch_rows(
        connection,
        f"""SELECT date, array_agg(section_id) FROM internal.stored_days
            LEFT JOIN internal.copied_days c USING (section_id, date)
            WHERE date >= :first AND (c.masks IS DISTINCT FROM {_MASKS} OR pieces > :pieces AND date < :today)
            GROUP BY date ORDER BY date DESC""",
        first=date_of(first_day),
        today=date_of(today),
        pieces=_MAX_PIECES,
    )
    return {day_of(day): section_ids for day, section_ids in found}


def delete_before(connection: Connection, first_date: date, first_time: datetime) -> None:
    """Delete the copy of the dates before `first_date`, which starts at `first_time`."""
    if execute(connection, "DELETE FROM internal.copied_days WHERE date < :first", first=first_date):
        execute(connection, "DELETE FROM internal.readings WHERE time < :first", first=first_time)


def follow_regrouping(connection: Connection) -> None:
    """Cut new blocks for each section whose Zarr group is new or has other detectors, and outdate its days."""
    changed = fetch_rows(
        connection,
        """SELECT section_id FROM internal.groups g FULL JOIN internal.copied_sections c USING (section_id)
           WHERE g.detector_ids IS DISTINCT FROM c.detector_ids""",
    )
    if changed:
        execute(
            connection,
            """DELETE FROM internal.readings WHERE block_key IN (
                   SELECT block_key FROM internal.reading_columns WHERE section_id = ANY(:ids) AND position = 0);
               DELETE FROM internal.copied_sections WHERE section_id = ANY(:ids);
               UPDATE internal.copied_days SET outdated = '(,)' WHERE section_id = ANY(:ids);
               INSERT INTO internal.copied_sections
               SELECT section_id, detector_ids FROM internal.groups WHERE section_id = ANY(:ids);
               INSERT INTO internal.reading_columns
               SELECT detector_key, section_id,
                      first_value(detector_key) OVER (PARTITION BY section_id, (n - 1) / :size ORDER BY n),
                      (n - 1) % :size
               FROM internal.groups CROSS JOIN unnest(detector_ids) WITH ORDINALITY AS u (detector_id, n)
               JOIN internal.detectors USING (detector_id) WHERE section_id = ANY(:ids);
               ANALYZE internal.reading_columns, internal.detectors""",
            ids=[section_id for (section_id,) in changed],
            size=BLOCK_DETECTORS,
        )


def load_outdated(connection: Connection, clock: Clock) -> list[OutdatedDay]:
    """Return all that is outdated, in the order of days."""
    outdated = []
    for section_id, local_date, first, stop, keys, packed, masks in fetch_rows(
        connection,
        """SELECT section_id, date, lower(outdated), upper(outdated),
                  CASE WHEN spans IS NOT NULL THEN detector_keys END, spans, coalesce(md5(spans), '')
           FROM internal.copied_days LEFT JOIN internal.detector_health USING (section_id, date)
           WHERE outdated IS NOT NULL ORDER BY date, section_id""",
    ):
        day, faults = day_of(local_date), np.frombuffer(packed or b"", SPAN).copy()
        faults["column"] = np.array(keys or [], np.int64)[faults["column"]]
        whole = range(*clock.midnight([day, day + 1]).tolist())
        slots = range(max(first or 0, whole.start), min(stop or whole.stop, whole.stop))
        outdated.append(OutdatedDay(section_id, day, slots, slots == whole, faults, masks))
    return outdated


def replace_readings(
    connection: Connection, clock: Clock, parts: Sequence[tuple[OutdatedDay, Ints, Sequence[SectionReadings]]]
) -> None:
    """Replace the outdated slots of some sections' days. Each comes with its section's detector keys, in order."""
    blocks: defaultdict[range, list[int]] = defaultdict(list)
    for outdated, keys, _ in parts:
        blocks[outdated.slots] += keys[::BLOCK_DETECTORS].tolist()
    for slots, block_keys in blocks.items():
        execute(
            connection,
            "DELETE FROM internal.readings WHERE block_key = ANY(:keys) AND time >= :first AND time < :stop",
            keys=block_keys,
            first=clock.time(slots.start),
            stop=clock.time(slots.stop),
        )
    rows = (rows for _, keys, found in parts for each in found for rows in _encode_blocks(keys, each))
    copy_binary(connection, "internal.readings", framed(rows))
    execute_for_rows(
        connection,
        """UPDATE internal.copied_days c SET outdated = NULL,
               masks = CASE WHEN is_whole OR c.masks = new.masks THEN new.masks END,
               pieces = CASE WHEN is_whole THEN 1 ELSE pieces + 1 END
           FROM (VALUES %s) AS new (section_id, date, is_whole, masks)
           WHERE (c.section_id, c.date) = (new.section_id, new.date)""",
        [(each.section_id, date_of(each.day), each.is_whole, each.masks) for each, _, _ in parts],
    )


def postpone(connection: Connection, days: Iterable[OutdatedDay]) -> None:
    """Leave these days as they are until the copy is next completed."""
    execute_for_rows(
        connection,
        """UPDATE internal.copied_days c SET outdated = NULL, masks = NULL
           FROM (VALUES %s) AS d (section_id, date) WHERE (c.section_id, c.date) = (d.section_id, d.date)""",
        [(each.section_id, date_of(each.day)) for each in days],
    )


def analyse_copy(connection: Connection) -> None:
    """Update the planner's statistics, which the embedded server may not run long enough to do by itself."""
    execute(connection, "ANALYZE (SKIP_LOCKED) internal.readings")


def vacuum_copy(database: Database) -> None:
    """Make the space of deleted rows free for new ones, without a lock that would wait for a query."""
    database.run_outside_transaction("VACUUM (ANALYZE, SKIP_LOCKED, TRUNCATE false) internal.readings")


def _encode_blocks(keys: Ints, readings: SectionReadings) -> Iterator[bytes]:
    """Yield each block's rows in the form of a binary COPY. A block's rows lie together, so they share pages."""
    count = -(-len(keys) // BLOCK_DETECTORS)
    has = {measure: _bits(values != MISSING, count) for measure, values in readings.values.items()}
    present = np.bitwise_or.reduce(list(has.values()))
    masked, speed_masked = _bits(readings.masked, count), _bits(readings.speed_masked, count)
    times = slot_timestamps(readings.slots)
    for block in range(count):
        rows, first = np.flatnonzero(present[:, block]), block * BLOCK_DETECTORS
        if not len(rows):
            continue
        fields = [
            *(times[rows], present[rows, block], masked[rows, block], speed_masked[rows, block]),
            np.full(len(rows), keys[first], np.int32),
            np.full(len(rows), readings.step * SLOT_MIN, np.int16),
            *(
                readings.values[measure][rows, first : first + BLOCK_DETECTORS]
                if measure in has and has[measure][:, block].any()
                else None
                for measure in MEASURES
            ),
        ]
        yield rows_of_bytes(fields)


def _bits(flags: Bools, blocks: int) -> Ints:
    """Pack (interval, detector) flags into one integer for each interval and block."""
    padded = np.zeros((len(flags), blocks * BLOCK_DETECTORS), np.bool_)
    padded[:, : flags.shape[1]] = flags
    packed = np.packbits(padded.reshape(len(flags), blocks, -1), axis=2, bitorder="little")
    return packed.view("<i8")[:, :, 0]
