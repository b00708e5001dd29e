"""What a live method works on: some hours of counts, beside the trips that are usual in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demand.estimation.network_loading import Loading
from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR

LEAD_IN_SLOTS, COUNTED_SLOTS = 2 * SLOTS_PER_HOUR, 3 * SLOTS_PER_HOUR
"""The counts of the lead-in are not used: they hold vehicles that set out before it."""
WINDOW_SLOTS = LEAD_IN_SLOTS + COUNTED_SLOTS
_NETWORK_SPREAD, _ORIGIN_SPREAD, _DESTINATION_SPREAD, PAIR_SPREAD = 0.1, 0.1, 0.06, 0.15
"""How far from history, as a share, all pairs tend to be together; then those of one zone; then one alone."""


@dataclass(frozen=True, eq=False)
class Window:
    loading: Loading
    usual: Floats
    """(pair, slot) trips of the historical matrix."""
    counts: Floats
    """(link, slot), with NaN for what is missing."""

    @cached_property
    def expected(self) -> Floats:
        """(link, slot): what the usual trips would have counted."""
        return self.loading.forward(self.usual)


def shared_deviations(origin: Ints, destination: Ints) -> list[tuple[Ints, float]]:
    """For the network, the origins and the destinations: each pair's number there, and the relative spread."""
    return [
        (np.zeros_like(origin), _NETWORK_SPREAD),
        (origin, _ORIGIN_SPREAD),
        (destination, _DESTINATION_SPREAD),
    ]
