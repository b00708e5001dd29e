"""Checks on an assignment's inputs and results. A fault raises InputError, naming links and zones by their ids."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from demand.planning.link_costs import MAX_DELAY_MIN, LinkState
from demand.road_graph import RoadGraph
from sections.arrays import Bools, Floats
from sections.errors import InputError

_MAX_NAMED = 5


def check_limits(gap: float, max_iterations: int) -> None:
    """Refuse a gap or a number of iterations that makes no sense."""
    if not gap >= 0:
        raise InputError(f"The relative gap cannot be {gap:g}. Give a small positive number, such as 1e-6.")
    if max_iterations < 1:
        raise InputError(f"The number of iterations cannot be {max_iterations}. Allow at least 1.")


def check_links(graph: RoadGraph, toll_weight: float, distance_weight: float) -> None:
    """Refuse impossible BPR parameters, capacities and cost weights."""
    columns = {"free-flow time": graph.free_flow_min, "b": graph.b, "power": graph.power}
    for name, values in columns.items():
        _refuse_links(graph, ~_is_non_negative(values), values, f"an impossible {name}", "Give 0 or more.")
    weighted = ("toll", toll_weight, graph.toll), ("length", distance_weight, graph.length)
    for name, weight, values in weighted:
        if not 0 <= weight < np.inf:
            raise InputError(f"The weight of a link's {name} cannot be {weight:g}. Give 0 or more minutes.")
        if weight:
            _refuse_links(graph, ~np.isfinite(values), values, f"no {name}", "Give one, or do not weigh it.")
    cure = "Give a capacity above zero, or remove a link to close it."
    _refuse_links(graph, graph.can_congest & ~(graph.capacity > 0), graph.capacity, "no capacity", cure)


def check_link_costs(graph: RoadGraph, cost: Floats) -> None:
    """Refuse link costs that are negative, missing or of the wrong shape."""
    if cost.shape != graph.tail.shape:
        raise InputError(
            f"The costs have the shape {cost.shape}. Give one for each of {len(graph.tail):,} links."
        )
    _refuse_links(graph, ~(cost >= 0), cost, "a negative or missing cost", "Make it 0 or more minutes.")


def check_delays(graph: RoadGraph, state: LinkState) -> None:
    """Refuse a result in which a link's delay has overflowed."""
    cure = "Check the power, and that the capacity and the trips are for the same period."
    overflows = state.cost >= MAX_DELAY_MIN
    _refuse_links(graph, overflows, state.flow, "a flow whose delay is too long to compute", cure)


def check_trips(graph: RoadGraph, trips: Floats) -> None:
    """Refuse a matrix of the wrong shape, or with negative, infinite or missing trips."""
    zones = len(graph.zones)
    if trips.shape != (zones, zones):
        raise InputError(
            f"The matrix has the shape {trips.shape}, but the network has {zones:,} zones. "
            "Give a row and a column for each."
        )
    _refuse_pairs(
        graph, ~_is_non_negative(trips), trips, "negative, infinite or missing trips", "Give 0 or more."
    )


def check_paths(graph: RoadGraph, trips: Floats, stranded: Bools) -> None:
    """Refuse the `stranded` pairs, which have trips but no path."""
    cure = explain_blocking_centroid(graph, stranded) or "Connect the zones, or remove those trips."
    _refuse_pairs(graph, stranded, trips, "trips but no path", cure)


def explain_blocking_centroid(graph: RoadGraph, stranded: Bools) -> str | None:
    """Name a centroid that alone keeps one of the `stranded` pairs apart, and the cure. None if there is none."""
    if graph.passable.all() or not stranded.any():
        return None
    size = len(graph.nodes)
    roads = sparse.csr_array((np.ones(len(graph.tail)), (graph.tail, graph.head)), (size, size))
    # Entering a centroid costs more than any detour, so the path crosses as few as it can.
    roads.data = np.where(graph.passable[roads.indices], 1.0, size)
    for origin in np.flatnonzero(stranded.any(axis=1)):
        _, previous = dijkstra(roads, indices=graph.zone_nodes[origin], return_predecessors=True)
        for destination in np.flatnonzero(stranded[origin] & (previous[graph.zone_nodes] >= 0)):
            node = previous[graph.zone_nodes[destination]]
            while previous[node] >= 0 and graph.passable[node]:
                node = previous[node]
            if previous[node] >= 0:
                return (
                    f"Zone {graph.zones[origin]} is connected to {graph.zones[destination]}, but by way of node "
                    f"{graph.nodes[node]}, a centroid, which no path crosses. Pass --through-centroids, or clear "
                    "that node's node_type (GMNS), or lower <FIRST THRU NODE> (TNTP)."
                )
    return None


def _is_non_negative(values: Floats) -> Bools:
    return np.isfinite(values) & (values >= 0)


def _refuse_links(graph: RoadGraph, wrong: Bools, values: Floats, fault: str, cure: str) -> None:
    if wrong.any():
        named = [
            f"link {graph.link_ids[link]} from node {graph.nodes[graph.tail[link]]} "
            f"to {graph.nodes[graph.head[link]]} ({values[link]:g})"
            for link in np.flatnonzero(wrong)[:_MAX_NAMED]
        ]
        raise _refusal("link", int(wrong.sum()), fault, named, cure)


def _refuse_pairs(graph: RoadGraph, wrong: Bools, trips: Floats, fault: str, cure: str) -> None:
    if wrong.any():
        named = [
            f"zone {graph.zones[origin]} to {graph.zones[destination]} ({trips[origin, destination]:g})"
            for origin, destination in np.argwhere(wrong)[:_MAX_NAMED]
        ]
        raise _refusal("pair", int(wrong.sum()), fault, named, cure)


def _refusal(noun: str, count: int, fault: str, named: list[str], cure: str) -> InputError:
    subject = f"1 {noun} has" if count == 1 else f"{count:,} {noun}s have"
    rest = f" and {count - len(named):,} more" if count > len(named) else ""
    return InputError(f"{subject} {fault}: {', '.join(named)}{rest}. {cure}")
