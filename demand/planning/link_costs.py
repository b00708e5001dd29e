"""The cost of each link as its flow changes."""

from typing import NamedTuple

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled

LONGEST_DELAY_MIN = 1e100
"""A high power can overflow on an early, overloaded guess, and infinite costs cannot be compared."""


class Traffic(NamedTuple):
    """Each is (link,). A link costs fixed + scale × (flow / capacity) ^ power minutes."""

    fixed: Floats
    scale: Floats
    capacity: Floats
    power: Floats
    flow: Floats
    cost: Floats
    slope: Floats
    """Of the cost by the flow; 0 on an empty link, where a power below 1 would make it infinite."""


@compiled
def delay_min(scale: float, saturation: float, power: float) -> float:
    if scale == 0:
        return 0.0
    # Most links have the power 4, and a general power takes several times as long.
    growth: float = (saturation * saturation) ** 2 if power == 4 else saturation**power
    return min(scale * growth, LONGEST_DELAY_MIN)


@compiled
def reprice(traffic: Traffic, links: Ints, change: float) -> tuple[float, float]:
    """Add one change to the flow of these links. Returns the sums of their new costs and slopes."""
    fixed, scale, capacity, power, flow, cost, slope = traffic
    total_cost = total_slope = 0.0
    for link in links:
        flow[link] = max(flow[link] + change, 0.0)
        delay = delay_min(scale[link], flow[link] / capacity[link], power[link])
        cost[link] = fixed[link] + delay
        slope[link] = power[link] * delay / flow[link] if delay > 0 else 0.0
        total_cost += cost[link]
        total_slope += slope[link]
    return total_cost, total_slope


def reprice_all(traffic: Traffic, flow: Floats) -> None:
    traffic.flow[:] = flow
    reprice(traffic, np.arange(len(flow), dtype=np.int32), 0.0)


def objective(traffic: Traffic) -> float:
    """Beckmann's: the sum of the integrals of the costs, which is least at equilibrium."""
    mean_cost = traffic.fixed + (traffic.cost - traffic.fixed) / (traffic.power + 1)
    return float(np.sum(traffic.flow * mean_cost))
