"""Backups over TLS, between PostgreSQL versions, and of the format and the archives of release 0.1."""

import json
import shutil
import subprocess
import threading
import time
import zipfile
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from pathlib import Path

import psycopg2
import pytest

from sections.errors import RoadcastError
from storage import version
from storage.database import dumps, migrations
from storage.database.connection import Database, fetch_scalar, parse_database_url
from tests.release.frozen import archive_of, views_of
from tests.release.surface import view_rows
from tests.support.commands import Roadcast
from tests.support.servers import Databases, postgres_programs, tls_postgres_server

AWKWARD_TEXT = 'Ünter\t"den"\n\\.\n\\N 台北'
_RELATIONS = """SELECT oid::regclass::text, relkind FROM pg_class WHERE relkind IN ('r', 'S')
                AND relnamespace IN (to_regnamespace('internal'), to_regnamespace('public'))"""
_KEYS = """SELECT conrelid::regclass::text, conname FROM pg_constraint
           WHERE contype IN ('f', 'p') AND connamespace <> 'pg_catalog'::regnamespace ORDER BY 1, 2"""


@pytest.fixture(scope="module")
def tls_server(tmp_path_factory):
    """`tls_server(major)` gives the databases of a server, which starts when first asked for."""
    with ExitStack() as stack:
        yield cache(
            lambda major: Databases(
                stack.enter_context(tls_postgres_server(major, tmp_path_factory.mktemp("tls")))
            )
        )


@pytest.fixture
def empty(tls_server, databases, scheduler, tmp_path_factory):
    """`empty(major)` gives an empty home and database. 16 is the embedded server; the others require TLS."""
    with ExitStack() as stack:

        def new(major):
            server = databases if major == 16 else tls_server(major)
            url = stack.enter_context(server.fresh(migrated=False))
            return Roadcast(tmp_path_factory.mktemp("home"), url, scheduler)

        yield new


@pytest.fixture
def old_backup(tmp_path):
    """The backup that release 0.1 made."""
    with zipfile.ZipFile(archive_of(1)) as archive:
        archive.extractall(tmp_path / "released")
    return tmp_path / "released" / "backup"


def everything(roadcast):
    """Return the keys, each sequence's state, and the rows of each table and partition."""
    plain = "SET TimeZone = UTC; SET DateStyle = ISO; SET extra_float_digits = 3"
    queries = {
        name: f"SELECT '{name}', {'t::text' if kind == 'r' else 'concat(last_value, is_called)'} FROM {name} t"
        for name, kind in roadcast.sql(_RELATIONS)
    }
    rows = roadcast.sql(f"{plain}; {' UNION ALL '.join(queries.values())}")
    return sorted(queries), sorted(rows), roadcast.sql(_KEYS)


def assert_has_the_released_rows(roadcast):
    for view, held in views_of(1).items():
        assert view_rows(roadcast, view, held["columns"]) == held["rows"], view


def set_default(roadcast, setting):
    roadcast.sql(f"ALTER DATABASE {parse_database_url(roadcast.database_url).database} SET {setting}")


def connect(roadcast):
    return closing(Database(parse_database_url(roadcast.database_url)))


def replace_archive(backup, data):
    (backup / "database.dump").write_bytes(data)
    manifest = json.loads((backup / "backup.json").read_text())
    manifest["sizes"]["database.dump"] = len(data)
    (backup / "backup.json").write_text(json.dumps(manifest))


def test_the_tls_server_refuses_clear_text(empty):
    with pytest.raises(psycopg2.OperationalError, match="no encryption"):
        psycopg2.connect(empty(18).database_url, sslmode="disable", channel_binding="disable")


def test_every_row_survives_moves_up_and_down_between_versions(empty, old_backup, tmp_path):
    source = empty(14)
    source.ok("restore", old_backup)
    assert_has_the_released_rows(source)
    source.sql("UPDATE internal.detectors SET name = %s, latitude = 0.1::float8 + 0.2", AWKWARD_TEXT)
    expected = everything(source)
    for major, sslmode in [(18, "require"), (16, None), (18, "prefer"), (14, "verify-full")]:
        set_default(source, "extra_float_digits = -3")
        set_default(source, "DateStyle = 'SQL, DMY'")
        backup = tmp_path / f"{major}-{sslmode}"
        source.ok("backup", backup)
        target = empty(major)
        source = replace(target, database_url=target.database_url.replace("verify-full", str(sslmode)))
        source.ok("restore", backup)
        assert everything(source) == expected, major


def test_a_store_of_format_1_is_backed_up_without_being_upgraded(empty, old_backup, tmp_path):
    old, upgraded, rolled_back = empty(18), empty(16), empty(18)
    old.ok("restore", old_backup, "--no-upgrade")
    before = everything(old)
    old.ok("backup", tmp_path / "copy")
    rolled_back.ok("restore", tmp_path / "copy", "--no-upgrade")
    for kept in (old, rolled_back):
        assert everything(kept) == before
        assert "has format 1" in kept.refused("status")
        assert json.loads((kept.home / "zarr/zarr.json").read_text())["attributes"]["roadcast_format"] == 1
    upgraded.ok("restore", tmp_path / "copy")
    assert_has_the_released_rows(upgraded)
    assert upgraded.column("TABLE internal.alembic_version") == [f"{version.FORMAT_VERSION:04d}"]
    # The released store has had 15 detectors.
    assert upgraded.column("SELECT nextval('internal.detectors_detector_key_seq')") == [16]


@pytest.mark.parametrize(("encoding", "major"), [("UTF8", 16), ("LATIN1", 14)])
def test_an_archive_of_pg_dump_18_restores_into_older_servers(empty, old_backup, encoding, major):
    old, restored = empty(18), empty(major)
    old.ok("restore", old_backup, "--no-upgrade")
    old.sql("UPDATE internal.detectors SET name = %s", name := AWKWARD_TEXT.removesuffix("台北"))
    pg_dump = [postgres_programs(18) / "pg_dump", "--format=custom", "--compress=1", f"--encoding={encoding}"]
    replace_archive(old_backup, subprocess.check_output([*pg_dump, old.database_url]))
    restored.ok("restore", old_backup, "--no-upgrade")
    assert everything(restored) == everything(old)
    assert set(restored.column("SELECT name FROM detectors")) == {name}


def test_an_archive_that_cannot_be_read_is_refused_before_anything_is_stored(empty, old_backup):
    data, target = (old_backup / "database.dump").read_bytes(), empty(16)
    replace_archive(old_backup, data[:-2000])
    assert "Copy the backup again" in target.refused("restore", old_backup)
    replace_archive(old_backup, data[:6] + bytes([99]) + data[7:])
    assert "Put a pg_restore on the PATH" in target.refused("restore", old_backup)
    assert (list(target.home.glob("zarr/*")), target.sql(_RELATIONS)) == ([], [])


def test_what_a_later_migration_adds_is_backed_up_and_granted(empty, tmp_path, monkeypatch):
    folder = shutil.copytree(Path(migrations.__file__).parent, tmp_path / "migrations")
    (folder / "versions" / "0002_zz.sql").write_text("""
        CREATE TABLE remarks (id serial PRIMARY KEY, twice integer GENERATED ALWAYS AS (2 * id) STORED);
        CREATE TABLE internal.a_reply (id integer REFERENCES remarks);
        INSERT INTO remarks DEFAULT VALUES;
        -- CREATE VIEW never AS SELECT 1;
        create or replace view public.replies
            as select id from internal.a_reply;
    """)
    monkeypatch.setattr(migrations, "_FOLDER", folder)
    source, restored = empty(16), empty(16)
    source.ok("init", "--timezone", "UTC")
    source.sql("INSERT INTO remarks DEFAULT VALUES; INSERT INTO internal.a_reply VALUES (2)")
    source.ok("backup", tmp_path / "copy")
    restored.ok("restore", tmp_path / "copy")
    assert everything(restored) == everything(source)
    assert restored.sql("TABLE remarks") == [(1, 2), (2, 4)]
    assert restored.sql("SET ROLE roadcast_reader; TABLE replies") == [(2,)]


def test_the_reader_is_granted_every_public_relation_on_upgrade(empty, old_backup):
    old = empty(16)
    old.ok("restore", old_backup, "--no-upgrade")
    old.ok("init")
    found = old.sql("""SELECT relname, has_table_privilege('roadcast_reader', oid, 'SELECT') FROM pg_class
                       WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'v', 'm')""")
    assert dict(found) == dict.fromkeys(migrations.public_relations(), True)


def test_tables_and_columns_that_others_put_among_ours_are_named_and_left_out(empty, tmp_path):
    source, restored = empty(16), empty(16)
    source.ok("init", "--timezone", "UTC")
    expected = everything(source)
    source.sql(
        'CREATE TABLE internal."their %s" (n serial); ALTER TABLE internal.store ADD "a, b" int DEFAULT 1'
    )
    source.ok("backup", tmp_path)
    warnings = restored.ok("restore", tmp_path).err
    assert "internal.their %s is not Roadcast's" in warnings
    assert "internal.store.a, b is not Roadcast's" in warnings
    assert everything(restored) == expected


def test_a_dump_is_of_one_moment_and_keeps_its_partitions(empty, old_backup, tmp_path):
    source, restored = empty(16), empty(16)
    source.ok("restore", old_backup)
    expected, path = everything(source), tmp_path / "dump.zip"
    with connect(source) as database, dumps.dump_snapshot(database) as snapshot:
        source.sql("DELETE FROM internal.speeds")
        with pytest.raises(psycopg2.errors.LockNotAvailable):
            source.sql("SET lock_timeout = '10ms'; DROP TABLE internal.speeds_20240403")
        dumps.dump(snapshot, path)
    with connect(restored) as database:
        dumps.load_dump(database, path, dumps.check_dump(path, "The dump"))
    assert everything(restored) == expected


def test_backup_and_restore_outlast_the_servers_limit_on_transactions(empty, tmp_path, monkeypatch):
    source, restored = empty(18), empty(18)
    source.ok("init", "--timezone", "UTC")
    for slowed in ("require_schema", "upgrade"):
        real = getattr(dumps, slowed)
        monkeypatch.setattr(dumps, slowed, lambda *given, real=real: time.sleep(1.1) or real(*given))
    for roadcast in (source, restored):
        set_default(roadcast, "transaction_timeout = '1s'")
    source.ok("backup", tmp_path)
    restored.ok("restore", tmp_path)
    assert restored.column("SELECT timezone FROM internal.store") == ["UTC"]


def test_the_wait_for_a_lock_outlasts_the_servers_limit_on_transactions(empty):
    roadcast = empty(18)
    set_default(roadcast, "transaction_timeout = '1s'")
    with connect(roadcast) as holder, connect(roadcast) as waiter:
        is_held = threading.Event()

        def hold():
            with holder.lock("writing"):
                is_held.set()
                time.sleep(1.5)

        (thread := threading.Thread(target=hold)).start()
        assert is_held.wait(60)
        with waiter.lock("writing") as held:
            assert held
        thread.join()
        with pytest.raises(RoadcastError, match="PostgreSQL failed"), waiter.transaction() as connection:
            fetch_scalar(connection, "SELECT pg_sleep(30)")
