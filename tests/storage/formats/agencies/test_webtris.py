import csv
import json
import math
from datetime import datetime, timedelta

import polars as pl
import pytest

from storage.formats import ReadOptions
from storage.formats.agencies.site_positions import add_positions
from storage.formats.agencies.webtris.sites import grid_to_wgs84
from storage.formats.tables.network import read_network
from tests.support.converting import column, converted, refusal

HEADER = (
    "Local Date, Local Time, Day Type ID, Total Carriageway Flow, a, b, c, d, Speed Value, Quality Index, "
    "Network Link Id, NTIS Model Version\n"
)


def download(site, east, north, direction, rows="2024-07-01,00:14:00,0,70,68,1,0,1,99.5,15,118021802,23\n"):
    return (
        f"MIDAS ID, Legacy MIDAS ID, Site Name\n{'AB' * 16},30014331,MIDAS site at {site} priority 1 on link "
        f"105009001; GPS Ref: {east};{north}; {direction}\n\n{HEADER}{rows}\n"
    )


@pytest.fixture
def samples(real_data):
    return real_data / "formats" / "webtris"


def test_current_stamps_are_the_last_minute(samples):
    raw = list(csv.reader((samples / "tmu_9329-1_2026.csv").read_text().splitlines()[4:]))
    rows, _ = converted(samples / "tmu_9329-1_2026.csv")
    starts = [datetime.fromisoformat(f"{r[0]}T{r[1]}Z") - timedelta(minutes=14) for r in raw]
    assert [datetime.fromisoformat(row["time"]) for row in rows] == starts
    assert column(rows, "speed_kmh") == [float(r[8]) for r in raw]
    assert column(rows, "flow") == [float(r[3]) for r in raw]
    assert {row["detector_id"] for row in rows} == {"9329/1"}


def test_legacy_stamps_are_the_start_with_the_day_first(samples):
    raw = csv.reader((samples / "a40_2014_legacy.csv").read_text().splitlines()[4:])
    flows = {f"{r[0][6:]}-{r[0][3:5]}-{r[0][:2]}T{r[1]}": float(r[3]) if r[3] else None for r in raw if r}
    rows, report = converted(samples / "a40_2014_legacy.csv")
    real = {time: flow for time, flow in flows.items() if not time.startswith("2014-03-30T01")}
    assert dict(zip((row["time"][:19] for row in rows), column(rows, "flow"), strict=True)) == real
    assert "skipped local time: 4" in report


def test_a_file_without_its_header_crosses_both_clock_changes(samples):
    path = samples / "midas_A3_2018_clock-changes_no-header.csv"
    rows, _ = converted(path, "--detector", "A3")
    flows = {row["time"]: row["flow"] for row in rows}
    assert len(flows) == len(rows) == len(path.read_text().split())
    assert flows["2018-03-25T00:45:00+00:00"] == "60.0"
    assert flows["2018-03-25T02:45:00+01:00"] == "39.0"
    assert [flows[f"2018-10-28T01:00:00+0{hours}:00"] for hours in (1, 0)] == ["48.0", ""]
    assert flows["2018-10-28T02:00:00+00:00"] == "31.0"
    assert flows["2018-10-10T18:00:00+01:00"] == "606.0"  # stamped 18:13
    assert {row["detector_id"] for row in rows} == {"A3"}
    assert '"200094033"' in converted(path)[1]


@pytest.mark.parametrize("page", [1, 2])
def test_api_pages_are_in_miles_an_hour(samples, page, monkeypatch):
    monkeypatch.setattr("storage.formats.agencies.webtris.api._CHUNK_BYTES", 1000)
    path = samples / f"api_daily_site8438_page{page}.json"
    raw, (rows, _) = json.loads(path.read_text())["Rows"], converted(path)
    assert column(rows, "speed_kmh") == pytest.approx([int(r["Avg mph"]) * 1.609344 for r in raw], abs=1e-3)
    starts = [
        datetime.fromisoformat(r["Report Date"] + "Z") + timedelta(minutes=15 * int(r["Time Interval"]))
        for r in raw
    ]
    assert [datetime.fromisoformat(row["time"]) for row in rows] == starts


def test_a_page_that_is_cut_short_is_refused(samples, save):
    assert "cut short" in refusal(save((samples / "api_daily_site8438_page1.json").read_bytes()[:5000]))


@pytest.mark.usefixtures("small_blocks")
def test_sites_follow_one_another_in_a_file(save):
    rows, _ = converted(save("".join(download(f"M4/{n}A", 502816, 178156, "Westbound") for n in (1, 2, 3))))
    assert [(row["detector_id"], row["time"]) for row in rows] == [
        (f"M4/{n}A", "2024-07-01T00:00:00+01:00") for n in (1, 2, 3)
    ]


def test_dates_that_a_spreadsheet_respelled_are_not_guessed(save):
    file = save(
        download("M4/1A", 502816, 178156, "Westbound", "3/1/2024,0:14,0,7,6,1,0,0,99,15,118021802,23\n")
    )
    assert "--date-order" in refusal(file)
    assert converted(file, "--date-order", "mdy")[0][0]["time"].startswith("2024-03-01")


def test_grid_references_agree_with_the_agencys_own_coordinates():
    assert grid_to_wgs84(502816, 178156) == pytest.approx((51.4930115, -0.5203796), abs=5e-5)


def test_a_folder_of_downloads_is_a_network(tmp_path):
    for site, east in [("M4/3A", 500000), ("M4/1A", 503000), ("M4/2A", 502000), ("M4/2J", 502010)]:
        (tmp_path / f"{site[3:]}.csv").write_text(download(site, east, 178000, "Westbound"))
    found = read_network(str(tmp_path), ReadOptions())
    positions = {detector.detector_id: detector.position_km for detector in found.network.detectors}
    assert positions == pytest.approx({"M4/3A": 0, "M4/2A": 2, "M4/1A": 3}, abs=0.02)
    assert {(d.road, d.direction, d.ascending) for d in found.network.detectors} == {("M4", "W", False)}
    assert (found.timezone, found.country) == ("Europe/London", "GB-ENG")


def test_the_list_of_sites_is_a_network(save):
    name = "MIDAS site at A1M/2259B priority 1 on link 126046101; GPS Ref: 514029;294356; Southbound"
    site = {"Id": "2", "Name": name, "Description": "A1M/2259B", "Longitude": -0.32, "Latitude": 52.5}
    [row], _ = converted(save(json.dumps({"row_count": 1, "sites": [site]})))
    assert (row["detector_id"], row["road"], row["direction"], row["latitude"]) == (
        "A1M/2259B",
        "A1(M)",
        "S",
        "52.5",
    )


def test_positions_follow_a_ring_road():
    angles = [0.3 * step for step in (5, 0, 9, 2, 17, 1, 12, 3, 15, 4, 6, 16, 7, 8, 14, 10, 11, 13)]
    ring = pl.DataFrame(
        {
            "road": "M25",
            "direction": "clockwise",
            "angle": a,
            "latitude": 51 + math.cos(a) / 5,
            "longitude": math.sin(a) / 3,
        }
        for a in angles
    )
    sites = add_positions(ring)
    assert sites["angle"].to_list() == sorted(angles, reverse=not sites["ascending"][0])


def test_the_list_gives_only_active_sites_on_main_carriageways(save):
    place = "GPS Ref: 450000;250000"
    old = "Legacy Site A45-A46, WEST OF TOWN EASTBOUND on road M45 Westbound at location 52.3,-1.3"
    sites = [
        ("1/1", f"TMU Site 1/1 on link M45 eastbound between J1 and J2; {place}; Eastbound", "Active"),
        ("1/1", f"TMU Site 1/1 on link A45 westbound between J1 and J2; {place}; Westbound", "Inactive"),
        ("1/2", f"TMU Site 1/2 on link M45 eastbound within J1; {place}; Eastbound", "Inactive"),
        ("1/3", f"TMU Site 1/3 on link M45 eastbound to A45; {place}; Carriageway Connector", "Active"),
        ("1/4", f"TMU Site 1/4 on link M60 J2 clockwise exit; {place}; Clockwise", "Active"),
        ("M45/17A", "MIDAS site at M45/17A, 001/2 on M45 westbound within J1", "Active"),
        ("NO TRADS ID", old, "Active"),
        ("30000001", old, "Active"),
    ]
    listed = [
        {"Name": name, "Description": short, "Longitude": -1.3 + n / 99, "Latitude": 52.3, "Status": status}
        for n, (short, name, status) in enumerate(sites)
    ]
    found = read_network(save(json.dumps({"sites": listed}), "sites.json").name, ReadOptions())
    assert {(d.detector_id, d.road, d.direction) for d in found.network.detectors} == {
        ("1/1", "M45", "E"),
        ("M45/17A", "M45", "W"),
        ("30000001", "M45", "W"),
    }
