"""User equilibrium: the flows at which no trip has a cheaper path than the one that it takes."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from demand.planning import assignment_checks as checks
from demand.planning.bushes import Bush, add_to_links, load, regrown, shares_by_destination
from demand.planning.flow_shifting import follow_drift, shift
from demand.planning.link_costs import Traffic, objective, reprice_all
from demand.planning.shortest_paths import Topology, cheapest_tree, topology_of
from demand.road_graph import RoadGraph
from sections.arrays import Floats, Ints
from sections.errors import InputError, RoadcastError
from sections.wording import counted

_MOST_STRETCHES = 13
_MOST_SWEEPS = 64
"""In one stretch. A sweep shifts each bush once."""
_WASTE_TO_LEAVE = 0.003
"""Below this share of the last gap, new shortcuts gain more than further sweeps."""


@dataclass(frozen=True)
class Costs:
    """Minutes for each unit of toll and of length."""

    toll_weight: float = 0.0
    distance_weight: float = 0.0


@dataclass(frozen=True)
class Iteration:
    number: int
    gap: float
    objective: float
    seconds: float
    """Since the assignment began."""


@dataclass(frozen=True, eq=False)
class _Routes:
    topology: Topology
    zone_nodes: Ints
    trips: Floats
    """(zone, zone), without those that use no link."""
    bushes: dict[int, Bush]
    """Of each zone that sends trips."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    flow: Floats
    """(link,)"""
    cost: Floats
    """(link,) in minutes, with the weighted toll and length."""
    gap: float
    """The share of the total cost that would be saved if every trip had its least cost."""
    objective: float
    log: tuple[Iteration, ...]
    _routes: _Routes = field(repr=False)

    def link_shares(self) -> sparse.csr_array:
        """(origin × zones + destination, link): the share of that pair's trips on the link.

        A pair without trips has an empty row. Equilibrium does not fix these shares: here, all
        the trips from one origin that pass a node enter it in the same proportions.
        """
        routes = self._routes
        lengths = np.zeros(routes.trips.shape, np.int64)
        links: list[Ints] = [np.empty(0, np.int32)]
        shares: list[Floats] = [np.empty(0)]
        for zone, bush in routes.bushes.items():
            row = shares_by_destination(bush, routes.topology, routes.zone_nodes, routes.trips[zone])
            lengths[zone] = row[0]
            links.append(row[1])
            shares.append(row[2])
        starts = np.append(0, lengths.cumsum()).astype(sparse.get_index_dtype(maxval=lengths.sum()))
        matrix = sparse.csr_array(
            (np.concatenate(shares), np.concatenate(links), starts), shape=(lengths.size, len(self.flow))
        )
        matrix.sort_indices()
        return matrix


class NotConvergedError(RoadcastError):
    def __init__(self, equilibrium: Equilibrium, wanted_gap: float) -> None:
        iterations = counted(len(equilibrium.log), "iteration")
        super().__init__(
            f"No convergence: the relative gap is {equilibrium.gap:.2e} after {iterations}, "
            f"not {wanted_gap:g}. Allow more iterations, or accept a larger gap."
        )
        self.equilibrium = equilibrium


def assign(
    graph: RoadGraph,
    trips: Floats,
    costs: Costs = Costs(),
    gap: float = 1e-6,
    most_iterations: int = 1000,
    start: Equilibrium | None = None,
    on_iteration: Callable[[Iteration], None] | None = None,
) -> Equilibrium:
    """Assign trips (zone, zone). `start` is an equilibrium on the same links, and is left unchanged."""
    began = time.perf_counter()
    checks.check_limits(gap, most_iterations)
    traffic = _empty_roads(graph, costs)
    routes = _first_routes(graph, trips, traffic, start)
    log: list[Iteration] = []
    waste = _total_cost(traffic) - _least_total_cost(routes, traffic)
    sweeps = 1
    for number in range(1, most_iterations + 1):
        _improve(routes, traffic, waste, sweeps)
        _recount(routes, traffic)
        total = _total_cost(traffic)
        before, waste = waste, max(total - _least_total_cost(routes, traffic), 0.0)
        if waste > before / 2:  # a slow drift only shows over a longer stretch
            sweeps = min(2 * sweeps, _MOST_SWEEPS)
        reached = waste / total if total else 0.0
        log.append(Iteration(number, reached, objective(traffic), time.perf_counter() - began))
        if on_iteration:
            on_iteration(log[-1])
        if reached <= gap:
            break
    checks.check_delays(graph, traffic)
    equilibrium = Equilibrium(traffic.flow, traffic.cost, log[-1].gap, log[-1].objective, tuple(log), routes)
    if not equilibrium.gap <= gap:
        raise NotConvergedError(equilibrium, gap)
    return equilibrium


def least_costs(graph: RoadGraph, link_cost: Floats) -> Floats:
    """(origin, destination) over zones: inf where there is no path. No path takes a link that costs inf."""
    cost = np.array(link_cost, np.float64)
    checks.check_link_costs(graph, cost)
    topology = topology_of(graph)
    least = np.empty((len(graph.zones), len(graph.zones)))
    for zone, node in enumerate(graph.zone_nodes):
        least[zone] = cheapest_tree(topology, cost, int(node))[0][graph.zone_nodes]
    return least


def _empty_roads(graph: RoadGraph, costs: Costs) -> Traffic:
    checks.check_links(graph, costs.toll_weight, costs.distance_weight)
    free_flow_min = graph.free_flow_min.astype(np.float64)
    scale = free_flow_min * graph.b
    fixed = free_flow_min + np.where(graph.power == 0, scale, 0.0)
    for weight, amount in (costs.toll_weight, graph.toll), (costs.distance_weight, graph.length):
        if weight:
            fixed += weight * amount
    checks.check_link_costs(graph, fixed)
    congests = (scale > 0) & (graph.power > 0)
    return Traffic(
        fixed=fixed,
        scale=np.where(congests, scale, 0.0),
        capacity=np.where(congests, graph.capacity, 1).astype(np.float64),
        power=graph.power.astype(np.float64),
        flow=np.zeros_like(fixed),
        cost=fixed.copy(),
        slope=np.zeros_like(fixed),
    )


def _first_routes(graph: RoadGraph, trips: Floats, traffic: Traffic, start: Equilibrium | None) -> _Routes:
    trips = np.array(trips, np.float64, order="C")
    checks.check_trips(graph, trips)
    zone_nodes = graph.zone_nodes.astype(np.int64)
    trips[zone_nodes[:, None] == zone_nodes] = 0.0
    routes = _Routes(topology_of(graph), zone_nodes, trips, {})
    known = _bushes_of(start, routes) if start else {}
    stranded = np.zeros(trips.shape, np.bool_)
    for zone in np.flatnonzero(trips.any(axis=1)).tolist():
        if zone in known:
            bush = known[zone]._replace(flow=known[zone].flow.copy())
        else:
            origin = int(zone_nodes[zone])
            _, tree = cheapest_tree(routes.topology, traffic.cost, origin)
            bush = Bush(origin, tree, np.zeros(len(tree)), 0)
        reached = np.zeros(len(graph.nodes), np.bool_)
        reached[routes.topology.head[bush.links]] = True
        stranded[zone] = (trips[zone] > 0) & ~reached[zone_nodes]
        routes.bushes[zone] = bush
    checks.check_paths(graph, trips, stranded)
    _recount(routes, traffic)
    return routes


def _bushes_of(start: Equilibrium, routes: _Routes) -> dict[int, Bush]:
    old = start._routes
    if not all(map(np.array_equal, (*old.topology, old.zone_nodes), (*routes.topology, routes.zone_nodes))):
        raise InputError("The equilibrium to start from has other links or zones. Assign without it.")
    return old.bushes


def _improve(routes: _Routes, traffic: Traffic, waste: float, sweeps: int) -> None:
    """Give each bush its shortcuts, then even out all of them in turn, since each upsets the others."""
    topology, bushes = routes.topology, routes.bushes
    for zone in bushes:
        bush = bushes[zone] = regrown(bushes[zone], topology, traffic.cost)
        shift(bush, topology, traffic, np.zeros(bush.contested))
    contested = [bush for bush in bushes.values() if bush.contested]
    for stretch in range(_MOST_STRETCHES):
        drifts = [np.zeros(bush.contested) for bush in contested]
        for _ in range(sweeps):
            pairs = zip(contested, drifts, strict=True)
            if sum(shift(bush, topology, traffic, drift) for bush, drift in pairs) <= _WASTE_TO_LEAVE * waste:
                return
        # The stretch after a leap only recovers from it, and shows no lasting direction.
        if stretch % 2:
            follow_drift(contested, drifts, traffic)


def _recount(routes: _Routes, traffic: Traffic) -> None:
    """Derive the flows from the trips afresh, so that the rounding of many shifts cannot add up."""
    flow = np.zeros_like(traffic.flow)
    for zone, bush in routes.bushes.items():
        load(bush, routes.topology, routes.zone_nodes, routes.trips[zone])
        add_to_links(flow, bush.links, bush.flow, 1.0)
    reprice_all(traffic, flow)


def _total_cost(traffic: Traffic) -> float:
    return float(np.sum(traffic.flow * traffic.cost))


def _least_total_cost(routes: _Routes, traffic: Traffic) -> float:
    total = 0.0
    for zone, bush in routes.bushes.items():
        least = cheapest_tree(routes.topology, traffic.cost, bush.origin)[0][routes.zone_nodes]
        total += float(np.sum(routes.trips[zone] * np.where(routes.trips[zone] > 0, least, 0.0)))
    return total
