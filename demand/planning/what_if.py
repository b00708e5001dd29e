"""Compares the equilibrium before and after links close, capacities change or demand grows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from demand.planning.assignment import Equilibrium, least_costs
from demand.ratios import ratio
from demand.road_graph import RoadGraph
from sections.arrays import Bools, Floats

Solve = Callable[[RoadGraph, Floats], Equilibrium]


@dataclass(frozen=True)
class PlanningScenario:
    """The changes to try on a network and its demand."""

    capacity: Mapping[int, float] = field(default_factory=dict)
    """Factors on capacity, by link. A factor of 0 closes the link."""
    scale: float = 1.0
    """A factor on all trips."""
    zone_scales: Mapping[int, float] = field(default_factory=dict)
    """Factors by zone, on the trips from or to the zone."""

    def demand(self, trips: Floats) -> Floats:
        """Return the (zone, zone) trips with the scenario's factors applied.

        A trip between two scaled zones takes both factors. A trip within a zone takes that zone's factor
        once.
        """
        by_zone = _factor_array(self.zone_scales, len(trips))
        factors = np.outer(by_zone, by_zone)
        np.fill_diagonal(factors, by_zone)
        return trips * factors * self.scale


@dataclass(frozen=True, eq=False)
class NetworkState:
    """The flows, times and costs of a network at equilibrium."""

    flow: Floats
    """(link,), like `minutes` and `capacity`."""
    minutes: Floats
    """NaN on a closed link."""
    capacity: Floats
    trips: Floats
    """(zone, zone), like `costs`: the trips that are made."""
    costs: Floats
    """Least minutes, with the weights of tolls and distance. Infinite without a path."""

    @cached_property
    def load(self) -> Floats:
        """(link,): flow over capacity."""
        return ratio(self.flow, self.capacity)

    @property
    def is_bottleneck(self) -> Bools:
        return self.load > 1 + 1e-9

    @property
    def vehicle_hours(self) -> float:
        return float(np.nansum(self.flow * self.minutes) / 60)


@dataclass(frozen=True, eq=False)
class ScenarioComparison:
    """A network's state before and after a scenario."""

    graph: RoadGraph
    factors: Floats
    """(link,): the scenario's factors on capacity."""
    before: NetworkState
    after: NetworkState
    stranded: Floats
    """(zone, zone): trips that are left with no path, and so are not in `after`."""

    @property
    def is_closed(self) -> Bools:
        return np.equal(self.factors, 0)

    @cached_property
    def flow_change(self) -> Floats:
        return self.after.flow - self.before.flow

    @cached_property
    def cost_change(self) -> Floats:
        """(zone, zone): the change in least cost, in minutes. 0 for a pair that has no trips afterwards."""
        made = self.after.trips > 0
        return np.subtract(self.after.costs, self.before.costs, out=np.zeros(made.shape), where=made)


def compare_scenario(
    graph: RoadGraph, trips: Floats, scenario: PlanningScenario, solve: Solve
) -> ScenarioComparison:
    """Assign the trips without and with the scenario. Trips that lose every path are set aside as stranded."""
    everywhere = np.ones(len(graph.tail), np.bool_)
    before = _solve_state(graph, everywhere, trips, solve)
    factors, wanted = _factor_array(scenario.capacity, len(graph.tail)), scenario.demand(trips)
    changed, is_open = replace(graph, capacity=graph.capacity * factors), factors > 0
    has_path = np.isfinite(_least_costs(changed.with_links(is_open), graph.free_flow_min[is_open]))
    after = _solve_state(changed, is_open, wanted * has_path, solve)
    return ScenarioComparison(graph, factors, before, after, wanted * ~has_path)


def _solve_state(graph: RoadGraph, is_open: Bools, trips: Floats, solve: Solve) -> NetworkState:
    """Assign the trips to the open links, and describe the result on all links."""
    roads, flow = graph.with_links(is_open), np.zeros(len(is_open))
    cost: Floats = np.zeros(0)
    if is_open.any():
        found = solve(roads, trips)
        flow[is_open], cost = found.flow, found.cost
    load = ratio(flow, graph.capacity)
    minutes = np.where(is_open, graph.free_flow_min * (1 + graph.b * load**graph.power), np.nan)
    return NetworkState(flow, minutes, graph.capacity, trips, _least_costs(roads, cost))


def _least_costs(graph: RoadGraph, link_cost: Floats) -> Floats:
    """Return the least costs between zones, even for a graph that has no link left."""
    if len(link_cost):
        return least_costs(graph, link_cost)
    return np.where(np.equal.outer(graph.zone_nodes, graph.zone_nodes), 0, np.inf)


def _factor_array(given: Mapping[int, float], count: int) -> Floats:
    factors = np.ones(count)
    factors[list(given)] = list(given.values())
    return factors
