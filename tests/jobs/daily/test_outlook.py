"""The outlook of a road of 60 km that runs at 120 km/h, and at 30 from 17:00 to 19:00 on working days.

A trip takes 30 minutes on the free road. In 2024, Los Angeles changes its clocks on 10 March and 3 November.
"""

from datetime import datetime, timedelta

import pytest

from jobs.daily import update_outlook
from tests.support.serving import running_site
from tests.support.stores import ingest
from tests.support.tables import detector, readings, times
from tests.support.traffic import load

ZONE = "America/Los_Angeles"
ROAD = {
    "detectors": [
        detector(name, 20 * i, global_section="west" if i < 2 else "east") for i, name in enumerate("abcd")
    ],
    "routes": [{"route_id": "all", "from_detector": "a", "to_detector": "d"}],
}


def commute_kmh(_, time):
    return 30 if time.weekday() < 5 and time.hour in (17, 18) else 120


def load_road(roadcast, folder, first, stop, ids="abcd", **tables):
    rows = readings(ids, times(first, stop, 15, ZONE), speed_kmh=commute_kmh)
    load(roadcast, folder, ZONE, **ROAD, readings=rows, **tables)
    roadcast.configure('method = "persistence"')
    return roadcast


def speed_at(roadcast, local_time, detector_id="a"):
    query = "SELECT speed_kmh FROM speed_outlook WHERE target_time AT TIME ZONE %s = %s AND detector_id = %s"
    return roadcast.column(query, ZONE, local_time, detector_id)


def whole_outlook(roadcast):
    return [
        roadcast.sql(f"SELECT * FROM {view} ORDER BY 1, 2")
        for view in ("speed_outlook", "travel_time_outlook")
    ]


@pytest.fixture(scope="module")
def thursday(open_roadcast, tmp_path_factory):
    """A store to read only, with a cycle of 11:00 on Thursday 7 March. The next Monday is a holiday."""
    with open_roadcast() as roadcast:
        holidays = [{"date": "2024-03-11", "name": "Fair"}]
        load_road(
            roadcast, tmp_path_factory.mktemp("road"), "2024-02-22", "2024-03-07 11:00", holidays=holidays
        )
        assert "Outlook: 2024-03-07 to 2024-03-15, from 14 earlier dates" in roadcast.ok("daily").out
        roadcast.ok("cycle", "--at", "2024-03-07 11:00")
        yield roadcast


@pytest.mark.parametrize(
    ("time", "speed_kmh"),
    [
        ("2024-03-08 16:55", 120),
        ("2024-03-08 17:00", 30),
        ("2024-03-09 17:30", 120),
        ("2024-03-11 17:30", 120),
        ("2024-03-12 17:00", 30),
        ("2024-03-12 19:00", 120),
    ],
)
def test_queue_comes_on_working_days_by_the_wall_clock_and_not_on_the_holiday(thursday, time, speed_kmh):
    assert speed_at(thursday, time) == [speed_kmh]


def test_every_five_minutes_has_one_row_inside_its_range(thursday):
    start = datetime.fromisoformat("2024-03-07 00:00-08:00")
    speeds, trips = whole_outlook(thursday)
    expected = [start + timedelta(minutes=5 * step) for step in range(9 * 288)]
    assert [row[1] for row in speeds] == 4 * expected
    assert [row[1] for row in trips] == expected
    assert all(0 < p10 <= middle <= p90 for _, _, middle, p10, p90 in speeds + trips)


@pytest.mark.parametrize(
    ("depart", "minutes"),
    [
        ("2024-03-07 17:00", 120),
        ("2024-03-12 16:45", 15 + 60),
        ("2024-03-11 17:00", 30),
        ("2024-03-14 23:50", 30),
    ],
)
def test_route_beyond_six_hours_agrees_with_the_view_and_names_the_outlook(thursday, depart, minutes):
    query = "SELECT minutes, minutes_p10, minutes_p90 FROM travel_time_outlook WHERE depart_at AT TIME ZONE %s = %s"
    [(stored, p10, p90)] = thursday.sql(query, ZONE, depart)
    out = thursday.ok("route", "a", "d", "--depart", depart).out
    assert stored == minutes
    assert f"{minutes:.1f} minutes (range {p10:.1f} to {p90:.1f}; free flow 30.0)" in out
    assert "From the outlook of 2024-03-07" in out


def test_arrival_days_ahead_gives_the_last_minute_to_leave(thursday):
    out = thursday.ok("route", "a", "d", "--arrive", "2024-03-13 18:00").out
    assert "Leave at 2024-03-13 16:45, arrive at 2024-03-13 18:00\n75.0 minutes" in out


@pytest.mark.parametrize("when", [("--depart", "16:45"), ("--arrive", "18:00")])
def test_trip_that_runs_past_the_horizon_meets_the_outlooks_queue(thursday, when):
    out = thursday.ok("route", "a", "d", *when).out
    assert "Leave at 2024-03-07 16:45, arrive at 2024-03-07 18:00\n75.0 minutes" in out
    assert "the rest of it follows the outlook" in out


@pytest.mark.parametrize(
    "when", [("--depart", "2024-03-15 00:00"), ("--arrive", "2031-01-01"), ("--depart", "2024-03-07 10:00")]
)
def test_trip_outside_the_seven_days_is_refused(thursday, when):
    assert "is for 2024-03-07 11:00 to 2024-03-15 00:00" in thursday.refused("route", "a", "d", *when)


def test_api_plans_the_same_trips_and_says_what_they_rest_on(thursday):
    with running_site(thursday, "2024-03-07T11:02-08:00") as site:
        trips = [
            site.api("travel-time", from_detector="a", to_detector="d", depart_at=depart)["trip"]
            for depart in ("12:00", "16:45", "2024-03-12T17:00")
        ]
    assert [(trip["minutes"], trip["rests_on"]) for trip in trips] == [
        (30, "forecast"),
        (75, "forecast_and_outlook"),
        (120, "outlook"),
    ]


def test_unchanged_outlook_is_not_made_again(thursday):
    assert "Outlook" not in thursday.ok("daily").out


def test_outlook_sees_neither_its_own_day_nor_later_and_serves_no_earlier_cycle(roadcast, tmp_path):
    load_road(roadcast, tmp_path, "2024-05-06", "2024-05-08")
    roadcast.ok("daily")
    before = whole_outlook(roadcast)
    ingest(roadcast, readings("abcd", times("2024-05-08", "2024-05-14", 15, ZONE), speed_kmh=50))
    roadcast.ok("daily")
    assert whole_outlook(roadcast) != before
    roadcast.ok("cycle", "--at", "2024-05-08 12:00")
    trip = ("route", "a", "d", "--at", "2024-05-08 12:00", "--depart", "2024-05-14 17:00")
    assert "`roadcast daily --at 2024-05-08` makes one" in roadcast.refused(*trip)
    roadcast.ok("daily", "--at", "2024-05-08 12:00")
    assert whole_outlook(roadcast) == before
    assert "120.0 minutes" in roadcast.ok(*trip).out


def test_outlook_follows_a_correction_its_undo_a_new_holiday_and_a_deletion(roadcast, tmp_path):
    load_road(roadcast, tmp_path, "2024-05-04", "2024-05-07")

    def after_daily():
        roadcast.ok("daily")
        return speed_at(roadcast, "2024-05-08 17:30")

    assert after_daily() == [30]
    ingest(roadcast, readings("a", times("2024-05-06 17:00", "2024-05-06 19:00", 15, ZONE), speed_kmh=45))
    assert after_daily() == [45]
    roadcast.ok("undo")
    assert roadcast.sql("SELECT * FROM speed_outlook LIMIT 1") == []
    assert after_daily() == [30]
    ingest(roadcast, [{"date": "2024-05-08", "name": "Fair"}])
    assert after_daily() == [120]
    roadcast.ok("delete", "readings", "--from", "2024-05-04", "--to", "2024-05-06", "--yes")
    assert after_daily() == []


def test_half_a_day_and_a_silent_detector_give_a_whole_outlook_over_the_long_day(roadcast, tmp_path):
    load_road(roadcast, tmp_path, "2024-10-31 12:00", "2024-11-01", ids="abc")
    roadcast.ok("daily")
    assert roadcast.sql("SELECT detector_id, count(*) FROM speed_outlook GROUP BY 1 ORDER BY 1") == [
        (name, 9 * 288) for name in "abc"
    ]
    assert speed_at(roadcast, "2024-11-03 01:30") == [120, 120]
    assert speed_at(roadcast, "2024-11-04 17:00") == [30]


def test_failure_while_saving_leaves_the_old_outlook(roadcast, tmp_path, monkeypatch):
    load_road(roadcast, tmp_path, "2024-05-06", "2024-05-08")
    roadcast.ok("daily", "--at", "2024-05-07")
    before, save = whole_outlook(roadcast), update_outlook.save_outlook

    def save_and_fail(*arguments):
        save(*arguments)
        raise OSError("the disk is full")

    monkeypatch.setattr(update_outlook, "save_outlook", save_and_fail)
    assert roadcast("daily").status != 0
    assert whole_outlook(roadcast) == before
