"""The record of the Zarr groups. A group exists for readers from the commit that lists it."""

from collections.abc import Iterable

from sqlalchemy import Connection

from storage.arrays.layout import Group
from storage.database.connection import execute, rows


def load_groups(connection: Connection) -> dict[str, Group]:
    return {
        section_id: Group(section_id, path, first, stop, tuple(ids), tuple(variables))
        for section_id, path, first, stop, ids, variables in rows(
            connection,
            "SELECT section_id, path, first_chunk, stop_chunk, detector_ids, variables FROM internal.groups",
        )
    }


def save_group(connection: Connection, group: Group) -> None:
    """List the group, in place of the section's earlier one."""
    drop_groups(connection, [group.section_id])
    execute(
        connection,
        """INSERT INTO internal.groups
           VALUES (:section_id, :path, :first_chunk, :stop_chunk, :detector_ids, :variables)""",
        **vars(group) | {"detector_ids": list(group.detector_ids), "variables": list(group.variables)},
    )
    forget_unused(connection, group.path)


def drop_groups(connection: Connection, section_ids: Iterable[str]) -> None:
    execute(
        connection,
        """WITH dropped AS (DELETE FROM internal.groups WHERE section_id = ANY(:section_ids) RETURNING path)
           INSERT INTO internal.unused_groups SELECT path FROM dropped""",
        section_ids=list(section_ids),
    )


def unused_paths(connection: Connection) -> list[str]:
    return [row.path for row in rows(connection, "SELECT path FROM internal.unused_groups")]


def mark_unused(connection: Connection, path: str) -> None:
    execute(connection, "INSERT INTO internal.unused_groups VALUES (:path) ON CONFLICT DO NOTHING", path=path)


def forget_unused(connection: Connection, path: str) -> None:
    execute(connection, "DELETE FROM internal.unused_groups WHERE path = :path", path=path)
