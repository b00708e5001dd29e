"""The API, Python and files give the same outlook. It is made up, and runs over midnight in Taipei."""

import json

import numpy as np
import polars as pl
import pytest

from roadcast import InputError, Store
from tests.support.outlook_rows import store_outlook
from tests.support.serving import running_site
from tests.support.stores import init
from tests.support.tables import write_folder
from tests.support.traffic import CROSSING, CROSSING_IDS

TIMES = ["2024-05-09T23:50:00+08:00", "2024-05-09T23:55:00+08:00", "2024-05-10T00:00:00+08:00"]
ROUTES = [
    {"route_id": "straight", "from_detector": "a1", "to_detector": "a4"},
    {"route_id": "turning", "from_detector": "a1", "to_detector": "b4"},
]


@pytest.fixture(scope="module")
def crossing(open_roadcast, tmp_path_factory):
    with open_roadcast() as roadcast, pytest.MonkeyPatch.context() as patch:
        patch.setattr("storage.database.tables.published._OUTLOOK_BATCH", 3)
        folder = write_folder(tmp_path_factory.mktemp("crossing"), **CROSSING, routes=ROUTES)
        roadcast.ok("init", folder, "--timezone", "Asia/Taipei")
        store_outlook(roadcast, TIMES[0], {"a1": [90, 80, 70], "b3": [30, 40]}, {"turning": [7.5, 8.25, 9]})
        yield roadcast


def test_the_api_gives_the_outlook(crossing):
    with running_site(crossing) as site:
        speeds, trips = site.api("speed-outlook"), site.api("travel-time-outlook")
        one_day = site.api("speed-outlook", detector_id=["a1", "b3"], **{"from": "2024-05-10"})
        page = site.api("travel-time-outlook", to="2024-05-09", limit=1, offset=1)
        assert site.api("speed-outlook", offset=99)["outlook"] == []
        assert 'no route "x"' in site.api("travel-time-outlook", 404, route_id="x")["detail"]
        assert (
            "Swap" in site.api("speed-outlook", 422, **{"from": "2024-05-10", "to": "2024-05-09"})["detail"]
        )
    assert speeds["target_times"] == trips["departure_times"] == TIMES
    assert [list(each.values()) for each in speeds["outlook"]] == [
        ["a1", [90, 80, 70], [89, 79, 69], [91, 81, 71]],
        ["b3", [30, 40, None], [29, 39, None], [31, 41, None]],
    ]
    assert (one_day["target_times"], one_day["without_outlook"]) == (TIMES[2:], ["b3"])
    assert trips["without_outlook"] == ["straight"]
    assert page["outlook"] == [
        {
            "route_id": "turning",
            "minutes": [7.5, 8.25],
            "minutes_p10": [6.5, 7.25],
            "minutes_p90": [8.5, 9.25],
        }
    ]


def test_python_gives_the_outlook(crossing):
    store = Store(crossing.home, database_url=crossing.database_url)
    speeds = store.speed_outlook()
    assert speeds.detector_id.values.tolist() == CROSSING_IDS
    np.testing.assert_array_equal(
        speeds.speed_kmh.sel(detector_id=["a1", "b3"]).T, [[90, 80, 70], [30, 40, np.nan]]
    )
    assert speeds.target_time[2] == np.datetime64("2024-05-09T16:00")
    assert speeds.local_time[2] == np.datetime64("2024-05-10T00:00")
    assert store.speed_outlook("2024-05-10", detectors="a1").speed_p90_kmh.values.tolist() == [[71]]
    assert store.speed_outlook("2024-06-01").sizes["target_time"] == 0
    trips = store.travel_time_outlook(last_date="2024-05-09")
    assert (trips.route_id.item(), trips.minutes.values.tolist()) == ("turning", [[7.5], [8.25]])
    with pytest.raises(InputError, match='Did you mean "turning"'):
        store.travel_time_outlook(routes="turnin")


def test_files_have_the_outlook(crossing, tmp_path):
    crossing.ok("export", "--forecasts", "speed-outlook", "--out", tmp_path / "speeds.parquet")
    assert pl.read_parquet(tmp_path / "speeds.parquet").rows() == crossing.sql(
        "SELECT * FROM speed_outlook ORDER BY 1, 2"
    )
    crossing.ok(
        "export",
        "--forecasts",
        "travel-time-outlook",
        "--from",
        "2024-05-10",
        "--out",
        tmp_path / "trips.csv",
    )
    assert (tmp_path / "trips.csv").read_text().splitlines() == [
        "route_id,depart_at,minutes,minutes_p10,minutes_p90",
        f"turning,{TIMES[2]},9.0,8.0,10.0",
    ]
    crossing.ok("export", "--forecasts", "speed-outlook", "--out", tmp_path / "map.geojson")
    _, b3 = (each["properties"] for each in json.loads((tmp_path / "map.geojson").read_text())["features"])
    assert (b3["road"], b3["target_time"], b3["speed_kmh"]) == ("B2", TIMES[:2], [30, 40])
    flags = ("--forecasts", "speed-outlook", "--horizon", 5, "--out", tmp_path / "x.csv")
    assert "are for cycles" in crossing.refused("export", *flags)


def test_without_an_outlook_every_reader_names_daily(roadcast, tmp_path):
    with running_site(init(roadcast)) as site:
        assert "roadcast daily" in site.api("speed-outlook", 404)["detail"]
    with pytest.raises(InputError, match="roadcast daily"):
        Store(roadcast.home, database_url=roadcast.database_url).travel_time_outlook()
    assert "roadcast daily" in roadcast.refused(
        "export", "--forecasts", "speed-outlook", "--out", tmp_path / "x.csv"
    )
    assert not list(tmp_path.iterdir())
