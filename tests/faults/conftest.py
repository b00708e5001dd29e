import pytest

from storage import inbox as settling
from tests.faults.feeds import Feed
from tests.faults.processes import Process


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts a `roadcast` process, which ends with the test."""
    monkeypatch.setattr(settling, "QUIET_S", -1)
    processes = []

    def started(*arguments, environment=None, **options):
        # A killed process cannot remove its scratch folder.
        environment = {"TMPDIR": str(tmp_path)} | (environment or {})
        processes.append(Process(*arguments, environment=environment, **options))
        return processes[-1]

    yield started
    for process in reversed(processes):
        process.end()


@pytest.fixture
def feed(roadcast, start):
    return Feed(roadcast, start)
