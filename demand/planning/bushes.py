"""The bushes of Dial's Algorithm B. A bush holds the trips from one origin, on links that form no cycle."""

from typing import NamedTuple

import numpy as np

from demand.planning.shortest_paths import Topology, heap_pop, heap_push
from sections.arrays import Floats, Ints
from sections.compiling import compiled


class Bush(NamedTuple):
    """The links that one origin's trips may use. They reach every node that the origin can reach."""

    origin: int
    links: Ints
    """In topological order: the links into one node stand together, and before any link that leaves the node."""
    flow: Floats
    """The flow of this origin's trips on each of `links`."""
    contested: int
    """How many links, listed first, are on the way to a node with several ways in. Only their flow can shift."""


@compiled
def add_flow(flow: float, change: float) -> float:
    """Return `flow` + `change`, or 0 if only a rounding error would be left."""
    # Such a remainder would keep a costly path in use, and so keep its shortcuts out of the bush.
    return flow + change if flow + change > 1e-14 * flow else 0.0


@compiled
def add_to_links(total: Floats, links: Ints, amounts: Floats, factor: float) -> None:
    """Add `factor` times `amounts`, which belong to the first of `links`, to a (link,) `total`."""
    for place, amount in enumerate(amounts):
        total[links[place]] += factor * amount


@compiled
def load_trips(bush: Bush, topology: Topology, zone_nodes: Ints, trips: Floats) -> None:
    """Set the bush's flows to carry (zone,) `trips`, keeping the proportions in which flow enters each node."""
    links, flow, tail, head = bush.links, bush.flow, topology.tail, topology.head
    through = np.zeros(len(topology.passable))
    for zone, node in enumerate(zone_nodes):
        through[node] += trips[zone]
    end = len(links)
    while end:
        first, node, entering = end - 1, head[links[end - 1]], flow[end - 1]
        while first and head[links[first - 1]] == node:
            first -= 1
            entering += flow[first]
        if entering == 0:
            flow[first] = entering = 1.0
        for place in range(first, end):
            flow[place] = flow[place] / entering * through[node]
            through[tail[links[place]]] += flow[place]
        end = first


@compiled
def update_bush(bush: Bush, topology: Topology, cost: Floats) -> Bush:
    """Return a bush of the links in use, plus the cheapest link into each node that makes no cycle with them."""
    tail, _, passable, _, _, first_entering, entering = topology
    flow_on = np.zeros(len(tail))
    for place, link in enumerate(bush.links):
        flow_on[link] = bush.flow[place]
    # A node that is later in the order, or not passable, stays at infinity, so no link from it is chosen.
    onward = np.full(len(passable), np.inf)
    onward[bush.origin] = 0.0
    links, size = np.empty(len(tail), np.int32), 0
    for node in _order_by_costliest_path(bush, topology, cost):
        least, best = np.inf, -1
        for index in range(first_entering[node], first_entering[node + 1]):
            link = entering[index]
            arrival = onward[tail[link]] + cost[link]
            if arrival < least or (arrival == least and flow_on[link] > 0):
                least, best = arrival, link
        if passable[node]:
            onward[node] = least
        links[size] = best
        size += 1
        for index in range(first_entering[node], first_entering[node + 1]):
            if flow_on[entering[index]] > 0 and entering[index] != best:
                links[size] = entering[index]
                size += 1
    return _contested_first(bush.origin, links[:size], flow_on, topology)


@compiled
def _order_by_costliest_path(bush: Bush, topology: Topology, cost: Floats) -> Ints:
    """Sort all nodes but the origin by the cost of their costliest path in use, or their cheapest if none is."""
    links, flow, tail, head = bush.links, bush.flow, topology.tail, topology.head
    costliest = np.zeros(len(topology.passable))
    nodes, keys = np.empty(len(costliest), np.int32), np.empty(len(costliest))
    count = place = 0
    while place < len(links):
        node, used, unused = head[links[place]], -1.0, np.inf
        while place < len(links) and head[links[place]] == node:
            arrival = costliest[tail[links[place]]] + cost[links[place]]
            if flow[place] > 0:
                used = max(used, arrival)
            unused = min(unused, arrival)
            place += 1
        costliest[node] = used if used >= 0 else unused
        nodes[count], keys[count] = node, costliest[node]
        count += 1
    # A stable sort leaves the ends of a link that costs nothing in their old order.
    return nodes[np.argsort(keys[:count], kind="mergesort")]


@compiled
def _contested_first(origin: int, links: Ints, flow_on: Floats, topology: Topology) -> Bush:
    """Build a bush from topologically ordered links, moving the contested links to the front."""
    tail, head = topology.tail, topology.head
    leads_to_choice = np.zeros(len(topology.passable), np.bool_)
    contested = 0
    for place in range(len(links) - 1, -1, -1):
        node = head[links[place]]
        if leads_to_choice[node] or (place and head[links[place - 1]] == node):
            leads_to_choice[node] = leads_to_choice[tail[links[place]]] = True
            contested += 1
    ordered, flow = np.empty(len(links), np.int32), np.empty(len(links))
    front, back = 0, contested
    for link in links:
        if leads_to_choice[head[link]]:
            ordered[front], flow[front] = link, flow_on[link]
            front += 1
        else:
            ordered[back], flow[back] = link, flow_on[link]
            back += 1
    return Bush(origin, ordered, flow, contested)


@compiled
def shares_by_destination(
    bush: Bush, topology: Topology, zone_nodes: Ints, trips: Floats
) -> tuple[Ints, Ints, Floats]:
    """Return the share of each destination's trips on each link, as one sparse row for each zone.

    The three arrays are the rows' lengths, their links and their shares.
    """
    links, flow, tail, head = bush.links, bush.flow, topology.tail, topology.head
    first, entering = np.full(len(topology.passable), -1), np.zeros(len(topology.passable))
    for place in range(len(links) - 1, -1, -1):
        first[head[links[place]]] = place
        entering[head[links[place]]] += flow[place]
    lengths, through = np.zeros(len(trips), np.int64), np.zeros(len(first))
    keys, nodes = np.zeros(len(first)), np.empty(len(first), np.int32)
    found, shares = [links[0] for _ in range(0)], [0.0 for _ in range(0)]
    for zone, destination in enumerate(zone_nodes):
        if trips[zone] == 0:
            continue
        through[destination] = 1.0
        nodes[0], waiting = destination, 1
        # The latest node goes first, so that all that passes through it is known; the origin is last.
        while nodes[0] != bush.origin:
            node, place = nodes[0], first[nodes[0]]
            waiting -= 1
            heap_pop(keys, nodes, waiting)
            while place < len(links) and head[links[place]] == node:
                share, before = flow[place] / entering[node] * through[node], tail[links[place]]
                if share > 0:
                    found.append(links[place])
                    shares.append(share)
                    lengths[zone] += 1
                    if through[before] == 0:
                        heap_push(keys, nodes, waiting, -float(first[before]), before)
                        waiting += 1
                    through[before] += share
                place += 1
            through[node] = 0.0
        through[bush.origin] = 0.0
    return lengths, np.array(found), np.array(shares)
