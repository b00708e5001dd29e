from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.adjustment import trial
from demand.planning.adjust import SiteCounts, adjust_matrix
from demand.planning.assignment import CostWeights
from demand.planning.distribute import TripEnds, calibrate_gravity, gravity, with_intrazonal_costs
from demand.planning.drawing import map_positions, route_through, schematic_positions
from demand.planning.link_names import LinkNames
from demand.planning.what_if import PlanningScenario, compare_scenario
from jobs.demand.planning.solver import AssignmentSolver
from sections.errors import InputError
from storage.formats.files import InputFile
from storage.formats.planning.tntp import read_tntp_network
from tests.support.planning import DETOUR, write_text_file

ENDS = TripEnds("ab", np.array([100.0, 100.0]), np.array([100.0, 100.0]))
COSTS = np.array([[1.0, 2.0], [2.0, 1.0]])
SOLVE = AssignmentSolver(CostWeights(), 1e-12, 100)


@pytest.fixture
def graph(tmp_path):
    return read_tntp_network(InputFile(str(write_text_file(tmp_path, "n.tntp", DETOUR))))


def from_the_first_zone(*trips):
    return np.vstack([[0, *trips], np.zeros((3, 4))])


def test_a_unit_of_cost_at_beta_log_3_makes_a_trip_three_times_rarer():
    found = gravity(ENDS, COSTS, np.log(3))
    np.testing.assert_allclose(found.trips, [[75, 25], [25, 75]])
    assert calibrate_gravity(ENDS, COSTS, 1.25).beta == pytest.approx(np.log(3))


@pytest.mark.parametrize("beta", [0, 0.1, 2])
def test_gravity_meets_both_totals_and_has_its_form(beta):
    random = np.random.default_rng(1)
    productions, attractions = random.uniform(10, 500, (2, 12))
    productions[5] = 0
    ends = TripEnds("abcdefghijkl", productions, attractions).balanced("attractions")
    costs = with_intrazonal_costs(1000 + random.uniform(1, 9, (12, 12)), allowed=False)
    trips = gravity(ends, costs, beta).trips
    np.testing.assert_allclose(
        [trips.sum(axis=1), trips.sum(axis=0)], [productions, ends.attractions], rtol=1e-8
    )
    odds = trips[0, 2] * trips[1, 3] / trips[0, 3] / trips[1, 2]
    assert odds == pytest.approx(np.exp(-beta * (costs[0, 2] + costs[1, 3] - costs[0, 3] - costs[1, 2])))
    assert np.trace(trips) == 0


@pytest.mark.parametrize(("mean_cost", "cure"), [(1.6, "a lower"), (0.9, "a higher")])
def test_a_mean_cost_out_of_reach_is_refused(mean_cost, cure):
    with pytest.raises(InputError, match=cure):
        calibrate_gravity(ENDS, COSTS, mean_cost)


def test_on_a_one_way_road_equal_totals_keep_every_trip_in_its_zone():
    along = np.subtract.outer(np.arange(20.0), np.arange(20.0))
    ends = TripEnds([*map(str, range(20))], np.full(20, 9.0), np.full(20, 9.0))
    trips = gravity(ends, np.where(along >= 0, along, np.inf), 0.1).trips
    np.testing.assert_allclose(trips, 9 * np.eye(20), atol=1e-6)


def test_towns_without_a_road_between_them_must_each_balance():
    ends = TripEnds("abcd", np.array([5.0, 5, 4, 4]), np.array([4.0, 4, 5, 5]))
    with pytest.raises(InputError, match="misses its productions"):
        gravity(ends, np.where(np.kron(np.eye(2), np.ones((2, 2))), 1, np.inf), 0.1)


def test_a_beta_too_steep_to_compute_is_refused():
    with pytest.raises(InputError, match="too steep"):
        gravity(replace(ENDS, productions=np.array([150.0, 50.0])), COSTS, 1000)


def test_a_zone_that_cannot_send_its_trips_anywhere_is_named():
    with pytest.raises(InputError, match='zone "b" produces 100'):
        gravity(ENDS, np.array([[1, 1], [np.inf, np.inf]]), 0.1)


def test_adjusting_scales_the_pairs_that_pass_a_count_and_no_others(graph):
    prior = from_the_first_zone(40, 0, 10)
    prior[1, 3] = 30
    found = adjust_matrix(prior, SiteCounts([[3]], np.array([80.0])), partial(SOLVE, graph))
    np.testing.assert_allclose(found.trips, prior * [1, 1, 1, 2])
    assert (found.log[0].rmse, found.log[-1].rmse) == pytest.approx((40, 0))


def test_a_count_that_no_trip_passes_is_told_and_changes_nothing(graph):
    prior = from_the_first_zone(40, 0, 0)
    found = adjust_matrix(prior, SiteCounts([[3]], np.array([80.0])), partial(SOLVE, graph))
    assert (found.unreached, found.trips.tolist()) == (1, prior.tolist())


def test_counts_on_a_third_of_anaheim_improve_the_fit_on_the_other_links(real_data):
    found = trial(real_data / "networks" / "Anaheim", seed=0)
    before, after = found.others
    assert after.rmse < 0.5 * before.rmse
    assert after.r_squared > max(before.r_squared, 0.99)
    assert after.mean_geh < before.mean_geh


def test_a_closure_sends_everyone_the_long_way(graph):
    found = compare_scenario(graph, from_the_first_zone(130, 0, 0), PlanningScenario({0: 0}), SOLVE)
    np.testing.assert_allclose([found.before.flow, found.after.flow], [[90, 40, 40, 0], [0, 130, 130, 0]])
    assert (found.before.costs[0, 1], found.after.costs[0, 1]) == pytest.approx((19, 28))
    assert (found.before.is_bottleneck.any(), found.after.is_bottleneck.tolist()) == (
        False,
        [False, True, False, False],
    )


@pytest.mark.parametrize(("closed", "stranded"), [([3], 10), ([0, 1, 2, 3], 50)])
def test_trips_without_a_path_are_counted_and_not_made(graph, closed, stranded):
    found = compare_scenario(
        graph, from_the_first_zone(40, 0, 10), PlanningScenario(dict.fromkeys(closed, 0)), SOLVE
    )
    assert (found.stranded.sum(), found.after.trips.sum()) == (stranded, 50 - stranded)


def test_a_zones_factor_counts_once_for_trips_within_it():
    assert PlanningScenario(scale=10, zone_scales={0: 2, 1: 3}).demand(np.ones((2, 2))).tolist() == [
        [20, 60],
        [60, 30],
    ]


def test_links_are_found_between_nodes_whose_names_hold_hyphens(graph):
    names = LinkNames(replace(graph, nodes=("I-5", "b", "c-", "d")))
    assert [names.named(name) for name in ("I-5-b", "c--b", "4", "b-I-5")] == [(0,), (2,), (3,), ()]


def test_a_freeway_without_coordinates_is_drawn_straight_and_in_order(graph):
    road = replace(
        graph, nodes=tuple("abcde"), passable=np.ones(5, bool), tail=np.arange(4), head=np.arange(1, 5)
    )
    assert map_positions(road) is None
    np.testing.assert_allclose(schematic_positions(road), [[x, 0] for x in range(5)], atol=1e-6)
    assert route_through(road, 2, np.ones(4), reach=9) == [0, 1, 2, 3]
