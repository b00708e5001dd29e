"""The k shortest paths of each pair, as one tree for each origin: paths that begin alike share their beginning."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from demand.estimation.counted_network import CountedNetwork
from sections.arrays import Floats, Ints
from sections.errors import InputError

_MAX_LEGS = 400_000
_MAX_DETOUR = 1.5
"""A path's time over that of the shortest path. The logit would give a longer path no share."""


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths of all pairs, made of legs.

    A leg is one link, reached by one route from one origin. Every leg is listed after the leg that precedes
    it.
    """

    link: Ints
    """(leg,): the leg's link."""
    before: Ints
    """(leg,): the preceding leg, or −1 for the first leg of a path."""
    last_leg: Ints
    """(path,): the leg on which the path ends. Paths are sorted by pair."""
    pair: Ints
    """(path,): the pair that the path serves."""
    origin: Ints
    """(pair,): the index of a zone, like `destination`."""
    destination: Ints
    free_flow_min: Floats
    """(pair,): the time of the pair's shortest path."""


def shortest_paths(network: CountedNetwork, count: int, max_km: float) -> Paths:
    """Find up to `count` shortest paths of at most `max_km` between each two zones.

    No path passes a node twice, or uses both directions of a road. A path that no detector counts is left
    out.
    """
    search, legs, found = _PathSearch(network, count, max_km), list[tuple[int, int]](), []
    for origin, node in enumerate(network.graph.zone_nodes.tolist()):
        tree, ends = search.from_node(node)
        copied = {-1: -1}
        for destination, minutes, leg in sorted(ends):
            found.append((origin, destination, minutes, _copy_legs(leg, tree, copied, legs)))
        if len(legs) > _MAX_LEGS:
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


def _copy_legs(
    leg: int, tree: list[tuple[int, int]], copied: dict[int, int], legs: list[tuple[int, int]]
) -> int:
    """Copy a leg of the search tree, and the legs that precede it, into `legs`. Return the leg's new index."""
    chain, each = [], leg
    while each not in copied:
        chain.append(each)
        each = tree[each][1]
    for each in reversed(chain):
        copied[each] = len(legs)
        legs.append((tree[each][0], copied[tree[each][1]]))
    return copied[leg]


class _PathSearch:
    """Dijkstra's algorithm, in which each node may be reached `count` times.

    The nodes and the carriageways that a path has used are kept as bit masks.
    """

    def __init__(self, network: CountedNetwork, count: int, max_km: float) -> None:
        graph, self._count, self._max_km = network.graph, count, max_km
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
        """Search from one origin.

        Returns each leg's link and preceding leg; and each path's destination, minutes and last leg.
        """
        tree, ends, reached = list[tuple[int, int]](), [], defaultdict[int, list[float]](list)
        queue: list[tuple[Any, ...]] = [(0.0, -1, -1, start, 0.0, 1 << start, self._own[start], False, 0)]
        while queue:
            minutes, link, before, node, km, nodes, ways, is_counted, turns = heapq.heappop(queue)
            earlier = reached[node]
            if len(earlier) == self._count or (earlier and minutes > _MAX_DETOUR * earlier[0] + 1):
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
                # Two turns in a row reach nothing that a single turn does not.
                is_turn = not counts and more_km > 0
                if not (
                    nodes >> head & 1
                    or ways & self._opposite[head]
                    or km + more_km > self._max_km
                    or (is_turn and turns)
                ):
                    passed = nodes | 1 << head, ways | self._own[head], is_counted or counts, int(is_turn)
                    heapq.heappush(queue, (minutes + more_min, onto, leg, head, km + more_km, *passed))
        return tree, ends
