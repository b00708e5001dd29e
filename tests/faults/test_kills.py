"""SIGKILL before each step that changes anything, each time on a new copy of one store."""

import os
import shutil
import signal
from contextlib import closing, contextmanager
from copy import copy
from dataclasses import replace
from itertools import count

import psycopg2
import pytest
import xarray

from tests.faults.forking import Trap
from tests.support.demand import stored_trips
from tests.support.stores import (
    IDS,
    LOOPS,
    cells_in_sql,
    day_versions,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
)
from tests.support.tables import detector, readings, times, write_folder

HISTORY = readings("a", times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=distinct_speed)
CORRECTION = readings("a", ["2024-05-06 08:05Z"], speed_kmh=11)
LATER = readings("a", ["2024-05-12 08:05Z"], speed_kmh=22)
EARLIER = readings("a", ["2024-04-29 08:05Z"], speed_kmh=33)
CHANGES = r"commit|(rename|remove) .*/(zarr|inbox)/"
REBUILDING = r"commit|remove .*/zarr/|rename .*/zarr/[^/]*/(speed_kmh/\.c\.|\.zarr\.json)"
"""Nothing reads a group that is being built, so a few of its files stand for all."""
DEMAND_WRITES = r"commit|rename .*/zarr/.*(/trips/\.c\.|/parts/|\d\d/\.zarr\.json)"
"""A date's matrices stand for its totals too."""
PATCHES = {"storage.objects._SYNCS_AT_ONCE": 1, "storage.inbox.QUIET_S": -1, "os.fsync": os.fstat}
"""One write at a time gives the steps an order. A kill loses nothing that was written, synced or not."""


@contextmanager
def copy_of_store(roadcast, name):
    """Yield a copy of the store and of its database."""
    original = psycopg2.extensions.parse_dsn(roadcast.database_url)["dbname"]
    home = shutil.copytree(roadcast.home, roadcast.home.with_name(f"{roadcast.home.name}-{name}"))
    with closing(psycopg2.connect(roadcast.database_url, dbname="postgres")) as admin:
        admin.autocommit = True
        admin.cursor().execute(f"CREATE DATABASE {original}_copy TEMPLATE {original}")
        try:
            url = roadcast.database_url.replace(f"/{original}?", f"/{original}_copy?")
            yield replace(roadcast, home=home, database_url=url)
        finally:
            admin.cursor().execute(f"DROP DATABASE {original}_copy WITH (FORCE)")


@pytest.fixture
def kill_at_each_step(start):
    """Return a generator that kills a command at each step in turn, and yields the store that each kill left.

    It ends when the command gets through, which must take `at_least` kills.
    """

    def each(original, command, at_least, steps=CHANGES):
        for nth in count():
            with copy_of_store(original, nth) as roadcast:
                trap = Trap(steps, signal.SIGKILL, nth)
                process = start(*roadcast.flags, *command(roadcast), trap=trap, patches=PATCHES)
                if process.status() != -signal.SIGKILL:
                    assert (process.status(), nth >= at_least) == (0, True), (nth, process.output)
                    return
                print(f"Killed before step {nth}")
                yield roadcast

    return each


def speeds_in_xarray(roadcast):
    groups = roadcast.column("SELECT zarr_group FROM sections WHERE zarr_group IS NOT NULL")
    return sum(
        int(xarray.open_zarr(roadcast.home / "zarr" / g, chunks=None).speed_kmh.count()) for g in groups
    )


def redirect_feed(feed, roadcast):
    """Return the same feed, directed at a copy of its store."""
    other = copy(feed)
    other.roadcast, other.inbox, other.sent = roadcast, roadcast.home / "inbox", list(feed.sent)
    return other


@pytest.mark.parametrize(
    ("new", "steps"), [(CORRECTION + LATER, CHANGES), (EARLIER, REBUILDING)], ids=["growing", "backfilling"]
)
def test_killed_ingest_loses_nothing_and_is_completed_by_the_next(roadcast, kill_at_each_step, new, steps):
    ingest(init(roadcast), HISTORY)
    before, path = day_versions(roadcast), write_input_file(roadcast, new)
    for left in kill_at_each_step(roadcast, lambda _: ["ingest", path], at_least=8, steps=steps):
        meanwhile = stored_cells(left)
        assert meanwhile.keys() >= reading_cells(HISTORY).keys()
        assert meanwhile.items() <= reading_cells(HISTORY).items() | reading_cells(new).items()
        assert speeds_in_xarray(left) == len(meanwhile)
        left.ok("ingest", path)
        assert stored_cells(left) == cells_in_sql(left) == reading_cells(HISTORY + new)
        for day in (("west", row["time"][:10]) for row in new):
            assert day_versions(left)[day] not in (None, before.get(day))
        assert len(list((left.home / "zarr").glob("west*"))) == 1
        assert list((left.home / "zarr").rglob(".*")) == []


def test_one_undo_takes_back_a_killed_ingest_and_its_repeat(roadcast, kill_at_each_step):
    ingest(init(roadcast), HISTORY)
    path = write_input_file(roadcast, CORRECTION + LATER)
    for left in kill_at_each_step(roadcast, lambda _: ["ingest", path], at_least=5, steps="commit"):
        if left.column("SELECT count(*) FROM internal.ingests WHERE finished") == [1]:
            left.ok("ingest", path)
        left.ok("undo")
        assert stored_cells(left) == cells_in_sql(left) == reading_cells(HISTORY)


@pytest.mark.parametrize(
    "command",
    [["undo"], ["delete", "readings", "--from", "2024-05-07", "--to", "2024-05-12", "--yes"]],
    ids=["undo", "delete"],
)
def test_killed_removal_is_finished_by_a_repeat_or_by_the_next_writer(roadcast, kill_at_each_step, command):
    ingest(init(roadcast), HISTORY)
    ingest(roadcast, LATER + (CORRECTION if command == ["undo"] else []))
    before, next_file = stored_cells(roadcast), readings("a", ["2024-05-06 09:00Z"], speed_kmh=44)
    steps = r"commit|rename .*/zarr/.*/speed_kmh/\.c\."
    for nth, left in enumerate(kill_at_each_step(roadcast, lambda _: command, at_least=8, steps=steps)):
        assert stored_cells(left).items() <= before.items() | reading_cells(HISTORY).items()
        if nth % 2 or not left.sql("SELECT * FROM internal.removal"):
            left.ok(*command)
        ingest(left, next_file)
        assert stored_cells(left) == cells_in_sql(left) == reading_cells(HISTORY + next_file)
        assert list(day_versions(left)) == [("west", "2024-05-06")]
        assert speeds_in_xarray(left) == len(HISTORY) + 1


def test_killed_change_of_network_is_completed_by_the_next(roadcast, kill_at_each_step, tmp_path):
    renamed = write_folder(tmp_path / "new", detectors=[loop | {"global_section": "all"} for loop in LOOPS])
    ingest(init(roadcast), HISTORY)
    for left in kill_at_each_step(roadcast, lambda _: ["init", renamed], at_least=6, steps=REBUILDING):
        assert stored_cells(left) == reading_cells(HISTORY)
        left.ok("init", renamed)
        assert stored_cells(left) == cells_in_sql(left) == reading_cells(HISTORY)
        assert list(day_versions(left)) == [("all", "2024-05-06")]
        assert len([path for path in (left.home / "zarr").iterdir() if path.is_dir()]) == 1


def test_killed_cycle_is_whole_or_absent_and_loses_no_file_of_its_inbox(feed, kill_at_each_step):
    """It replaces an earlier run, whose forecast must stay until the new one is whole."""
    feed.send()
    feed.roadcast.ok("cycle", "--at", feed.now)

    def command(roadcast):
        return ["cycle", "--at", feed.now, "--inbox", roadcast.home / "inbox"]

    for left in kill_at_each_step(
        feed.roadcast, command, at_least=10, steps=f"{CHANGES}|sql COPY internal.travel"
    ):
        assert left.column("SELECT status FROM cycles") == ["complete"]
        redirect_feed(feed, left).assert_recovers()


@pytest.mark.long
def test_killed_daily_is_completed_by_the_next(feed, kill_at_each_step):
    """It has dates to list, cycles to score, and old forecasts and history to delete."""
    roadcast = feed.roadcast
    ingest(roadcast, readings(IDS, times("2024-04-28 08:00", "2024-04-28 09:00"), speed_kmh=distinct_speed))
    for at in ("2024-04-28 08:30", "2024-05-06 08:30"):
        roadcast.ok("cycle", "--at", at)
    roadcast.configure('method = "persistence"\nkeep_forecast_days = 1\nkeep_history_days = 1')

    def derived(roadcast):
        roadcast.ok("daily")
        queries = ("* FROM forecast_scores", "* FROM detector_health", "issued_at FROM cycles")
        chunks = sorted(path.relative_to(roadcast.home) for path in roadcast.home.rglob("speed_kmh/c.*"))
        return [sorted(roadcast.sql(f"SELECT {query}")) for query in queries], chunks

    with copy_of_store(roadcast, "undisturbed") as undisturbed:
        expected = derived(undisturbed)
        assert len(undisturbed.sql("SELECT DISTINCT date FROM forecast_scores")) == 2
        assert len(undisturbed.sql("SELECT * FROM cycles")) == 1
    for left in kill_at_each_step(roadcast, lambda _: ["daily"], at_least=10):
        redirect_feed(feed, left).assert_no_half_cycle()
        assert derived(left) == expected
        redirect_feed(feed, left).assert_recovers()


def trips_in_xarray(roadcast, folder):
    month = xarray.open_zarr(roadcast.home / "zarr" / folder / "2024-05", chunks=None)
    return float(month.trips.where(month.known).sum())


def test_killed_demand_ingest_loses_nothing_and_counts_nothing_twice(roadcast, kill_at_each_step):
    """The new records overlap the stored ones, and bring another zone and another date."""

    def records(*trips):
        rows = [
            {"started_at": f"2024-05-{time}", "origin": start, "destination": "b"} for time, start in trips
        ]
        return write_input_file(roadcast, rows)

    roadcast.ok("demand", "ingest", records(("06 23:10", "a"), ("06 23:20", "a")), "--timezone", "UTC")
    path = records(("06 23:20", "a"), ("06 23:30", "a"), ("07 00:10", "c"))
    for left in kill_at_each_step(
        roadcast, lambda _: ["demand", "ingest", path], at_least=8, steps=DEMAND_WRITES
    ):
        assert stored_trips(left)["05-06 23:00", "a", "b"] in (2, 3)
        left.ok("demand", "ingest", path)
        assert stored_trips(left) == {("05-06 23:00", "a", "b"): 3, ("05-07 00:00", "c", "b"): 1}
        assert trips_in_xarray(left, "demand") == 4
        assert left.column("SELECT date::text FROM date_list ORDER BY 1") == ["2024-05-06", "2024-05-07"]


def test_killed_estimate_is_done_again_though_the_stored_one_is_asked_for(roadcast, kill_at_each_step):
    """The killed run may have overwritten some matrices of the stored estimate, which is then not up to date."""
    when = times("2024-05-06 08:00", "2024-05-06 09:00")
    flow = readings(
        "abc",
        when,
        speed_kmh=distinct_speed,
        flow=lambda name, time: 90 - 25 * "abc".index(name) + time.minute,
    )
    ingest(init(roadcast, detectors=[detector(name, 2 * km) for km, name in enumerate("abc")]), flow)
    command = ["demand", "estimate", "--from", "2024-05-06", "--to", "2024-05-06"]

    def estimated(roadcast):
        roadcast.ok(*command)
        return roadcast.sql("SELECT * FROM od_estimates ORDER BY 1, 2, 3, 4"), trips_in_xarray(
            roadcast, "estimates"
        )

    expected = estimated(roadcast)
    assert expected[1] > 1000
    for left in kill_at_each_step(
        roadcast, lambda _: [*command, "--leave-out", "b"], at_least=4, steps=DEMAND_WRITES
    ):
        assert estimated(left) == expected
