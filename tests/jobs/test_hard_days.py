"""Each loop and probe that ever reported gets a forecast, or the cycle says why not."""

from datetime import date

import pytest

from tests.support.tables import detector, readings, times
from tests.support.traffic import CROSSING, CROSSING_IDS, PAIR, cycle, load, notes, speeds

AT = "2024-05-09 16:00"
ZONE = "America/Los_Angeles"


def _by_hour(_, time):
    return 50 + time.hour


def _hours(*hours):
    """The course of `_by_hour` over these hours of the wall clock."""
    return [50 + hour for hour in hours for _ in range(12)]


@pytest.mark.parametrize(
    ("first", "at", "hours"),
    [
        pytest.param("2024-05-04", "2024-05-09 21:00", (21, 22, 23, 0, 1, 2), id="horizon across midnight"),
        pytest.param("2024-05-04", "2024-05-09 01:00", range(1, 7), id="window across midnight"),
        pytest.param("2024-05-04", "2024-05-09 00:00", range(6), id="at midnight"),
        pytest.param("2024-05-06", "2024-05-09 16:00", range(16, 22), id="three days of history"),
        pytest.param("2024-03-06", "2024-03-11 08:00", range(8, 14), id="day after the clocks go forward"),
        pytest.param("2024-03-06", "2024-03-10 03:00", range(3, 9), id="as the clocks go forward"),
        pytest.param("2024-10-30", "2024-11-04 08:00", range(8, 14), id="day after the clocks go back"),
        pytest.param("2024-10-30", "2024-11-03 01:00-08:00", range(1, 7), id="in the repeated hour"),
    ],
)
def test_days_that_are_all_alike_are_continued_by_the_wall_clock(roadcast, tmp_path, first, at, hours):
    rows = readings("ab", times(first, at, zone=ZONE), speed_kmh=_by_hour)
    load(roadcast, tmp_path, ZONE, detectors=PAIR, readings=rows)
    cycle(roadcast, at)
    assert speeds(roadcast) == {"a": _hours(*hours), "b": _hours(*hours)}
    assert roadcast.column("SELECT count(*) FROM matches") == [3]


@pytest.mark.parametrize(
    ("first", "at", "last_target"),
    [("2024-03-06", "2024-03-10 00:00", "06:55"), ("2024-10-30", "2024-11-03 00:00", "04:55")],
)
def test_horizon_across_a_clock_change_is_six_real_hours(roadcast, tmp_path, first, at, last_target):
    rows = readings("ab", times(first, at, zone=ZONE), speed_kmh=90)
    load(roadcast, tmp_path, ZONE, detectors=PAIR, readings=rows)
    cycle(roadcast, at)
    assert speeds(roadcast) == {"a": [90] * 72, "b": [90] * 72}
    query = "SELECT to_char(max(target_time) AT TIME ZONE %s, 'HH24:MI') FROM speed_forecasts"
    assert roadcast.column(query, ZONE) == [last_target]


def test_window_reaches_back_into_the_evening_before(roadcast, tmp_path):
    """Only its evening before tells the night of the 7th from the others."""

    def speed_kmh(_, time):
        return 40 if time.day in (6, 8) and time.hour >= 22 else 100

    rows = readings("ab", times("2024-05-05", "2024-05-09 01:00"), speed_kmh=speed_kmh)
    load(roadcast, tmp_path, detectors=PAIR, readings=rows)
    cycle(roadcast, "2024-05-09 01:00")
    assert roadcast.sql("SELECT matched_date, distance FROM matches WHERE rank = 1") == [
        (date(2024, 5, 7), 0)
    ]


def test_silent_detectors_and_sections_are_forecast_from_their_past_or_named(roadcast, tmp_path):
    last_day = {"a1": 2, "a3": 8, "a4": 8, "b1": 0, "b3": 0, "b4": 0}
    rows = readings(CROSSING_IDS, times("2024-05-01", AT, 15), speed_kmh=_by_hour)
    rows = [row for row in rows if row["time"].day <= last_day.get(row["detector_id"], 9)]
    load(roadcast, tmp_path, **CROSSING, readings=rows)
    cycle(roadcast, AT)
    assert speeds(roadcast) == dict.fromkeys(["a1", "a2", "a3", "a4", "b2"], _hours(*range(16, 22)))
    said = notes(roadcast)
    assert "A1_N_after_X: no usable reading in the last 240 minutes" in said
    assert "the historical profile fills steps that no matched date has: a1" in said
    for silent in ("b1", "b3, b4"):
        assert (
            f"no forecast, as no speed was reported in the 730 days before the issue time: {silent}" in said
        )
    # All 8 km at b2's speed, the only one known on that road.
    query = "SELECT minutes FROM travel_time_forecasts WHERE route_id = 'B2_E' AND depart_at = issued_at"
    assert roadcast.column(query) == [pytest.approx(8 / 66 * 60, abs=0.001)]


def test_first_hour_of_data_gives_its_mean(roadcast, tmp_path):
    load(
        roadcast,
        tmp_path,
        detectors=PAIR,
        readings=readings("ab", times("2024-05-09 15:00", AT), speed_kmh=77),
    )
    cycle(roadcast, AT)
    assert speeds(roadcast) == {"a": [77] * 72, "b": [77] * 72}


def test_first_holiday_is_matched_among_all_dates(roadcast, tmp_path):
    rows = readings("ab", times("2024-06-28", "2024-07-04 10:00", 15, ZONE), speed_kmh=_by_hour)
    load(roadcast, tmp_path, ZONE, "--country", "US", detectors=PAIR, readings=rows)
    cycle(roadcast, "2024-07-04 10:00")
    assert speeds(roadcast)["a"] == _hours(*range(10, 16))
    assert "matched again among all dates, as only 0 of the 3" in notes(roadcast)


@pytest.mark.parametrize(
    "steps_min",
    [
        {"loop": 5, "probe": 15, "gate": 60},
        {"loop": 60, "probe": 5, "gate": 15},
        {"loop": 15, "probe": 60},
        {"probe": 15, "gate": 5},
        {"loop": 60},
        {"probe": 60},
    ],
    ids=str,
)
def test_any_source_may_be_coarse_or_absent(roadcast, tmp_path, steps_min):
    """India's hours begin at half past those of UTC."""
    zone = "Asia/Kolkata"
    measures = {
        "loop": {"speed_kmh": _by_hour, "flow": 50, "occupancy": 0.1},
        "probe": {"speed_kmh": _by_hour},
        "gate": {"inflow": 30, "outflow": 20},
    }
    detectors = [
        detector("loop", 0),
        detector("probe", 1, kind="probe", length_km=3),
        detector("gate", 2, kind="gate"),
    ]
    rows = [
        row
        for kind, step_min in steps_min.items()
        for row in readings([kind], times("2024-05-06", AT, step_min, zone), **measures[kind])
    ]
    load(roadcast, tmp_path, zone, detectors=detectors, readings=rows)
    cycle(roadcast, AT)
    assert speeds(roadcast) == {kind: _hours(*range(16, 22)) for kind in steps_min.keys() - {"gate"}}
    assert roadcast.column("SELECT count(*) FROM matches") == [3]
