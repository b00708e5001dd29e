from datetime import date

import pytest

from tests.support.tables import readings, times, write_table
from tests.support.traffic import PAIR, load

ZONE = "America/Los_Angeles"


@pytest.fixture
def july(roadcast, tmp_path):
    """Wednesday the 3rd to Monday the 8th. On the 6th b is silent; on the 7th all data ends at 06:00."""
    when = [time for time in times("2024-07-03", "2024-07-09", 15, ZONE) if time.day != 7 or time.hour < 6]
    rows = readings("a", when, speed_kmh=90) + readings("b", [t for t in when if t.day != 6], speed_kmh=90)
    weather = [
        {"date": "2024-07-03", "precipitation_mm": 0.9, "snow_mm": 0},
        {"date": "2024-07-04", "precipitation_mm": 1.0, "snow_mm": 0},
        {"date": "2024-07-05", "precipitation_mm": 5.0, "snow_mm": 20},
    ]
    load(roadcast, tmp_path, ZONE, "--country", "US", detectors=PAIR, readings=rows, weather=weather)
    assert "6 dates, 2024-07-03 to 2024-07-08; 6 rows" in roadcast.ok("daily").out
    return roadcast


def test_date_list_has_day_type_weather_and_health(july):
    assert july.sql("SELECT day_type, weather, health, usable FROM date_list ORDER BY date") == [
        ("mon_thu", "dry", 1, True),
        ("holiday", "rain", 1, True),
        ("friday", "snow", 1, True),
        ("saturday", None, 0.5, True),
        ("sunday", None, 0.25, False),
        ("mon_thu", None, 1, True),
    ]
    assert july.sql("SELECT detector_id, date, health FROM detector_health WHERE fault IS NOT NULL") == [
        ("b", date(2024, 7, 6), 0)
    ]


def test_late_readings_weather_and_holidays_update_only_their_dates(july, tmp_path):
    assert "; 0 rows" in july.ok("daily").out
    late = readings("ab", times("2024-07-07", "2024-07-08", 15, ZONE), speed_kmh=90)
    july.ok(
        "ingest",
        write_table(tmp_path / "late" / "readings.csv", late),
        write_table(tmp_path / "late" / "weather.csv", [{"date": "2024-07-06", "weather": "rain"}]),
        write_table(tmp_path / "late" / "holidays.csv", [{"date": "2024-07-08", "name": "Fair"}]),
    )
    assert "; 3 rows" in july.ok("daily").out
    assert july.sql(
        "SELECT day_type, weather, usable FROM date_list WHERE date > '2024-07-05' ORDER BY date"
    ) == [
        ("saturday", "rain", True),
        ("sunday", None, True),
        ("holiday", None, True),
    ]


def test_date_list_follows_a_change_of_country_or_of_its_rules(july):
    july.ok("init", "--country", "NL")
    july.configure("[dates]\nwet_mm = 0.5\nusable_share = 0.9")
    july.ok("daily")
    assert (
        july.sql("SELECT day_type, weather FROM date_list ORDER BY date LIMIT 2") == [("mon_thu", "rain")] * 2
    )
    assert july.column("SELECT extract(day FROM date) FROM date_list WHERE NOT usable ORDER BY 1") == [6, 7]


@pytest.mark.parametrize(
    ("first", "stop", "hours"), [("2024-03-10", "2024-03-11", 23), ("2024-11-03", "2024-11-04", 25)]
)
def test_health_counts_the_real_hours_of_a_day_when_clocks_change(roadcast, tmp_path, first, stop, hours):
    rows = readings("ab", times(first, stop, zone=ZONE)[12:], speed_kmh=90)
    load(roadcast, tmp_path, ZONE, detectors=PAIR, readings=rows)
    roadcast.ok("daily")
    assert roadcast.column("SELECT health FROM date_list") == [pytest.approx((hours - 1) / hours)]
