"""Travel times in `evening_peak`, worked by hand.

straight: 2 km at 60, 3 at 90, 3 at 120 and 2 at 60, which is 7.5 minutes.
turning: 4 minutes to the junction, then b3's 3 km at 60 (30 in the peak) and 2 km at 80.
"""

import pytest

from tests.support.stores import ingest, init
from tests.support.tables import readings, times

TRIPS = """SELECT to_char(depart_at AT TIME ZONE 'Asia/Taipei', 'HH24:MI'), {}
           FROM latest_travel_time_forecasts WHERE route_id = %s"""
TURNING_MINUTES = {
    "16:00": 8.5,
    "16:55": 4 + 1 + 4 + 1.5,
    "17:00": 11.5,
    "17:55": 4 + 1 + 2.5 + 1.5,
    "18:00": 8.5,
}


def test_steady_road_takes_the_sum_of_its_stretches(evening_peak):
    trips = evening_peak.sql(TRIPS.format("minutes, minutes_p10, minutes_p90, free_flow_minutes"), "straight")
    assert len(trips) == 72
    assert {trip[1:] for trip in trips} == {(7.5, 7.5, 7.5, 7.5)}
    assert evening_peak.sql("SELECT route_id, length_km FROM routes ORDER BY 1") == [
        ("straight", 10),
        ("turning", 10),
    ]


def test_trip_across_a_junction_meets_the_speed_of_when_it_gets_there(evening_peak):
    minutes = dict(evening_peak.sql(TRIPS.format("minutes"), "turning"))
    assert {depart: minutes[depart] for depart in TURNING_MINUTES} == TURNING_MINUTES


def test_only_trips_that_end_after_the_last_step_are_beyond_the_horizon(evening_peak):
    assert [
        depart for depart, beyond in evening_peak.sql(TRIPS.format("beyond_horizon"), "turning") if beyond
    ] == ["21:55"]
    assert "past the forecast's horizon" in evening_peak.ok("route", "a1", "b4", "--depart", "21:55").out
    assert "horizon" not in evening_peak.ok("route", "a1", "b4", "--depart", "21:50").out


@pytest.mark.parametrize(("depart", "minutes"), TURNING_MINUTES.items())
def test_route_agrees_with_the_view(evening_peak, depart, minutes):
    out = evening_peak.ok("route", "a1", "b4", "--depart", f"2024-05-09 {depart}").out
    assert "10.0 km by A1 N, B2 E" in out
    assert f"{minutes} minutes (range {minutes} to {minutes}; free flow 8.5)" in out


def test_route_leaves_at_the_issue_time_unless_told(evening_peak):
    assert "Leave at 2024-05-09 16:00" in evening_peak.ok("route", "a1", "a4").out


@pytest.mark.parametrize("arrive", ["17:30", "2024-05-09 17:30", "2024-05-09T09:30Z"])
def test_arrive_gives_the_last_minute_to_leave_in_time(evening_peak, arrive):
    out = evening_peak.ok("route", "a1", "b4", "--arrive", arrive).out
    assert "Leave at 2024-05-09 17:18, arrive at 2024-05-09 17:30\n11.5 minutes" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a1", "zz"], 'No detector "zz"'),
        (["a4", "a1"], "a1 is upstream of a4"),
        (["a4", "b4"], "No way leads from a4"),
        (["a1", "a4", "--depart", "22:00"], "is for 2024-05-09 16:00 to 2024-05-09 22:00"),
        (["a1", "a4", "--arrive", "16:05"], "must leave at about 2024-05-09 15:57"),
        (["a1", "a4", "--depart", "25:00"], '--depart: "25:00" is not a time'),
    ],
)
def test_impossible_trip_is_explained(evening_peak, arguments, message):
    assert message in evening_peak.refused("route", *arguments)


def test_summary_names_the_worst_delay(evening_peak):
    out = evening_peak.ok("cycle", "--at", "2024-05-09 16:00", "--method", "mknn").out
    assert "8 detectors in 4 of 4 sections" in out
    assert "turning 10.0 17:00 11.5 11.5 to 11.5 8.5 +3.0" in " ".join(out.split())
    assert "straight" not in out


def test_at_picks_a_cycle_and_one_without_scenarios_is_driven_through_its_speeds(roadcast):
    """a to c is 2 km, and b is silent, so it borrows a neighbour's speed."""
    ingest(init(roadcast), readings("ac", times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=60))
    ingest(roadcast, readings("ac", times("2024-05-06 09:00", "2024-05-06 10:00"), speed_kmh=30))
    roadcast.configure('method = "persistence"')
    roadcast.ok("cycle", "--at", "2024-05-06 09:00")
    as_newest = roadcast.ok("route", "a", "c").out.splitlines()
    roadcast.ok("cycle", "--at", "2024-05-06 10:00")
    assert "4.0 minutes" in roadcast.ok("route", "a", "c").out
    assert roadcast.ok("route", "a", "c", "--at", "2024-05-06 09:02").out.splitlines()[:3] == as_newest[:3]
    assert "no forecast was issued at 2024-05-06 09:30" in roadcast.refused(
        "route", "a", "c", "--at", "2024-05-06 09:30"
    )
    roadcast.sql(
        """DELETE FROM internal.cycles WHERE issued_at = '2024-05-06 10:00Z';
           UPDATE internal.speeds SET p10 = array_fill(2000, '{72}'), p90 = array_fill(8000, '{72}')"""
    )
    out = roadcast.ok("route", "a", "c").out
    assert "2.0 minutes (range 1.5 to 6.0; free flow 2.0)" in out
    assert "scenarios are not kept" in out
