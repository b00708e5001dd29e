"""The store as other programs see it."""

import shutil
from datetime import UTC

import numpy as np
import pytest
import xarray

from tests.support.stores import (
    IDS,
    LOOPS,
    changed_keys,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    write_input_file,
    zarr_files,
)
from tests.support.tables import readings, times

HISTORY = readings(IDS, times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=distinct_speed, flow=30)


def group(roadcast, section_id):
    (path,) = roadcast.column("SELECT zarr_group FROM sections WHERE section_id = %s", section_id)
    return path


def cells_of(array, column):
    rows, columns = np.nonzero(array.notnull().values)
    moments = array[array.dims[0]].values[rows].astype("datetime64[s]").tolist()
    return {
        (time.replace(tzinfo=UTC), str(name), column): round(float(value), 2)
        for time, name, value in zip(
            moments, array.detector.values[columns], array.values[rows, columns], strict=True
        )
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Kolkata"])
@pytest.mark.parametrize(("step_min", "suffix"), [(5, ""), (15, "_15min"), (60, "_60min")])
def test_xarray_reads_a_section_as_it_grows_both_ways(roadcast, zone, step_min, suffix):
    init(roadcast, zone)
    rows = []
    for date in ("2024-03-10", "2024-12-01", "2024-03-01"):
        new = readings(
            "ab", times(f"{date} 00:00", f"{date} 20:00", step_min, zone), speed_kmh=distinct_speed
        )
        ingest(roadcast, new)
        rows += new
        section = xarray.open_zarr(roadcast.home / "zarr" / group(roadcast, "west"), chunks=None)
        speeds = section[f"speed_kmh{suffix}"].load()
        assert speeds.dims == (f"time{suffix}", "detector")
        assert (speeds.units, section.timezone) == ("km h-1", zone)
        assert (np.diff(section[f"time{suffix}"]) == np.timedelta64(step_min, "m")).all()
        assert cells_of(speeds, "speed_kmh") == reading_cells(rows)


@pytest.mark.filterwarnings("error")
def test_xarray_selects_by_id_and_time_among_mixed_steps(roadcast):
    ingest(init(roadcast), readings(["007"], ["2024-05-06 08:05"], flow=0, occupancy=0.125))
    ingest(roadcast, readings("c", ["2024-05-06 08:00"], flow=1500), "--step", 60)
    section = xarray.open_zarr(roadcast.home / "zarr" / group(roadcast, "east"))
    reading = section.sel(detector="007", time="2024-05-06 08:05")
    assert (float(reading.flow), float(reading.occupancy_pct)) == (0, 12.5)
    assert section.flow_60min.sel(detector="c", time_60min="2024-05-06 08:00") == 1500


def test_a_live_write_rewrites_one_short_chunk_of_each_variable(roadcast):
    ingest(init(roadcast), readings(IDS, times("2024-04-06", "2024-05-06", 60), speed_kmh=90), "--step", 5)
    ingest(roadcast, HISTORY)
    before = zarr_files(roadcast)
    ingest(roadcast, readings("ab", ["2024-05-06 09:00"], speed_kmh=80, flow=20))
    west = group(roadcast, "west")
    rewritten = sorted(key.rpartition("/c.")[0] for key in changed_keys(before, zarr_files(roadcast)))
    assert rewritten == [f"{west}/flow", f"{west}/speed_kmh"]
    assert xarray.open_zarr(roadcast.home / "zarr" / west).speed_kmh.encoding["chunks"][0] <= 7 * 288


def test_sections_with_awkward_names_get_folders_of_their_own_within_the_store(roadcast):
    names = ["../A", "../a", "國道", "高架"]
    init(roadcast, detectors=[loop | {"global_section": n} for loop, n in zip(LOOPS, names, strict=True)])
    ingest(roadcast, HISTORY)
    found = [
        xarray.open_zarr(path.parent).section_id for path in (roadcast.home / "zarr").glob("*/zarr.json")
    ]
    assert sorted(found) == sorted(names)


def test_a_damaged_chunk_is_named_and_not_read(roadcast, tmp_path):
    ingest(init(roadcast), HISTORY)
    (chunk,) = (roadcast.home / "zarr" / group(roadcast, "west") / "flow").glob("c.*")
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.write_bytes(data)
    result = roadcast("export", "--out", tmp_path / "out.csv")
    assert (result.status, list(tmp_path.iterdir())) == (1, [])
    assert f"{chunk} (2024-05-05 to 2024-05-08, UTC) is damaged" in result.err


@pytest.mark.parametrize("time", ["2024-05-06 09:05", "2024-05-20 09:05", "2024-04-20 09:05"])
def test_a_lost_group_is_reported_and_not_begun_afresh(roadcast, time):
    ingest(init(roadcast), HISTORY)
    west = group(roadcast, "west")
    shutil.rmtree(roadcast.home / "zarr" / west)
    result = roadcast("ingest", write_input_file(roadcast, readings("a", [time], speed_kmh=80)))
    assert result.status == 1
    assert f"lacks the group {west}" in result.err
