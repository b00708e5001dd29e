"""The network and the matrix of a planning command: the flags that describe them, and reading them."""

from __future__ import annotations

import time
from argparse import ArgumentParser
from math import isclose
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from jobs.cli.file_flags import FileArguments, read_options
from jobs.cli.shared_flags import non_negative_number, positive_number, whole_number, workspace_for
from jobs.cli.terminal import warn

if TYPE_CHECKING:
    from demand.planning.assignment import Iteration
    from demand.road_graph import RoadGraph
    from jobs.demand.planning.solver import AssignmentSolver
    from sections.arrays import Floats
    from storage.formats.planning.source import LoadedGraph

NETWORK_HELP = "a TNTP file, a GMNS folder, or the word stored for the home's detector network"
_PROGRESS_EVERY_S = 1.0


class NetworkArguments(FileArguments, Protocol):
    """How to read a network, and the weights of tolls and distance in a link's generalised cost."""

    toll_weight: float | None
    distance_weight: float | None
    through_centroids: bool
    length_unit: str | None
    speed_unit: str | None


class EquilibriumArguments(NetworkArguments, Protocol):
    """The arguments of any command that assigns a matrix to a network."""

    network: str
    trips: str
    gap: float
    max_iterations: int
    period_hours: float | None
    capacity_per: Literal["lane", "link"] | None
    capacity_hours: float | None


def add_network_and_trips(parser: ArgumentParser, trips_metavar: str) -> None:
    parser.add_argument("network", metavar="NETWORK", help=NETWORK_HELP)
    parser.add_argument("trips", metavar=trips_metavar, help="a matrix: TNTP, OMX, or a long or square table")


def add_equilibrium_flags(parser: ArgumentParser, gap: str) -> None:
    about = f"the relative gap to reach (default: {gap})"
    parser.add_argument("--gap", metavar="G", type=positive_number, default=gap, help=about)
    parser.add_argument(
        "--max-iterations",
        metavar="N",
        type=whole_number(1),
        default=1000,
        help="of one assignment (default: 1000)",
    )
    about = "the hours that the matrix covers; hourly capacities are multiplied by it (default: 1)"
    parser.add_argument("--period-hours", metavar="H", type=positive_number, help=about)
    about = "the hours that the network's capacities cover (default: 1)"
    parser.add_argument("--capacity-hours", metavar="H", type=positive_number, help=about)
    about = "what a GMNS link's capacity is for (default: lane)"
    parser.add_argument("--capacity-per", choices=["lane", "link"], help=about)
    add_network_flags(parser)


def add_network_flags(parser: ArgumentParser) -> None:
    for name, unit in (("toll", "toll"), ("distance", "length")):
        about = f"minutes for a unit of {unit} (default: the network's, or 0)"
        parser.add_argument(f"--{name}-weight", metavar="W", type=non_negative_number, help=about)
    parser.add_argument("--through-centroids", action="store_true", help="let paths lead through centroids")
    about = "of a GMNS network (default: from its config.csv)"
    parser.add_argument("--length-unit", choices=["kilometer", "meter", "mile", "foot"], help=about)
    parser.add_argument("--speed-unit", choices=["kmh", "mph"], help=about)


class AssignmentProblem(NamedTuple):
    """A network and a matrix, with the solver that assigns the matrix to the network."""

    source: LoadedGraph
    graph: RoadGraph
    """The source's graph, with its capacities scaled to the matrix's period."""
    trips: Floats
    solver: AssignmentSolver
    files: str
    """The names of the inputs, for error messages."""
    has_times: bool
    """Whether the matrix came from a table with a column of times."""


def read_problem(arguments: EquilibriumArguments, *, reads_counts: bool = False) -> AssignmentProblem:
    """Read the network and the matrix. Counts, if they follow, may use the flags that these two do not."""
    from jobs.demand.planning.solver import AssignmentSolver, cost_weights, scale_capacity_to_hours
    from storage.formats.planning.matrices import Zones, read_trips
    from storage.formats.planning.networks import find_single_file

    capacity_hours = arguments.capacity_hours or 1
    source = read_network(arguments.network, arguments, arguments.capacity_per, capacity_hours)
    zones = Zones(source.graph.zones, source.name)
    trips = read_trips(find_single_file(arguments.trips), zones, read_options(arguments), warn)
    warn_if_not_one_hour(arguments, arguments.trips, trips.hours)
    if not (reads_counts or trips.has_time_column):
        warn_of_idle_flags(
            arguments, ["--timezone", "--date-order"], f"{arguments.trips} has no column of times"
        )
    if not (reads_counts or source.is_gmns or trips.layout == "table"):
        warn_of_idle_flags(arguments, ["--decimal"], "it is for tables, and no input is one")
    costs = cost_weights(source, arguments.toll_weight, arguments.distance_weight)
    solver = AssignmentSolver(costs, arguments.gap, arguments.max_iterations, _IterationPrinter())
    graph = scale_capacity_to_hours(source.graph, (arguments.period_hours or 1) / capacity_hours)
    files = f"{arguments.trips} on {source.name}"
    return AssignmentProblem(source, graph, trips.matrix, solver, files, trips.has_time_column)


def read_network(
    network: str,
    arguments: NetworkArguments,
    capacity_per: Literal["lane", "link"] | None = None,
    capacity_hours: float | None = None,
) -> LoadedGraph:
    """Read the network at a path, or the store's detector network if `network` is the word "stored".

    Without `capacity_hours`, the command uses no capacities, and they draw no warnings.
    """
    from dataclasses import replace

    from storage.formats.planning.networks import read_graph
    from storage.formats.planning.source import GmnsOptions, LoadedGraph

    options = read_options(arguments)
    if network == "stored":
        from jobs.demand.planning.inputs import load_stored_graph

        with workspace_for(arguments) as workspace:
            source = LoadedGraph("the stored network", load_stored_graph(workspace))
    else:
        gmns = GmnsOptions(arguments.length_unit, arguments.speed_unit, capacity_per, capacity_hours)
        source = read_graph(network, options, warn, gmns)
    graph = source.graph
    for is_idle, flags, reason in (
        (not source.is_gmns, ["--capacity-per", "--length-unit", "--speed-unit"], "is not a GMNS network"),
        (not graph.toll.any(), ["--toll-weight"], "has no tolls"),
        (not graph.length.any(), ["--distance-weight"], "has no lengths"),
        (graph.passable.all(), ["--through-centroids"], "has no centroids"),
    ):
        if is_idle:
            warn_of_idle_flags(arguments, flags, f"{source.name} {reason}")
    return replace(source, graph=graph.with_passable_centroids()) if arguments.through_centroids else source


def warn_of_idle_flags(arguments: FileArguments, flags: list[str], reason: str) -> None:
    """Warn that each of the `flags` that the user gave has no effect, and why."""
    for flag in flags:
        name = "matrices" if flag == "--matrix" else flag.removeprefix("--").replace("-", "_")
        if getattr(arguments, name, None):
            warn(f"{flag} has no effect, as {reason}.")


def warn_if_not_one_hour(arguments: EquilibriumArguments, path: str, hours: float | None) -> None:
    """Warn if a file covers other than one hour, and --period-hours does not scale the capacities to it."""
    if arguments.period_hours is None and hours is not None and not isclose(hours, 1):
        if arguments.capacity_hours:
            warn(
                f"{path}: covers {hours:g} hours, but was taken to cover one. Pass --period-hours {hours:g}."
            )
            return
        warn(
            f"{path}: its intervals add up to {hours:g} hours, but the capacities are taken as they are. "
            f"If they are hourly, pass --period-hours {hours:g}."
        )


class _IterationPrinter:
    """Prints an assignment's gap on standard error, at most once a second."""

    def __init__(self) -> None:
        self._printed_at = time.monotonic()

    def __call__(self, iteration: Iteration) -> None:
        if time.monotonic() - self._printed_at >= _PROGRESS_EVERY_S:
            self._printed_at = time.monotonic()
            warn(f"Iteration {iteration.number:,}: gap {iteration.gap:.2e}")
