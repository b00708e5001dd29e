"""On the crossing, b3 halves its speed of 60 km/h from 17:00 to 18:00, and b4 beyond it keeps 80."""

import json
import threading

import pytest

from dashboard.page import overview
from tests.support.serving import running_site
from tests.support.stores import init
from tests.support.tables import detector

ISSUED = "2024-05-09T16:00:00+08:00"


@pytest.fixture(scope="module")
def site(evening_peak):
    with running_site(evening_peak, "2024-05-09T16:02+08:00") as site:
        yield site


def test_forecasts_are_those_of_the_sql_view(site, evening_peak):
    reply = site.api("forecasts")
    rows = [
        (each["detector_id"], horizon, *speeds)
        for each in reply["forecasts"]
        for horizon, *speeds in zip(reply["horizons_min"], *list(each.values())[1:], strict=True)
    ]
    query = """SELECT detector_id, horizon_min, speed_kmh, speed_p10_kmh, speed_p90_kmh, congestion_probability,
                      usual_speed_kmh, modelled
               FROM latest_speed_forecasts ORDER BY 1, 2"""
    assert rows == evening_peak.sql(query)
    assert (reply["issued_at"], reply["target_times"][0], len(rows)) == (ISSUED, ISSUED, 8 * 72)


def test_filters_and_pages(site):
    one = site.api("forecasts", detector_id=["b3", "a1"], horizon_min=65)
    assert one["target_times"] == ["2024-05-09T17:00:00+08:00"]
    assert {each["detector_id"]: each["speed_kmh"] for each in one["forecasts"]} == {"a1": [60], "b3": [30]}
    first = site.api("forecasts", road="B2", direction="eastbound", limit=3)
    rest = site.api("forecasts", road="B2", limit=3, offset=first["next_offset"])
    assert [each["detector_id"] for each in first["forecasts"] + rest["forecasts"]] == [
        "b1",
        "b2",
        "b3",
        "b4",
    ]
    assert (first["total"], rest["next_offset"], site.api("forecasts", offset=99)["forecasts"]) == (
        4,
        None,
        [],
    )


@pytest.mark.parametrize(
    "time", ["2024-05-09 16:00", "2024-05-09T08:00Z", ISSUED, "2024-05-09T16:00:00.000 08:00", "now"]
)
def test_an_issue_time_may_be_local_or_have_an_offset(site, time):
    assert site.api("forecasts", issued_at=time, limit=1)["issued_at"] == ISSUED


def test_bottlenecks(site, evening_peak):
    (queue,) = site.api("bottlenecks")["bottlenecks"]
    assert (queue["detector_id"], queue["road"], queue["probability"]) == ("b3", "B2", 1)
    assert (queue["starts_at"][11:], queue["ends_at"][11:]) == ("17:00:00+08:00", "18:00:00+08:00")
    # b3 speaks for 3 km, which take 6 minutes in place of 3.
    assert (queue["queue_km"], queue["delay_min"]) == (3, 3)
    assert evening_peak.sql("SELECT detector_id, queue_km, delay_min FROM latest_bottlenecks") == [
        ("b3", 3, 3)
    ]
    assert site.api("bottlenecks", road="A1")["bottlenecks"] == []


def test_travel_time_between_any_two_detectors(site):
    # 1 km at 100, 3 km at 60 or 30, and 2 km at 80.
    ends = {"from_detector": "b2", "to_detector": "b4"}
    reply = site.api("travel-time", **ends, depart_at="17:10")
    assert (reply["length_km"], reply["free_flow_minutes"], reply["trip"]["minutes"]) == (6, 5.1, 8.1)
    assert (reply["best"]["depart_at"], len(reply["departures"])) == (ISSUED, 72)
    in_time = site.api("travel-time", **ends, arrive_at="17:30")["trip"]
    assert (in_time["depart_at"], in_time["arrive_at"]) == (
        "2024-05-09T17:21:54+08:00",
        "2024-05-09T17:30:00+08:00",
    )
    assert site.api("travel-time", from_detector="a1", to_detector="b4")["carriageways"] == ["A1 N", "B2 E"]


def test_matches_routes_and_status(site):
    matched = site.api("matches", detector_id="b3")["matches"]
    assert sorted(each["matched_date"] for each in matched) == ["2024-05-06", "2024-05-07", "2024-05-08"]
    assert [each["route_id"] for each in site.api("routes")["routes"]] == ["straight", "turning"]
    status = site.api("status")
    assert (status["forecast_issued_at"], status["forecast_stale"], status["timezone"]) == (
        ISSUED,
        False,
        "Asia/Taipei",
    )


@pytest.mark.parametrize(
    ("route", "parameters", "status", "cause"),
    [
        ("forecasts", {"limit": 1001}, 422, "limit: Input should be less than or equal to 1000"),
        ("forecasts", {"horizon_min": 7}, 422, "horizon_min"),
        ("forecasts", {"detector": "a1"}, 422, 'no parameter "detector"'),
        ("forecasts", {"detector_id": "a1'; DROP TABLE date_list; --"}, 404, "no detector"),
        ("forecasts", {"road": "a\0"}, 422, "road"),
        ("forecasts", {"road": ["A1", "B2"]}, 422, "more than once"),
        ("forecasts", {"road": "Z9"}, 404, "Z9"),
        ("forecasts", {"issued_at": "yesterday"}, 422, "not a time"),
        ("forecasts", {"issued_at": "0001-01-01"}, 422, "year"),
        (
            "forecasts",
            {"issued_at": "2024-05-09 15:55"},
            404,
            "No forecast was issued at 2024-05-09T15:55:00+08:00",
        ),
        ("bottlenecks", {"min_probability": "nan"}, 422, "min_probability"),
        ("matches", {}, 422, "detector_id"),
        ("travel-time", {"from_detector": "a4", "to_detector": "a1"}, 422, "upstream"),
        ("travel-time", {"from_detector": "a1", "to_detector": "a4", "depart_at": "23:00"}, 422, "16:00 to"),
        ("scores", {"from": "2020-01-01", "to": "2024-01-01"}, 422, "366"),
        ("scores", {"section_id": "nowhere"}, 404, "nowhere"),
    ],
)
def test_a_mistake_is_named(site, route, parameters, status, cause):
    assert cause in site.api(route, status, **parameters)["detail"]


def test_openapi_describes_the_api_alone_and_nothing_can_be_written(site):
    paths = json.loads(site.fetch("openapi.json")[1])["paths"]
    assert all(path.startswith("/api/v1/") and list(methods) == ["get"] for path, methods in paths.items())
    assert {site.fetch(path[1:], "POST")[0] for path in paths} == {405}


def test_a_token_guards_the_data_but_not_the_probes(evening_peak):
    with running_site(evening_peak, api_token="s3cret\n") as site:
        paths = [path[1:] for path in json.loads(site.fetch("openapi.json")[1])["paths"]]
        paths += [
            f"page/{name}" for name in ("state", "network", "speeds", "operations", "corridor", "detector")
        ]
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Bearer s3crét"}):
            assert {site.fetch(path, **headers)[0] for path in paths} == {401}
        assert site.fetch("api/v1/status", Authorization="Bearer s3cret")[0] == 200
        assert {site.fetch(path)[0] for path in ("", "healthz", "readyz", "metrics")} == {200}


def test_detectors_are_geojson_even_before_any_forecast(roadcast):
    placed = detector("007", 1, latitude=52.1, longitude=4.3, name="Kerk & Zoon")
    with running_site(init(roadcast, detectors=[placed, detector("b", 3)])) as site:
        reply = site.api("detectors")
        assert "no forecast yet" in site.api("forecasts", 404)["detail"]
        assert site.api("scores")["scores"] == []
    first, second = reply["features"]
    assert (reply["type"], first["id"], first["properties"]["name"]) == (
        "FeatureCollection",
        "007",
        "Kerk & Zoon",
    )
    assert (first["geometry"], second["geometry"]) == ({"type": "Point", "coordinates": [4.3, 52.1]}, None)


def test_the_network_is_drawn_before_the_first_visitor_comes(evening_peak, monkeypatch):
    drawn = threading.Semaphore(0)
    monkeypatch.setattr(overview, "network_drawing", lambda _: drawn.release() or {})
    with running_site(evening_peak) as site:
        assert drawn.acquire(timeout=60)
        assert site.fetch("page/network")[0] == 200
    assert not drawn.acquire(blocking=False)


def test_a_database_of_a_newer_release_is_not_served(roadcast):
    with running_site(init(roadcast)) as site:
        roadcast.sql("UPDATE internal.alembic_version SET version_num = '0099'")
        assert "Install a newer Roadcast" in site.api("detectors", 503)["detail"]
        status, cause = site.fetch("readyz")
        assert (status, b"format 99" in cause) == (503, True)
        assert b"roadcast_database_up 0.0" in site.fetch("metrics")[1]


@pytest.mark.parametrize(
    ("model", "views"),
    [
        ("DetectorProperties", ["detectors"]),
        ("Route", ["routes"]),
        ("Forecast", ["speed_forecasts"]),
        ("FlowForecast", ["flow_forecasts"]),
        ("DetectorOutlook", ["speed_outlook"]),
        ("RouteOutlook", ["travel_time_outlook"]),
        ("Bottleneck", ["bottlenecks", "detectors"]),
        ("Match", ["matches", "date_list"]),
        ("Score", ["forecast_scores"]),
        ("Pair", ["od_forecasts"]),
        ("Total", ["od_total_forecasts"]),
        ("ZoneTotal", ["od_zone_forecasts"]),
        ("OdMatch", ["od_matches"]),
    ],
)
def test_a_rows_fields_are_named_as_in_sql(site, evening_peak, model, views):
    fields = json.loads(site.fetch("openapi.json")[1])["components"]["schemas"][model]["properties"]
    query = "SELECT attname FROM pg_attribute WHERE attrelid = ANY(%s::regclass[])"
    assert set(fields) <= {name for (name,) in evening_peak.sql(query, views)}
