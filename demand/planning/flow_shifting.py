"""Shifts one origin's trips from its costliest paths to its cheapest, and extrapolates the shifts.

Origins that share a steep link undo most of each other's shifts, so that together they drift slowly, sweep
after sweep, in one direction. A line search along that direction does the work of hundreds of such sweeps
at once.
"""

from collections.abc import Sequence

import numpy as np

from demand.planning.bushes import Bush, add_flow, add_to_links
from demand.planning.link_costs import LinkState, change_flow, set_flows
from demand.planning.shortest_paths import Topology
from sections.arrays import Floats, Ints
from sections.compiling import compiled

_ROUNDING = 1e-14
_MAX_TRIALS = 1000
"""With a BPR power near 0, the right flow can be tiny, and hundreds of bisections away."""
_MAX_DOUBLINGS = 30


@compiled
def shift_flow(bush: Bush, topology: Topology, state: LinkState, drift: Floats) -> float:
    """Equalise the costs of the paths into each node, farthest node first. Return the excess cost that they had.

    The flow that is moved is also added to `drift`, which is (contested link,).
    """
    links, flow, tail = bush.links, bush.flow, topology.tail
    cheap_in, costly_in, alternatives = _extreme_paths(bush, topology, state.cost)
    cheap, costly = np.empty(bush.contested, np.int32), np.empty(bush.contested, np.int32)
    cheap_links, costly_links = np.empty_like(cheap), np.empty_like(costly)
    excess_cost = 0.0
    for pair in range(len(alternatives) - 1, -1, -1):
        cheap[0], costly[0] = alternatives[pair, 0], alternatives[pair, 1]
        cheap_links[0], costly_links[0], movable = links[cheap[0]], links[costly[0]], flow[costly[0]]
        on_cheap, on_costly = tail[cheap_links[0]], tail[costly_links[0]]
        cheap_size = costly_size = 1
        while on_cheap != on_costly:
            if cheap_in[on_cheap] > cheap_in[on_costly]:
                place = cheap_in[on_cheap]
                cheap[cheap_size], cheap_links[cheap_size] = place, links[place]
                on_cheap, cheap_size = tail[links[place]], cheap_size + 1
            else:
                place = costly_in[on_costly]
                costly[costly_size], costly_links[costly_size] = place, links[place]
                on_costly, costly_size = tail[links[place]], costly_size + 1
                movable = min(movable, flow[place])
        if movable == 0:
            continue
        moved, excess = _equalise_costs(state, cheap_links[:cheap_size], costly_links[:costly_size], movable)
        excess_cost += excess * movable
        for index in range(cheap_size):
            flow[cheap[index]] += moved
            drift[cheap[index]] += moved
        for index in range(costly_size):
            flow[costly[index]] = add_flow(flow[costly[index]], -moved)
            drift[costly[index]] -= moved
    return excess_cost


@compiled
def _extreme_paths(bush: Bush, topology: Topology, cost: Floats) -> tuple[Ints, Ints, Ints]:
    """Find each node's cheapest path, its costliest path in use, and the alternatives to shift flow between.

    Returns positions in the bush: the last link of each node's cheapest path; that of its costliest path;
    and (pair, 2) links into one node, of which the second ends a costlier path in use.
    """
    links, flow, tail, head = bush.links, bush.flow, topology.tail, topology.head
    count = len(topology.passable)
    min_cost, max_cost = np.empty(count), np.empty(count)
    cheap_in, costly_in = np.empty(count, np.int32), np.empty(count, np.int32)
    alternatives = np.empty((bush.contested, 2), np.int32)
    min_cost[bush.origin], max_cost[bush.origin], cheap_in[bush.origin] = 0.0, 0.0, -1
    place = found = 0
    while place < bush.contested:
        node, low, high, cheap, costly = head[links[place]], np.inf, -np.inf, place, place
        first = place
        while place < bush.contested and head[links[place]] == node:
            link = links[place]
            if min_cost[tail[link]] + cost[link] < low:
                low, cheap = min_cost[tail[link]] + cost[link], place
            if flow[place] > 0 and max_cost[tail[link]] + cost[link] > high:
                high, costly = max_cost[tail[link]] + cost[link], place
            place += 1
        min_cost[node], max_cost[node], cheap_in[node], costly_in[node] = low, high, cheap, costly
        runner_up, second = cheap, np.inf
        for other in range(first, place):
            link = links[other]
            if other != cheap and min_cost[tail[link]] + cost[link] < second:
                runner_up, second = other, min_cost[tail[link]] + cost[link]
            if other != cheap and flow[other] > 0 and max_cost[tail[link]] + cost[link] > low:
                alternatives[found, 0], alternatives[found, 1] = cheap, other
                found += 1
        # The cheapest path may be so steep that it takes next to nothing, and must not hide the next best.
        if flow[cheap] > 0 and max_cost[tail[links[cheap]]] + cost[links[cheap]] > second:
            alternatives[found, 0], alternatives[found, 1] = runner_up, cheap
            found += 1
    return cheap_in, costly_in, alternatives[:found]


@compiled
def _equalise_costs(state: LinkState, cheap: Ints, costly: Ints, movable: float) -> tuple[float, float]:
    """Move flow from the `costly` links to the `cheap` links until the two paths cost about the same.

    Returns the flow that was moved, and the difference in cost before the move.
    """
    cheap_cost = costly_cost = gradient = 0.0
    for link in cheap:
        cheap_cost += state.cost[link]
        gradient += state.gradient[link]
    for link in costly:
        costly_cost += state.cost[link]
        gradient += state.gradient[link]
    excess, noise = costly_cost - cheap_cost, _ROUNDING * costly_cost
    if excess <= noise:
        return 0.0, 0.0
    moved, too_little, too_much = 0.0, 0.0, np.inf
    trial = min(excess / gradient, movable)
    for _ in range(_MAX_TRIALS):
        cheap_cost, cheap_gradient = change_flow(state, cheap, trial - moved)
        costly_cost, costly_gradient = change_flow(state, costly, moved - trial)
        moved, left = trial, costly_cost - cheap_cost
        if abs(left) <= max(excess / 4, noise) or (left > 0 and moved == movable):
            break
        too_little, too_much = (moved, too_much) if left > 0 else (too_little, moved)
        trial = min(moved + left / (cheap_gradient + costly_gradient), movable)
        # Bisect where Newton's step fails: it is slow from far up a steep curve, and overshoots on a concave one.
        if left < -excess or not too_little < trial < too_much:
            trial = (too_little + min(too_much, movable)) / 2
        if trial == moved:
            break
    return moved, excess


def extrapolate_drift(bushes: Sequence[Bush], drifts: Sequence[Floats], state: LinkState) -> None:
    """Add a multiple of each bush's (contested link,) drift to its flow, as far as that lowers the objective."""
    max_steps = np.array([_max_step(bush.flow, drift) for bush, drift in zip(bushes, drifts, strict=True)])
    taken = np.zeros(len(bushes))
    for doubling in range(_MAX_DOUBLINGS):
        steps = np.minimum(max_steps, 2.0**doubling)
        change = np.zeros_like(state.flow)
        for index in np.flatnonzero(steps > taken).tolist():
            add_to_links(change, bushes[index].links, drifts[index], steps[index] - taken[index])
        before = state.flow.copy()
        set_flows(state, before + change)
        # The objective is convex, so if it still falls at the end of a step, it fell all the way.
        if not np.sum(state.cost * change) < 0:
            set_flows(state, before)
            break
        taken = steps
    for index in np.flatnonzero(taken).tolist():
        _apply_drift(bushes[index].flow, drifts[index], taken[index])


@compiled
def _max_step(flow: Floats, drift: Floats) -> float:
    """Return the multiple of the drift at which a link runs empty, or 0 if no link would."""
    step_limit = np.inf
    for place, change in enumerate(drift):
        if change < 0:
            step_limit = min(step_limit, flow[place] / -change)
    return step_limit if step_limit < np.inf else 0.0


@compiled
def _apply_drift(flow: Floats, drift: Floats, step: float) -> None:
    for place, change in enumerate(drift):
        flow[place] = add_flow(flow[place], step * change)
