"""The k shortest paths of each pair, as one tree for each origin: paths that begin alike share their beginning."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from demand.estimation.counted_network import CountedNetwork
from sections.arrays import Floats, Ints
from sections.errors import InputError

MOST_LEGS = 400_000
_LONGEST_DETOUR = 1.5
"""Against the shortest path. The logit gives anything longer no share."""


@dataclass(frozen=True, eq=False)
class Paths:
    """A leg is one link, reached by one way from one origin. It comes after the leg before it."""

    link: Ints
    """(leg,)"""
    before: Ints
    """(leg,): −1 for a first one."""
    last_leg: Ints
    """(path,), in the order of their pairs."""
    pair: Ints
    origin: Ints
    """(pair,): a zone."""
    destination: Ints
    free_flow_min: Floats
    """(pair,): of its shortest path."""


def shortest_paths(network: CountedNetwork, count: int, longest_km: float) -> Paths:
    """No path passes a node twice, or uses both directions of a road. One that no detector counts is left out."""
    search, legs, found = _Search(network, count, longest_km), list[tuple[int, int]](), []
    for origin, node in enumerate(network.graph.zone_nodes.tolist()):
        tree, ends = search.from_node(node)
        kept = {-1: -1}
        for destination, minutes, leg in sorted(ends):
            found.append((origin, destination, minutes, _keep(leg, tree, kept, legs)))
        if len(legs) > MOST_LEGS:
            raise InputError(
                f"The network has too many paths ({len(network.graph.zones):,} zones). Pick a part with --road and "
                "--direction, or lower max_trip_km or paths in [estimation]."
            )
    if not found:
        raise InputError(
            "No path leads from one zone to another past a detector. Check the directions and junctions."
        )
    origins, destinations, minutes_each, last_leg = map(np.array, zip(*found, strict=True))
    _, firsts, pair = np.unique(
        origins * len(network.graph.zones) + destinations, return_index=True, return_inverse=True
    )
    link, before = np.array(legs).T.copy()
    return Paths(link, before, last_leg, pair, origins[firsts], destinations[firsts], minutes_each[firsts])


def _keep(leg: int, tree: list[tuple[int, int]], kept: dict[int, int], legs: list[tuple[int, int]]) -> int:
    """Copy a leg of the search, and those before it, among the legs of all paths."""
    chain, each = [], leg
    while each not in kept:
        chain.append(each)
        each = tree[each][1]
    for each in reversed(chain):
        kept[each] = len(legs)
        legs.append((tree[each][0], kept[tree[each][1]]))
    return kept[leg]


class _Search:
    """Dijkstra's, in which each node may be reached `count` times."""

    def __init__(self, network: CountedNetwork, count: int, longest_km: float) -> None:
        graph, self._count, self._longest_km = network.graph, count, longest_km
        self._passable, self._zones = (
            graph.passable.tolist(),
            {node: zone for zone, node in enumerate(graph.zone_nodes.tolist())},
        )
        ways = network.carriageway.tolist()
        self._own = [0 if way < 0 else 1 << way for way in ways]
        opposite = [
            sum(1 << i for i, other in enumerate(network.roads) if other == road and i != way)
            for way, road in enumerate(network.roads)
        ]
        self._opposite = [0 if way < 0 else opposite[way] for way in ways]
        self._links = defaultdict(list)
        columns = graph.tail, graph.head, graph.free_flow_min, graph.length, network.detector >= 0
        for link, (tail, *rest) in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            self._links[tail].append((link, *rest))

    def from_node(self, start: int) -> tuple[list[tuple[int, int]], list[tuple[int, float, int]]]:
        """Each leg's link and the leg before; and each path's destination, minutes and last leg."""
        tree, ends, reached = list[tuple[int, int]](), [], defaultdict[int, list[float]](list)
        queue: list[tuple[Any, ...]] = [(0.0, -1, -1, start, 0.0, 1 << start, self._own[start], False, 0)]
        while queue:
            minutes, link, before, node, km, nodes, ways, is_counted, turns = heapq.heappop(queue)
            earlier = reached[node]
            if len(earlier) == self._count or (earlier and minutes > _LONGEST_DETOUR * earlier[0] + 1):
                continue
            earlier.append(minutes)
            leg = -1 if link < 0 else len(tree)
            if link >= 0:
                tree.append((link, before))
            if is_counted and node in self._zones:
                ends.append((self._zones[node], minutes, leg))
            for onto, head, more_min, more_km, counts in (
                self._links[node] if link < 0 or self._passable[node] else ()
            ):
                # Two turns in a row are only a longer spelling of one.
                is_turn = not counts and more_km > 0
                if not (
                    nodes >> head & 1
                    or ways & self._opposite[head]
                    or km + more_km > self._longest_km
                    or (is_turn and turns)
                ):
                    passed = nodes | 1 << head, ways | self._own[head], is_counted or counts, int(is_turn)
                    heapq.heappush(queue, (minutes + more_min, onto, leg, head, km + more_km, *passed))
        return tree, ends
