"""PostgreSQL goes away, and comes back."""

import os
import signal
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.faults.feeds import Feed
from tests.faults.forking import WRITING_A_CHUNK, Trap
from tests.support.commands import Roadcast
from tests.support.servers import postgres_server
from tests.support.stores import write_input_file
from tests.support.tables import readings

_END_LOCKS = """SELECT pg_terminate_backend(pid, 60000) FROM (
                    SELECT DISTINCT pid FROM pg_locks JOIN pg_database d ON d.oid = database
                    WHERE locktype = 'advisory' AND datname = current_database()) holders"""


@pytest.fixture
def isolated_feed(tmp_path, scheduler, start):
    """A feed whose PostgreSQL server no other test uses."""
    with postgres_server(tmp_path / "postgres") as url:
        address = f"postgresql://{url.username}@/{url.database}?host={quote(url.query['host'])}"
        feed = Feed(Roadcast(tmp_path, address, scheduler), start)
        yield feed
        if feed.server is not None:
            feed.server.end()


def kill_postgres(feed):
    pid = (feed.roadcast.home / "postgres/data/postmaster.pid").read_text().split()[0]
    os.kill(int(pid), signal.SIGKILL)


def http_status(server, route):
    try:
        with build_opener(ProxyHandler({})).open(
            server.wait_for_output(r"dashboard is at (\S+)")[1] + route
        ) as answer:
            return answer.status
    except HTTPError as error:
        return error.code


def test_server_waits_for_an_outside_database_that_dies_within_a_cycle(isolated_feed):
    server = isolated_feed.serve(trap=Trap("sql INSERT INTO internal.cycles", nth=1))
    isolated_feed.tick()
    server.wait_for_trap()
    kill_postgres(isolated_feed)
    server.resume().wait_for_output("cycle failed: PostgreSQL failed")
    isolated_feed.send()
    server.wait_for_output("ingest failed: PostgreSQL failed: .*(refused|No such file)")
    assert (http_status(server, "healthz"), http_status(server, "readyz")) == (200, 503)
    with postgres_server(isolated_feed.roadcast.home / "postgres"):
        server.until(lambda: server.output.count("Cycle of") == 2)
        isolated_feed.assert_recovers()
        assert http_status(server, "readyz") == 200


def test_server_starts_its_embedded_database_again(isolated_feed):
    server = isolated_feed.serve(
        flags=["--home", isolated_feed.roadcast.home, "--scheduler", isolated_feed.roadcast.scheduler]
    )
    kill_postgres(isolated_feed)
    server.wait_for_output("The embedded PostgreSQL has stopped")
    isolated_feed.assert_recovers()
    assert server.end(signal.SIGTERM) == 0


def test_file_is_taken_again_and_not_rejected_when_the_locks_are_lost(feed):
    feed.send()
    cycle = feed.cycle(trap=Trap(WRITING_A_CHUNK)).wait_for_trap()
    assert feed.roadcast.column(_END_LOCKS) == [True, True]
    assert cycle.resume().status() == 0
    assert "lost the connection that held its lock" in cycle.output
    feed.assert_recovers()


def test_writer_that_lost_its_lock_cannot_overwrite_the_next_ones_readings(feed):
    rows = [readings(name, ["2024-05-06 07:00Z"], speed_kmh=44) for name in "ab"]
    trap = Trap(r"open .*/speed_kmh/\.c\.")
    first = feed.start("ingest", write_input_file(feed.roadcast, rows[0]), trap=trap).wait_for_trap()
    assert feed.roadcast.column(_END_LOCKS) == [True]
    second = feed.start("ingest", write_input_file(feed.roadcast, rows[1]))
    second.wait_for_output("Waiting for another|kept 1 row")
    assert (first.resume().status(), second.status()) == (1, 0)
    feed.roadcast.ok("ingest", write_input_file(feed.roadcast, rows[0]))
    feed.sent += rows[0] + rows[1]
    feed.assert_recovers()
    assert "lost the connection that held its lock" in first.output
