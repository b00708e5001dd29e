"""Dumping and loading the database with COPY, over Roadcast's own connection and so with its TLS.

A dump is a ZIP file. It holds each table's rows in COPY's text format, which every PostgreSQL version reads,
and a table of contents. It holds no schema: loading builds that with the migrations.
"""

import io
import json
import logging
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, Any

from psycopg2.sql import SQL, Composable, Identifier, Literal
from sqlalchemy import Connection

from sections.errors import InputError
from storage.database import driver_cursor
from storage.database.connection import Database, execute, fetch_rows, lift_time_limits
from storage.database.migrations import public_relations, require_schema, upgrade

log = logging.getLogger(__name__)

Name = tuple[str, str]
"""A relation's schema and name, without quotes."""

VERSION_TABLE: Name = ("internal", "alembic_version")
"""The one table that is not dumped, since the migrations fill it."""

_CONTENTS = "contents.json"
_BUFFER_BYTES = 1 << 20
_PORTABLE_TEXT = """
    SET LOCAL DateStyle = ISO; SET LOCAL IntervalStyle = postgres; SET LOCAL TimeZone = UTC;
    SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = hex; SET LOCAL array_nulls = on;
    SET LOCAL row_security = off; SET LOCAL synchronize_seqscans = off
"""
"""Overrides the settings of a server or role that would round, misread, hide or reorder rows."""
_OWN_RELATIONS = """
    WITH own AS (
        SELECT c.oid, nspname::text, relname::text, relkind, relispartition, relpartbound
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = 'internal' OR nspname = 'public' AND relname = ANY(:public))
"""
_TABLES = """
    SELECT nspname, relname, ARRAY(
        SELECT attname::text FROM pg_attribute
        WHERE attrelid = own.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum)
    FROM own WHERE relkind IN ('r', 'p') AND NOT relispartition ORDER BY 1, 2
"""
_PARTITIONS = """
    SELECT child.nspname, child.relname, parent.nspname, parent.relname, pg_get_expr(child.relpartbound, child.oid)
    FROM own child JOIN pg_inherits ON inhrelid = child.oid JOIN own parent ON parent.oid = inhparent
    WHERE child.relispartition AND child.relkind = 'r' ORDER BY 1, 2
"""
_SEQUENCES = """
    SELECT nspname::text, relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind = 'S' AND (nspname = 'internal' OR c.oid IN (
        SELECT objid FROM pg_depend JOIN own ON own.oid = refobjid
        WHERE classid = 'pg_class'::regclass AND refclassid = classid))
    ORDER BY 1, 2
"""
_FOREIGN_KEYS = """
    SELECT nspname, relname, conname, pg_get_constraintdef(k.oid)
    FROM pg_constraint k JOIN own ON own.oid = conrelid WHERE contype = 'f' AND conparentid = 0
"""


@dataclass(frozen=True)
class TableRows:
    """Rows of one table, and the member of the ZIP file that holds them."""

    table: Name
    columns: list[str]
    encoding: str
    member: str


@dataclass(frozen=True)
class Partition:
    """A partition of the table `parent`."""

    name: Name
    parent: Name
    bounds: str
    """As in SQL: FOR VALUES FROM (...) TO (...)."""


@dataclass(frozen=True)
class SequenceState:
    """A sequence, and the arguments of `setval` that put it back."""

    name: Name
    last_value: int
    is_called: bool


@dataclass(frozen=True)
class Contents:
    """A dump's table of contents."""

    format: int
    """The format of the schema that the rows belong to."""
    rows: list[TableRows] = field(default_factory=list)
    partitions: list[Partition] = field(default_factory=list)
    sequences: list[SequenceState] = field(default_factory=list)


class DumpWriter:
    """A dump that is being written. Get one from `new_dump`."""

    def __init__(self, archive: zipfile.ZipFile, contents: Contents) -> None:
        self._archive, self.contents = archive, contents

    def open_rows(self, table: Name, columns: list[str], encoding: str) -> IO[bytes]:
        """Open a file for rows of `table`, in COPY's text format."""
        rows = TableRows(table, columns, encoding, f"{len(self.contents.rows)}.copy")
        self.contents.rows.append(rows)
        member: Any = self._archive.open(rows.member, "w", force_zip64=True)
        return io.BufferedWriter(member, _BUFFER_BYTES)


@contextmanager
def new_dump(path: Path, format_version: int) -> Iterator[DumpWriter]:
    """Yield a writer for a dump at `path`, and finish the dump on leaving."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        writer = DumpWriter(archive, Contents(format_version))
        yield writer
        archive.writestr(_CONTENTS, json.dumps(asdict(writer.contents)))


@contextmanager
def dump_snapshot(database: Database) -> Iterator[Connection]:
    """Open a snapshot for `dump`, during which no table or partition can be dropped or altered."""
    with database.snapshot() as connection:
        tables = _list_tables(connection)
    with database.snapshot() as connection, driver_cursor(connection) as cursor:
        lift_time_limits(connection)
        execute(connection, _PORTABLE_TEXT)
        # The first query fixes the snapshot. Locking comes before it, so that every partition in it still exists.
        cursor.execute(SQL("LOCK {} IN ACCESS SHARE MODE").format(_listed([*tables])))
        cursor.execute("SELECT")
        yield connection


def dump(snapshot: Connection, path: Path) -> None:
    """Dump Roadcast's own tables to `path`, from a `dump_snapshot` of this format or an earlier one.

    Objects that a hosting provider or an analyst added are left out, since this user may be allowed neither
    to read nor to recreate them.
    """
    with new_dump(path, require_schema(snapshot)) as writer, driver_cursor(snapshot) as cursor:
        for table, columns in _list_tables(snapshot).items():
            copy = SQL("COPY (SELECT {} FROM {}) TO STDOUT (ENCODING 'UTF8')")
            with writer.open_rows(table, columns, "UTF8") as file:
                cursor.copy_expert(copy.format(_listed(columns), Identifier(*table)), file)
        for schema, name, parent_schema, parent, bounds in _query_catalog(snapshot, _PARTITIONS):
            writer.contents.partitions.append(Partition((schema, name), (parent_schema, parent), bounds))
        for sequence in _query_catalog(snapshot, _SEQUENCES):
            cursor.execute(SQL("SELECT last_value, is_called FROM {}").format(Identifier(*sequence)))
            writer.contents.sequences.append(SequenceState(sequence, *cursor.fetchone()))


def check_dump(path: Path, label: str) -> Contents:
    """Verify a dump's checksums, and return its table of contents. `label` names the dump in an error."""
    try:
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"{member} has a wrong checksum")
            listed = json.loads(archive.read(_CONTENTS))
        return Contents(
            listed["format"],
            [TableRows(**each | {"table": tuple(each["table"])}) for each in listed["rows"]],
            [Partition(tuple(p["name"]), tuple(p["parent"]), p["bounds"]) for p in listed["partitions"]],
            [SequenceState(**each | {"name": tuple(each["name"])}) for each in listed["sequences"]],
        )
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, KeyError, ValueError) as error:
        raise InputError(f"{label} is damaged ({error}). Copy the backup again, or use another.") from None


def load_dump(database: Database, path: Path, contents: Contents) -> None:
    """Build the schema of the dump's format in an empty database and fill it, in one transaction."""
    with database.transaction() as connection, driver_cursor(connection) as cursor:
        lift_time_limits(connection)
        upgrade(connection, contents.format)
        execute(connection, _PORTABLE_TEXT)
        tables = _list_tables(connection)
        for partition in contents.partitions:
            if partition.parent in tables:
                cursor.execute(
                    SQL("CREATE TABLE IF NOT EXISTS {} PARTITION OF {} {}").format(
                        Identifier(*partition.name), Identifier(*partition.parent), SQL(partition.bounds)
                    )
                )
        # A migration may have inserted rows, which the dump has too.
        cursor.execute(SQL("TRUNCATE {}").format(_listed([*tables])))
        with zipfile.ZipFile(path) as archive, _without_foreign_keys(connection):
            for rows in contents.rows:
                if rows.table in tables:
                    with archive.open(rows.member) as file:
                        _load_rows(cursor, rows, file, tables[rows.table])
                else:
                    log.warning("The table %s.%s is not Roadcast's, and is not restored.", *rows.table)
        sequences = _query_catalog(connection, _SEQUENCES)
        for sequence in contents.sequences:
            if sequence.name in sequences:
                name = Identifier(*sequence.name).as_string(cursor)
                cursor.execute("SELECT setval(%s, %s, %s)", [name, sequence.last_value, sequence.is_called])


def _load_rows(cursor: Any, rows: TableRows, file: IO[bytes], own_columns: list[str]) -> None:
    """Copy rows into their table. COPY cannot skip a column, so those that others added exist meanwhile."""
    table = Identifier(*rows.table)
    added = [column for column in rows.columns if column not in own_columns]
    for column in added:
        log.warning("The column %s.%s.%s is not Roadcast's, and is not restored.", *rows.table, column)
        cursor.execute(SQL("ALTER TABLE {} ADD {} text").format(table, Identifier(column)))
    copy = SQL("COPY {} ({}) FROM STDIN (ENCODING {})")
    cursor.copy_expert(copy.format(table, _listed(rows.columns), Literal(rows.encoding)), file, _BUFFER_BYTES)
    for column in added:
        cursor.execute(SQL("ALTER TABLE {} DROP {}").format(table, Identifier(column)))


@contextmanager
def _without_foreign_keys(connection: Connection) -> Iterator[None]:
    """Drop the foreign keys, so that tables can be loaded in any order, and add and check them on leaving."""
    keys = [
        (Identifier(schema, table), Identifier(name), SQL(definition))
        for schema, table, name, definition in _query_catalog(connection, _FOREIGN_KEYS)
    ]
    with driver_cursor(connection) as cursor:
        for table, name, _ in keys:
            cursor.execute(SQL("ALTER TABLE {} DROP CONSTRAINT {}").format(table, name))
        yield
        for key in keys:
            cursor.execute(SQL("ALTER TABLE {} ADD CONSTRAINT {} {}").format(*key))


def _list_tables(connection: Connection) -> dict[Name, list[str]]:
    """Return the columns of each of Roadcast's tables. A partitioned table stands for its partitions."""
    found = _query_catalog(connection, _TABLES)
    return {(schema, name): columns for schema, name, columns in found if (schema, name) != VERSION_TABLE}


def _query_catalog(connection: Connection, query: str) -> list[Any]:
    """Run a query in which `own` stands for Roadcast's relations, and return its rows as tuples."""
    return [tuple(row) for row in fetch_rows(connection, _OWN_RELATIONS + query, public=public_relations())]


def _listed(names: list[str] | list[Name]) -> Composable:
    """Quote columns or tables, and join them with commas."""
    return SQL(", ").join(Identifier(name) if isinstance(name, str) else Identifier(*name) for name in names)
