"""Traffic assignment to user equilibrium: the flows at which no trip has a cheaper path than the one it takes.

The method is Dial's Algorithm B, which keeps each origin's trips in a bush (`bushes`) and shifts them to
cheaper paths (`flow_shifting`). The excess cost is the total cost less what it would be if every trip took
its cheapest path. The relative gap is the excess cost over the total cost.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from demand.planning import assignment_checks as checks
from demand.planning.bushes import Bush, add_to_links, load_trips, shares_by_destination, update_bush
from demand.planning.flow_shifting import extrapolate_drift, shift_flow
from demand.planning.link_costs import LinkState, objective, set_flows
from demand.planning.shortest_paths import Topology, build_topology, cheapest_tree
from demand.road_graph import RoadGraph
from sections.arrays import Floats, Ints
from sections.errors import InputError, RoadcastError
from sections.wording import pluralise

_MAX_BATCHES = 13
_MAX_SWEEPS = 64
"""The most sweeps in one batch. A sweep shifts the flow of each bush once."""
_EXCESS_SHARE_TO_LEAVE = 0.003
"""Below this share of the last excess cost, adding shortcuts to the bushes gains more than further sweeps."""


@dataclass(frozen=True)
class CostWeights:
    """The weights of the generalised cost: minutes for each unit of toll and of length."""

    toll_weight: float = 0.0
    distance_weight: float = 0.0


@dataclass(frozen=True)
class Iteration:
    """One line of an assignment's log."""

    number: int
    gap: float
    objective: float
    seconds: float
    """The time since the assignment began."""


@dataclass(frozen=True, eq=False)
class _Routes:
    """The trips, and the bushes that carry them."""

    topology: Topology
    zone_nodes: Ints
    trips: Floats
    """(zone, zone), without the trips that use no link."""
    bushes: dict[int, Bush]
    """The bush of each zone that sends trips."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The result of an assignment."""

    flow: Floats
    """(link,)"""
    cost: Floats
    """(link,) in minutes, with the weighted toll and length."""
    gap: float
    """The relative gap: the share of the total cost that would be saved if every trip had its least cost."""
    objective: float
    log: tuple[Iteration, ...]
    _routes: _Routes = field(repr=False)

    def link_shares(self) -> sparse.csr_array:
        """Return (origin × zones + destination, link): the share of each pair's trips on each link.

        A pair without trips has an empty row. Equilibrium does not fix these shares: here, all the trips
        from one origin that pass a node enter it in the same proportions.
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
    """The gap was not reached. `equilibrium` holds the flows of the last iteration."""

    def __init__(self, equilibrium: Equilibrium, wanted_gap: float) -> None:
        iterations = pluralise(len(equilibrium.log), "iteration")
        super().__init__(
            f"No convergence: the relative gap is {equilibrium.gap:.2e} after {iterations}, "
            f"not {wanted_gap:g}. Allow more iterations, or accept a larger gap."
        )
        self.equilibrium = equilibrium


def assign(
    graph: RoadGraph,
    trips: Floats,
    costs: CostWeights = CostWeights(),
    gap: float = 1e-6,
    max_iterations: int = 1000,
    start: Equilibrium | None = None,
    on_iteration: Callable[[Iteration], None] | None = None,
) -> Equilibrium:
    """Assign (zone, zone) trips until the relative gap is at most `gap`, or else raise NotConvergedError.

    `start` is an equilibrium on the same links to start from, and is left unchanged.
    """
    began = time.perf_counter()
    checks.check_limits(gap, max_iterations)
    state = _empty_link_state(graph, costs)
    routes = _initial_routes(graph, trips, state, start)
    log: list[Iteration] = []
    excess_cost = _total_cost(state) - _least_total_cost(routes, state)
    sweeps = 1
    for number in range(1, max_iterations + 1):
        _improve_bushes(routes, state, excess_cost, sweeps)
        _reload_flows(routes, state)
        total = _total_cost(state)
        before, excess_cost = excess_cost, max(total - _least_total_cost(routes, state), 0.0)
        if excess_cost > before / 2:  # a slow drift only shows over a longer batch of sweeps
            sweeps = min(2 * sweeps, _MAX_SWEEPS)
        reached = excess_cost / total if total else 0.0
        log.append(Iteration(number, reached, objective(state), time.perf_counter() - began))
        if on_iteration:
            on_iteration(log[-1])
        if reached <= gap:
            break
    checks.check_delays(graph, state)
    equilibrium = Equilibrium(state.flow, state.cost, log[-1].gap, log[-1].objective, tuple(log), routes)
    if not equilibrium.gap <= gap:
        raise NotConvergedError(equilibrium, gap)
    return equilibrium


def least_costs(graph: RoadGraph, link_cost: Floats) -> Floats:
    """Return the cost of the cheapest path between each two zones, as (origin, destination).

    The cost is infinite where there is no path. No path takes a link whose cost is infinite.
    """
    cost = np.array(link_cost, np.float64)
    checks.check_link_costs(graph, cost)
    topology = build_topology(graph)
    least = np.empty((len(graph.zones), len(graph.zones)))
    for zone, node in enumerate(graph.zone_nodes):
        least[zone] = cheapest_tree(topology, cost, int(node))[0][graph.zone_nodes]
    return least


def _empty_link_state(graph: RoadGraph, costs: CostWeights) -> LinkState:
    checks.check_links(graph, costs.toll_weight, costs.distance_weight)
    free_flow_min = graph.free_flow_min.astype(np.float64)
    scale = free_flow_min * graph.b
    fixed = free_flow_min + np.where(graph.power == 0, scale, 0.0)
    for weight, amount in (costs.toll_weight, graph.toll), (costs.distance_weight, graph.length):
        if weight:
            fixed += weight * amount
    checks.check_link_costs(graph, fixed)
    congests = (scale > 0) & (graph.power > 0)
    return LinkState(
        fixed=fixed,
        scale=np.where(congests, scale, 0.0),
        capacity=np.where(congests, graph.capacity, 1).astype(np.float64),
        power=graph.power.astype(np.float64),
        flow=np.zeros_like(fixed),
        cost=fixed.copy(),
        gradient=np.zeros_like(fixed),
    )


def _initial_routes(graph: RoadGraph, trips: Floats, state: LinkState, start: Equilibrium | None) -> _Routes:
    """Give each origin its bush from `start`, or else its tree of cheapest paths, and load the trips."""
    trips = np.array(trips, np.float64, order="C")
    checks.check_trips(graph, trips)
    zone_nodes = graph.zone_nodes.astype(np.int64)
    trips[zone_nodes[:, None] == zone_nodes] = 0.0
    routes = _Routes(build_topology(graph), zone_nodes, trips, {})
    known = _reusable_bushes(start, routes) if start else {}
    stranded = np.zeros(trips.shape, np.bool_)
    for zone in np.flatnonzero(trips.any(axis=1)).tolist():
        if zone in known:
            bush = known[zone]._replace(flow=known[zone].flow.copy())
        else:
            origin = int(zone_nodes[zone])
            _, tree = cheapest_tree(routes.topology, state.cost, origin)
            bush = Bush(origin, tree, np.zeros(len(tree)), 0)
        reached = np.zeros(len(graph.nodes), np.bool_)
        reached[routes.topology.head[bush.links]] = True
        stranded[zone] = (trips[zone] > 0) & ~reached[zone_nodes]
        routes.bushes[zone] = bush
    checks.check_paths(graph, trips, stranded)
    _reload_flows(routes, state)
    return routes


def _reusable_bushes(start: Equilibrium, routes: _Routes) -> dict[int, Bush]:
    old = start._routes
    if not all(map(np.array_equal, (*old.topology, old.zone_nodes), (*routes.topology, routes.zone_nodes))):
        raise InputError("The equilibrium to start from has other links or zones. Assign without it.")
    return old.bushes


def _improve_bushes(routes: _Routes, state: LinkState, excess_cost: float, sweeps: int) -> None:
    """Add shortcuts to each bush, then shift flow in all the bushes repeatedly, since each disturbs the others."""
    topology, bushes = routes.topology, routes.bushes
    for zone in bushes:
        bush = bushes[zone] = update_bush(bushes[zone], topology, state.cost)
        shift_flow(bush, topology, state, np.zeros(bush.contested))
    contested = [bush for bush in bushes.values() if bush.contested]
    for batch in range(_MAX_BATCHES):
        drifts = [np.zeros(bush.contested) for bush in contested]
        for _ in range(sweeps):
            pairs = zip(contested, drifts, strict=True)
            if (
                sum(shift_flow(bush, topology, state, drift) for bush, drift in pairs)
                <= _EXCESS_SHARE_TO_LEAVE * excess_cost
            ):
                return
        # The batch after an extrapolation only recovers from it, and shows no lasting direction.
        if batch % 2:
            extrapolate_drift(contested, drifts, state)


def _reload_flows(routes: _Routes, state: LinkState) -> None:
    """Derive the flows from the trips afresh, so that the rounding errors of many shifts cannot add up."""
    flow = np.zeros_like(state.flow)
    for zone, bush in routes.bushes.items():
        load_trips(bush, routes.topology, routes.zone_nodes, routes.trips[zone])
        add_to_links(flow, bush.links, bush.flow, 1.0)
    set_flows(state, flow)


def _total_cost(state: LinkState) -> float:
    return float(np.sum(state.flow * state.cost))


def _least_total_cost(routes: _Routes, state: LinkState) -> float:
    total = 0.0
    for zone, bush in routes.bushes.items():
        least = cheapest_tree(routes.topology, state.cost, bush.origin)[0][routes.zone_nodes]
        total += float(np.sum(routes.trips[zone] * np.where(routes.trips[zone] > 0, least, 0.0)))
    return total
