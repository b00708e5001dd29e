"""From the planning commands' arguments to a network, a matrix and a solver."""

import time
from dataclasses import dataclass
from math import isclose

from demand.planning.assignment import Iteration
from demand.road_graph import RoadGraph
from jobs.cli.arguments import Arguments
from jobs.cli.inputs import read_options
from jobs.cli.terminal import warn, workspace_for
from jobs.demand.planning.solver import Solver, over_hours, weights
from sections.arrays import Floats
from storage.formats.options import ReadOptions
from storage.formats.planning.matrices import Zones, read_trips
from storage.formats.planning.networks import one_file, read_graph
from storage.formats.planning.source import GraphSource

_PROGRESS_EVERY_S = 1.0


@dataclass(frozen=True, eq=False)
class Study:
    source: GraphSource
    graph: RoadGraph
    """With the capacities of the matrix's period."""
    trips: Floats
    solver: Solver
    files: str


def study_of(arguments: Arguments) -> Study:
    options = read_options(arguments)
    source = network_of(arguments, options)
    trips = read_trips(one_file(arguments.trips), Zones(source.graph.zones, source.name), options, warn)
    doubt_hours(arguments, arguments.trips, trips.hours)
    costs = weights(source, arguments.toll_weight, arguments.distance_weight)
    solver = Solver(costs, arguments.gap, arguments.max_iterations, _Ticker())
    graph = over_hours(source.graph, arguments.period_hours or 1)
    return Study(source, graph, trips.matrix, solver, f"{arguments.trips} on {source.name}")


def network_of(arguments: Arguments, options: ReadOptions) -> GraphSource:
    if arguments.network != "stored":
        return read_graph(arguments.network, options, warn)
    from jobs.demand.planning.inputs import stored_graph

    with workspace_for(arguments) as workspace:
        return GraphSource("the stored network", stored_graph(workspace))


def doubt_hours(arguments: Arguments, path: str, hours: float | None) -> None:
    if arguments.period_hours is None and hours is not None and not isclose(hours, 1):
        warn(
            f"{path}: its intervals add up to {hours:g} hours, but the capacities are taken as they are. "
            f"If they are hourly, pass --period-hours {hours:g}."
        )


def status_of(solver: Solver) -> int:
    if not solver.failures:
        return 0
    worst = max(solver.failures, key=lambda error: error.equilibrium.gap)
    warn(f"roadcast: {worst} The flags are --max-iterations and --gap. The results are those reached so far.")
    return 1


class _Ticker:
    def __init__(self) -> None:
        self._said_at = time.monotonic()

    def __call__(self, iteration: Iteration) -> None:
        if time.monotonic() - self._said_at >= _PROGRESS_EVERY_S:
            self._said_at = time.monotonic()
            warn(f"Iteration {iteration.number:,}: gap {iteration.gap:.2e}")
