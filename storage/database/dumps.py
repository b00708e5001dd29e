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
from storage.database.connection import Database, execute, rows, scalar
from storage.database.embedded.binaries import bundled, major_version
from storage.database.migrations import public_relations

_PORTABLE = ("--no-owner", "--no-privileges")
_NO_ADDITIONS = ("--extension=plpgsql", "--no-blobs", "--no-publications", "--no-subscriptions")
# With --schema in place of these, the dump would create `public`, which every new database has.
_OTHERS = """
    SELECT '--exclude-schema=' || quote_ident(nspname) FROM pg_namespace
    WHERE nspname NOT IN ('public', 'internal', 'information_schema') AND nspname !~ '^pg_'
    UNION ALL
    SELECT '--exclude-table=public.' || quote_ident(relname) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'v', 'm', 'S', 'f')
        AND relname <> ALL(:ours)
"""


@contextmanager
def held_moment(database: Database) -> Iterator[str]:
    """The name of this moment, which `dump` can go back to for as long as it is held."""
    with database.snapshot() as connection:
        execute(connection, "SET LOCAL idle_in_transaction_session_timeout = 0")
        yield scalar(connection, "SELECT pg_export_snapshot()")


def dump(database: Database, moment: str, path: Path) -> None:
    """Only Roadcast's own: what a provider or an analyst added, this user may neither read nor make again."""
    with database.snapshot() as connection:
        exclusions = [flag for (flag,) in rows(connection, _OTHERS, ours=public_relations())]
    how = ("--format=custom", "--compress=1", f"--snapshot={moment}", f"--file={path}")
    _run(database, "pg_dump", *how, *_NO_ADDITIONS, *exclusions)


def load_dump(database: Database, path: Path) -> None:
    _run(database, "pg_restore", "--single-transaction", str(path))


def _run(database: Database, program: str, *arguments: str) -> None:
    options: dict[str, Any] = database.url.translate_connect_args(username="user", database="dbname") | dict(
        database.url.query
    )
    # Anyone on the machine can read a command line.
    password = {"PGPASSWORD": str(options.pop("password"))} if "password" in options else {}
    done = subprocess.run(
        [
            _program(database, program),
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


def _program(database: Database, name: str) -> str:
    """A server can be dumped only by a program that is at least as new."""
    with database.snapshot() as connection:
        needed = int(scalar(connection, "SHOW server_version_num")) // 10_000
    for path in filter(None, [*bundled(name), shutil.which(name)]):
        if (major_version(path) or 0) >= needed:
            return str(path)
    raise RoadcastError(f"This server needs {name} {needed} or newer. Install PostgreSQL's client programs.")
