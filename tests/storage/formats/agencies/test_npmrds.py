import csv
import io
import zipfile
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from sections.network.carriageways import detectors_by_carriageway, end_km, milepost_km, start_km
from storage.formats import (
    InputFile,
    ReadOptions,
    ReadReport,
    expand_archive,
    identify,
    read_network,
    read_readings,
)
from tests.support.commands import call

MILE = 1.609344
HEADER = (
    "tmc,road,direction,start_latitude,start_longitude,end_latitude,end_longitude,miles,road_order,"
    "timezone_name,active_start_date\n"
)


def converted(path, *flags):
    result = call("convert", path, *flags)
    assert result.status == 0, result.err
    return list(csv.DictReader(io.StringIO(result.out)))


def raw(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def segment(code, start, end, order, road="I-5", miles=1, since=2020, zone="America/Chicago"):
    """Northbound; its ends are in hundredths of a degree, which are 0.691 miles."""
    ends = f"{40 + start / 100},-90,{40 + end / 100},-90"
    return f"{code},{road},NORTHBOUND,{ends},{miles},{order},{zone},{since}-01-01\n"


def places(tmp_path, *segments, **options):
    (tmp_path / "TMC_Identification.csv").write_text(HEADER + "".join(segments))
    detectors = read_network(str(tmp_path), ReadOptions(**options)).network.detectors
    return {d.detector_id: (d.road, round(d.position_km / MILE, 2)) for d in detectors}


@pytest.mark.parametrize(
    ("folder", "zone", "ways"), [("chicago", "Chicago", 2), ("alaska", "Anchorage", 148)]
)
def test_segments_that_meet_follow_each_other(real_data, folder, zone, ways):
    table = real_data / "formats/npmrds" / folder / "TMC_Identification.csv"
    rows = {row["tmc"]: row for row in raw(table)}
    found = read_network(str(table.parent), ReadOptions())
    detectors = found.network.detectors
    lengths_km = {code: float(row["miles"]) * MILE for code, row in rows.items()}
    assert {d.detector_id: d.length_km for d in detectors} == pytest.approx(lengths_km)
    assert (found.timezone, len(detectors_by_carriageway(detectors))) == (f"America/{zone}", ways)
    for members in detectors_by_carriageway(detectors).values():
        for one, other in pairwise(detectors[index] for index in members):
            first, second = rows[one.detector_id], rows[other.detector_id]
            meet = all(first[f"end_{axis}"] == second[f"start_{axis}"] for axis in ("latitude", "longitude"))
            gap_km = start_km(other) - end_km(one)
            assert abs(gap_km) < 1e-5 if meet else gap_km > -1e-5


def test_both_directions_share_their_positions(real_data):
    network = read_network(str(real_data / "formats/npmrds/chicago"), ReadOptions()).network
    middles_km = {d.detector_id: milepost_km(d) for d in network.detectors}
    assert middles_km["107+13367"] == pytest.approx(middles_km["107-13366"], abs=0.01)


def test_gap_in_the_order_keeps_its_distance(tmp_path):
    found = places(tmp_path, segment("b", 3, 4, 7), segment("a", 0, 1, 1))
    assert found == {"a": ("I-5", 0), "b": ("I-5", 2.38)}


def test_road_goes_on_under_a_shared_name_and_namesakes_stay_apart(tmp_path):
    segments = segment("a", 0, 1, 9, miles=2), segment("b", 1, 2, 1, "I-5/US-6"), segment("c", 90, 91, 1)
    assert places(tmp_path, *segments, roads=("5",)) == {
        "a": ("I-5", 0),
        "b": ("I-5", 2),
        "c": ("I-5 (2)", 0),
    }


def test_newest_version_of_the_map_makes_the_road(tmp_path):
    old = segment("a", 0, 1, 1, miles=5, since=2019), segment("gone", 1, 3, 2, since=2019)
    new = segment("a", 0, 1, 1), segment("b", 1, 2, 2), segment("c", 2, 3, 3)
    assert places(tmp_path, *new, *old) == {
        "a": ("I-5", 0),
        "b": ("I-5", 1),
        "c": ("I-5", 2),
        "gone": ("I-5 (2)", 0),
    }


def test_readings_take_their_zone_from_the_table_beside_them(real_data):
    path = real_data / "formats/npmrds/chicago/TMC_Data.csv"
    for row, source in zip(converted(path), raw(path), strict=True):
        local = datetime.fromisoformat(source["measurement_tstamp"]).replace(
            tzinfo=ZoneInfo("America/Chicago")
        )
        assert (datetime.fromisoformat(row["time"]), row["detector_id"]) == (local, source["tmc_code"])
        assert abs(float(row["speed_kmh"]) - float(source["speed"]) * MILE) < 1e-3
        assert float(row["step_min"]) == 1


@pytest.mark.parametrize(
    ("clock", "step_min"), [("8:00 8:45 10:00", 15), ("8:00 9:00 12:00", 60), ("8:00 8:25", 5)]
)
def test_step_is_told_despite_absent_rows(save, clock, step_min):
    lines = "".join(f"a,2024-01-02 {time}:00,60,1.5\n" for time in clock.split())
    file = save("tmc_code,measurement_tstamp,average_speed,travel_time_minutes\n" + lines)
    rows = converted(file.name, "--timezone", "UTC")
    assert {(float(row["step_min"]), float(row["travel_time_s"]), row.get("speed_kmh")) for row in rows} == {
        (step_min, 90, None)
    }


def test_each_segment_has_its_own_zone_and_none_is_guessed(tmp_path):
    path, sites = tmp_path / "readings.csv", tmp_path / "sites.csv"
    path.write_text("tmc_code,measurement_tstamp,speed\na,2024-01-02 08:05:00,50\nb,2024-01-02 08:05:00,50\n")
    sites.write_text(HEADER + segment("a", 0, 1, 1) + segment("b", 1, 2, 2, zone="America/Denver"))
    refusal = call("convert", path)
    assert (refusal.status, "--timezone" in refusal.err) == (2, True)
    assert [row["time"][11:] for row in converted(path, "--sites", sites)] == [
        "14:05:00+00:00",
        "15:05:00+00:00",
    ]


def test_download_is_read_without_unpacking(tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr("Contents.txt", "This data was exported.")
        archive.writestr("TMC_Identification.csv", HEADER + segment("a", 0, 1, 1))
        archive.writestr("export.csv", "tmc_code,measurement_tstamp,speed\na,2024-01-02 08:05:00,50\n")
    assert read_network(str(tmp_path), ReadOptions()).timezone == "America/Chicago"
    assert converted(tmp_path / "export.zip/export.csv")[0]["time"] == "2024-01-02T14:05:00+00:00"


def test_dates_that_a_spreadsheet_rewrote_are_read(save):
    file = save("tmc_code,measurement_tstamp,speed\na,2/28/2025 16:05,50\n")
    assert converted(file.name, "--timezone", "UTC")[0]["time"] == "2025-02-28T16:05:00+00:00"


def test_an_archive_that_was_moved_still_finds_its_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "claimed", "w") as archive:
        archive.writestr("TMC_Identification.csv", HEADER + segment("a", 0, 1, 1))
        archive.writestr("may/export.csv", "tmc_code,measurement_tstamp,speed\na,2024-01-02 08:05:00,50\n")
    _, export = expand_archive(InputFile(str(tmp_path / "gone.zip"), str(tmp_path / "claimed")))
    (rows,) = read_readings(identify(export, ReadOptions()), None, ReadReport())
    assert rows["time_s"][0] == datetime.fromisoformat("2024-01-02T08:05-06:00").timestamp()
