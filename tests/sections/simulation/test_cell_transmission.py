"""The cell transmission model, on roads small enough to work by hand."""

import numpy as np
import pytest

from sections.simulation.cell_connections import CellConnections
from sections.simulation.cell_transmission import simulate_traffic
from sections.simulation.road_capacity import RoadCells

STEPS, CELL_KM, SLOTS = 30, 1 / 3, 48
NECK = 88


def drive(connections, due_vph, *, neck_vph=None, drop=0.0, speed_factor=1.0):
    """Three lanes at 100 km/h, and a steady demand for each turn."""
    cells = np.ones(connections.road_cells)
    road = RoadCells(CELL_KM, 3 * cells, 100 * cells, 6300 * cells, 0 * cells)
    if neck_vph:
        road.capacity_vph[NECK], road.capacity_drop[NECK] = neck_vph, drop
    due = np.broadcast_to(np.asarray(due_vph) / 12, (SLOTS, len(connections.turn_to)))
    return simulate_traffic(
        road, connections, due, np.tile(road.capacity_vph, (SLOTS, 1)), np.full(SLOTS, speed_factor), STEPS
    )


def corridor():
    """Runs: 30 km of road, its on-ramp, and the exits at its start and its end."""
    return CellConnections(
        np.array([0, 90, 91, 92, 93]), np.array([0]), 2, np.array([0, 1]), np.array([3, 0])
    )


def fork():
    """Runs: a trunk of 10 km, its two branches of 20 and 10 km, an on-ramp, and three exits."""
    edges = np.array([0, 30, 90, 120, 121, 122, 123, 124])
    return CellConnections(edges, np.array([0]), 3, np.array([0, 0, 1, 2, 3]), np.array([1, 2, 5, 6, 0]))


@pytest.mark.parametrize("neck_vph", [None, 1500])
def test_every_vehicle_has_left_or_is_still_there(neck_vph):
    traffic = drive(fork(), [3600, 1200, 3600, 1200, 4800], neck_vph=neck_vph)
    assert traffic.passed[:, -3:].sum() + traffic.remaining.sum() == pytest.approx(4 * 4800, rel=1e-4)


def test_queue_grows_upstream_at_the_shock_speed():
    # Arriving: 6300 veh/h at 85 km/h is 74.1 veh/km, and 100 k (1 - 0.15 k / 74.1) = 4800 gives k = 53.9.
    # Queued: 390 - 3600 / 20 = 210 veh/km. The tail moves at 1200 / (210 - 53.9) = 7.69 km/h.
    traffic = drive(corridor(), 4800, neck_vph=3600)
    queue_km = (traffic.present[:, :NECK] / CELL_KM > 130).sum(axis=1) * CELL_KM
    assert (queue_km[35] - queue_km[11]) / 2 == pytest.approx(7.69, abs=0.2)
    assert traffic.present[-1, NECK - 5] / CELL_KM == pytest.approx(210, rel=0.01)


@pytest.mark.parametrize(("demand_vph", "passing_vph"), [(3500, 3500), (4800, 3240)])
def test_capacity_drops_only_behind_a_queue(demand_vph, passing_vph):
    traffic = drive(corridor(), demand_vph, neck_vph=3600, drop=0.1)
    assert traffic.passed[-1, NECK] * 12 == pytest.approx(passing_vph, rel=0.001)


def test_fork_divides_traffic_as_it_is_due():
    traffic = drive(fork(), [3600, 1200, 3600, 1200, 4800])
    assert traffic.passed[20, -2:] * 12 == pytest.approx([3600, 1200], rel=0.001)


def test_queue_on_one_branch_spills_back_and_starves_the_other():
    traffic = drive(fork(), [3600, 1200, 3600, 1200, 4800], neck_vph=1500)
    assert traffic.passed[-1, -2:] * 12 == pytest.approx([1500, 500], rel=0.01)


def test_light_traffic_runs_at_the_free_speed_that_the_weather_leaves():
    traffic = drive(corridor(), 12, speed_factor=0.8)
    assert traffic.passed[-1, 40] * 12 / (traffic.present[-1, 40] / CELL_KM) == pytest.approx(80, rel=0.001)
