"""The view forecast_scores. The zone is nine hours ahead, so a local date spans two days of UTC."""

from datetime import date

import pytest

from tests.support.stores import ingest, init
from tests.support.tables import detector, readings, times

ZONE = "Asia/Tokyo"
NETWORK = [
    detector("b", 1, global_section="west"),
    detector("a", 2, global_section="west"),
    detector("c", 3, global_section="east"),
]
COLUMNS = "points, mae_kmh, rmse_kmh, mape_pct, coverage_pct"


def add(roadcast, ids, first, stop, **measures):
    ingest(roadcast, readings(ids, times(f"2024-05-{first}", f"2024-05-{stop}", zone=ZONE), **measures))


def cycle(roadcast, at, method="lknn"):
    roadcast.ok("cycle", "--at", f"2024-05-{at}", "--method", method)


def daily(roadcast):
    return roadcast.ok("daily", "--method", "persistence").out


def scores(roadcast, horizon_min=5, section_id="west", columns=COLUMNS):
    query = f"SELECT method, {columns} FROM forecast_scores WHERE horizon_min = %s AND section_id = %s"
    return {method: pytest.approx(rest) for method, *rest in roadcast.sql(query, horizon_min, section_id)}


@pytest.fixture
def monday(roadcast):
    """At 08:00 on the 13th lknn says 90 (from Tuesday), weekly 60 and persistence 100. Then a has 80, b 50."""
    init(roadcast, ZONE, NETWORK)
    roadcast.configure("[matching]\nneighbours = 1\nthreshold_days = 0")
    levels = {6: 60, 7: 90}

    def speed_kmh(name, time):
        return levels.get(time.day) or (100 if time.hour < 8 else {"a": 80, "b": 50, "c": 90}[name])

    when = times("2024-05-06", "2024-05-08", zone=ZONE) + times("2024-05-13", "2024-05-13 10:00", zone=ZONE)
    ingest(roadcast, readings("abc", when, speed_kmh=speed_kmh))
    cycle(roadcast, "13 08:00")
    return roadcast


def test_live_forecast_is_scored_beside_the_baselines(monday):
    assert "Scores: 1 date brought up to date" in daily(monday)
    assert scores(monday) == {
        "lknn": [2, 25, 850**0.5, (12.5 + 80) / 2, 0],
        "weekly": [2, 15, 250**0.5, (25 + 20) / 2, 0],
        "persistence": [2, 35, 1450**0.5, (25 + 100) / 2, 0],
    }
    assert scores(monday, 120, "east")["lknn"] == [1, 0, 0, 0, 100]
    assert monday.sql("SELECT DISTINCT date, horizon_min FROM forecast_scores ORDER BY 2") == [
        (date(2024, 5, 13), horizon_min) for horizon_min in (5, 15, 30, 60, 120)
    ]


def test_late_and_corrected_readings_rescore_only_their_section(monday):
    daily(monday)
    assert "Scores" not in daily(monday)
    monday.sql("UPDATE internal.scores SET points = 99 WHERE section_id = 'east'")
    add(monday, "b", "13 08:00", "13 08:10", speed_kmh=70)
    add(monday, "ab", "13 11:50", "13 12:00", speed_kmh=45, observed_pct=lambda name, _: 100 * (name == "a"))
    daily(monday)
    assert scores(monday, columns="points, mae_kmh")["lknn"] == [2, 15]
    assert scores(monday, 240, columns="points, mae_kmh") == {
        "lknn": [1, 45],
        "weekly": [1, 15],
        "persistence": [1, 55],
    }
    assert scores(monday, 5, "east", "points")["lknn"] == [99]


def test_replaced_cycle_is_rescored_and_a_live_baseline_counts_once(monday):
    daily(monday)
    cycle(monday, "13 08:00", "weekly")
    daily(monday)
    assert scores(monday, columns="points, mae_kmh") == {"weekly": [2, 15], "persistence": [2, 35]}


def test_sections_count_under_the_method_they_used_and_only_where_they_forecast(monday):
    monday.sql("UPDATE internal.cycle_sections SET method = 'analog' WHERE section_id = 'west'")
    monday.sql(
        "DELETE FROM internal.speeds s USING internal.detectors d "
        "WHERE s.detector_key = d.detector_key AND detector_id = 'b'"
    )
    daily(monday)
    assert scores(monday, columns="points, mae_kmh") == {
        "analog": [1, 10],
        "weekly": [1, 20],
        "persistence": [1, 20],
    }
    assert "lknn" in scores(monday, 5, "east")


def test_readings_after_midnight_count_for_the_date_of_issue(monday):
    cycle(monday, "13 23:00", "persistence")
    daily(monday)
    add(monday, "a", "14 04:50", "14 05:00", speed_kmh=75)
    daily(monday)
    assert scores(monday, 360, columns="extract(day FROM date)::integer, mae_kmh") == {
        "persistence": [13, 5],
        "weekly": [13, 15],
    }


def test_scores_outlive_their_forecasts(monday):
    cycle(monday, "13 09:30")
    daily(monday)
    everything = "SELECT * FROM forecast_scores ORDER BY method, section_id, horizon_min"
    before = monday.sql(everything)
    assert scores(monday, columns="points")["lknn"] == [4]
    for utc_day, speed_kmh in (("20240512", 20), ("20240513", 30)):
        monday.sql(f"DROP TABLE internal.speeds_{utc_day}")
        add(monday, "a", "13 09:00", "13 10:00", speed_kmh=speed_kmh)
        daily(monday)
        assert monday.sql(everything) == before


def test_regrouped_detectors_are_counted_once(monday):
    daily(monday)
    init(monday, ZONE, [row | {"global_section": "whole"} for row in NETWORK])
    daily(monday)
    assert monday.sql("SELECT DISTINCT section_id, points FROM forecast_scores") == [("whole", 3)]
