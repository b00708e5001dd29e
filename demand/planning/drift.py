"""Carrying on the way that the shifts have been going.

Origins that share a steep link undo most of each other's shifts, so that together they creep, sweep after
sweep, in one direction. A search along that direction takes hundreds of such sweeps at once.
"""

from collections.abc import Sequence

import numpy as np

from demand.planning.bushes import Bush, add_to_links, moved_by
from demand.planning.link_costs import Traffic, reprice_all
from sections.arrays import Floats, compiled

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
