import numpy as np
import pytest

from sections.parameters import Matching, Parameters
from sections.scoring.tuning import ParameterComparison, SearchBudget, search, search_space


def _distance_from_optimum(candidates):
    return np.array(
        [abs(np.log(c.matching.window_min / 60)) + abs(c.matching.neighbours - 9) for c in candidates]
    )


def test_search_finds_a_known_best_a_population_at_a_time():
    sizes = []

    def errors(candidates):
        sizes.append(len(candidates))
        return _distance_from_optimum(candidates)

    found = search(
        search_space("mknn", ()), Parameters(), errors, SearchBudget(generations=15, population=12)
    )
    assert (found.matching.window_min, found.matching.neighbours) == (60, 9)
    assert set(sizes) == {12}
    assert len(sizes) <= 15


def test_the_seed_decides_the_search():
    space = search_space("mknn", ["inflow_weight", "outflow_weight"])
    first, again, other = (
        search(space, Parameters(), _distance_from_optimum, SearchBudget(2, 6, seed)) for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("in_use", "searched"),
    [
        ("loop_speed_weight", ""),
        ("loop_speed_weight occupancy_weight flow_weight", "global_keep occupancy_weight loop_speed_weight"),
        ("probe_speed_weight inflow_weight flow_weight", "global_keep inflow_weight flow_weight"),
    ],
)
def test_only_weights_that_can_change_a_ranking_are_searched(in_use, searched):
    names = [parameter_range.name for parameter_range in search_space("mknn", in_use.split()).ranges]
    assert names == ["window_min", "neighbours", *searched.split()]


@pytest.mark.parametrize(
    ("method", "searched"),
    [("gknn", "inflow_weight flow_weight"), ("lknn", "occupancy_weight loop_speed_weight")],
)
def test_a_layer_that_the_method_skips_is_left_alone(method, searched):
    space = search_space(method, ["inflow_weight", "flow_weight", "occupancy_weight", "loop_speed_weight"])
    assert [parameter_range.name for parameter_range in space.ranges] == [
        "window_min",
        "neighbours",
        *searched.split(),
    ]


@pytest.mark.parametrize("method", ["mknn", "analog"])
def test_every_candidate_is_a_valid_setting(method):
    space, present = search_space(method, ()), Parameters(matching=Matching(global_keep=3))
    for places in np.random.default_rng(0).choice([0, 0.37, 1], (50, len(space.ranges))):
        assert space.parameters_at(places, present).training == present.training


@pytest.mark.parametrize(
    ("new_kmh", "objection"),
    [
        ([9.5, 9.4, 9.6, 9.5, 9.7, 9.3, 9.5], None),
        ([10, 10, 10, 10, 10, 10, 10], "are no better"),
        ([9.95] * 7, "gain less than 1%"),
        ([3, 10, 10, 10, 10, 10, 10], "gain no more than chance could give"),
        # With six degrees of freedom the tables give t = 1.943; these have 1.85 and 2.12.
        ([10.3, 10.3, 10.3, 9.3, 8.3, 8.3, 8.3], "gain no more than chance could give"),
        ([10.2, 10.2, 10.2, 9.2, 8.2, 8.2, 8.2], None),
        ([5, 5, 5], "gain no more than chance could give"),
    ],
)
def test_a_win_is_neither_by_a_hair_nor_by_chance(new_kmh, objection):
    days = len(new_kmh)
    assert ParameterComparison(np.full(days, 10.0), np.array(new_kmh), np.ones(days)).objection == objection
