"""Tasks are made of the standard library's functions, which workers can import."""

import os
import subprocess
from functools import partial

import pytest
from distributed import Client

from cluster.connecting import connect
from cluster.dispatch import Deadline, Task, TaskFailure, dispatch, live_workers
from cluster.placement import SectionLoad
from tests.support.servers import dask_cluster


@pytest.fixture
def client(scheduler):
    with connect(scheduler, None) as client:
        yield client


def _outcomes(client, runs, deadline_s=120):
    loads = [SectionLoad(section_id, "north", 1) for section_id in runs]
    tasks = [Task(section_id, run) for section_id, run in runs.items()]
    return {
        task.section_id: outcome for task, outcome in dispatch(client, loads, tasks, Deadline(deadline_s))
    }


def test_sections_use_all_workers_and_keep_theirs(client):
    runs = dict.fromkeys("abcdef", os.getpid)
    first = _outcomes(client, runs)
    assert len(set(first.values()) - {os.getpid()}) == 2
    assert _outcomes(client, runs) == first


def test_error_costs_only_its_own_section(client):
    outcomes = _outcomes(client, {"bad": partial(int, "x"), "good": partial(int, "7")})
    assert outcomes == {
        "bad": TaskFailure("ValueError: invalid literal for int() with base 10: 'x'"),
        "good": 7,
    }


def test_worker_refuses_the_tasks_of_a_newer_store(client, monkeypatch, tmp_path):
    monkeypatch.setattr("storage.version.FORMAT_VERSION", 99)
    assert "the store has format 99" in _outcomes(client, {"a": (tmp_path / "ran").touch})["a"].cause
    assert not (tmp_path / "ran").exists()


def test_section_that_misses_the_deadline_is_a_failure(client, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with pipe.open("r+b", buffering=0):  # reading it lasts for as long as it is open here
        outcomes = _outcomes(client, {"stuck": pipe.read_text}, deadline_s=0.5)
        pipe.unlink()
    assert outcomes == {"stuck": TaskFailure("not finished within the deadline of 0.5 s")}


def test_task_of_the_only_worker_runs_again_on_its_successor(tmp_path):
    die_once = ["sh", "-c", "if mkdir killed; then kill -9 $PPID; fi; echo done"]
    with dask_cluster(1) as cluster, connect(cluster.scheduler_address, None) as client:
        outcomes = _outcomes(client, {"a": partial(subprocess.check_output, die_once, cwd=tmp_path)})
    assert (tmp_path / "killed").exists()
    assert outcomes == {"a": b"done\n"}


def test_section_that_always_kills_its_worker_spares_those_queued_behind_it(tmp_path):
    runs = {"deadly": partial(os._exit, 1)} | dict.fromkeys("abc", partial(int, "7"))
    with (
        dask_cluster(1) as cluster,
        connect(cluster.scheduler_address, None) as client,
    ):
        outcomes = _outcomes(client, runs)
    assert "its worker died" in outcomes.pop("deadly").cause
    assert outcomes == {"a": 7, "b": 7, "c": 7}


def test_worker_declares_its_region_as_a_resource():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "resources": {"region:north": 1, "GPU": 1},
    }
    with Client(n_workers=1, processes=False, protocol="tcp", set_as_default=False, **options) as client:
        assert [worker.regions for worker in live_workers(client)] == [{"north"}]
