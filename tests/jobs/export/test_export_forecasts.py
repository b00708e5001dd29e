import csv
import json

import polars as pl
import pytest

from tests.support.stores import ingest, init, reading_cells, stored_cells
from tests.support.tables import detector, readings, times, write_table

FORMULA = '=HYPERLINK("x")'


@pytest.fixture(scope="module")
def store(open_roadcast):
    """Cycles of 09:00 and 09:05. The second detector has no coordinates."""
    detectors = [detector(FORMULA, 0, latitude=25, longitude=121.5), detector("007", 2)]
    with open_roadcast() as roadcast:
        when = times("2024-05-06 08:00", "2024-05-06 09:05", zone="Asia/Taipei")
        rows = readings([FORMULA], when, speed_kmh=60.4) + readings(["007"], when, speed_kmh=0.2)
        ingest(init(roadcast, "Asia/Taipei", detectors), rows)
        for time in ("09:00", "09:05"):
            roadcast.ok("cycle", "--at", f"2024-05-06 {time}", "--method", "persistence")
        yield roadcast


@pytest.mark.parametrize(
    ("kind", "view", "key"), [("speeds", "speed", "detector_id"), ("travel-times", "travel_time", "route_id")]
)
def test_parquet_holds_what_the_view_does(store, tmp_path, kind, view, key):
    store.ok("export", "--forecasts", kind, "--from", "2024-05-06", "--out", tmp_path / "all.parquet")
    table = pl.read_parquet(tmp_path / "all.parquet").drop("horizon_min")
    assert sorted(table.rows()) == sorted(
        store.sql(f"SELECT {', '.join(table.columns)} FROM {view}_forecasts")
    )
    assert (table.columns[1], table["issued_at"].n_unique()) == (key, 2)


def test_text_that_a_spreadsheet_would_run_stays_text_and_reads_back(store, new_roadcast, tmp_path):
    store.ok("export", "--forecasts", "--horizon", 15, "--out", tmp_path / "speeds.csv")
    rows = list(csv.reader((tmp_path / "speeds.csv").read_text().splitlines()))
    assert [row[:5] for row in rows[1:]] == [
        ["2024-05-06T09:05:00+08:00", name, "2024-05-06T09:15:00+08:00", "15", speed]
        for name, speed in (("007", "1.0"), (f"'{FORMULA}", "60.4"))
    ]
    shown = store.ok("sql", "--csv", "SELECT -1.5 AS \"=a\", '@b', '-2', ARRAY['+c']").out
    assert shown.splitlines()[1] == "-1.5,'@b,-2,'+c"
    assert shown.startswith("'=a")
    store.ok("export", "--out", tmp_path / "readings.csv")
    copy = init(new_roadcast(), "Asia/Taipei", [detector(FORMULA, 0), detector("007", 2)])
    copy.ok("ingest", tmp_path / "readings.csv")
    assert stored_cells(copy) == stored_cells(store) != reading_cells([])


def test_geojson_has_a_feature_for_each_detector_with_longitude_first(store, tmp_path):
    store.ok("export", "--at", "2024-05-06 09:00", "--out", tmp_path / "map.geojson")
    without, located = json.loads((tmp_path / "map.geojson").read_text())["features"]
    assert (without["geometry"], located["geometry"]) == (None, {"type": "Point", "coordinates": [121.5, 25]})
    about = located["properties"]
    assert (about["detector_id"], about["issued_at"], about["road"]) == (
        FORMULA,
        "2024-05-06T09:00:00+08:00",
        "A1",
    )
    assert (about["speed_kmh"], about["horizon_min"]) == ([60.4] * 72, list(range(5, 365, 5)))


def test_osrm_gets_whole_speeds_by_node_pair_and_no_road_is_closed(store, tmp_path):
    def export(run, *pairs):
        table = [dict(zip(("detector_id", "from_node", "to_node"), pair, strict=True)) for pair in pairs]
        return run(
            "export", "--osrm", write_table(tmp_path / "pairs.csv", table), "--out", tmp_path / "traffic.csv"
        )

    export(store.ok, (FORMULA, 9007199254740993, 2), (FORMULA, 2, 3), ("007", 3, 4))
    assert (tmp_path / "traffic.csv").read_text() == "9007199254740993,2,60\n2,3,60\n3,4,1\n"
    assert 'no detector "7"' in export(store.refused, ("7", 1, 2))
    assert "row 3: another detector" in export(store.refused, ("007", 1, 2), (FORMULA, 1, 2))
    pairs = tmp_path / "traffic.csv"
    assert "both --out and an input" in store.refused("export", "--osrm", pairs, "--out", pairs)
    assert "row 2: needs" in export(store.refused, ("007", "9.0072E+15", 2))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--forecasts", "--at", "2024-05-06 10:00"], "no such forecast"),
        (["--horizon", 5], "Add --forecasts"),
    ],
)
def test_a_mistake_writes_no_file(store, tmp_path, flags, message):
    assert message in store.refused("export", *flags, "--out", tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())
