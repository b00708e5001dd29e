"""A command's own workers start wherever it is run."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.tables import readings, times
from tests.support.traffic import PAIR, load


@pytest.mark.parametrize("subfolder", ["", "long" * 25], ids=["short", "too long for a socket"])
def test_neither_the_current_folders_files_nor_the_temporary_folders_name_matter(
    roadcast, tmp_path, subfolder
):
    load(
        roadcast,
        tmp_path,
        detectors=PAIR,
        readings=readings("ab", times("2024-05-01", "2024-05-02", 5), speed_kmh=90),
    )
    (tmp_path / "yaml.py").write_text("raise SystemExit('a file of the user was run')")
    flags = ["--home", roadcast.home, "--database-url", roadcast.database_url, "--workers", "1"]
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        (scratch := Path(short, subfolder)).mkdir(exist_ok=True)
        done = subprocess.run(
            [Path(sys.executable).with_name("roadcast"), "cycle", "--method", "persistence", *flags],
            cwd=tmp_path,
            env=os.environ | {"TMPDIR": str(scratch)},
            capture_output=True,
            text=True,
            timeout=300,
        )
    assert done.returncode == 0, done.stderr
    assert "2 detectors in 1 of 1 section," in done.stdout
