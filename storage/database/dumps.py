"""Dumping and restoring the database with PostgreSQL's own programs."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from psycopg2.extensions import make_dsn

from sections.errors import RoadcastError
from storage.database.connection import Database, execute, fetch_rows, fetch_scalar
from storage.database.embedded.binaries import bundled_binaries, major_version
from storage.database.migrations import public_relations

_PORTABLE = ("--no-owner", "--no-privileges")
_OWN_OBJECTS_ONLY = ("--extension=plpgsql", "--no-blobs", "--no-publications", "--no-subscriptions")
# Others' objects are excluded one by one. With --schema, the dump would create `public`, which already exists.
_FOREIGN_OBJECT_FLAGS = """
    SELECT '--exclude-schema=' || quote_ident(nspname) FROM pg_namespace
    WHERE nspname NOT IN ('public', 'internal', 'information_schema') AND nspname !~ '^pg_'
    UNION ALL
    SELECT '--exclude-table=public.' || quote_ident(relname) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'v', 'm', 'S', 'f')
        AND relname <> ALL(:ours)
"""


@contextmanager
def exported_snapshot(database: Database) -> Iterator[str]:
    """Yield the id of a database snapshot, which `dump` can use while this context is open."""
    with database.snapshot() as connection:
        execute(connection, "SET LOCAL idle_in_transaction_session_timeout = 0")
        yield fetch_scalar(connection, "SELECT pg_export_snapshot()")


def dump(database: Database, snapshot_id: str, path: Path) -> None:
    """Dump Roadcast's own objects to `path`, as they were in an exported snapshot.

    Objects that a hosting provider or an analyst added are left out, since this user may be allowed neither
    to read nor to recreate them.
    """
    with database.snapshot() as connection:
        exclusions = [
            flag for (flag,) in fetch_rows(connection, _FOREIGN_OBJECT_FLAGS, ours=public_relations())
        ]
    options = ("--format=custom", "--compress=1", f"--snapshot={snapshot_id}", f"--file={path}")
    _run(database, "pg_dump", *options, *_OWN_OBJECTS_ONLY, *exclusions)


def load_dump(database: Database, path: Path) -> None:
    """Restore a dump, in one transaction."""
    _run(database, "pg_restore", "--single-transaction", str(path))


def _run(database: Database, program: str, *arguments: str) -> None:
    options: dict[str, Any] = database.url.translate_connect_args(username="user", database="dbname") | dict(
        database.url.query
    )
    # The password goes in the environment, because anyone on the machine can read a command line.
    password = {"PGPASSWORD": str(options.pop("password"))} if "password" in options else {}
    done = subprocess.run(
        [
            _find_program(database, program),
            "--no-password",
            f"--dbname={make_dsn(**options)}",
            *_PORTABLE,
            *arguments,
        ],
        env=os.environ | password,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if done.returncode:
        raise RoadcastError(f"{program} failed: {' '.join(done.stderr.split())}")


def _find_program(database: Database, name: str) -> str:
    """Return the path of a client program at least as new as the server, as dumping requires."""
    with database.snapshot() as connection:
        needed = int(fetch_scalar(connection, "SHOW server_version_num")) // 10_000
    for path in filter(None, [*bundled_binaries(name), shutil.which(name)]):
        if (major_version(path) or 0) >= needed:
            return str(path)
    raise RoadcastError(f"This server needs {name} {needed} or newer. Install PostgreSQL's client programs.")
