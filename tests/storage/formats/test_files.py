from datetime import datetime
from zoneinfo import ZoneInfo

import fsspec
import polars as pl
import pytest

from sections.errors import InputError
from storage.formats import (
    InputFile,
    ReadOptions,
    ReadReport,
    find_files,
    identify,
    open_source,
    read_readings,
    write_table,
)


def table_of(file):
    return identify(file, ReadOptions()).table


def test_folder_gives_its_data_files_sorted_and_literally(tmp_path):
    folder = tmp_path / "my [data]*"
    for name in ("b.csv", "a/c.csv.gz", "README.txt", ".hidden/d.csv", "~$e.xlsx", "f.csv.part"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    assert [file.name for file in find_files([str(folder)])] == [f"{folder}/a/c.csv.gz", f"{folder}/b.csv"]


def test_s3_prefix_gives_its_data_files(monkeypatch):
    store = fsspec.filesystem("memory")
    monkeypatch.setattr(store, "store", {})
    store.pipe({"/bucket/in/a [1].csv": b"date\n", "/bucket/in/_SUCCESS": b"", "/bucket/inner.csv": b""})
    monkeypatch.setattr("storage.filesystem.open_filesystem", lambda url: (store, url.removeprefix("s3:/")))
    (file,) = find_files(["s3://bucket/in"])
    assert (file.name, table_of(file)) == ("s3://bucket/in/a [1].csv", "holidays")


@pytest.mark.parametrize(("name", "message"), [("absent", "no such file"), ("", "no data files")])
def test_path_without_data_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        find_files([str(tmp_path / name)])


@pytest.mark.parametrize(
    ("header", "name", "table"),
    [
        ("time,detector_id,flow,road,direction,position_km", "a.csv", "readings"),
        ("detector_id,road,direction,position_mi", "a.csv", "detectors"),
        ("junction,road,position_km", "a.csv", "junctions"),
        ("route_id,from_detector,to_detector", "a.csv", "routes"),
        ("time,road,direction,position_km", "a.csv", "incidents"),
        ("date,weather", "a.csv", "weather"),
        ("date,name", "a.csv", "holidays"),
        ("date,rain", "weather.csv", "weather"),
        ("date,detector_id,flow", "a.csv", "readings"),
    ],
)
def test_table_is_told_by_columns_and_then_by_name(save, header, name, table):
    assert table_of(save(header, name)) == table


def test_unknown_table_is_refused(save):
    with pytest.raises(InputError, match="no known table"):
        table_of(save("date,price\n"))


BATCH = pl.DataFrame(
    {
        "time": [datetime(2023, 11, 5, 1, 30, fold=1, tzinfo=ZoneInfo("America/Los_Angeles"))],
        "detector_id": ["007"],
        "flow": [3],
    }
)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_written_table_reads_back_in_any_zone(tmp_path, read, suffix):
    path = tmp_path / f"out.{suffix}"
    assert write_table([BATCH.head(0), BATCH, BATCH], str(path)) == 2
    assert read(path.read_bytes(), "Asia/Taipei")[0].drop("row").rows() == [(1_699_176_600, 1, 3)] * 2


def test_failed_write_leaves_the_old_file(tmp_path):
    def batches():
        yield BATCH
        raise KeyboardInterrupt

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(batches(), str(path))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["out.json", "absent/out.csv"])
def test_unwritable_name_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=name):
        write_table([BATCH], str(tmp_path / name))


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_file_is_opened_once_to_be_recognised_and_read(tmp_path, monkeypatch, suffix):
    path, handles, real_open = str(tmp_path / f"out.{suffix}"), [], InputFile.open
    write_table([BATCH], path)

    def recording(file):
        handles.append(real_open(file))
        return handles[-1]

    monkeypatch.setattr(InputFile, "open", recording)
    with open_source(InputFile(path), ReadOptions()) as source:
        assert [batch["flow"].to_list() for batch in read_readings(source, None, ReadReport())] == [[3]]
    assert [handle.closed for handle in handles] == [True]
