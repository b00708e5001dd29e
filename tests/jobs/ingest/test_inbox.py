"""Files that arrive in a folder or on S3."""

import gzip
import os
import sys
import time
import zipfile

import pytest
import s3fs

from jobs.ingest import run as ingest_job
from storage import inbox as inbox_storage
from tests.s3_server import s3_bucket, s3_variables  # noqa: F401
from tests.support.stores import IDS, LOOPS, distinct_speed, ingest, init, reading_cells, stored_cells
from tests.support.tables import readings, times, write_table

HISTORY = readings(IDS, times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=distinct_speed)
NEW = readings(IDS, ["2024-05-06 09:00Z"], speed_kmh=77)
CSV = b"time,detector_id,speed_kmh\n2024-05-06 09:00,a,77\n"


@pytest.fixture
def store(roadcast, monkeypatch):
    monkeypatch.setattr(inbox_storage, "QUIET_S", -1)
    ingest(init(roadcast), HISTORY)
    return roadcast


def cycle(roadcast, inbox):
    return roadcast.ok("cycle", "--inbox", inbox, "--at", "2024-05-06 09:05", "--method", "persistence")


def names(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


def test_good_files_are_stored_and_bad_ones_set_aside_with_the_reason(store, tmp_path):
    write_table(tmp_path / "north" / "new [1].csv", NEW)
    write_table(tmp_path / "no unit.csv", readings("a", ["2024-05-06 09:00"], speed=5))
    write_table(tmp_path / "detectors.csv", LOOPS)
    (tmp_path / "coming.csv.part").write_bytes(CSV[:30])
    result = cycle(store, tmp_path)
    assert stored_cells(store) == reading_cells(HISTORY + NEW)
    assert names(tmp_path / "_done") == ["new [1].csv"]
    reasons = {path.name: path.read_text() for path in (tmp_path / "_rejected").rglob("*.reason.txt")}
    assert f'{tmp_path}/no unit.csv, column "speed": no unit' in reasons["no unit.csv.reason.txt"]
    assert "roadcast init" in reasons["detectors.csv.reason.txt"]
    assert (tmp_path / "coming.csv.part").exists()
    assert list((tmp_path / "_taking").iterdir()) == []
    assert "no unit" in result.err
    assert store.column("SELECT DISTINCT speed_kmh FROM latest_speed_forecasts") == [77]


@pytest.mark.parametrize(
    ("third", "folder"), [(CSV, "_done"), (b"what\n", "_rejected")], ids=["sound", "one bad"]
)
def test_each_file_of_a_zip_archive_is_taken(store, tmp_path, third, folder):
    with zipfile.ZipFile(tmp_path / "feed.zip", "w") as archive:
        for name, data in (("1.csv", CSV), ("2.csv", CSV.replace(b",a,", b",b,")), ("3.csv", third)):
            archive.writestr(name, data)
    write_table(tmp_path / "later.csv", readings("c", ["2024-05-06 09:00Z"], speed_kmh=77))
    cycle(store, tmp_path)
    assert stored_cells(store) == reading_cells(
        HISTORY + readings("abc", ["2024-05-06 09:00Z"], speed_kmh=77)
    )
    assert store.column("SELECT rows_kept FROM ingests WHERE file = %s", f"{tmp_path}/feed.zip/2.csv") == [1]
    assert "feed.zip" in names(tmp_path / folder)
    assert "later.csv" in names(tmp_path / "_done")
    reasons = [path.read_text() for path in tmp_path.rglob("*.reason.txt")]
    assert [reason.startswith(f"{tmp_path}/feed.zip/3.csv") for reason in reasons] == [True] * (third != CSV)


def test_a_name_that_comes_again_is_a_correction_and_both_files_are_kept(store, tmp_path):
    for speed_kmh in (b"77", b"66"):
        (tmp_path / "latest.csv").write_bytes(CSV.replace(b"77", speed_kmh))
        cycle(store, tmp_path)
    assert stored_cells(store) == reading_cells(HISTORY + readings("a", ["2024-05-06 09:00Z"], speed_kmh=66))
    assert names(tmp_path / "_done") == ["latest.csv"] * 2


def test_files_stay_claimed_while_the_store_fails_and_are_taken_afterwards(store, tmp_path):
    write_table(tmp_path / "new.csv", NEW)
    west = store.home / "zarr" / store.column("SELECT zarr_group FROM sections ORDER BY 1 DESC")[0]
    west.rename(store.home / "away")
    assert "lacks the group" in cycle(store, tmp_path).err
    assert "ingest is failing" in store("status").out
    (store.home / "away").rename(west)
    cycle(store, tmp_path)
    assert stored_cells(store) == reading_cells(HISTORY + NEW)
    assert "failing" not in store("status").out


def test_a_file_that_crashes_its_reader_holds_up_no_other(store, tmp_path, monkeypatch):
    def crashing(workspace, files, *more, **named):
        return (
            1 / 0 if any("poison" in file.name for file in files) else real(workspace, files, *more, **named)
        )

    real = ingest_job.ingest
    monkeypatch.setattr(ingest_job, "ingest", crashing)
    write_table(tmp_path / "new.csv", NEW)
    (tmp_path / "poison.csv").write_bytes(CSV)
    cycle(store, tmp_path)
    assert stored_cells(store) == reading_cells(HISTORY + NEW)
    assert "ZeroDivisionError" in next(tmp_path.rglob("poison.csv.reason.txt")).read_text()


def test_an_s3_prefix_is_an_inbox_and_old_done_files_are_deleted(store, s3_bucket):  # noqa: F811
    s3, root = s3fs.S3FileSystem(use_listings_cache=False), f"{s3_bucket.removeprefix('s3://')}/in"
    for name, data in {
        "a/good [*].csv": CSV,
        "bad.csv": b"what\n",
        "_done/2020-01-01/1/old.csv": CSV,
    }.items():
        s3.pipe_file(f"{root}/{name}", data)
    cycle(store, f"s3://{root}/")
    left = [key.removeprefix(f"{root}/").split("/") for key in s3.find(root)]
    assert sorted((key[0], key[-1]) for key in left) == [
        ("_done", "good [*].csv"),
        ("_rejected", "bad.csv"),
        ("_rejected", "bad.csv.reason.txt"),
    ]
    assert store.column("SELECT rows_kept FROM ingests WHERE file = %s", f"s3://{root}/a/good [*].csv") == [1]


@pytest.mark.parametrize(
    ("data", "settled_after"),
    [(CSV, 6), (CSV[:-2], 31), (gzip.compress(CSV), 6), (gzip.compress(CSV)[:-5], 31), (b"PAR1\n", 31)],
    ids=["whole", "cut", "whole gzip", "cut gzip", "cut parquet"],
)
def test_a_file_that_looks_cut_short_is_given_longer(tmp_path, data, settled_after):
    path = tmp_path / "file"
    path.write_bytes(data)
    os.utime(path, (0, 0))  # as a copy that keeps times does
    now_s = path.stat().st_ctime
    assert next(s for s in (1, 6, 31) if inbox_storage.has_settled(path, now_s + s)) == settled_after


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_a_file_is_left_for_as_long_as_its_writer_holds_it(tmp_path):
    with (tmp_path / "file").open("wb", buffering=0) as file:
        file.write(CSV)
        assert not inbox_storage.has_settled(tmp_path / "file", time.time() + 3600)
    assert inbox_storage.has_settled(tmp_path / "file", time.time() + 3600)
