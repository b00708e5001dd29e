"""Stores, databases and backups of another release than this one."""

import json
import shutil
from pathlib import Path

import pytest
from alembic.script import ScriptDirectory

from sections.errors import InputError
from storage import version
from storage.arrays.models import load_model
from storage.database import migrations
from tests.support.stores import (
    IDS,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
    zarr_files,
)
from tests.support.tables import readings, times

HISTORY = readings(IDS, times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=distinct_speed)
NOW, NEXT = version.FORMAT_VERSION, version.FORMAT_VERSION + 1
REFUSAL = f"has format {NEXT}, and this Roadcast knows formats up to {NOW}. Install a newer Roadcast."
NEXT_MIGRATION = f"""
from alembic import op

revision, down_revision = "{NEXT:04d}", "{NOW:04d}"

def upgrade():
    op.execute("CREATE OR REPLACE VIEW zones AS SELECT zone, '' AS name FROM internal.zones")
"""


def commands(roadcast):
    yield from (
        ["init", "--country", "NL"],
        ["ingest", write_input_file(roadcast, HISTORY)],
        ["daily"],
        ["cycle"],
    )
    yield from (["sql", "select 1"], ["status"], ["demo"], ["backup", roadcast.home / "backup"])
    yield from (["serve", "--port", 0], ["dashboard", "--port", 0], ["demand", "forecast"])


def rewrite(path, change):
    described = json.loads(path.read_text())
    change(described)
    path.write_text(json.dumps(described))


def contents(roadcast):
    tables = ("store", "stored_days", "ingests", "jobs")
    return zarr_files(roadcast), [roadcast.sql(f"TABLE internal.{table}") for table in tables]


@pytest.fixture
def install_next_release(monkeypatch, tmp_path):
    def install():
        folder = shutil.copytree(Path(migrations.__file__).parent, tmp_path / "migrations")
        (folder / "versions" / "next.py").write_text(NEXT_MIGRATION)
        monkeypatch.setattr(migrations, "_FOLDER", folder)
        monkeypatch.setattr(version, "FORMAT_VERSION", NEXT)

    return install


def test_the_newest_migration_is_that_of_the_format():
    assert ScriptDirectory(str(Path(migrations.__file__).parent)).get_heads() == [f"{NOW:04d}"]


@pytest.mark.parametrize("newer", ["database", "store"])
def test_every_command_refuses_what_is_newer_and_changes_nothing(roadcast, newer):
    init(roadcast)
    if newer == "database":
        roadcast.sql("UPDATE internal.alembic_version SET version_num = %s", f"{NEXT:04d}")
    else:
        root = roadcast.home / "zarr" / "zarr.json"
        rewrite(root, lambda described: described.update(attributes={"roadcast_format": NEXT}))
    before = contents(roadcast)
    for command in commands(roadcast):
        assert REFUSAL in roadcast.refused(*command), command
    assert contents(roadcast) == before


def test_a_newer_backup_is_refused_before_anything_is_restored(roadcast, new_roadcast, tmp_path):
    init(roadcast).ok("backup", tmp_path)
    rewrite(tmp_path / "backup.json", lambda manifest: manifest.update(format=NEXT, sizes=None))
    empty = new_roadcast(migrated=False)
    assert REFUSAL in empty.refused("restore", tmp_path)
    assert (zarr_files(empty), empty.column("SELECT to_regnamespace('internal')")) == ({}, [None])


def test_a_newer_model_is_refused(tmp_path):
    with pytest.raises(InputError, match=REFUSAL):
        load_model(str(tmp_path), f"models/0123.format-{NEXT}.npz")


def test_the_next_release_upgrades_a_store_and_a_backup(
    roadcast, new_roadcast, install_next_release, tmp_path
):
    ingest(init(roadcast), HISTORY)
    roadcast.ok("backup", tmp_path / "backup")
    restored = new_roadcast(migrated=False)
    install_next_release()
    assert "Run `roadcast init` to upgrade it" in roadcast.refused("sql", "select 1")
    roadcast.ok("init")
    restored.ok("restore", tmp_path / "backup")
    for upgraded in (roadcast, restored):
        root = json.loads((upgraded.home / "zarr" / "zarr.json").read_text())
        assert root["attributes"]["roadcast_format"] == NEXT
        assert upgraded.sql("SELECT name FROM zones") == []
        assert stored_cells(upgraded) == reading_cells(HISTORY)
