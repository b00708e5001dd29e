"""The analysts' port on the embedded database: what it lets them do, and that they cannot hold up a job."""

import os
import re
import signal
import socket
import struct
import subprocess
import sys
from contextlib import closing
from datetime import date
from pathlib import Path
from urllib.parse import urlsplit

import psycopg2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from storage.database.connection import Database, execute
from storage.database.embedded import binary, embedded_server
from storage.database.embedded.gateway import _RefusedError, read_greeting
from storage.database.tables.partitions import expire_forecasts
from tests.faults.processes import Process
from tests.support.commands import call
from tests.support.morning_queue import ZONE, load_week

MANUAL = re.findall(
    r"^```\w*\n(.*?)^```", (Path(__file__).parents[2] / "docs/analysts.md").read_text("utf-8"), re.S | re.M
)
LOGIN = 3 << 16


class EmbeddedStore:
    """A store in an embedded database, which the test keeps running."""

    def __init__(self, home, scheduler, owner):
        self.home, self.flags, self.owner = home, ["--home", home, "--scheduler", scheduler], owner

    def ok(self, *arguments):
        result = call(*self.flags, *arguments)
        assert result.status == 0, result.err

    def open_port(self, *command, **options):
        """Start a command, and return it with the URL on its first line."""
        process = Process(*self.flags, *(command or ("database", "--port", 0)), **options)
        return process, process.wait_for_output(r"\A(postgresql://\S+)\n")[1]


@pytest.fixture(scope="module")
def store(tmp_path_factory, scheduler):
    home = tmp_path_factory.mktemp("analysts")
    with embedded_server(home / "postgres") as url, closing(Database(url)) as owner:
        store = EmbeddedStore(home, scheduler, owner)
        load_week(store, home / "week")
        (home / "roadcast.toml").write_text('method = "persistence"')
        store.ok("cycle", "--at", "2024-05-06 06:00")
        store.ok("daily")
        yield store


@pytest.fixture(scope="module")
def url(store):
    process, url = store.open_port()
    yield url
    process.end()


def connect(url, **options):
    connection = psycopg2.connect(url, **options)
    connection.autocommit = True
    return closing(connection)


def test_psql_and_pandas_work_as_the_manual_shows(url):
    environment = os.environ | {"URL": url, "PATH": f"{Path(binary('psql')).parent}:{os.environ['PATH']}"}
    (psql,), (python,) = (
        [block for block in MANUAL if block.startswith(start)] for start in ("psql", "import")
    )
    shown = subprocess.run(["sh", "-c", psql], env=environment, capture_output=True, text=True, check=True)
    assert re.findall(r"(\w) +\| +(\d)", shown.stdout) == [("c", "5"), ("e", "1")]
    shown = subprocess.run(
        [sys.executable, "-c", python], env=environment, capture_output=True, text=True, check=True
    )
    assert shown.stdout.split()[2:5] == ["0", "c", "6.0"]


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM date_list",
        "UPDATE internal.detectors SET name = 'x'",
        "CREATE TABLE mine ()",
        "CREATE TEMPORARY TABLE mine ()",
        "CREATE SCHEMA mine",
        "SELECT lo_create(0)",
        "SELECT pg_read_file('PG_VERSION')",
        "SELECT lo_import('PG_VERSION')",
        "COPY date_list FROM 'PG_VERSION'",
        "SELECT pg_advisory_lock(1, 1)",
        "SELECT pg_try_advisory_xact_lock_shared(1)",
        "LOCK internal.cycles IN SHARE MODE",
        "SET ROLE roadcast",
    ],
)
def test_the_login_changes_nothing_and_reads_no_file_even_when_it_asks_to_write(url, statement):
    with connect(url) as connection, pytest.raises(psycopg2.errors.InsufficientPrivilege):
        connection.cursor().execute(f"BEGIN READ WRITE; {statement}")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"password": "guess"}, "password authentication failed"),
        ({"user": "roadcast"}, "Only roadcast_analyst"),
        ({"dbname": "template1"}, "rejects"),
    ],
)
def test_only_the_analysts_get_in_and_only_with_the_password(url, change, cause):
    with pytest.raises(psycopg2.OperationalError, match=cause):
        psycopg2.connect(url, **change)


@given(st.lists(st.sampled_from([b"user", b"roadcast", b"roadcast_analyst", b"database", b""]), max_size=9))
def test_a_greeting_that_is_passed_on_names_the_analysts_and_nobody_else(words):
    body = b"".join(word + b"\0" for word in words)
    client, gateway = socket.socketpair()
    with client, gateway:
        client.sendall(struct.pack(">II", len(body) + 8, LOGIN) + body)
        try:
            passed = read_greeting(gateway)[8:].split(b"\0")
        except _RefusedError:
            return
    assert (passed[:2], passed[::2].count(b"user")) == ([b"user", b"roadcast_analyst"], 1)


def test_an_open_query_holds_up_no_cycle_retention_or_migration(store, url):
    def holding(view):
        connection = psycopg2.connect(url)
        connection.cursor().execute(f"SELECT count(*) FROM {view}")
        return closing(connection)

    with holding("speed_forecast_errors") as analyst:
        store.ok("cycle", "--at", "2024-05-10 06:00")
        analyst.cursor().execute("SELECT 1")
        with store.owner.transaction() as connection:
            assert expire_forecasts(connection, date(2024, 5, 8)) == 1
        with pytest.raises(psycopg2.Error):
            analyst.cursor().execute("SELECT 1")
    with holding("readings"), store.owner.transaction() as connection:
        execute(connection, "SET LOCAL lock_timeout = '30s'; ALTER TABLE internal.readings ADD added integer")
        execute(connection, "ALTER TABLE internal.readings DROP added")


def test_serve_opens_the_same_login_with_a_time_limit_that_cannot_be_lifted_and_closes_it(store, url):
    limit = {"storage.database.embedded.analysts.TIME_LIMIT_S": 1}
    process, served = store.open_port("serve", "--port", 0, "--sql-port", 0, patches=limit)
    try:
        with connect(served) as connection, connection.cursor() as cursor:
            cursor.execute("SHOW timezone")
            assert cursor.fetchall() == [(ZONE,)]
            with pytest.raises(psycopg2.errors.QueryCanceled):
                cursor.execute("SELECT pg_sleep(50)")
            cursor.execute("SET statement_timeout = 0")
            with pytest.raises(psycopg2.OperationalError):
                cursor.execute("SELECT pg_sleep(50)")
    finally:
        assert process.end(signal.SIGTERM) == 0
    password, file = urlsplit(url).password, store.home / "postgres/analyst.password"
    assert (urlsplit(served).password, file.stat().st_mode & 0o077) == (password, 0)
    assert (
        password not in process.output.partition("\n")[2] + (store.home / "postgres/server.log").read_text()
    )
    with pytest.raises(psycopg2.OperationalError, match="refused"):
        psycopg2.connect(served)


def test_a_taken_port_and_an_outside_database_are_named(store, url, roadcast):
    taken = call(*store.flags, "database", "--port", urlsplit(url).port)
    assert (taken.status, "Cannot open port" in taken.err) == (2, True)
    assert "database_url is set" in roadcast.refused("database")
