"""Moving one origin's trips from its dearest paths to its cheapest."""

from collections.abc import Sequence

import numpy as np

from demand.planning.bushes import Bush, add_to_links, moved_by
from demand.planning.link_costs import Traffic, reprice, reprice_all
from demand.planning.shortest_paths import Topology
from sections.arrays import Floats, Ints
from sections.compiling import compiled

_ROUNDING = 1e-14
_MOST_TRIALS = 1000
"""Under a power near 0 the right flow can be minute, and hundreds of halvings away."""


@compiled
def shift(bush: Bush, topology: Topology, traffic: Traffic, drift: Floats) -> float:
    """Even out the paths into each node, farthest first. Returns the cost that their differences wasted.

    What is moved is also added to `drift` (contested link,).
    """
    links, flow, tail = bush.links, bush.flow, topology.tail
    cheap_in, dear_in, rivals = _extreme_paths(bush, topology, traffic.cost)
    cheap, dear = np.empty(bush.contested, np.int32), np.empty(bush.contested, np.int32)
    cheap_links, dear_links = np.empty_like(cheap), np.empty_like(dear)
    wasted = 0.0
    for pair in range(len(rivals) - 1, -1, -1):
        cheap[0], dear[0] = rivals[pair, 0], rivals[pair, 1]
        cheap_links[0], dear_links[0], movable = links[cheap[0]], links[dear[0]], flow[dear[0]]
        on_cheap, on_dear = tail[cheap_links[0]], tail[dear_links[0]]
        cheap_size = dear_size = 1
        while on_cheap != on_dear:
            if cheap_in[on_cheap] > cheap_in[on_dear]:
                place = cheap_in[on_cheap]
                cheap[cheap_size], cheap_links[cheap_size] = place, links[place]
                on_cheap, cheap_size = tail[links[place]], cheap_size + 1
            else:
                place = dear_in[on_dear]
                dear[dear_size], dear_links[dear_size] = place, links[place]
                on_dear, dear_size = tail[links[place]], dear_size + 1
                movable = min(movable, flow[place])
        if movable == 0:
            continue
        moved, excess = _even_out(traffic, cheap_links[:cheap_size], dear_links[:dear_size], movable)
        wasted += excess * movable
        for index in range(cheap_size):
            flow[cheap[index]] += moved
            drift[cheap[index]] += moved
        for index in range(dear_size):
            flow[dear[index]] = moved_by(flow[dear[index]], -moved)
            drift[dear[index]] -= moved
    return wasted


@compiled
def _extreme_paths(bush: Bush, topology: Topology, cost: Floats) -> tuple[Ints, Ints, Ints]:
    """The places in the bush of the last links of each node's cheapest path and dearest path in use,
    and of the rivals (pair, 2): two links into one node, of which the second ends a dearer path in use."""
    links, flow, tail, head = bush.links, bush.flow, topology.tail, topology.head
    count = len(topology.passable)
    least, most = np.empty(count), np.empty(count)
    cheap_in, dear_in = np.empty(count, np.int32), np.empty(count, np.int32)
    rivals = np.empty((bush.contested, 2), np.int32)
    least[bush.origin], most[bush.origin], cheap_in[bush.origin] = 0.0, 0.0, -1
    place = found = 0
    while place < bush.contested:
        node, low, high, cheap, dear = head[links[place]], np.inf, -np.inf, place, place
        first = place
        while place < bush.contested and head[links[place]] == node:
            link = links[place]
            if least[tail[link]] + cost[link] < low:
                low, cheap = least[tail[link]] + cost[link], place
            if flow[place] > 0 and most[tail[link]] + cost[link] > high:
                high, dear = most[tail[link]] + cost[link], place
            place += 1
        least[node], most[node], cheap_in[node], dear_in[node] = low, high, cheap, dear
        runner_up, second = cheap, np.inf
        for other in range(first, place):
            link = links[other]
            if other != cheap and least[tail[link]] + cost[link] < second:
                runner_up, second = other, least[tail[link]] + cost[link]
            if other != cheap and flow[other] > 0 and most[tail[link]] + cost[link] > low:
                rivals[found, 0], rivals[found, 1] = cheap, other
                found += 1
        # The cheapest path may be so steep that it takes next to nothing, and must not hide the next best.
        if flow[cheap] > 0 and most[tail[links[cheap]]] + cost[links[cheap]] > second:
            rivals[found, 0], rivals[found, 1] = runner_up, cheap
            found += 1
    return cheap_in, dear_in, rivals[:found]


@compiled
def _even_out(traffic: Traffic, cheap: Ints, dear: Ints, movable: float) -> tuple[float, float]:
    """Move flow until the two cost about the same. Returns how much, and their difference before."""
    cheap_cost = dear_cost = slope = 0.0
    for link in cheap:
        cheap_cost += traffic.cost[link]
        slope += traffic.slope[link]
    for link in dear:
        dear_cost += traffic.cost[link]
        slope += traffic.slope[link]
    excess, noise = dear_cost - cheap_cost, _ROUNDING * dear_cost
    if excess <= noise:
        return 0.0, 0.0
    moved, too_little, too_much = 0.0, 0.0, np.inf
    trial = min(excess / slope, movable)
    for _ in range(_MOST_TRIALS):
        cheap_cost, cheap_slope = reprice(traffic, cheap, trial - moved)
        dear_cost, dear_slope = reprice(traffic, dear, moved - trial)
        moved, left = trial, dear_cost - cheap_cost
        if abs(left) <= max(excess / 4, noise) or (left > 0 and moved == movable):
            break
        too_little, too_much = (moved, too_much) if left > 0 else (too_little, moved)
        trial = min(moved + left / (cheap_slope + dear_slope), movable)
        # Newton's step creeps back from far up a steep curve, and leaps off a concave one.
        if left < -excess or not too_little < trial < too_much:
            trial = (too_little + min(too_much, movable)) / 2
        if trial == moved:
            break
    return moved, excess


# MERGED: Carrying on the way that the shifts have been going.
# MERGED:
# MERGED: Origins that share a steep link undo most of each other's shifts, so that together they creep, sweep after
# MERGED: sweep, in one direction. A search along that direction takes hundreds of such sweeps at once.


_MOST_DOUBLINGS = 30


def follow_drift(bushes: Sequence[Bush], drifts: Sequence[Floats], traffic: Traffic) -> None:
    """Add to each bush's flow a multiple of its drift (contested link,), if that lowers the objective."""
    rooms = np.array([_room(bush.flow, drift) for bush, drift in zip(bushes, drifts, strict=True)])
    taken = np.zeros(len(bushes))
    for doubling in range(_MOST_DOUBLINGS):
        steps = np.minimum(rooms, 2.0**doubling)
        change = np.zeros_like(traffic.flow)
        for index in np.flatnonzero(steps > taken).tolist():
            add_to_links(change, bushes[index].links, drifts[index], steps[index] - taken[index])
        before = traffic.flow.copy()
        reprice_all(traffic, before + change)
        # The objective is convex, so if it still falls at the end of a step, it fell all the way.
        if not np.sum(traffic.cost * change) < 0:
            reprice_all(traffic, before)
            break
        taken = steps
    for index in np.flatnonzero(taken).tolist():
        _advance(bushes[index].flow, drifts[index], taken[index])


@compiled
def _room(flow: Floats, drift: Floats) -> float:
    """The multiple of the drift at which a link runs empty; 0 if none would."""
    room = np.inf
    for place, change in enumerate(drift):
        if change < 0:
            room = min(room, flow[place] / -change)
    return room if room < np.inf else 0.0


@compiled
def _advance(flow: Floats, drift: Floats, step: float) -> None:
    for place, change in enumerate(drift):
        flow[place] = moved_by(flow[place], step * change)
