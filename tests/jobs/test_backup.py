import shutil
import zipfile

import pytest

from jobs import backup
from tests.s3_server import s3_bucket, s3_variables  # noqa: F401
from tests.support.commands import call
from tests.support.stores import IDS, distinct_speed, ingest, init, reading_cells, stored_cells
from tests.support.tables import readings, times
from tests.support.traffic import cycle, published_forecasts

AT = "2024-05-09 16:00+08"


@pytest.fixture(scope="module")
def saved(evening_peak, tmp_path_factory):
    folder = tmp_path_factory.mktemp("backups") / "one [1]"
    evening_peak.ok("backup", folder)
    return folder


def test_a_restored_embedded_store_has_all_and_forecasts_the_same(evening_peak, saved, tmp_path):
    flags = ["--home", tmp_path / "new home", "--scheduler", evening_peak.scheduler]
    assert call("restore", saved, *flags).status == 0
    query = "SELECT * FROM travel_time_forecasts ORDER BY 2, 3"
    assert call("sql", query, *flags).out == evening_peak.ok("sql", query).out
    assert "Forecast issued at 2024-05-09 16:00" in call("cycle", "--method", "mknn", *flags).out


def test_a_backup_goes_to_s3_and_comes_back(evening_peak, new_roadcast, s3_bucket):  # noqa: F811
    evening_peak.ok("backup", f"{s3_bucket}/backup")
    restored = new_roadcast(migrated=False)
    restored.ok("restore", f"{s3_bucket}/backup")
    assert published_forecasts(restored, AT) == published_forecasts(evening_peak, AT)
    assert stored_cells(restored) == stored_cells(evening_peak)
    cycle(restored, AT)
    assert published_forecasts(restored, AT) == published_forecasts(evening_peak, AT)
    assert restored.column("SELECT has_table_privilege('roadcast_reader', 'cycles', 'SELECT')") == [True]


def test_what_is_ingested_during_a_backup_is_in_it_whole(roadcast, new_roadcast, tmp_path, monkeypatch):
    history = readings(IDS, times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=distinct_speed)
    meanwhile = [
        readings("a", ["2024-04-01 08:05Z"], speed_kmh=11) + readings("c", ["2024-05-06 08:05Z"], speed_kmh=9)
    ]
    expected, real_copy = reading_cells(history + meanwhile[0]), backup._copy
    ingest(init(roadcast), history)
    monkeypatch.setattr(
        backup, "_copy", lambda *a: real_copy(*a) or (meanwhile and ingest(roadcast, meanwhile.pop()))
    )
    roadcast.ok("backup", tmp_path)
    restored = new_roadcast(migrated=False)
    restored.ok("restore", tmp_path)
    assert stored_cells(restored) == expected
    assert len(list((restored.home / "zarr").glob("west*/zarr.json"))) == 1


def test_nothing_is_overwritten_and_a_broken_backup_is_refused(evening_peak, saved, new_roadcast, tmp_path):
    assert "new or empty place" in evening_peak.refused("backup", saved)
    assert "outside the store" in evening_peak.refused("backup", evening_peak.home / "zarr" / "copy")
    assert "already holds a store" in evening_peak.refused("restore", saved)
    empty = new_roadcast(migrated=False)
    assert "is not empty" in empty.refused("restore", saved, "--store-url", evening_peak.home / "zarr")
    assert "not a finished backup" in empty.refused("restore", tmp_path)
    broken = shutil.copytree(saved, tmp_path / "broken")
    next(broken.rglob("speed_kmh/c.*")).write_bytes(b"short")
    assert "missing or cut short" in empty.refused("restore", broken)


def test_a_flipped_bit_in_the_dump_is_refused_before_anything_is_stored(saved, new_roadcast, tmp_path):
    dump = shutil.copytree(saved, tmp_path / "broken") / "database.zip"
    with zipfile.ZipFile(dump) as archive:
        largest = max(archive.infolist(), key=lambda member: member.compress_size)
    data = bytearray(dump.read_bytes())
    data[largest.header_offset + largest.compress_size // 2 + 60] ^= 1
    dump.write_bytes(data)
    empty = new_roadcast(migrated=False)
    assert "database.zip is damaged" in empty.refused("restore", dump.parent)
    assert not list(empty.home.glob("zarr/*"))


def test_a_backup_of_a_mistyped_home_makes_nothing(tmp_path):
    result = call("backup", tmp_path / "copy", "--home", tmp_path / "typo")
    assert (result.status, "There is no store" in result.err, list(tmp_path.iterdir())) == (2, True, [])
