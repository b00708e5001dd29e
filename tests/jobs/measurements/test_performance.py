"""Measured queues, travel times and reliability, the recipes and the report, on a week that is worked by hand."""

import json
import re
from datetime import date, time, timedelta
from pathlib import Path

import pytest

from roadcast import Store
from tests.dashboard.conftest import browser, complaints, page  # noqa: F401
from tests.support.morning_queue import MARKUP, ZONE, at, load_week
from tests.support.pages import traces
from tests.support.serving import running_site
from tests.support.stores import ingest, init
from tests.support.tables import readings, times
from tests.support.traffic import PAIR

RECIPES = dict(
    re.findall(
        r"^### (.*?)\n.*?```sql\n(.*?)```",
        (Path(__file__).parents[3] / "docs/sql-recipes.md").read_text(encoding="utf-8"),
        re.S | re.M,
    )
)
QUEUES = """SELECT date, detector_id, starts_at, ends_at, queue_km, delay_min, delay_vehicle_hours
            FROM measured_bottlenecks ORDER BY starts_at"""
MORNINGS = [(date(2024, 5, day), "c", at(day, "07:00"), at(day, "08:00"), 4, 6, 120) for day in range(6, 11)]
NIGHT = (date(2024, 5, 8), "e", at(8, "23:30"), at(9, "00:30"), 2, 5, 100)


@pytest.fixture(scope="module")
def week(open_roadcast, tmp_path_factory, short_trials):
    """On Friday, the cycle of 06:30 does not see the queue coming, and that of 07:30 sees it end."""
    with open_roadcast() as roadcast:
        load_week(roadcast, tmp_path_factory.mktemp("week"))
        roadcast.ok("cycle", "--at", "2024-05-10 06:30", "--method", "persistence")
        roadcast.ok("cycle", "--at", "2024-05-10 07:30", "--method", "mknn")
        roadcast.ok("daily", "--method", "persistence")
        yield roadcast


def test_each_queue_is_one_row_with_its_vehicle_hours_even_across_midnight(week):
    assert week.sql(QUEUES) == [*MORNINGS[:3], NIGHT, *MORNINGS[3:]]


def test_a_trip_meets_the_speeds_of_the_times_at_which_it_passes(week):
    """Leaving at 07:55 takes half a minute to b and 4 through it. The queue lifts a quarter of a km into c."""
    minutes = dict(week.sql("SELECT depart_at, minutes FROM measured_travel_times"))
    assert [minutes[at(6, each)] for each in ("06:55", "07:00", "07:50", "07:55", "08:00")] == [
        4,
        10,
        10,
        7.375,
        4,
    ]
    assert (at(5, "01:55") in minutes, at(10, "23:55") in minutes, len(minutes)) == (True, True, 7 * 288)


def test_reliability_is_that_worked_by_hand(week):
    """Of a morning's 16 quarter-hours, 12 take 4 minutes, 3 take 10, and one (10 + 10 + 7.375) / 3 = 9.125."""
    found = {
        row[0]: row[1:]
        for row in week.sql(
            """SELECT period, departures, mean_minutes, p50_minutes, p80_minutes, p95_minutes, travel_time_index,
                  planning_time_index, buffer_index, lottr FROM route_reliability WHERE month = '2024-05-01'"""
        )
    }
    assert found["weekday_am"] == pytest.approx(
        (5 * 48, 5.445, 4, 9.125, 10, 1.36, 2.5, 83.6, 2.28), abs=0.011, rel=0.002
    )
    assert found["peak"] == pytest.approx(
        (5 * 72, 4.964, 4, 4, 10, 1.24, 2.5, 101.5, 1), abs=0.011, rel=0.002
    )
    assert found["weekend"] == (2 * 168, 4, 4, 4, 4, 1, 1, 0, 1)
    assert {name: row[0] for name, row in found.items() if name not in ("weekday_am", "peak", "weekend")} == {
        "weekday_midday": 5 * 72,
        "weekday_pm": 5 * 48,
        "overnight": 7 * 120,
    }


def test_errors_are_the_forecast_minus_the_reading(week):
    query = """SELECT detector_id, min(target_time), max(horizon_min), min(speed_kmh), max(measured_kmh), avg(error_kmh)
               FROM speed_forecast_errors WHERE issued_at = %s AND error_kmh <> 0 GROUP BY 1 ORDER BY 1"""
    assert week.sql(query, at(10, "06:30")) == [(name, at(10, "07:00"), 90, 120, 30, 90) for name in "bc"]
    assert week.column("SELECT count(*) FROM speed_forecast_errors") == [2 * 5 * 72]


ANSWERS = {
    "Which bottlenecks cost the most in the last 30 days?": [
        ("A1", "N", 4, MARKUP, 5, 600, 4),
        ("A1", "N", 8, None, 1, 100, 2),
    ],
    "Which queues come back, and when do they usually start?": [("c", 5, time(7), timedelta(hours=1))],
    "Which days were the worst?": lambda rows: rows[0] == (date(2024, 5, 8), None, 2, 220) and len(rows) == 5,
    "Which routes were least reliable in the newest month?": [
        ("through", "weekday_am", 4, pytest.approx(9.125, abs=0.01), 2.28)
    ],
    "How long must a commuter allow, to be on time on 19 weekdays in 20?": [
        ("through", hour, minutes) for hour, minutes in ((6, 4), (7, 10), (8, 4))
    ],
    "How many vehicles passed each detector on the last complete date?": [
        (name, 28_800, 24) for name in "abcde"
    ],
    "Which queues of the next six hours are the worst?": [
        ("A1", "N", 4, MARKUP, at(10, "07:30"), at(10, "08:00"), 4, 6, pytest.approx(1, abs=0.4))
    ],
    "How many kilometres will be congested in half an hour?": [("A1", "N", "loop", 4)],
    "Which departure in the next two hours gives the shortest trip?": [("through", at(10, "08:00"), 4)],
    "How late can I leave and still, nine times in ten, arrive within three hours?": [
        ("through", at(10, "10:25"))
    ],
    "Which past days did the newest forecast come from?": lambda rows: (
        rows[0][2] >= date(2024, 5, 6) and sum(row[3] for row in rows) == pytest.approx(1)
    ),
    "Where was the forecast of an hour ago most wrong?": [
        *((name, at(10, "07:25"), 120, 30, 90) for name in "bc"),
        *((name, at(10, "07:25"), 120, 120, 0) for name in "ade"),
    ],
    # Of the two trips, that of 07:00 was forecast to take 4 minutes and took 10.
    "How far off were the travel times that were forecast half an hour ahead?": [("through", 2, 3)],
    # An hour ahead, persistence was 90 km/h off at two of five detectors in both cycles.
    "How large is the error at each horizon, beside the baselines?": lambda rows: (
        (60, "persistence", 36) in rows
    ),
    "Which detectors should be repaired first?": lambda rows: (
        rows[0][:2] == ("a", pytest.approx(1 - 3 / 24 / 7, abs=0.004))
    ),
}


@pytest.mark.parametrize("question", sorted(RECIPES.keys() | ANSWERS.keys()))
def test_each_recipe_gives_the_answer_that_is_known(week, question):
    rows, answer = week.sql(f"SET TIME ZONE '{ZONE}'; {RECIPES[question]}"), ANSWERS[question]
    assert answer(rows) if callable(answer) else rows == answer, rows


def test_the_api_and_python_give_the_rows_of_the_views(week):
    store, friday = (
        Store(week.home, database_url=week.database_url),
        {"from": "2024-05-10", "to": "2024-05-10"},
    )
    with running_site(week) as site:
        queues = site.api("measured-bottlenecks", limit=2, offset=4)
        trips = site.api("measured-travel-times", route_id="through", offset=84, limit=1, **friday)
        periods = site.api("route-reliability", **friday)["route_reliability"]
        errors = site.api(
            "speed-forecast-errors", issued_at="2024-05-10 06:30", detector_id="b", offset=6, limit=1
        )
        rows = site.api("readings", detector_id="c", offset=84, limit=1, **friday)
        assert "no detector" in site.api("readings", 404, detector_id="z")["detail"]
        assert "no route" in site.api("route-reliability", 404, route_id="z")["detail"]
    assert (queues["total"], [row["delay_vehicle_hours"] for row in queues["measured_bottlenecks"]]) == (
        6,
        [120, 100],
    )
    seven = "2024-05-10T07:00:00+08:00"
    assert trips["measured_travel_times"] == [{"route_id": "through", "depart_at": seven, "minutes": 10}]
    assert {row["period"]: row["lottr"] for row in periods}["weekday_am"] == 2.28
    assert [(row["target_time"], row["error_kmh"]) for row in errors["speed_forecast_errors"]] == [
        (seven, 90)
    ]
    assert (rows["total"], rows["readings"][0]["time"], rows["readings"][0]["speed_kmh"]) == (288, seven, 30)
    assert store.measured_bottlenecks("2024-05-08", "2024-05-08").starts_at.tolist() == [
        at(8, "07:00"),
        at(8, "23:30"),
    ]
    assert store.measured_travel_times("2024-05-10", routes="through").minutes.max() == 10
    assert store.route_reliability("2024-05-31").lottr.max() == 2.28
    assert store.speed_forecast_errors(at="2024-05-10 06:30", detectors=["c"]).error_kmh.sum() == 12 * 90
    assert list(store.measured_bottlenecks("2025-01-01").columns[:2]) == ["date", "detector_id"]


def test_stretches_and_routes_are_lines_in_sql_and_in_geojson(week, tmp_path):
    line = "SELECT line_wkt FROM detectors WHERE detector_id = 'a' UNION ALL SELECT line_wkt FROM routes"
    assert week.column(line) == [
        "LINESTRING(121.00000 23.99000, 121.00000 24.00000, 121.00000 24.01000)",
        f"LINESTRING({', '.join(f'121.00000 24.0{step}000' for step in (0, 2, 4, 6, 8))})",
    ]

    def first_geometry(*flags):
        week.ok("export", "--out", tmp_path / "map.geojson", *flags)
        return json.loads((tmp_path / "map.geojson").read_text())["features"][0]["geometry"]

    assert first_geometry() == {"type": "Point", "coordinates": [121, 24]}
    assert first_geometry("--lines") == {
        "type": "LineString",
        "coordinates": [[121, 23.99], [121, 24], [121, 24.01]],
    }
    assert "--lines is for GeoJSON" in week.refused("export", "--lines", "--out", tmp_path / "rows.csv")


def test_the_report_tells_the_findings_offline_and_keeps_names_as_text(week, page, tmp_path):  # noqa: F811
    week.ok("report", "--from", "2024-05-01", "--to", "2024-05-31", "--out", tmp_path / "may.html")
    page.set_viewport_size({"width": 380, "height": 800})
    page.goto((tmp_path / "may.html").as_uri())
    assert page.locator("header li").all_inner_texts()[:3] == [
        "Queues caused 700 vehicle-hours of delay. The worst day was Wednesday 8 May 2024, with 220.",
        f"The worst recurring bottleneck was A1 N, km 4.0 ({MARKUP}). "
        "It queued on 5 days, and caused 86% of the delay.",
        "0 of 1 route had reliable travel times. The least reliable was through.",
    ]
    ranked = page.locator("#part-1 tbody td").all_inner_texts()
    assert ranked[1:] == ["600", "86%", "5", "07:00–08:00", "1.0", "4.0", "6.0"]
    assert [row[27:33] for row in traces(page)["heatmap"]["z"][1:3]] == [[None] * 6, [None, 6, 6, 6, 6, None]]
    assert "not from the prescribed data" in page.inner_text("#part-2")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert "from 2024-05-04 to 2024-05-10" in week.refused(
        "report", "--from", "2023-05-01", "--to", "2023-05-31", "--out", tmp_path / "none.html"
    )


def test_measurements_follow_corrections_and_removals_but_outlive_retention(roadcast, tmp_path):
    load_week(roadcast, tmp_path)
    roadcast.ok("report", "--from", "2024-05-04", "--to", "2024-05-10", "--out", tmp_path / "week.html")
    ingest(roadcast, readings("e", times("2024-05-08 23:30", "2024-05-09 00:30", zone=ZONE), speed_kmh=120))
    roadcast.ok("daily", "--method", "persistence")
    assert roadcast.sql(QUEUES) == MORNINGS
    roadcast.ok("undo")
    assert NIGHT in roadcast.sql(QUEUES)
    roadcast.ok("delete", "readings", "--from", "2024-05-08", "--to", "2024-05-09", "--yes")
    mornings = "SELECT departures FROM route_reliability WHERE period = 'weekday_am'"
    left = [*MORNINGS[:2], MORNINGS[4]]
    assert (roadcast.sql(QUEUES), roadcast.column(mornings)) == (left, [3 * 48])

    ingest(roadcast, readings("abcde", times("2024-06-10", "2024-06-10 01:00", zone=ZONE), speed_kmh=120))
    roadcast.configure("keep_history_days = 2")
    for _ in range(2):
        roadcast.ok("daily", "--method", "persistence")
    assert roadcast.column("SELECT min(time) FROM readings") == [at(10, "00:00").replace(month=6)]
    assert (roadcast.sql(QUEUES), roadcast.column(mornings)) == (left, [3 * 48])


def test_without_counts_a_queue_has_no_vehicle_hours_and_is_ranked_by_probe_hours(roadcast, tmp_path):
    """Loop a covers 1 km, and loses 4 minutes in each of 12 intervals."""
    when = times("2024-05-06", "2024-05-07")
    ingest(
        init(roadcast, detectors=PAIR),
        readings("ab", when, speed_kmh=lambda name, time: 12 if (name, time.hour) == ("a", 7) else 60),
    )
    roadcast.ok("report", "--from", "2024-05-06", "--to", "2024-05-06", "--out", tmp_path / "day.html")
    assert roadcast.sql("SELECT delay_min, delay_vehicle_hours FROM measured_bottlenecks") == [(4, None)]
    assert "Queues caused 0.8 probe-hours of delay" in (tmp_path / "day.html").read_text(encoding="utf-8")
