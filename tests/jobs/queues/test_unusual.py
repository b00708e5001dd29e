"""Alerts and closures in cycles, on a road of ten loops that are 2 km apart, in two sections.

The usual speed is about 100 km/h, and three lanes carry 5,040 vehicles an hour. Every weekday, d1 and d2 queue from
07:00 to 09:00. On the last day, d6 to d8 queue too, from 08:00 to 08:30.
"""

from datetime import UTC, datetime

import pytest

from roadcast import Store
from tests.support.serving import running_site
from tests.support.stores import ingest
from tests.support.tables import detector, readings, times
from tests.support.traffic import load, noisy_value

LOOPS = [
    detector(f"d{n}", 2 * n, lanes=3, length_km=2, name=f"Exit {n}", global_section="ab"[n // 5])
    for n in range(10)
]
ROUTES = [{"route_id": "whole", "from_detector": "d0", "to_detector": "d9"}]


def at(time):
    return datetime.fromisoformat(f"2024-05-09 {time}").replace(tzinfo=UTC)


def speed_kmh(name, time):
    is_daily = name in ("d1", "d2") and time.hour in (7, 8)
    is_crash = name in ("d6", "d7", "d8") and at("08:00") <= time < at("08:30")
    return (20 if is_daily or is_crash else 100) + noisy_value(name, time) / 1000


def cycle(roadcast, time, method="persistence"):
    return roadcast.ok("cycle", "--at", at(time), "--method", method).out


@pytest.fixture(scope="module")
def store(open_roadcast, tmp_path_factory):
    rows = readings(
        [loop["detector_id"] for loop in LOOPS],
        times("2024-05-06", "2024-05-09 12:00"),
        speed_kmh=speed_kmh,
        flow=lambda name, time: 418 + noisy_value(name, time) % 5,
    )
    crash = {"time": at("07:58"), "road": "A1", "direction": "N", "position_km": 17, "description": "Crash"}
    with open_roadcast() as roadcast:
        load(
            roadcast,
            tmp_path_factory.mktemp("road"),
            detectors=LOOPS,
            routes=ROUTES,
            readings=rows,
            incidents=[crash],
        )
        yield roadcast


@pytest.fixture
def road(store):
    store.ok("delete", "cycles", "--from", "2024-05-09", "--to", "2024-05-09", "--yes")
    store.sql("DELETE FROM internal.closures")
    return store


def test_an_unusual_queue_is_one_alert_with_its_cause_and_the_daily_one_is_none(road):
    alerts = "SELECT detector_id, raised_at, cleared_at, round(extra_delay_min), cause FROM traffic_alerts"
    cycle(road, "08:05")
    assert road.sql(alerts) == []
    assert "A1 N, km 16.0: 6.0 km at 20 km/h, 14 minutes more than usual. Incident at km 17.0" in cycle(
        road, "08:10"
    )
    queues = "SELECT detector_id, round(usual_delay_min), unusual FROM latest_bottlenecks ORDER BY 1"
    assert road.sql(queues) == [("d2", 10, False), ("d8", 0, True)]
    usual = "SELECT round(usual_speed_kmh) FROM latest_speed_forecasts WHERE detector_id = 'd2' ORDER BY horizon_min"
    assert road.column(usual)[9:11] == [20, 100]
    for time in ("08:10", "08:30", "07:00"):  # a repeat, the next, and an old cycle
        cycle(road, time)
    assert road.sql(alerts) == [("d8", at("08:10"), None, 14, "Incident at km 17.0: Crash")]
    cycle(road, "08:50")
    assert [row[:3] for row in road.sql(alerts)] == [("d8", at("08:10"), at("08:50"))]
    with running_site(road) as site:
        assert [site.api("traffic-alerts", open=flag)["total"] for flag in (False, True)] == [1, 0]
        assert site.api("bottlenecks", issued_at="2024-05-09 08:10")["bottlenecks"][0]["unusual"] is True
    assert Store(road.home, database_url=road.database_url).traffic_alerts().raised_at.tolist() == [
        at("08:10")
    ]


def test_backtest_scores_the_alerts_every_five_minutes_and_stores_none(road):
    shown = road.ok(
        "backtest", "--from", "2024-05-09", "--to", "2024-05-09", "--every", 720, "--method", "weekly"
    ).out
    row = shown.partition("Alerts of unusual queues")[2].splitlines()[3]
    assert (row.split(), road.sql("SELECT * FROM traffic_alerts")) == (
        ["all", "1", "100.0", "1", "100.0", "2.0", "40"],
        [],
    )


def test_an_announced_closure_makes_a_modelled_queue_that_reaches_into_the_section_upstream(road):
    """One of three lanes is closed at km 13 for an hour. The queue grows at 8 km/h, and runs at 19 km/h."""
    closure = {
        "starts_at": at("12:00"),
        "ends_at": at("13:00"),
        "announced_at": at("10:30"),
        "closure_id": "works",
    }
    ingest(road, [closure | {"road": "A1", "direction": "N", "position_km": 13, "lanes_closed": 1}])
    modelled = "SELECT count(*) FROM latest_speed_forecasts WHERE modelled"
    cycle(road, "10:00", "pretrained")
    assert road.column(modelled) == [0]
    assert "closure works changes nothing, as no flows are forecast" in cycle(road, "11:00", "analog")
    cycle(road, "11:00", "pretrained")
    late = """SELECT detector_id, round(speed_kmh / 10), modelled, congestion_probability > 0.9
              FROM latest_speed_forecasts WHERE target_time = %s
              AND detector_id IN ('d1', 'd4', 'd6', 'd7') ORDER BY 1"""
    queued, free = (2, True, True), (10, False, False)
    assert road.sql(late, at("12:55")) == [("d1", *free), ("d4", *queued), ("d6", *queued), ("d7", *free)]
    first = (
        "SELECT detector_id, starts_at, unusual, modelled FROM latest_bottlenecks ORDER BY starts_at LIMIT 1"
    )
    assert road.sql(first) == [("d6", at("12:00"), True, True)]
    trips = {
        row[0]: row[1:]
        for row in road.sql("SELECT depart_at, minutes, modelled FROM latest_travel_time_forecasts")
    }
    assert trips[at("11:00")] == (pytest.approx(10.8, abs=0.5), False)
    # In free flow this trip would pass at 12:38. The excess demand of 38 minutes must pass first.
    assert trips[at("12:30")] == (pytest.approx(10.8 + 60 * (5040 - 3775) * 38 / 60 / 3775, abs=2), True)
    with running_site(road) as site:
        assert [row["lanes_closed"] for row in site.api("closures", road="A1")["closures"]] == ["1"]
        assert site.api("forecasts", detector_id="d6", horizon_min=120)["forecasts"][0]["modelled"] == [True]
        trip = site.api("travel-time", from_detector="d0", to_detector="d9", depart_at="12:30")
        assert (trip["trip"]["modelled"], trip["departures"][0]["modelled"]) == (True, False)
    shown = road.ok("route", "exit 0", "Exit 9", "--depart", "12:30").out
    assert ("18.0 km by A1 N" in shown, "is modelled" in shown) == (True, True)
