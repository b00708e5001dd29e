"""Delay beyond the usual: in the queues that are measured, and in the bottlenecks that are forecast."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.network.carriageways import DetectorOrder
from sections.parameters import BottleneckRule
from sections.queues.bottlenecks import CRAWL_KMH, Bottlenecks

UNUSUAL_DELAY_MIN = 10.0
"""A queue with this much delay beyond the usual is unusual anywhere."""
_MAX_GAP_KM = 10.0
"""Slow detectors further apart than this are in different queues."""
_NOTABLE_DELAY_MIN, _NOTABLE_RATIO = 5.0, 3.0
"""So is one with this much beyond the usual, if its delay is this many times the usual."""


@dataclass(frozen=True, eq=False)
class SlowRuns:
    """The unbroken runs of slow detectors at one moment. Each array has an entry for each run."""

    tail: Ints
    """The run's first member of the `DetectorOrder`."""
    head: Ints
    """Its last member."""
    extra_min: Floats
    """How much longer the run takes than at the usual speeds."""

    def sum_of(self, values: Floats) -> Floats:
        """Add up a value of each member over each run."""
        totals = np.append(0, np.cumsum(values, dtype=np.float64))
        return np.asarray(totals[self.head + 1] - totals[self.tail])


def extra_minutes(length_km: Floats, speed_kmh: Floats, usual_kmh: Floats, rule: BottleneckRule) -> Floats:
    """Return how much longer each stretch takes than usual. It is 0 where traffic is not slow, or either is unknown."""
    extra = 60 * length_km * (1 / np.maximum(speed_kmh, CRAWL_KMH) - 1 / np.maximum(usual_kmh, CRAWL_KMH))
    return np.where((speed_kmh < rule.slow_kmh) & ~np.isnan(extra), extra, 0.0)


def find_slow_runs(
    order: DetectorOrder, speed_kmh: Floats, usual_kmh: Floats, rule: BottleneckRule
) -> SlowRuns:
    """Find the queues in one speed for each member. A silent detector does not break a queue."""
    slow = np.flatnonzero(speed_kmh < rule.slow_kmh)
    fast_before = np.cumsum(speed_kmh >= rule.slow_kmh)[slow]
    continues = (
        (np.diff(order.carriageway[slow]) == 0)
        & (np.diff(fast_before) == 0)
        & (order.start_km[slow[1:]] - order.end_km[slow[:-1]] <= _MAX_GAP_KM)
    )
    is_tail, is_head = np.ones((2, len(slow)), np.bool_)
    is_tail[1:] = is_head[:-1] = ~continues
    runs = SlowRuns(slow[is_tail], slow[is_head], np.empty(0))
    return SlowRuns(
        runs.tail, runs.head, runs.sum_of(extra_minutes(order.length_km, speed_kmh, usual_kmh, rule))
    )


def usual_delays(
    order: DetectorOrder, found: Bottlenecks, usual_kmh: Floats, free_flow_kmh: Floats
) -> Floats:
    """Return the delay that is usual on each bottleneck's road, at its worst while the bottleneck lasts.

    `usual_kmh` is (detector, step). The result is NaN where nothing is known to be usual.
    """
    member_of, behind_km = order.member_numbers(len(usual_kmh)), np.cumsum(order.length_km)
    delays = np.full(len(found), np.nan)
    for index, head in enumerate(member_of[found.detector].tolist()):
        # The queue's length is a sum of whole stretches, give or take rounding.
        tail = int(np.searchsorted(behind_km, behind_km[head] - found.queue_km[index] + 0.01))
        members = slice(
            min(max(tail, int(order.carriageway.searchsorted(order.carriageway[head]))), head), head + 1
        )
        detectors = order.detectors[members]
        speeds = np.maximum(usual_kmh[detectors, found.first_step[index] : found.stop_step[index]], CRAWL_KMH)
        minutes = (
            60 * order.length_km[members, None] * (1 / speeds - 1 / free_flow_kmh[detectors, None]).clip(0)
        )
        if not np.isnan(minutes).all():
            delays[index] = np.nansum(minutes, axis=0).max()
    return delays


def is_unusual(delay_min: Floats, usual_delay_min: Floats) -> Bools:
    """Return which delays are far above the usual ones.

    >>> is_unusual(np.array([25.0, 25.0, 7.0, 4.0]), np.array([14.0, 18.0, 1.0, 0.0])).tolist()
    [True, False, True, False]
    """
    extra = delay_min - usual_delay_min
    is_notable = (extra >= _NOTABLE_DELAY_MIN) & (delay_min >= _NOTABLE_RATIO * usual_delay_min)
    return np.asarray((extra >= UNUSUAL_DELAY_MIN) | is_notable)
