"""Cheapest paths from one node, by Dijkstra's algorithm, and the binary heap that it uses.

The heap holds nodes, the smallest key first, in two arrays that the caller owns.
"""

from typing import NamedTuple

import numpy as np

from demand.road_graph import RoadGraph
from sections.arrays import Bools, Floats, Ints
from sections.compiling import compiled


class Topology(NamedTuple):
    """A graph's adjacency lists, as arrays that compiled code can read.

    The links that leave node n are leaving[first_leaving[n] : first_leaving[n + 1]], and likewise for
    entering.
    """

    tail: Ints
    head: Ints
    passable: Bools
    first_leaving: Ints
    leaving: Ints
    first_entering: Ints
    entering: Ints


def build_topology(graph: RoadGraph) -> Topology:
    def grouped(ends: Ints) -> tuple[Ints, Ints]:
        order = np.argsort(ends, kind="stable")
        first = np.searchsorted(ends[order], np.arange(len(graph.nodes) + 1))
        return first.astype(np.int32), order.astype(np.int32)

    tail, head = graph.tail.astype(np.int32), graph.head.astype(np.int32)
    return Topology(tail, head, graph.passable.astype(np.bool_), *grouped(tail), *grouped(head))


@compiled
def cheapest_tree(topology: Topology, cost: Floats, origin: int) -> tuple[Floats, Ints]:
    """Return the least cost to each node, and the links of the tree of cheapest paths, parents before children."""
    _, head, passable, first_leaving, leaving, _, _ = topology
    least = np.full(len(passable), np.inf)
    last_link = np.empty(len(passable), np.int32)
    tree = np.empty(len(passable), np.int32)
    keys, nodes = np.empty(len(head) + 1), np.empty(len(head) + 1, np.int32)
    least[origin], keys[0], nodes[0] = 0.0, 0.0, origin
    waiting, reached = 1, 0
    while waiting:
        key, node = keys[0], nodes[0]
        waiting -= 1
        heap_pop(keys, nodes, waiting)
        if key > least[node]:
            continue
        if node != origin:
            tree[reached] = last_link[node]
            reached += 1
            if not passable[node]:
                continue
        for index in range(first_leaving[node], first_leaving[node + 1]):
            link = leaving[index]
            if key + cost[link] < least[head[link]]:
                least[head[link]], last_link[head[link]] = key + cost[link], link
                heap_push(keys, nodes, waiting, key + cost[link], head[link])
                waiting += 1
    return least, tree[:reached]


@compiled
def heap_push(keys: Floats, nodes: Ints, size: int, key: float, node: int) -> None:
    """Add an entry to a heap that has `size` entries."""
    place = size
    while place and key < keys[(place - 1) >> 1]:
        parent = (place - 1) >> 1
        keys[place], nodes[place] = keys[parent], nodes[parent]
        place = parent
    keys[place], nodes[place] = key, node


@compiled
def heap_pop(keys: Floats, nodes: Ints, size: int) -> None:
    """Remove the entry with the smallest key, leaving `size` entries."""
    place, child = 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]
        if keys[size] <= keys[child]:
            break
        keys[place], nodes[place] = keys[child], nodes[child]
        place, child = child, 2 * child + 1
    keys[place], nodes[place] = keys[size], nodes[size]
