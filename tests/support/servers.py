"""Real servers on this machine, shared by the tests so that each test is quick."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from itertools import count
from pathlib import Path
from urllib.parse import quote, urlencode

import psycopg2
from distributed import LocalCluster
from sqlalchemy import URL, make_url

from cluster.connecting import local_cluster
from cluster.history_cache import DEFAULT_BUDGET_GB
from storage.database.connection import Database, parse_database_url
from storage.database.migrations import upgrade

_HOLD_SERVER = """
import pathlib, sys
from storage.database.embedded import embedded_server
with embedded_server(pathlib.Path(sys.argv[1])) as url:
    print(url.render_as_string(hide_password=False), flush=True)
    sys.stdin.read()
"""


@contextmanager
def postgres_server(folder: Path) -> Iterator[URL]:
    """Yield the URL of an embedded server. Another process holds it, as that changes the environment."""
    command = [sys.executable, "-c", _HOLD_SERVER, str(folder)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout is not None
        yield make_url(holder.stdout.readline().strip())


class Databases:
    """Hands out the databases of one server, as URLs that psycopg2 and Roadcast both read."""

    def __init__(self, server: URL) -> None:
        self._server, self._numbers = server, count()
        self._template: str | None = None
        self._admin("ALTER SYSTEM SET fsync = off")
        self._admin("SELECT pg_reload_conf()")

    @contextmanager
    def fresh(self, migrated: bool = True) -> Iterator[str]:
        """Yield a new database's URL. If `migrated`, it has the schema but no store; otherwise it is empty."""
        name = self._create(self._migrated_template() if migrated else "template0")
        try:
            yield self._url(name)
        finally:
            self._admin(f"DROP DATABASE {name} WITH (FORCE)")

    def _migrated_template(self) -> str:
        if self._template is None:
            self._template = self._create("template0")
            with (
                closing(Database(parse_database_url(self._url(self._template)))) as db,
                db.transaction() as connection,
            ):
                upgrade(connection)
        return self._template

    def _create(self, template: str) -> str:
        name = f"test_{next(self._numbers)}"
        self._admin(f"CREATE DATABASE {name} TEMPLATE {template}")
        return name

    def _admin(self, statement: str) -> None:
        with closing(psycopg2.connect(self._url(str(self._server.database)))) as connection:
            connection.autocommit = True
            connection.cursor().execute(statement)

    def _url(self, name: str) -> str:
        options = self._server.translate_connect_args(username="user") | dict(self._server.query)
        del options["database"]
        return f"postgresql:///{name}?{urlencode(options, quote_via=quote)}"


def dask_cluster(workers: int) -> AbstractContextManager[LocalCluster]:
    return local_cluster(workers, DEFAULT_BUDGET_GB)
