"""`import roadcast` beside a user's file that has the name of one of Roadcast's packages."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


def _run_script(folder, name):
    (folder / name).write_text("import roadcast\nprint(roadcast.Store.__name__)")
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    return subprocess.run([sys.executable, name], cwd=folder, env=variables, capture_output=True, text=True)


@pytest.mark.parametrize(
    "theirs", ["jobs.py", "demand.py", "cluster.py", "sections.py", "storage/__init__.py"]
)
def test_error_names_their_file_and_the_cure_without_running_it(tmp_path, theirs):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).write_text("print('their code ran')")
    run = _run_script(tmp_path, "analysis.py")
    name = theirs.removesuffix("/__init__.py")
    assert f"ImportError: {tmp_path / name} hides" in run.stderr
    assert f"Rename it, for example to my_{name}" in run.stderr
    assert run.stdout == ""


def test_script_that_hides_a_package_itself_is_named(tmp_path):
    assert f"ImportError: {tmp_path / 'demand.py'} hides" in _run_script(tmp_path, "demand.py").stderr


def test_dashboard_script_and_plain_data_folder_do_no_harm(tmp_path):
    (tmp_path / "demand").mkdir()
    assert _run_script(tmp_path, "dashboard.py").stdout == "Store\n"
