"""Assigns trips on a user's network: the cost weights, the period, and what happens without convergence."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from demand.planning.assignment import (
    CostWeights,
    Equilibrium,
    Iteration,
    NotConvergedError,
    assign,
    least_costs,
)
from demand.road_graph import RoadGraph
from sections.arrays import Floats
from sections.errors import InputError
from storage.formats.planning.source import LoadedGraph


@dataclass
class AssignmentSolver:
    """Assigns trips with fixed settings. If the gap is not reached, it records the failure and returns the
    last flows.
    """

    costs: CostWeights
    gap: float
    max_iterations: int
    on_iteration: Callable[[Iteration], None] | None = None
    failures: list[NotConvergedError] = field(default_factory=list)

    def __call__(self, graph: RoadGraph, trips: Floats, start: Equilibrium | None = None) -> Equilibrium:
        try:
            return assign(graph, trips, self.costs, self.gap, self.max_iterations, start, self.on_iteration)
        except NotConvergedError as error:
            self.failures.append(error)
            return error.equilibrium


def cost_weights(source: LoadedGraph, toll: float | None, distance: float | None) -> CostWeights:
    """Return the cost weights that the user gave, falling back on those in the network's file."""
    return CostWeights(
        source.toll_weight if toll is None else toll, source.distance_weight if distance is None else distance
    )


def scale_capacity_to_hours(graph: RoadGraph, hours: float) -> RoadGraph:
    """Return the graph with its hourly capacities scaled to a period of `hours`."""
    return replace(graph, capacity=graph.capacity * hours)


def free_flow_costs(graph: RoadGraph, costs: CostWeights) -> Floats:
    """Return the least (origin, destination) costs on the empty network."""
    # With a power of 0 the delay does not depend on the flow, so an empty link has it too.
    minutes = graph.free_flow_min * (1 + graph.b * (graph.power == 0))
    return least_costs(graph, minutes + costs.toll_weight * graph.toll + costs.distance_weight * graph.length)


@contextmanager
def naming_files_in_errors(files: str) -> Iterator[None]:
    """Prefix the names of `files` to any InputError, since the methods do not know where their inputs came from."""
    try:
        yield
    except InputError as error:
        cause = str(error)
        raise InputError(f"{files}: {cause[:1].lower()}{cause[1:]}") from error
