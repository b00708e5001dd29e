from dataclasses import replace

import numpy as np
import pytest

from demand.planning.assignment import CostWeights, NotConvergedError, assign, least_costs
from demand.road_graph import RoadGraph
from sections.errors import InputError
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.planning.matrices import Zones, read_trips
from storage.formats.planning.tntp import read_tntp_network


def graph_of(links, zones="AB", impassable=""):
    """Each link is (its two nodes, free-flow minutes, b, capacity, power)."""
    ends, *columns = zip(*links, strict=True)
    nodes = tuple(sorted({*"".join(ends), *zones}))
    free_flow_min, b, capacity, power = np.array(columns, float)
    return RoadGraph(
        nodes=nodes,
        passable=np.array([node not in impassable for node in nodes]),
        zones=tuple(zone.lower() for zone in zones),
        zone_nodes=np.array([nodes.index(zone) for zone in zones]),
        link_ids=tuple(f"L{number + 1}" for number in range(len(links))),
        tail=np.array([nodes.index(tail) for tail, _ in ends]),
        head=np.array([nodes.index(head) for _, head in ends]),
        capacity=capacity,
        free_flow_min=free_flow_min,
        b=b,
        power=power,
        length=np.zeros(len(links)),
        toll=np.zeros(len(links)),
    )


def a_to_b(trips):
    return np.array([[0.0, trips], [0.0, 0.0]])


def constant(ends, minutes):
    return ends, minutes, 0, 0, 4


TWO_ROADS = graph_of([("AB", 10, 1, 100, 1), ("AB", 20, 1, 100, 1)])
"""They cost 10 + flow / 10 and 20 + flow / 5."""


def test_two_roads_share_the_trips_at_one_cost():
    found = assign(TWO_ROADS, a_to_b(400), gap=1e-12)
    assert found.flow == pytest.approx([300, 100])
    assert found.cost == pytest.approx([40, 40])
    assert found.objective == pytest.approx(300 * 25 + 100 * 30)
    assert found.link_shares().toarray() == pytest.approx(np.array([[0, 0], [0.75, 0.25], [0, 0], [0, 0]]))


def test_tolls_and_lengths_count_by_their_weights():
    graph = replace(TWO_ROADS, toll=np.array([100.0, 0]), length=np.array([1.0, 6]))
    found = assign(graph, a_to_b(400), CostWeights(toll_weight=0.2, distance_weight=1), gap=1e-12)
    assert found.flow == pytest.approx([250, 150])
    assert found.cost == pytest.approx([56, 56])


def test_braess_shortcut_slows_everyone():
    links = [("AC", 1, 1, 100, 1), constant("CB", 46), constant("AD", 46), ("DB", 1, 1, 100, 1)]
    for graph, flow, minutes in (
        (graph_of(links), [2000] * 4, 67),
        (graph_of([*links, constant("CD", 0)]), [4000, 0, 0, 4000, 4000], 82),
    ):
        found = assign(graph, a_to_b(4000), gap=1e-12)
        assert found.flow == pytest.approx(flow)
        assert least_costs(graph, found.cost)[0, 1] == pytest.approx(minutes)


@pytest.mark.parametrize("power", [0.1, 0.5, 4, 16.83, 500])
def test_any_power_meets_a_road_of_constant_cost(power):
    graph = graph_of([("AB", 10, 1, 100, power), ("AB", 10, 0.5, 0, 0)])
    assert assign(graph, a_to_b(5000), gap=1e-12).flow[0] == pytest.approx(100 * 0.5 ** (1 / power))


def test_paths_end_at_an_impassable_node_but_do_not_cross_it():
    graph = graph_of([constant("AC", 1), constant("CB", 1), constant("AB", 9)], "ABCD", impassable="AC")
    trips = np.zeros((4, 4))
    trips[0, 1], trips[0, 2], trips[2, 1] = 5, 7, 11
    assert assign(graph, trips).flow.tolist() == [7, 11, 5]
    assert least_costs(graph, graph.free_flow_min)[:2].tolist() == [
        [0, 9, 1, np.inf],
        [np.inf, 0, np.inf, np.inf],
    ]


def test_trips_that_stay_at_one_node_use_no_link():
    found = assign(graph_of([constant("AB", 1), constant("BA", 1)], "AA"), np.ones((2, 2)))
    assert (found.flow.tolist(), found.gap, found.link_shares().nnz) == ([0, 0], 0, 0)


def random_case(seed):
    """With loops, parallel links, cycles that cost nothing, dead ends and zones that share a node."""
    random = np.random.default_rng(seed)
    names = list("ABCDEFGHIJKLMNOPQRST")[: random.integers(3, 21)]
    choices = [0, 0, 1, 2, 3.3, 7], [0, 0.15, 1], [50, 120, 300], [0, 0.1, 0.5, 1, 4, 4, 9.5]
    links = [("".join(random.choice(names, 2)), *map(random.choice, choices)) for _ in range(4 * len(names))]
    graph = graph_of(links, "".join(random.choice(names, 7)), "".join(random.choice(names, 2)))
    trips = random.uniform(0, 60, (7, 7)) * (random.random((7, 7)) < 0.7)
    return graph, np.where(np.isfinite(slow_least_costs(graph, graph.free_flow_min)), trips, 0)


def slow_least_costs(graph, cost):
    least = np.where(np.eye(len(graph.nodes)), 0, np.inf)
    np.minimum.at(least, (graph.tail, graph.head), cost)
    for node in np.flatnonzero(graph.passable):
        least = np.minimum(least, least[:, [node]] + least[[node]])
    return least[np.ix_(graph.zone_nodes, graph.zone_nodes)]


def assert_is_equilibrium(graph, trips, found):
    saturation = found.flow / graph.capacity
    np.testing.assert_allclose(found.cost, graph.free_flow_min * (1 + graph.b * saturation**graph.power))
    least, shares = slow_least_costs(graph, found.cost), found.link_shares().toarray()
    np.testing.assert_allclose(least_costs(graph, found.cost), least)
    np.testing.assert_allclose(trips.ravel() @ shares, found.flow, atol=1e-9)
    assert shares.min() >= 0
    nodes = np.eye(len(graph.nodes))
    for origin, destination in np.argwhere(trips):
        share = shares[origin * len(trips) + destination]
        first, last = graph.zone_nodes[[origin, destination]]
        net_inflow = share @ (nodes[graph.head] - nodes[graph.tail])
        np.testing.assert_allclose(net_inflow, nodes[last] - nodes[first], atol=1e-12)
        assert not share[~graph.passable[graph.tail] & (graph.tail != first)].any()
        # No path costs less than the least, so their mean equals it only if each one in use does.
        excess = trips[origin, destination] * (share @ found.cost - least[origin, destination])
        assert excess <= 2e-10 * (found.flow @ found.cost)


def test_random_graphs_reach_equilibrium_from_cold_and_warm_starts():
    for seed in range(100):
        graph, trips = random_case(seed)
        fewer = (
            trips * np.random.default_rng(seed).choice([0, 0.5, 2], trips.shape) * (np.arange(7) > 0)[:, None]
        )
        start = assign(graph, fewer, gap=1e-10)
        assert_is_equilibrium(graph, trips, assign(graph, trips, gap=1e-10, start=start))
        assert_is_equilibrium(graph, fewer, start)


@pytest.mark.parametrize("seed", [25, 183])
def test_an_empty_link_of_low_power_does_not_hide_the_next_best_path(seed):
    graph, trips = random_case(seed)
    assert_is_equilibrium(graph, 2 * trips, assign(graph, 2 * trips, gap=1e-10, max_iterations=25))


def read_network(real_data, name):
    stem = real_data / "networks" / name / name.replace("-", "")
    graph = read_tntp_network(InputFile(f"{stem}_net.tntp"))
    trips = read_trips(InputFile(f"{stem}_trips.tntp"), Zones(graph.zones, name), ReadOptions(), print)
    return graph, trips.matrix


@pytest.mark.parametrize(
    ("name", "costs", "gap", "best_known"),
    [
        ("SiouxFalls", CostWeights(), 1e-10, 4_231_335.287107),
        ("Anaheim", CostWeights(), 1e-10, 1_286_032.171096),
        ("Chicago-Sketch", CostWeights(0.02, 0.04), 1e-8, 17_313_018.738748),
    ],
)
def test_real_networks_reach_the_best_known_objective(real_data, name, costs, gap, best_known):
    found = assign(*read_network(real_data, name), costs, gap, max_iterations=20)
    assert found.gap <= gap
    assert found.objective == pytest.approx(best_known, rel=gap)


def test_the_answer_repeats_exactly_and_a_warm_start_keeps_it(real_data):
    graph, trips = read_network(real_data, "SiouxFalls")
    seen = []
    found = assign(graph, trips, gap=1e-10, on_iteration=seen.append)
    assert tuple(seen) == found.log
    assert np.array_equal(assign(graph, trips, gap=1e-10).flow, found.flow)
    assert len(assign(graph, trips, gap=1e-9, start=found).log) == 1


def test_no_convergence_gives_the_true_gap_and_the_flows(real_data):
    graph, trips = read_network(real_data, "SiouxFalls")
    with pytest.raises(NotConvergedError, match=r"after 2 iterations, not 1e-10\. Allow more") as caught:
        assign(graph, trips, gap=1e-10, max_iterations=2)
    found = caught.value.equilibrium
    least = np.sum(trips * slow_least_costs(graph, found.cost))
    assert found.gap == pytest.approx(1 - least / (found.flow @ found.cost))
    assert f"{found.gap:.2e}" in str(caught.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": [100, 0]}, r"1 link has no capacity: link L2 from node A to B \(0\)"),
        ({"capacity": [-1, np.nan]}, "2 links have no capacity: link L1 .* link L2"),
        ({"free_flow_min": [-1, 1]}, "impossible free-flow time: link L1"),
        ({"b": [1, np.nan]}, "impossible b: link L2"),
        ({"power": [1, -1]}, "impossible power: link L2"),
        ({"power": [900, 900]}, "too long to compute: link L"),
        ({"toll": [0, np.nan]}, "no toll: link L2"),
        ({"toll": [-50, 0]}, "negative or missing cost: link L1"),
    ],
)
def test_a_bad_link_is_named(changes, message):
    graph = replace(TWO_ROADS, **{name: np.array(values, float) for name, values in changes.items()})
    with pytest.raises(InputError, match=message):
        assign(graph, a_to_b(400), CostWeights(toll_weight=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trips": a_to_b(-3)}, r"negative, infinite or missing trips: zone a to b \(-3\)"),
        ({"trips": a_to_b(np.nan)}, "missing trips: zone a to b"),
        ({"trips": np.ones((2, 3))}, r"shape \(2, 3\), but the network has 2 zones"),
        ({"costs": CostWeights(distance_weight=-1)}, "length cannot be -1"),
        ({"gap": np.nan}, "gap cannot be nan"),
        ({"max_iterations": 0}, "iterations cannot be 0"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        assign(TWO_ROADS, **{"trips": a_to_b(1), **arguments})


def test_pairs_without_a_path_are_counted_and_the_first_named():
    with pytest.raises(
        InputError, match=r"11 pairs have trips but no path: zone a to c \(1\), .* and 6 more"
    ):
        assign(graph_of([constant("AB", 1)], "ABCD"), np.ones((4, 4)))


def test_a_start_from_other_links_is_refused():
    with pytest.raises(InputError, match="other links"):
        assign(graph_of([constant("AB", 1)]), a_to_b(1), start=assign(TWO_ROADS, a_to_b(1)))
