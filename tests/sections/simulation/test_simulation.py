"""Simulated networks and days, as their users see them."""

from collections import Counter
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from sections.clock import Clock, day_of
from sections.simulation import DEMO, NATIONAL, NetworkDesign, Simulation

CLOCK = Clock("America/Los_Angeles")
MONDAY = day_of(date(2024, 6, 3))
MEASURES = ("speed_kmh", "flow", "occupancy_pct", "inflow", "outflow")


@pytest.fixture(scope="module")
def demo():
    return Simulation(DEMO, CLOCK, seed=1)


@pytest.fixture(scope="module")
def days(demo):
    """Five weeks, from a Monday."""
    return [demo.day(MONDAY + offset) for offset in range(35)]


def of_kind(simulation, kind):
    return np.array([detector.kind == kind for detector in simulation.network.detectors])


def hours(first, last):
    return slice(12 * first, 12 * last)


def trips_by_gate(simulation, day, end):
    """(slot, gate): trips by origin (end 0) or by destination (end 1)."""
    gates = [detector.detector_id for detector in simulation.network.detectors if detector.kind == "gate"]
    return day.trips @ np.array([[pair[end] == gate for gate in gates] for pair in simulation.pairs])


@pytest.mark.parametrize(
    "design",
    [
        DEMO,
        NATIONAL,
        DEMO.scaled_by(3),
        NetworkDesign(1, 5, 0, 2),
        NetworkDesign(2, 0, 3, 3),
        NetworkDesign(5, 31, 7, 9),
    ],
)
def test_counts_are_exactly_as_designed(design):
    simulation = Simulation(design, CLOCK, seed=2)
    detectors = simulation.network.detectors
    assert Counter(d.kind for d in detectors) == Counter(
        loop=design.loops, probe=design.probes, gate=design.gates
    )
    assert len({d.detector_id for d in detectors}) == len(detectors)
    assert len(simulation.pairs) <= 16 * design.gates
    assert simulation.day(MONDAY).speed_kmh.shape == (288, len(detectors))


def test_national_network_has_the_sections_of_the_paper():
    detectors = Simulation(NATIONAL, CLOCK, seed=2).network.detectors
    assert Counter(d.kind for d in detectors) == {"loop": 3408, "probe": 843, "gate": 143}
    assert len({d.global_section for d in detectors}) == 23
    assert len({d.local_section for d in detectors if d.kind != "gate"}) == 46
    assert {d.local_section for d in detectors if d.kind == "gate"} == {None}


def test_too_few_gates_are_refused_with_the_number_needed():
    with pytest.raises(ValueError, match="at least 4 gates"):
        Simulation(replace(DEMO, gates=3), CLOCK, seed=1)


def test_roads_meet_on_the_map_where_their_junctions_say(demo):
    places = {}
    for junction in demo.network.junctions:
        on_road = [d for d in demo.network.detectors if d.road == junction.road]
        nearest = min(on_road, key=lambda d: abs(d.position_km - junction.position_km))
        places.setdefault(junction.junction, []).append((nearest.latitude, nearest.longitude))
    assert len(places) == 4
    for one, other in places.values():
        assert one == pytest.approx(other, abs=0.01)


def test_a_day_depends_on_its_seed_and_not_on_days_run_before(days):
    again, other = (Simulation(DEMO, CLOCK, seed).day(MONDAY + 9) for seed in (1, 2))
    for name in (*MEASURES, "trips", "precipitation_mm"):
        np.testing.assert_array_equal(getattr(again, name), getattr(days[9], name))
    assert again.incidents == days[9].incidents
    assert not np.array_equal(other.flow, again.flow, equal_nan=True)


@pytest.mark.parametrize(("local_date", "length_h"), [(date(2024, 3, 10), 23), (date(2024, 11, 3), 25)])
def test_clock_change_days_have_their_own_length(demo, local_date, length_h):
    day, following = demo.day(day_of(local_date)), demo.day(day_of(local_date) + 1)
    assert len(day.speed_kmh) == len(day.trips) == following.first_slot - day.first_slot == 12 * length_h
    assert len(day.precipitation_mm) == length_h
    assert CLOCK.time(day.first_slot).hour == 0


def test_each_kind_reports_its_own_measures_within_their_ranges(demo, days):
    loop, probe, gate = (of_kind(demo, kind) for kind in ("loop", "probe", "gate"))
    readings = [np.vstack([getattr(day, name) for day in days]) for name in MEASURES]
    for values, reporting in zip(readings, (loop | probe, loop, loop, gate, gate), strict=True):
        assert values.dtype == np.float32
        np.testing.assert_array_equal(~np.isnan(values).all(axis=0), reporting)
        assert np.nanmin(values) >= 0
    speed_kmh, flow, occupancy_pct, inflow, outflow = readings
    assert 1 <= np.nanmin(speed_kmh) < np.nanmax(speed_kmh) <= 160
    assert np.nanmax(occupancy_pct) <= 100
    assert all(np.nanmax(counts % 1) == 0 for counts in (flow, inflow, outflow))


def test_detectors_fail_for_days_and_for_minutes(demo, days):
    missing = np.isnan([day.flow[:, of_kind(demo, "loop")] for day in days])
    assert missing.mean() == pytest.approx(0.05, abs=0.02)
    assert missing.all(axis=1).any()
    assert (missing.sum(axis=1) == 1).any()


def test_gate_inflow_is_the_trips_from_that_gate_when_nothing_queues(demo):
    day = demo.day(MONDAY, demand_scale=0.3)
    inflow = day.inflow[:, of_kind(demo, "gate")]
    assert np.nanmax(np.abs(inflow - trips_by_gate(demo, day, 0))) == 0


def test_trips_reach_their_destinations_despite_queues(demo, days):
    day = days[1]
    outflow, bound = (
        day.outflow[:, of_kind(demo, "gate")].sum(axis=0),
        trips_by_gate(demo, day, 1).sum(axis=0),
    )
    counted = ~np.isnan(outflow)
    assert counted.sum() > 5
    assert outflow[counted] == pytest.approx(bound[counted], rel=0.005)


def test_demand_scale_acts_on_the_given_pair_and_slots_only(demo, days):
    scale = np.ones(days[0].trips.shape)
    scale[hours(8, 9), 3] = 0
    np.testing.assert_array_equal(demo.day(MONDAY, scale).trips, days[0].trips * scale)


def test_weekdays_queue_at_both_peaks_and_clear_by_night(days):
    slow = np.array([day.speed_kmh < 60 for day in days])[np.arange(35) % 7 < 5].mean(axis=(0, 2))
    assert min(slow[hours(8, 9)].mean(), slow[hours(17, 19)].mean()) > 0.1
    assert slow[hours(12, 14)].mean() < 0.03
    assert slow[hours(0, 5)].max() == slow[-1] == 0


def test_weekends_and_holidays_have_no_morning_peak(days):
    holiday = Simulation(DEMO, CLOCK, seed=1, holidays=[MONDAY]).day(MONDAY)
    for day in (days[5], days[6], holiday):
        assert day.trips[hours(7, 8)].sum() < 0.5 * days[0].trips[hours(7, 8)].sum()


def test_a_busy_morning_is_followed_by_a_busy_evening(days):
    trips = np.array([day.trips for day in days])[np.arange(35) % 7 < 4]
    morning, evening = (trips[:, part].sum(axis=(1, 2)) for part in (hours(0, 12), hours(12, 24)))
    assert np.corrcoef(morning, evening)[0, 1] > 0.5


def test_midnight_leaves_no_seam(days):
    flow = np.vstack([day.flow for day in days])
    change = np.abs(np.diff(flow, axis=0))
    assert np.nanmean(change[287::288]) < 1.2 * np.nanmean(change[286::288])


def test_rain_slows_traffic(days):
    rain_mm = np.concatenate([day.precipitation_mm for day in days])
    speed_kmh = np.nanmedian(np.vstack([day.speed_kmh for day in days]).reshape(len(rain_mm), -1), axis=1)
    assert speed_kmh[rain_mm > 1].mean() < speed_kmh[rain_mm == 0].mean() - 5


def test_incidents_slow_the_traffic_that_approaches_them(demo, days):
    losses_kmh = []
    for day in days:
        for incident in day.incidents:
            approaching = [
                detector.kind == "loop"
                and detector.carriageway == (incident.road, incident.direction)
                and 0 < (incident.position_km - detector.position_km) * (1 if detector.ascending else -1) < 2
                for detector in demo.network.detectors
            ]
            start = incident.slot - day.first_slot
            before, during = day.speed_kmh[[start - 1, start + incident.duration_min // 5 - 1]][
                :, approaching
            ]
            losses_kmh.extend(before - during)
    assert np.nanmean(losses_kmh) > 20


def test_a_ring_of_queues_keeps_moving(demo):
    scale = np.ones((288, 1))
    scale[hours(6, 9)] = 1.6
    assert np.nanmin(demo.day(MONDAY, scale).speed_kmh[-1]) > 60
