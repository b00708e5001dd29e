"""The input of a live method: some hours of counts, beside the trips that are usual in those hours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demand.estimation.network_loading import NetworkLoading
from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR

WARM_UP_SLOTS, COUNTED_SLOTS = 2 * SLOTS_PER_HOUR, 3 * SLOTS_PER_HOUR
"""The counts of the warm-up are not used, because they hold vehicles that set out before the window."""
WINDOW_SLOTS = WARM_UP_SLOTS + COUNTED_SLOTS
_NETWORK_SPREAD, _ORIGIN_SPREAD, _DESTINATION_SPREAD, PAIR_SPREAD = 0.1, 0.1, 0.06, 0.15
"""Typical relative deviations from history: of all pairs together, of one zone's pairs, and of one pair alone."""


@dataclass(frozen=True, eq=False)
class CountWindow:
    """The historical trips and the measured counts of some slots, and the loading that links the two."""

    loading: NetworkLoading
    usual: Floats
    """(pair, slot) trips of the historical matrix."""
    counts: Floats
    """(link, slot), with NaN for what is missing."""

    @cached_property
    def expected(self) -> Floats:
        """(link, slot): what the detectors would have counted of the usual trips."""
        return self.loading.forward(self.usual)


def shared_deviations(origin: Ints, destination: Ints) -> list[tuple[Ints, float]]:
    """Return the three levels at which pairs deviate together: the network, the origins and the destinations.

    Each level is the (pair,) index of every pair's group, and the typical relative deviation of a group.
    """
    return [
        (np.zeros_like(origin), _NETWORK_SPREAD),
        (origin, _ORIGIN_SPREAD),
        (destination, _DESTINATION_SPREAD),
    ]
