"""A pytest plugin for the tests that read real detector data, which is not part of the project.

Without the data these tests are skipped, and the run ends with a list of them. With `--require-real-data`
the run fails unless they ran, so that CI cannot pass by skipping them.
"""

import os
from collections import Counter
from pathlib import Path

import pytest

MARKER = "needs_real_data"


def _folder():
    return Path(os.environ.get("ROADCAST_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real detector data."""
    return _folder()


def pytest_addoption(parser):
    parser.addoption(
        "--require-real-data", action="store_true", help="fail unless the tests on real data run"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", f"{MARKER}: set on each test that uses the real_data fixture")
    config.pluginmanager.register(_Outcomes(config.getoption("require_real_data")))


def pytest_itemcollected(item):
    if "real_data" in getattr(item, "fixturenames", ()):
        item.add_marker(MARKER)
        item.add_marker(pytest.mark.skipif(not _folder().is_dir(), reason=f"no real data at {_folder()}"))


class _Outcomes:
    """Counts the tests on real data that ran and that were skipped, on all of xdist's workers."""

    def __init__(self, required):
        self.required = required
        self.ran = 0
        self.skipped_by_file = Counter()

    @property
    def unmet(self):
        return self.required and (self.skipped_by_file or not self.ran)

    def pytest_runtest_logreport(self, report):
        if MARKER not in report.keywords:
            return
        if report.skipped:
            self.skipped_by_file[report.nodeid.partition("::")[0]] += 1
        elif report.when == "call":
            self.ran += 1

    def pytest_sessionfinish(self, session):
        if self.unmet and not hasattr(session.config, "workerinput"):
            session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        write = terminalreporter.write_line
        if self.ran or self.skipped_by_file:
            write(f"Tests on real data: {self.ran} ran, and {self.skipped_by_file.total()} were skipped.")
        for file, count in sorted(self.skipped_by_file.items()):
            write(f"  {file}: {count} skipped")
        if self.skipped_by_file and not _folder().is_dir():
            write(f"There is no folder {_folder()}. Set ROADCAST_TEST_DATA to the folder of real data.")
        if self.unmet:
            write(
                "This run fails, because --require-real-data asks that the tests on real data run.", red=True
            )
