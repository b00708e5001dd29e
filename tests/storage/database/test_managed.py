"""A server that others run: Roadcast's user is no superuser, and has neighbours and limits."""

import time
import uuid
from contextlib import closing
from dataclasses import replace

from sections.routing.travel_times import NetworkSpeeds
from storage.database.connection import Database, fetch_scalar, parse_database_url
from tests.support.stores import IDS, ingest, init, reading_cells, stored_cells
from tests.support.tables import readings, times

HISTORY = readings(IDS, times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=80)


def new_user(admin, *settings):
    name = f"user_{uuid.uuid4().hex}"
    admin.sql(f"CREATE ROLE {name} LOGIN")
    for setting in settings:
        admin.sql(f"ALTER ROLE {name} SET {setting}")
    return replace(admin, database_url=admin.database_url.replace("user=roadcast", f"user={name}"))


def granted(admin, user):
    """By the statements that the refusal gives."""
    admin.sql(user.refused("init", "--timezone", "UTC").partition("run there:")[2])
    return user


def test_a_plain_user_stores_backs_up_and_restores_among_others_objects(new_roadcast, tmp_path):
    admin, other = new_roadcast(migrated=False), new_roadcast(migrated=False)
    admin.sql('CREATE SCHEMA "Provider"; CREATE TABLE "Provider".t (); CREATE TABLE "their *" (n serial)')
    user = granted(admin, new_user(admin, "DateStyle = 'SQL, DMY'"))
    ingest(init(user), HISTORY)
    user.ok("backup", tmp_path)
    restored = granted(other, new_user(other))
    restored.ok("restore", tmp_path)
    assert stored_cells(restored) == reading_cells(HISTORY)


def test_a_lock_outlasts_the_servers_limit_on_idle_sessions(roadcast):
    user = new_user(roadcast, "idle_session_timeout = '1s'")
    with closing(Database(parse_database_url(user.database_url))) as database, database.lock("writing"):
        time.sleep(1.1)
        with database.transaction() as connection:
            query = """SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
                       WHERE locktype = 'advisory' AND datname = current_database()"""
            assert fetch_scalar(connection, query) == 1


def test_a_cycle_outlasts_the_servers_limit_on_idle_transactions(roadcast, monkeypatch):
    ingest(init(roadcast), HISTORY)
    user = new_user(roadcast, "idle_in_transaction_session_timeout = '2s'")
    roadcast.sql(f"ALTER ROLE {parse_database_url(user.database_url).query['user']} SUPERUSER")
    travel_times = NetworkSpeeds.travel_times
    monkeypatch.setattr(NetworkSpeeds, "travel_times", lambda *given: time.sleep(3) or travel_times(*given))
    user.ok("cycle", "--at", "2024-05-06 09:00", "--method", "persistence")
    assert roadcast.sql("SELECT status FROM cycles") == [("complete",)]
