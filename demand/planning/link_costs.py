"""The BPR cost of each link, kept up to date as its flow changes."""

from typing import NamedTuple

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled

MAX_DELAY_MIN = 1e100
"""The cap on a delay. A high power can overflow on an early, overloaded guess, and infinities cannot be compared."""


class LinkState(NamedTuple):
    """The cost function, flow and current cost of every link. Each field is (link,).

    A link costs fixed + scale × (flow / capacity) ^ power minutes.
    """

    fixed: Floats
    scale: Floats
    capacity: Floats
    power: Floats
    flow: Floats
    cost: Floats
    gradient: Floats
    """The derivative of cost by flow. It is 0 on an empty link, where a power below 1 would make it infinite."""


@compiled
def _delay_min(scale: float, saturation: float, power: float) -> float:
    if scale == 0:
        return 0.0
    # Most links have the power 4, and a general power takes several times as long.
    growth: float = (saturation * saturation) ** 2 if power == 4 else saturation**power
    return min(scale * growth, MAX_DELAY_MIN)


@compiled
def change_flow(state: LinkState, links: Ints, change: float) -> tuple[float, float]:
    """Add `change` to the flow of each of `links`, and return the sums of their new costs and slopes."""
    fixed, scale, capacity, power, flow, cost, gradient = state
    total_cost = total_gradient = 0.0
    for link in links:
        flow[link] = max(flow[link] + change, 0.0)
        delay = _delay_min(scale[link], flow[link] / capacity[link], power[link])
        cost[link] = fixed[link] + delay
        gradient[link] = power[link] * delay / flow[link] if delay > 0 else 0.0
        total_cost += cost[link]
        total_gradient += gradient[link]
    return total_cost, total_gradient


def set_flows(state: LinkState, flow: Floats) -> None:
    """Set the flow of every link, and update the costs."""
    state.flow[:] = flow
    change_flow(state, np.arange(len(flow), dtype=np.int32), 0.0)


def objective(state: LinkState) -> float:
    """Return Beckmann's objective: the sum of the integrals of the link costs, which is smallest at equilibrium."""
    mean_cost = state.fixed + (state.cost - state.fixed) / (state.power + 1)
    return float(np.sum(state.flow * mean_cost))
