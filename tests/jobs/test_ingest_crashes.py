"""Writers that die, and writers that meet."""

import logging
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import pytest
import xarray

from jobs.ingest import ingest as ingest_files
from jobs.snapshot import reading
from storage.database import Database
from storage.formats import InputFile, ReadOptions
from storage.objects import Objects
from tests.support.stores import IDS, LOOPS, cells, file_of, ingest, init, stored, varied, versions
from tests.support.tables import readings, times, write_folder

HISTORY = readings("a", times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=varied)
CORRECTION = readings("a", ["2024-05-06 08:05Z"], speed_kmh=11)
LATER = readings("a", ["2024-05-12 08:05Z"], speed_kmh=22)
EARLIER = readings("a", ["2024-04-29 08:05Z"], speed_kmh=33)

KILLED_AT_FIRST_CHUNK = """
import os, pathlib, signal, sys
from jobs.cli.main import main
replace = pathlib.Path.replace
def replace_or_die(draft, target):
    if "speed_kmh/c." in target.as_posix():
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(draft, target)
pathlib.Path.replace = replace_or_die
main(sys.argv[1:])
"""


class Killed(BaseException):
    pass


def dies_at(step, roadcast, *command):
    """Stops the command before its nth write to the store or commit. False if it has fewer."""
    steps, real_transaction = count(), Database.transaction

    def tick():
        if next(steps) == step:
            raise Killed

    def guarded(write):
        return lambda *arguments: tick() or write(*arguments)

    @contextmanager
    def transaction(database):
        with real_transaction(database) as connection:
            yield connection
            if connection.exec_driver_sql("SELECT txid_current_if_assigned()").scalar():
                tick()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Database, "transaction", transaction)
        for name in ("put", "remove"):
            patch.setattr(Objects, name, guarded(getattr(Objects, name)))
        try:
            roadcast.ok(*command)
        except Killed:
            return True
    return False


def speeds_in_xarray(roadcast):
    groups = roadcast.column("SELECT zarr_group FROM sections WHERE zarr_group IS NOT NULL")
    return sum(
        int(xarray.open_zarr(roadcast.home / "zarr" / g, chunks=None).speed_kmh.count()) for g in groups
    )


@pytest.mark.parametrize("new", [CORRECTION + LATER, EARLIER], ids=["growing", "backfilling"])
def test_an_ingest_stopped_at_any_step_loses_nothing_and_is_completed_by_the_next(open_roadcast, new):
    for step in count():
        with open_roadcast() as roadcast:
            ingest(init(roadcast), HISTORY)
            before, path = versions(roadcast), file_of(roadcast, new)
            if not dies_at(step, roadcast, "ingest", path):
                break
            meanwhile = stored(roadcast)
            assert meanwhile.keys() >= cells(HISTORY).keys(), step
            assert meanwhile.items() <= cells(HISTORY).items() | cells(new).items(), step
            assert speeds_in_xarray(roadcast) == len(meanwhile), step
            roadcast.ok("ingest", path)
            assert stored(roadcast) == cells(HISTORY + new), step
            for day in (("west", row["time"][:10]) for row in new):
                assert versions(roadcast)[day] not in (None, before.get(day)), step
            assert len(list((roadcast.home / "zarr").glob("west*"))) == 1, step
    assert step >= 8


def test_a_change_of_network_stopped_at_any_step_is_completed_by_the_next(open_roadcast, tmp_path):
    renamed = write_folder(tmp_path, detectors=[loop | {"global_section": "all"} for loop in LOOPS])
    for step in count():
        with open_roadcast() as roadcast:
            ingest(init(roadcast), HISTORY)
            if not dies_at(step, roadcast, "init", renamed):
                break
            assert stored(roadcast) == cells(HISTORY), step
            roadcast.ok("init", renamed)
            assert stored(roadcast) == cells(HISTORY), step
            assert list(versions(roadcast)) == [("all", "2024-05-06")], step
            assert len([path for path in (roadcast.home / "zarr").iterdir() if path.is_dir()]) == 1, step
    assert step >= 6


def test_a_process_killed_within_a_chunk_leaves_the_old_one_and_no_lock(roadcast):
    ingest(init(roadcast), HISTORY)
    path = file_of(roadcast, CORRECTION)
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_FIRST_CHUNK, *roadcast.flags, "ingest", path])
    assert killed.returncode == -signal.SIGKILL
    assert stored(roadcast) == cells(HISTORY)
    roadcast.ok("ingest", path)
    assert stored(roadcast) == cells(HISTORY + CORRECTION)
    assert list((roadcast.home / "zarr").rglob(".*")) == []


def test_two_ingests_into_one_chunk_keep_both(roadcast, monkeypatch):
    """The first is held between reading the chunk and writing it, until the second waits or is done."""
    ingest(init(roadcast), HISTORY)
    other = readings("b", ["2024-05-06 08:05Z"], speed_kmh=44)
    first_has_read, second_has_tried = threading.Event(), threading.Event()
    real_put = Objects.put

    def held_put(*arguments):
        if not first_has_read.is_set():
            first_has_read.set()
            assert second_has_tried.wait(60)
        real_put(*arguments)

    def load(path):
        with roadcast.workspace() as workspace:
            ingest_files(workspace, [InputFile(str(path))], ReadOptions(timezone="UTC"))

    monkeypatch.setattr(Objects, "put", held_put)
    monkeypatch.setattr(logging.getLogger("storage.database"), "info", lambda *_: second_has_tried.set())
    with ThreadPoolExecutor() as pool:
        first = pool.submit(load, file_of(roadcast, CORRECTION))
        assert first_has_read.wait(60)
        second = pool.submit(load, file_of(roadcast, other))
        second.add_done_callback(lambda _: second_has_tried.set())
        first.result()
        second.result()
    assert stored(roadcast) == cells(HISTORY + CORRECTION + other)


def test_a_backfill_leaves_the_old_group_to_whoever_is_reading_it(roadcast):
    ingest(init(roadcast), HISTORY)
    with roadcast.workspace() as workspace, reading(workspace) as snapshot:
        old = roadcast.home / "zarr" / snapshot.groups["west"].path
        ingest(roadcast, EARLIER)
        assert xarray.open_zarr(old).speed_kmh.count() == len(HISTORY)
    ingest(roadcast, readings(IDS, ["2024-05-06 09:05Z"], speed_kmh=55))
    assert not old.exists()
