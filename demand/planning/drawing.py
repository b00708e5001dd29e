"""Where to draw a road graph's nodes, and which links follow each other along a route."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from demand.road_graph import RoadGraph
from sections.arrays import Floats

_MIN_LOCATED_SHARE = 0.8
_PIVOTS, _RELAXATIONS, _MAX_NODES_TO_RELAX = 50, 60, 1000
_LONG_AND_THIN = 0.02


def map_positions(graph: RoadGraph) -> Floats | None:
    """Return (node, 2) positions with the same scale on both axes, or None if too few nodes have coordinates.

    A node without coordinates is placed among its neighbours.
    """
    if graph.coordinates is None:
        return None
    positions, used = graph.coordinates.astype(np.float64), np.union1d(graph.tail, graph.head)
    known, adjacency = np.isfinite(positions[:, 0] + positions[:, 1]), _adjacency(graph)
    if known[used].mean() < _MIN_LOCATED_SHARE or not np.ptp(positions[used][known[used]], axis=0).any():
        return None
    low, high = positions[known].min(axis=0), positions[known].max(axis=0)
    # A small grid of whole numbers is a drawing, not degrees.
    if (np.abs([low, high]) <= (180, 90)).all() and (positions[known] % 1).any():
        positions[:, 0] *= np.cos(np.radians((low[1] + high[1]) / 2))
    while (reached := ~known & ((count := adjacency @ known.astype(np.float64)) > 0)).any():
        positions[reached] = (adjacency @ np.where(known[:, None], positions, 0))[reached] / count[
            reached, None
        ]
        known |= reached
    return positions


def schematic_positions(graph: RoadGraph) -> Floats:
    """Return (node, 2) positions in which every link is about 1 long. Unconnected parts lie below each other."""
    adjacency = _adjacency(graph)
    _, parts = csgraph.connected_components(adjacency, directed=False)
    positions, top = np.full((len(graph.nodes), 2), np.nan), 0.0
    members = [np.flatnonzero(parts == part) for part in np.unique(parts[graph.tail])]
    drawn = [_lay_out(adjacency[nodes][:, nodes]) for nodes in members]
    gap = max(1.0, max(float(np.ptp(each[:, 0])) for each in drawn) / 10)
    for nodes, each in zip(members, drawn, strict=True):
        positions[nodes] = each - (each[:, 0].min(), each[:, 1].max() - top)
        top -= float(np.ptp(each[:, 1])) + gap
    return positions


def route_through(graph: RoadGraph, link: int, flow: Floats, reach: int) -> list[int]:
    """Return the busiest route through `link` that never turns back, with up to `reach` links on each side."""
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


def _adjacency(graph: RoadGraph) -> Any:
    size = len(graph.nodes)
    adjacency = sparse.csr_array((np.ones(len(graph.tail)), (graph.tail, graph.head)), (size, size))
    return ((adjacency + adjacency.T) > 0).astype(np.float64)


def _lay_out(adjacency: Any) -> Floats:
    """Lay out a connected graph: classical scaling of the hops to some pivots, then stress majorization if small."""
    size = adjacency.shape[0]
    if size == 1:
        return np.zeros((1, 2))
    pivots = np.unique(np.linspace(0, size - 1, _PIVOTS).astype(int))
    hops = csgraph.shortest_path(adjacency, unweighted=True, indices=pivots)
    squares = hops.T**2 - (hops.T**2).mean(axis=0)
    axes, lengths, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    positions: Floats = axes[:, :2] * np.sqrt(lengths[:2])
    positions *= hops.max() / np.ptp(positions[:, 0]) * (1 if positions[0, 0] <= 0 else -1)
    if size > _MAX_NODES_TO_RELAX or (
        lengths[1] < _LONG_AND_THIN * lengths[0] and adjacency.sum(axis=0).max() <= 2
    ):
        return positions
    return _majorize_stress(positions, csgraph.shortest_path(adjacency, unweighted=True))


def _majorize_stress(positions: Floats, hops: Floats) -> Floats:
    weights = np.divide(1, hops**2, out=np.zeros(hops.shape), where=hops > 0)
    # Nodes with the same neighbours start on one spot, and would never part.
    points = positions @ (1, 1j) + np.random.default_rng(0).normal(0, 0.05, (len(positions), 2)) @ (1, 1j)
    for _ in range(_RELAXATIONS):
        apart = points[:, None] - points
        pushes = weights * hops / np.maximum(np.abs(apart), 1e-9)
        points = (weights @ points + (pushes * apart).sum(axis=1)) / weights.sum(axis=1)
    return np.column_stack([points.real, points.imag])
