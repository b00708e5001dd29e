import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from demand.estimation.daily_estimate import LinkReadings, estimate_day
from demand.estimation.day_patterns import cluster_days
from demand.estimation.k_shortest_paths import shortest_paths
from demand.estimation.network_loading import NetworkLoading, fill_speed_gaps, logit_shares
from demand.estimation.parameters import Estimation
from demand.estimation.solvers import solve_accelerated, solve_stochastic
from sections.clock import Clock
from sections.network.elements import Detector, Junction
from sections.simulation import DEMO, Simulation
from tests.support.counts import simulated_counts, simulated_network, true_trips, whole_counted_network


def road(name, *positions_km, direction="N", length_km=10.0):
    return [
        Detector(f"{name}{direction}{km}", "loop", name, direction, km, direction == "N", length_km)
        for km in positions_km
    ]


LINE = whole_counted_network(road("A", 5, 15))
BYPASS = whole_counted_network(
    [*road("A", 5, 15, 25), *road("A", 5, 15, 25, direction="S"), *road("B", 5, length_km=11.0)],
    [Junction("X", "A", 10), Junction("X", "B", 0), Junction("Y", "A", 20), Junction("Y", "B", 10)],
)
"""Northbound, B is a way round the middle of A that is 2 km longer, with its turns."""


def loading_of(network, speeds):
    paths = shortest_paths(network, 3, 200)
    speeds = np.array(speeds, np.float32)
    return NetworkLoading.through(network, paths, speeds, logit_shares(network, paths, speeds, 0.01))


def pairs_of(network, paths):
    return [
        (network.graph.zones[o], network.graph.zones[d])
        for o, d in zip(paths.origin, paths.destination, strict=True)
    ]


def test_the_zones_are_the_gaps_and_the_ratios_follow_the_speeds():
    # Half of the first link takes 2.5 minutes. The second is reached after 5, and half of it takes 10 more.
    loading, trips = loading_of(LINE, [[120] * 6, [30] * 6]), np.zeros((3, 6))
    assert pairs_of(LINE, loading.paths)[1] == ("A N km 5.0", "A N km 15.0")
    trips[1, 0] = 10
    assert loading.forward(trips).tolist() == [[5, 5, 0, 0, 0, 0], [0, 0, 0, 10, 0, 0]]


def test_a_slowdown_spreads_an_intervals_vehicles_over_more():
    # The first passes after 2.5 minutes; the last leaves at 5 and needs 10.
    loading = loading_of(LINE, [[120, 30, 30, 30], [120] * 4])
    assert loading.forward(np.eye(1, 12).reshape(3, 4) * 10)[0].tolist() == [2, 4, 4, 0]


def test_routes_are_shared_by_a_logit_of_their_times_and_none_turns_back():
    loading = loading_of(BYPASS, np.full((len(BYPASS.detector), 2), 120))
    pairs = pairs_of(BYPASS, loading.paths)
    through = loading.shares[loading.paths.pair == pairs.index(("A N km 5.0", "A N km 25.0")), 0]
    assert through == pytest.approx([1 / (1 + np.exp(-0.6)), 1 / (1 + np.exp(0.6))])
    assert not [pair for pair in pairs if {pair[0][:3], pair[1][:3]} == {"A N", "A S"}]


def test_gates_are_the_zones_of_their_road_and_serve_both_directions():
    gates = [Detector(name, "gate", "A", "N", km, True) for name, km in (("low", 0), ("high", 20))]
    network = whole_counted_network([*road("A", 5, 15), *road("A", 5, 15, direction="S"), *gates])
    assert pairs_of(network, shortest_paths(network, 3, 200)) == [("low", "high"), ("high", "low")]


def test_missing_speeds_are_interpolated_in_time_or_else_along_the_road():
    network = whole_counted_network(road("A", 5, 15, 25))
    speeds = fill_speed_gaps(np.array([[60, np.nan, 80], [np.nan] * 3, [100] * 3]), network)
    assert speeds.tolist() == [[60, 70, 80], [80, 85, 90], [100] * 3]


@given(st.integers(0, 1000))
def test_the_tree_its_transpose_and_the_written_out_matrix_agree(seed):
    chance = np.random.default_rng(seed)
    loading = loading_of(BYPASS, chance.uniform(1, 130, (len(BYPASS.detector), 9)))
    trips, counts, matrix = chance.random(loading.shape), chance.random((loading.links, 9)), loading.matrix()
    assert loading.forward(trips).ravel() == pytest.approx(matrix @ trips.ravel(), abs=1e-4)
    assert loading.backward(counts).ravel() == pytest.approx(matrix.T @ counts.ravel(), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_both_solvers_reach_the_residual_of_scipy_without_the_missing_counts(seed):
    chance = np.random.default_rng(seed)
    loading = loading_of(LINE, chance.uniform(40, 130, (2, 12)))
    counts, start = chance.uniform(0, 100, (2, 12)), np.ones(loading.shape)
    counts[0, 3] = np.nan
    known = ~np.isnan(counts.ravel())
    matrix, wanted = loading.matrix()[np.flatnonzero(known)], counts.ravel()[known]
    for found in (
        solve_accelerated(loading, counts, start, tolerance=1e-6),
        solve_stochastic(loading.matrix(), counts, start, 2000, 12, 20),
    ):
        assert found.trips.min() >= 0
        assert np.linalg.norm(matrix @ found.trips.ravel() - wanted) == pytest.approx(
            nnls(matrix.toarray(), wanted)[1], rel=0.03
        )


def test_what_counts_cannot_tell_comes_from_the_prior():
    day, paths = LinkReadings(np.full((2, 40), 100.0), np.full((2, 40), 100.0)), shortest_paths(LINE, 1, 200)
    for prior, expected in (([1, 9, 1], [10, 90, 10]), ([3, 0, 3], [100, 0, 100])):
        found = estimate_day(LINE, paths, day, day.speed_kmh, Estimation(), np.array(prior, float))
        assert found.solution.trips[:, 20] == pytest.approx(expected, abs=1.5)


def test_on_the_simulator_the_estimate_is_nearer_the_truth_than_its_prior():
    simulation = Simulation(DEMO, Clock("UTC"), seed=3)
    network, day = simulated_network(simulation), simulation.day(20_000)
    paths, observed = shortest_paths(network, 3, 200), simulated_counts(day, network)
    found = estimate_day(network, paths, observed, observed.speed_kmh, Estimation())
    truth = true_trips(simulation, day, network)[paths.origin, paths.destination]
    assert abs(found.solution.trips - truth).sum() < 0.9 * abs(found.prior - truth).sum()


def test_days_fall_into_their_kinds():
    chance, kinds = np.random.default_rng(0), np.array([0, 0, 0, 0, 0, 1, 1] * 3)
    days = chance.normal(size=(2, 30))[kinds] * 10 + chance.normal(size=(21, 30))
    days[3, :5] = np.nan
    assert (cluster_days(days, 2).tolist(), cluster_days(days[:5], 4).tolist()) == (kinds.tolist(), [0] * 5)
