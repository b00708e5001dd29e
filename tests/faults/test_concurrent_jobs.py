"""Jobs that run at once."""

import xarray

from jobs.runtime.snapshot import locked_snapshot
from tests.faults.feeds import REGIONS
from tests.faults.forking import WRITING_A_CHUNK, Trap
from tests.support.stores import IDS, ingest, init, write_input_file
from tests.support.tables import detector, readings

_WAITING = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()"


def early_reading(name):
    return readings(name, ["2024-05-06 07:00Z"], speed_kmh=44)


def test_two_ingests_into_one_chunk_keep_both(feed):
    first = feed.start(
        "ingest", write_input_file(feed.roadcast, early_reading("a")), trap=Trap(WRITING_A_CHUNK)
    ).wait_for_trap()
    second = feed.start("ingest", write_input_file(feed.roadcast, early_reading("b")))
    second.wait_for_output(r"Waiting for another Roadcast process \(lock: writing\)")
    assert (first.resume().status(), second.status()) == (0, 0)
    feed.sent += early_reading("a") + early_reading("b")
    feed.assert_recovers()


def test_of_two_cycles_at_once_the_later_stands(feed):
    first = feed.cycle(trap=Trap("sql INSERT INTO internal.cycles")).wait_for_trap()
    second = feed.start("cycle", "--at", feed.now, "--method", "weekly")
    second.until(lambda: feed.roadcast.sql(_WAITING))
    assert feed.roadcast.sql("SELECT * FROM speed_forecasts") == []
    assert (first.resume().status(), second.status()) == (0, 0)
    assert feed.roadcast.column("SELECT method FROM cycles") == ["weekly"]
    feed.assert_recovers()


def test_a_writer_that_hangs_holds_up_the_inbox_but_not_the_cycles(feed):
    server = feed.serve(patches={"jobs.ingest.inbox._PATIENCE_S": 0.1})
    writer = feed.start(
        "ingest", write_input_file(feed.roadcast, early_reading("a")), trap=Trap(WRITING_A_CHUNK)
    ).wait_for_trap()
    feed.tick()
    assert feed.wait_for_cycle() == "complete"
    server.wait_for_output("ingest failed: Another Roadcast process has held the lock")
    assert writer.resume().status() == 0
    feed.sent += early_reading("a")
    feed.assert_recovers()


def test_detectors_are_added_moved_and_retired_within_a_servers_cycle(feed):
    """The cycle is held after it has read the network, and before its workers read the history."""
    a, _, c, d = REGIONS
    east, west = ({"global_section": name, "region": name} for name in ("east", "west"))
    server = feed.serve(trap=Trap("sql .*FROM internal.incidents", armed_by=feed.inbox / "_done"))
    feed.tick()
    server.wait_for_trap()
    init(feed.roadcast, detectors=[a, c | west, d, detector("new", 5) | east])
    server.resume()
    assert feed.wait_for_cycle() == "complete"
    feed.ids = ["a", "c", "007", "new"]
    feed.assert_recovers()


def test_a_backfill_leaves_the_old_group_to_whoever_is_reading_it(feed):
    roadcast = feed.roadcast
    with roadcast.workspace() as workspace, locked_snapshot(workspace) as snapshot:
        old = roadcast.home / "zarr" / snapshot.groups["west"].path
        ingest(roadcast, readings("a", ["2024-04-29 08:05Z"], speed_kmh=33))
        assert xarray.open_zarr(old).speed_kmh.count() == len(feed.sent) / 2
    ingest(roadcast, readings(IDS, ["2024-05-06 09:05Z"], speed_kmh=55))
    assert not old.exists()
