import pytest

from storage import inbox
from tests.faults.feeds import Feed
from tests.faults.processes import Process


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that starts a `roadcast` process, which ends with the test."""
    monkeypatch.setattr(inbox, "QUIET_S", -1)
    processes = []

    def start_process(*arguments, environment=None, **options):
        # A killed process cannot remove its scratch folder.
        environment = {"TMPDIR": str(tmp_path)} | (environment or {})
        processes.append(Process(*arguments, environment=environment, **options))
        return processes[-1]

    yield start_process
    for process in reversed(processes):
        process.end()


@pytest.fixture
def feed(roadcast, start):
    return Feed(roadcast, start)
