"""Real servers on this machine, shared by the tests so that each test is quick."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from itertools import count
from pathlib import Path
from urllib.parse import quote, urlencode

import psycopg2
import pytest
from distributed import LocalCluster
from sqlalchemy import URL, make_url

from cluster.connecting import local_cluster
from cluster.history_cache import DEFAULT_BUDGET_GB
from storage.database.connection import Database, parse_database_url
from storage.database.embedded.privileges import server_identity
from storage.database.migrations import upgrade

_TOOLS = Path(__file__).parents[2] / ".tools"
_START_TIMEOUT_S = 120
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


def postgres_programs(major: int) -> Path:
    """Return the folder of conda-forge's PostgreSQL programs, or skip the test if they are not installed."""
    programs = _TOOLS / f"postgresql-{major}" / "bin"
    if not (programs / "postgres").exists():
        give_up = pytest.fail if os.environ.get("REQUIRE_TLS_SERVERS") else pytest.skip
        give_up(f"PostgreSQL {major} is not in .tools. Install micromamba, and run `make setup`.")
    return programs


@contextmanager
def tls_postgres_server(major: int, folder: Path) -> Iterator[URL]:
    """Yield the URL of a server on loopback that takes only TLS, with a client certificate and a password."""
    programs, identity, data = postgres_programs(major), server_identity(), folder / "data"
    password = folder / "password"
    password.write_text("secret")
    data.mkdir()
    identity.take_ownership(data)
    initdb = [
        programs / "initdb",
        "--no-sync",
        "--no-locale",
        "-E",
        "UTF8",
        "-U",
        "roadcast",
        "-A",
        "scram-sha-256",
    ]
    subprocess.run([*initdb, f"--pwfile={password}", data], preexec_fn=identity.assume, check=True)
    self_sign(programs, data / "server", "/CN=127.0.0.1")
    self_sign(programs, folder / "client", "/CN=roadcast")
    os.chown(data / "server.key", identity.uid, -1)
    (data / "pg_hba.conf").write_text("hostssl all all 127.0.0.1/32 scram-sha-256 clientcert=verify-ca\n")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-p", str(port), "-k", ""]
    command += ["--ssl=on", f"--ssl_ca_file={folder / 'client.crt'}"]
    tls = {
        "sslmode": "verify-full",
        "channel_binding": "require",
        "sslrootcert": str(data / "server.crt"),
        "sslcert": str(folder / "client.crt"),
        "sslkey": str(folder / "client.key"),
    }
    url = URL.create("postgresql", "roadcast", "secret", "127.0.0.1", port, "postgres", tls)
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, preexec_fn=identity.assume, stderr=log) as server,
    ):
        try:
            deadline, pid_file = time.monotonic() + _START_TIMEOUT_S, data / "postmaster.pid"
            while not (pid_file.exists() and "\nready" in pid_file.read_text()):
                assert server.poll() is None, (folder / "log").read_text()
                assert time.monotonic() < deadline, "PostgreSQL did not start"
                time.sleep(0.05)
            yield url
        finally:
            server.send_signal(signal.SIGQUIT)


def self_sign(programs: Path, stem: Path, subject: str, *flags: str) -> None:
    """Write a self-signed certificate and its key, as `stem`.crt and `stem`.key."""
    key = stem.with_suffix(".key")
    request = [
        "req",
        "-x509",
        "-nodes",
        "-days",
        "2",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:prime256v1",
    ]
    files = ["-keyout", key, "-out", stem.with_suffix(".crt")]
    subprocess.run(
        [programs / "openssl", *request, "-subj", subject, *files, *flags], capture_output=True, check=True
    )
    key.chmod(0o600)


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
