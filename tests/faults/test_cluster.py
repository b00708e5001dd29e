"""Workers and schedulers that die, freeze and come back."""

import os
import signal
from dataclasses import replace

import psutil
import pytest

from cluster.dispatch import Deadline
from jobs.cli.terminal import ProgressBars
from tests.faults.feeds import Feed
from tests.faults.forking import READING_A_CHUNK, Trap


class Cluster:
    """A scheduler and its workers, as real processes. Each worker has the name of its region."""

    def __init__(self, start, home, environment=None):
        self._start, self._flags, self._environment, self._port = start, ["--home", home], environment, 0
        self.start_scheduler()

    def start_scheduler(self):
        command = [*self._flags, "scheduler", "--port", self._port]
        self.scheduler = self._start(*command, environment=self._environment)
        self.address, self._port = self.scheduler.wait_for_output(r"listens at (\S+:(\d+))\n").groups()

    def worker(self, region, **options):
        flags = ["--scheduler", self.address, "--region", region, "--name", region]
        worker = self._start(*self._flags, "worker", *flags, **options)
        worker.wait_for_output("serves")
        return worker


@pytest.fixture
def cluster(start, tmp_path, request):
    return Cluster(start, tmp_path, getattr(request, "param", None))


@pytest.fixture
def feed(roadcast, start, cluster):
    return Feed(replace(roadcast, scheduler=cluster.address), start)


def wait_until_rejoined(worker):
    worker.until(lambda: worker.output.count("serves") > 1)


def test_sections_of_a_killed_worker_go_to_another_region_and_return_to_its_successor(feed, cluster):
    cluster.worker("east")
    west = cluster.worker("west", trap=Trap(READING_A_CHUNK, signal.SIGKILL))
    cycle = feed.cycle()
    assert (cycle.status(), west.status()) == (0, -signal.SIGKILL)
    assert feed.sections("worker") == {"east": "east", "west": "east"}
    assert "Lost worker west" in cycle.output
    feed.assert_recovers()
    assert feed.sections("worker") == {"east": "east", "west": "east"}
    cluster.worker("west")
    feed.assert_recovers()
    assert feed.sections("worker") == {"east": "east", "west": "west"}


@pytest.mark.parametrize(
    "cluster", [{"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "1s"}], indirect=True, ids=[""]
)
def test_frozen_worker_is_given_up_and_joins_again_when_it_thaws(feed, cluster):
    cluster.worker("east")
    west = cluster.worker("west", trap=Trap(READING_A_CHUNK))
    cycle = feed.cycle()
    west.wait_for_trap()
    assert cycle.status() == 0
    assert feed.sections("worker") == {"east": "east", "west": "east"}
    assert "Lost worker west" in cycle.output
    wait_until_rejoined(west.resume())
    feed.assert_recovers()
    assert feed.sections("worker") == {"east": "east", "west": "west"}


def test_at_the_deadline_all_but_the_frozen_workers_sections_are_published(feed, cluster, monkeypatch):
    def expiring_after_the_first(_, outcomes, *__):
        for outcome in outcomes:
            patch.setattr(Deadline, "remaining_s", 0)
            yield outcome

    cluster.worker("east")
    west = cluster.worker("west", trap=Trap(READING_A_CHUNK))
    with monkeypatch.context() as patch:
        patch.setattr(ProgressBars, "track", expiring_after_the_first)
        result = feed.roadcast.ok("cycle", "--at", feed.now)
    assert "Section west failed: not finished within the deadline of 240 s" in result.err
    assert feed.sections("status") == {"east": "done", "west": "failed"}
    west.wait_for_trap().resume()
    feed.assert_recovers()


def test_cycle_goes_on_through_a_restart_of_the_scheduler(feed, cluster):
    worker = cluster.worker("west", trap=Trap(READING_A_CHUNK))
    cycle = feed.cycle()
    worker.wait_for_trap()
    cluster.scheduler.end()
    cluster.start_scheduler()
    worker.resume()
    assert cycle.status() == 0, cycle.output
    assert feed.sections("status") == {"east": "done", "west": "done"}
    assert "Lost the Dask scheduler" in cycle.output
    feed.assert_recovers()


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_server_and_worker_outlast_their_scheduler(feed, cluster, ending):
    worker = cluster.worker("west")
    server = feed.serve(patches={"cluster.connecting._CONNECT_TIMEOUT_S": 1})
    cluster.scheduler.end(ending)
    feed.tick()
    server.wait_for_output("cycle failed: The Dask scheduler.* does not answer")
    worker.wait_for_output("The scheduler at .* is gone")
    cluster.start_scheduler()
    assert feed.wait_for_cycle() == "complete"
    feed.assert_recovers()


def test_scheduler_and_busy_worker_listen_on_loopback_and_stop_on_sigterm(feed, cluster):
    """The worker's task never ends, as when its store hangs."""
    worker = cluster.worker("west")
    (chunk,) = feed.roadcast.home.glob("zarr/west*/speed_kmh/c.*")
    chunk.unlink()
    os.mkfifo(chunk)
    feed.cycle()
    with chunk.open("wb"):
        for process in (worker, cluster.scheduler):
            sockets = process.os_process.net_connections()
            assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
            assert process.end(signal.SIGTERM) == 0
