"""A run without the real data passes and says what it skipped; a run that requires the data cannot skip it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

READS_DATA = "def test_reads(real_data): assert real_data.is_dir()"
SKIPS_ITSELF = "import pytest\ndef test_skips(real_data): pytest.skip()"
READS_NOTHING = "def test_other(): pass"


@pytest.mark.parametrize(
    ("tests", "has_data", "flags", "status", "said"),
    [
        ([READS_DATA, READS_NOTHING], False, [], 0, "test_sample.py: 1 skipped"),
        ([READS_DATA, READS_NOTHING], False, ["--require-real-data"], 1, "There is no folder"),
        ([READS_DATA], True, ["--require-real-data", "-n1"], 0, "1 ran, and 0 were skipped"),
        ([READS_DATA, SKIPS_ITSELF], True, ["--require-real-data", "-n1"], 1, "1 ran, and 1 were skipped"),
        ([READS_NOTHING], True, ["--require-real-data"], 1, "This run fails"),
    ],
)
def test_skipping_is_reported_and_fails_only_where_the_data_is_required(
    tmp_path, tests, has_data, flags, status, said
):
    (tmp_path / "test_sample.py").write_text("\n".join(tests))
    if has_data:
        (tmp_path / "data").mkdir()
    variables = {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "PYTEST_ADDOPTS": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "ROADCAST_TEST_DATA": str(tmp_path / "data"),
    }
    command = [sys.executable, "-m", "pytest", "-p", "xdist", "-p", "tests.real_data", *flags]
    # In the usual folder, this run would spend minutes deleting what earlier runs of the whole suite left.
    command.append(f"--basetemp={tmp_path / 'scratch'}")
    run = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
    assert (run.returncode, said in run.stdout) == (status, True), run.stdout + run.stderr
