import polars as pl
import pytest

from sections.network.elements import Detector
from storage.formats import InputFile, ReadOptions, ReadReport, identify, read_readings

DETECTORS = (
    Detector("A", "loop", "I-5", "N", 1.0, True),
    Detector("007", "probe", "I-5", "N", 2.0, True, length_km=3.0),
    Detector("7", "loop", "I-5", "N", 6.0, True),
)


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def save(content, name="table.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return InputFile(str(folder / name))

    return save


@pytest.fixture(scope="session")
def read(save):
    """The readings of a file's content in row order, and the report."""

    def read(content, timezone="UTC", speed_unit=None, **more):
        report = ReadReport()
        batches = list(
            read_readings(
                identify(save(content), ReadOptions(timezone, speed_unit, **more)), DETECTORS, report
            )
        )
        return pl.concat(batches, how="diagonal").sort("row") if batches else pl.DataFrame(), report

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("storage.formats.containers.text._FIRST_BLOCK_BYTES", 64)
    monkeypatch.setattr("storage.formats.containers.text._BLOCK_BYTES", 150)
