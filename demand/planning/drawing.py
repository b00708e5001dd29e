"""Where to draw a road graph's nodes, and which links follow each other along a route."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from demand.road_graph import RoadGraph
from sections.arrays import Floats

_LEAST_PLACED = 0.8
_PIVOTS, _RELAXATIONS, _MOST_RELAXED = 50, 60, 1000
_LONG_AND_THIN = 0.02


def map_places(graph: RoadGraph) -> Floats | None:
    """(node, 2), to scale both ways. A node without coordinates goes among its neighbours."""
    if graph.coordinates is None:
        return None
    places, used = graph.coordinates.astype(np.float64), np.union1d(graph.tail, graph.head)
    known, joined = np.isfinite(places[:, 0] + places[:, 1]), _neighbours(graph)
    if known[used].mean() < _LEAST_PLACED or not np.ptp(places[used][known[used]], axis=0).any():
        return None
    low, high = places[known].min(axis=0), places[known].max(axis=0)
    # A small grid of whole numbers is a drawing, not degrees.
    if (np.abs([low, high]) <= (180, 90)).all() and (places[known] % 1).any():
        places[:, 0] *= np.cos(np.radians((low[1] + high[1]) / 2))
    while (reached := ~known & ((count := joined @ known.astype(np.float64)) > 0)).any():
        places[reached] = (joined @ np.where(known[:, None], places, 0))[reached] / count[reached, None]
        known |= reached
    return places


def schematic_places(graph: RoadGraph) -> Floats:
    """(node, 2), with every link about one long. Separate parts lie below each other."""
    joined = _neighbours(graph)
    _, parts = csgraph.connected_components(joined, directed=False)
    places, top = np.full((len(graph.nodes), 2), np.nan), 0.0
    members = [np.flatnonzero(parts == part) for part in np.unique(parts[graph.tail])]
    drawn = [_drawn(joined[nodes][:, nodes]) for nodes in members]
    gap = max(1.0, max(float(np.ptp(each[:, 0])) for each in drawn) / 10)
    for nodes, each in zip(members, drawn, strict=True):
        places[nodes] = each - (each[:, 0].min(), each[:, 1].max() - top)
        top -= float(np.ptp(each[:, 1])) + gap
    return places


def route_through(graph: RoadGraph, link: int, flow: Floats, reach: int) -> list[int]:
    """The busiest way to this link and on from it that never turns back, for up to `reach` links each way."""
    size = len(graph.nodes)
    hops = sparse.csr_array((np.ones(len(flow)), (graph.tail, graph.head)), (size, size))
    sides = []
    for leaves, enters, steps in ((graph.head, graph.tail, hops.T), (graph.tail, graph.head, hops)):
        away = csgraph.shortest_path(steps, unweighted=True, indices=leaves[link])
        side = [link]
        while len(side) <= reach and graph.passable[node := enters[side[-1]]]:
            onward = np.flatnonzero((leaves == node) & (away[enters] > away[node]))
            if not len(onward):
                break
            side.append(int(onward[flow[onward].argmax()]))
        sides.append(side)
    return sides[0][:0:-1] + sides[1]


def _neighbours(graph: RoadGraph) -> Any:
    size = len(graph.nodes)
    joined = sparse.csr_array((np.ones(len(graph.tail)), (graph.tail, graph.head)), (size, size))
    return ((joined + joined.T) > 0).astype(np.float64)


def _drawn(joined: Any) -> Floats:
    """Classical scaling of the hops to some pivots, then stress majorization if there are few nodes."""
    size = joined.shape[0]
    if size == 1:
        return np.zeros((1, 2))
    pivots = np.unique(np.linspace(0, size - 1, _PIVOTS).astype(int))
    hops = csgraph.shortest_path(joined, unweighted=True, indices=pivots)
    squares = hops.T**2 - (hops.T**2).mean(axis=0)
    axes, lengths, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    places: Floats = axes[:, :2] * np.sqrt(lengths[:2])
    places *= hops.max() / np.ptp(places[:, 0]) * (1 if places[0, 0] <= 0 else -1)
    if size > _MOST_RELAXED or (lengths[1] < _LONG_AND_THIN * lengths[0] and joined.sum(axis=0).max() <= 2):
        return places
    return _relaxed(places, csgraph.shortest_path(joined, unweighted=True))


def _relaxed(places: Floats, hops: Floats) -> Floats:
    weights = np.divide(1, hops**2, out=np.zeros(hops.shape), where=hops > 0)
    # Nodes with the same neighbours start on one spot, and would never part.
    points = places @ (1, 1j) + np.random.default_rng(0).normal(0, 0.05, (len(places), 2)) @ (1, 1j)
    for _ in range(_RELAXATIONS):
        apart = points[:, None] - points
        pushes = weights * hops / np.maximum(np.abs(apart), 1e-9)
        points = (weights @ points + (pushes * apart).sum(axis=1)) / weights.sum(axis=1)
    return np.column_stack([points.real, points.imag])
