import gc
import os
from contextlib import ExitStack, contextmanager

import pytest
from hypothesis import settings

from tests.support.commands import Roadcast
from tests.support.loopback import http_server, loopback_only
from tests.support.servers import Databases, dask_cluster, postgres_server
from tests.support.tables import readings, times
from tests.support.traffic import CROSSING, CROSSING_IDS, cycle, load

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file's tests in one process, and the files that read the demo together, so it is made only once."""
    for item in items:
        reads_demo = item.path.name in ("test_manual.py", "test_examples.py")
        item.add_marker(pytest.mark.xdist_group("demo" if reads_demo else item.nodeid.partition("::")[0]))


def pytest_collection_finish():
    """Spare the garbage collector the modules and tests that are loaded by now, which live to the end."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _no_outside_settings():
    """A developer's own variables must never lead a test to their store, nor their absence to a metadata server."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("ROADCAST_", "PG", "AWS_")) and name != "ROADCAST_TEST_DATA":
                patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """Only a power cut could show whether a file was synced. The processes that tests start still sync theirs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)  # which also fails on a closed file
        yield


@pytest.fixture(scope="session", autouse=True)
def _s3_server_in_advance(request):
    """SeaweedFS holds up writes in its first 15 seconds, so those pass while other tests run."""
    if any("s3_variables" in getattr(item, "fixturenames", ()) for item in request.session.items):
        from tests.s3_server import serve

        serve()


@pytest.fixture(scope="session")
def databases(tmp_path_factory):
    with postgres_server(tmp_path_factory.mktemp("server") / "postgres") as url:
        yield Databases(url)


@pytest.fixture(scope="session")
def scheduler():
    """The address of a cluster of two workers."""
    with dask_cluster(2) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(scope="session")
def open_roadcast(databases, scheduler, tmp_path_factory):
    """`with open_roadcast() as roadcast:` gives a new store, for fixtures that outlive one test."""

    @contextmanager
    def opened(migrated=True):
        with databases.fresh(migrated) as url:
            yield Roadcast(tmp_path_factory.mktemp("home"), url, scheduler)

    return opened


@pytest.fixture
def new_roadcast(open_roadcast):
    """Each call gives another new store."""
    with ExitStack() as stack:
        yield lambda migrated=True: stack.enter_context(open_roadcast(migrated))


@pytest.fixture
def roadcast(new_roadcast):
    """A new store, on which `init` has not run yet."""
    return new_roadcast()


@pytest.fixture(scope="module")
def short_trials():
    """Models are tried and calibrated on a few issue times a day."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jobs.daily.validation._MAX_VALIDATION_TIMES_PER_DAY", 6)
        yield


@pytest.fixture(scope="module")
def quick_fits(short_trials):
    """For tests of what is done with a model, and not of how good it is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sections.learning.training._MIN_GRADIENT_STEPS", 10)
        yield


@pytest.fixture(scope="session")
def evening_peak(open_roadcast, tmp_path_factory):
    """A store to read only, with a cycle of 16:00 in Taipei. Each day b3 halves its speed from 17:00 to 18:00."""
    usual_kmh = {"a1": 60, "a2": 90, "a3": 120, "a4": 60, "b1": 100, "b2": 100, "b3": 60, "b4": 80}

    def speed_kmh(name, time):
        return 30 if name == "b3" and time.hour == 17 else usual_kmh[name]

    when = times("2024-05-06", "2024-05-09 16:00", zone="Asia/Taipei")
    routes = [
        {"route_id": "straight", "from_detector": "a1", "to_detector": "a4"},
        {"route_id": "turning", "from_detector": "a1", "to_detector": "b4"},
    ]
    with open_roadcast() as roadcast:
        rows = readings(CROSSING_IDS, when, speed_kmh=speed_kmh)
        load(
            roadcast, tmp_path_factory.mktemp("peak"), "Asia/Taipei", **CROSSING, routes=routes, readings=rows
        )
        cycle(roadcast, "2024-05-09 16:00")
        yield roadcast


@pytest.fixture
def only_loopback(monkeypatch):
    """Fails a test that tries any other host. Every test of a feed uses it."""
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    with loopback_only() as refused:
        yield
    assert not refused


@pytest.fixture
def web(only_loopback):
    """Each call starts a server on loopback."""
    with ExitStack() as stack:
        yield lambda *given: stack.enter_context(http_server(*given))
