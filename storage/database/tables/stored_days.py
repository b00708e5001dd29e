"""The database's record of stored readings: each section's Zarr group, its dates, and each date's version.

Everything derived from a date, in a table or in a worker's memory, keeps the version that it saw. A writer
announces its dates before it touches a chunk, so the next writer can finish the work of a killed one. A group
exists for readers from the commit that lists it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Ints
from sections.clock import date_of, slot_of
from storage.arrays.layout import SectionGroup
from storage.database.connection import execute, execute_for_rows, fetch_rows, fetch_scalar

SectionDay = tuple[str, int]
"""A global section's id, and a day."""


@dataclass(frozen=True, eq=False)
class DayVersions:
    """One section's days in order, and their versions."""

    days: Ints
    versions: Ints

    def span_version(self, first_day: int, stop_day: int) -> int:
        """Return one version for a span of days, which changes when any day of the span does."""
        first, stop = np.searchsorted(self.days, [first_day, stop_day])
        return int(np.bitwise_xor.reduce(self.versions[first:stop], initial=0))

    def rolling_versions(self, count: int) -> Ints:
        """Return for each day a version that also changes with any of the `count` days before it."""
        running = np.bitwise_xor.accumulate(np.append(0, self.versions))
        return np.asarray(running[1:] ^ running[np.searchsorted(self.days, self.days - count)])


NO_VERSIONS = DayVersions(np.empty(0, np.int64), np.empty(0, np.int64))


def load_versions(connection: Connection) -> dict[str, DayVersions]:
    """Return the days and versions of each section that has readings."""
    found = fetch_rows(
        connection,
        """SELECT section_id, string_agg(int8send(date - DATE '1970-01-01') || int8send(version), '')
           FROM internal.stored_days WHERE version IS NOT NULL GROUP BY section_id""",
    )
    versions = {}
    for section_id, packed in found:
        pairs = np.frombuffer(packed, ">i8").reshape(-1, 2).astype(np.int64)
        versions[section_id] = DayVersions(*pairs[np.argsort(pairs[:, 0])].T.copy())
    return versions


def data_until(connection: Connection) -> int | None:
    """Return the slot at which the last stored interval ends, or None without readings."""
    end = fetch_scalar(connection, "SELECT max(data_until) FROM internal.stored_days")
    return None if end is None else slot_of(end)


def measured_days(connection: Connection) -> list[int]:
    """Return the days that count towards the end of the data: not those with only stray rows or quality flags."""
    query = "SELECT DISTINCT date - DATE '1970-01-01' FROM internal.stored_days WHERE data_until IS NOT NULL"
    return [day for (day,) in fetch_rows(connection, query)]


def announce_writing(connection: Connection, section_days: Iterable[SectionDay]) -> None:
    """Flag days as being written, before any of their chunks is touched."""
    execute_for_rows(
        connection,
        """INSERT INTO internal.stored_days (section_id, date, being_written) VALUES %s
           ON CONFLICT (section_id, date) DO UPDATE SET being_written = true""",
        [(section_id, date_of(day), True) for section_id, day in section_days],
    )


def finish_writing(
    connection: Connection, until_s: Mapping[SectionDay, int], changed: set[SectionDay]
) -> None:
    """Clear the days' flags, advance their `data_until`, and give new or changed days a new version."""
    execute_for_rows(
        connection,
        """UPDATE internal.stored_days d
           SET being_written = false, data_until = greatest(d.data_until, to_timestamp(nullif(w.until_s, 0))),
               version = CASE WHEN w.changed OR d.version IS NULL THEN internal.new_version() ELSE d.version END
           FROM (VALUES %s) AS w (section_id, date, until_s, changed)
           WHERE (d.section_id, d.date) = (w.section_id, w.date)""",
        [(key[0], date_of(key[1]), until, key in changed) for key, until in until_s.items()],
    )


def correct_days(connection: Connection, section_id: str, days: range, ends_s: Mapping[int, int]) -> None:
    """After a removal, unlist those of a section's `days` that are not in `ends_s`, and set the others' ends.

    An end of 0 stands for none. A day of stray rows, which has no end, does not get one.
    """
    execute(
        connection,
        """DELETE FROM internal.stored_days
           WHERE section_id = :section_id AND date >= :first AND date < :stop AND date <> ALL(CAST(:dates AS date[]));
           UPDATE internal.stored_days d SET data_until = to_timestamp(nullif(e.end_s, 0))
           FROM unnest(CAST(:dates AS date[]), CAST(:ends_s AS bigint[])) AS e (date, end_s)
           WHERE (d.section_id, d.date) = (:section_id, e.date) AND d.data_until IS NOT NULL""",
        section_id=section_id,
        first=date_of(days.start),
        stop=date_of(days.stop),
        dates=[date_of(day) for day in ends_s],
        ends_s=list(ends_s.values()),
    )


def finish_abandoned_writing(connection: Connection) -> None:
    """Publish whatever a killed writer had stored. Only the holder of the `writing` lock may call this."""
    execute(
        connection,
        "UPDATE internal.stored_days SET being_written = false, version = internal.new_version() WHERE being_written",
    )


def bump_day_versions(connection: Connection, days: Iterable[int]) -> None:
    """Give days a new version in every section, because something other than readings changed."""
    execute(
        connection,
        """UPDATE internal.stored_days SET version = internal.new_version()
           WHERE date = ANY(CAST(:dates AS date[])) AND version IS NOT NULL""",
        dates=[date_of(day) for day in days],
    )


def regroup_days(connection: Connection, sources: Mapping[str, list[str]]) -> None:
    """Give each section, with new versions, the days of the sections that its detectors came from.

    `sources` maps each section's id to the ids of those sections.
    """
    execute(
        connection,
        """CREATE TEMPORARY TABLE regrouped ON COMMIT DROP AS
           SELECT move.target AS section_id, d.date, max(d.data_until) AS data_until
           FROM unnest(CAST(:targets AS text[]), CAST(:sources AS text[])) AS move (target, source)
           JOIN internal.stored_days d ON d.section_id = move.source GROUP BY 1, 2;
           DELETE FROM internal.stored_days WHERE section_id = ANY(:sections);
           INSERT INTO internal.stored_days
           SELECT section_id, date, internal.new_version(), data_until FROM regrouped""",
        targets=[target for target, origins in sources.items() for _ in origins],
        sources=[origin for origins in sources.values() for origin in origins],
        sections=list(sources),
    )


def load_groups(connection: Connection) -> dict[str, SectionGroup]:
    """Return each section's current Zarr group."""
    return {
        section_id: SectionGroup(section_id, path, first, stop, tuple(ids), tuple(variables))
        for section_id, path, first, stop, ids, variables in fetch_rows(
            connection,
            "SELECT section_id, path, first_chunk, stop_chunk, detector_ids, variables FROM internal.groups",
        )
    }


def save_group(connection: Connection, group: SectionGroup) -> None:
    """List a group as its section's current one, and mark the earlier group unused."""
    drop_groups(connection, [group.section_id])
    execute(
        connection,
        """INSERT INTO internal.groups
           VALUES (:section_id, :path, :first_chunk, :stop_chunk, :detector_ids, :variables)""",
        **vars(group) | {"detector_ids": list(group.detector_ids), "variables": list(group.variables)},
    )
    unmark_unused(connection, group.path)


def drop_groups(connection: Connection, section_ids: Iterable[str]) -> None:
    """Unlist the sections' groups, and mark them unused."""
    execute(
        connection,
        """WITH dropped AS (DELETE FROM internal.groups WHERE section_id = ANY(:section_ids) RETURNING path)
           INSERT INTO internal.unused_groups SELECT path FROM dropped""",
        section_ids=list(section_ids),
    )


def unused_paths(connection: Connection) -> list[str]:
    """Return the paths of the groups that are waiting to be deleted from the store."""
    return [row.path for row in fetch_rows(connection, "SELECT path FROM internal.unused_groups")]


def mark_unused(connection: Connection, path: str) -> None:
    execute(connection, "INSERT INTO internal.unused_groups VALUES (:path) ON CONFLICT DO NOTHING", path=path)


def unmark_unused(connection: Connection, path: str) -> None:
    execute(connection, "DELETE FROM internal.unused_groups WHERE path = :path", path=path)
