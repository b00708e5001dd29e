"""What a live method works on: some hours of counts, beside the trips that are usual in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demand.counts.loading import Loading
from demand.parameters import DemandParameters
from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR

LEAD_IN_SLOTS, COUNTED_SLOTS = 2 * SLOTS_PER_HOUR, 3 * SLOTS_PER_HOUR
"""The counts of the lead-in are not used: they hold vehicles that set out before it."""
WINDOW_SLOTS = LEAD_IN_SLOTS + COUNTED_SLOTS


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


def shared_deviations(
    origin: Ints, destination: Ints, parameters: DemandParameters
) -> list[tuple[Ints, float]]:
    """For the network, the origins and the destinations: each pair's number there, and the relative spread."""
    return [
        (np.zeros_like(origin), parameters.live_network_spread),
        (origin, parameters.live_origin_spread),
        (destination, parameters.live_destination_spread),
    ]
