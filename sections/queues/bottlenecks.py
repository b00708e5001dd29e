"""Where queues begin: the PeMS rule, applied to a forecast and to each of its scenarios.

In this module the forecast itself is scenario 0. A member is a detector of the `DetectorOrder`, and a run is
an unbroken time for which one member is the head of a queue in one scenario.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.compiling import compiled
from sections.network.carriageways import DetectorOrder
from sections.parameters import BottleneckRule

_CARRIAGEWAY, _START, _END, _LENGTH, _FREE_FLOW = range(5)
"""The columns of `road`, the table of members that the compiled functions take."""
CRAWL_KMH = 5.0
"""Delays use at least this speed: a standstill does not last the hours that driving through it would take."""


@dataclass(frozen=True, eq=False)
class Bottlenecks:
    """A table of bottlenecks: each array has an entry for each bottleneck.

    The queue and the delay are those at the bottleneck's worst.
    """

    detector: Ints
    """Index of the detector at the queue's head."""
    place: Ints
    """The head's number in `DetectorOrder.places`, where neighbours differ by one."""
    first_step: Ints
    stop_step: Ints
    queue_km: Floats
    delay_min: Floats
    probability: Floats
    """The share of the scenarios that have an overlapping bottleneck."""

    def __len__(self) -> int:
        return len(self.detector)

    def where(self, keep: Bools) -> Self:
        return type(self)(*(values[keep] for values in vars(self).values()))

    def overlaps(self, others: "Bottlenecks") -> Bools:
        """Return which of these bottlenecks overlap which of the others, as (own, other).

        Two overlap if they are at the same or adjacent detectors for some of the same time.
        """
        near = abs(self.place[:, None] - others.place) <= 1
        return (
            near
            & (self.first_step[:, None] < others.stop_step)
            & (others.first_step < self.stop_step[:, None])
        )


@dataclass(frozen=True, eq=False)
class RoadTable:
    """The members that have a free-flow speed, and the rule, in the form that the compiled functions take."""

    members: Ints
    detectors: Ints
    road: Floats
    limits: Floats
    """The rule's slow_kmh, drop_kmh and reach_km."""

    @classmethod
    def of(cls, order: DetectorOrder, free_flow_kmh: Floats, rule: BottleneckRule) -> Self:
        own_kmh = free_flow_kmh[order.detectors]
        members = np.flatnonzero(~np.isnan(own_kmh))
        road = np.column_stack([order.carriageway, order.start_km, order.end_km, order.length_km, own_kmh])
        limits = np.array([rule.slow_kmh, rule.drop_kmh, rule.reach_km], np.float64)
        return cls(members, order.detectors[members], np.ascontiguousarray(road[members], np.float64), limits)


def find_bottlenecks(
    detector_order: DetectorOrder, speed_kmh: Floats, free_flow_kmh: Floats, rule: BottleneckRule
) -> Bottlenecks:
    """Return the forecast's own bottlenecks, and those that enough of the scenarios have.

    `speed_kmh` is (scenario, detector, step), with the forecast first. A detector without a free-flow speed
    is skipped, and so is a cell that is NaN.
    """
    table = RoadTable.of(detector_order, free_flow_kmh, rule)
    members, detectors = table.members, table.detectors
    runs = _find_runs(
        np.ascontiguousarray(speed_kmh, np.float32),
        detectors,
        table.road,
        table.limits,
        rule.intervals,
        rule.of_intervals,
    )
    member, scenario, first, stop = runs[:, :4].T.astype(np.int64, order="C")
    place = detector_order.places[members[member]]
    # For each run, the range of the runs at its own and the neighbouring places.
    near = np.searchsorted(place, place[:, None] + [-1, 2])
    support, mismatch = np.zeros((2, len(place)), np.int64)
    _count_support(near, scenario, first, stop, np.full(len(speed_kmh), -1), support, mismatch)
    probability = support / len(speed_kmh)
    order = np.lexsort((mismatch, -support, scenario > 0))
    order = order[((scenario == 0) | (probability >= rule.least_probability))[order]]
    kept, sizes = np.zeros(len(place), np.bool_), runs[:, 4:].T.copy()
    _mark_distinct(order, near, scenario, first, stop, kept)
    queue_km, delay_min = typical = sizes.copy()
    _median_sizes(
        sizes, np.flatnonzero(kept & (scenario > 0)), near, first, stop, np.empty(len(place)), typical
    )
    return Bottlenecks(detectors[member], place, first, stop, queue_km, delay_min, probability).where(kept)


@compiled
def _find_runs(
    speed_kmh: Floats, detectors: Ints, road: Floats, limits: Floats, min_active: int, window: int
) -> Floats:
    """Return the runs in the order of members, as (run, 6).

    The columns are member, scenario, first step, stop step, queue in km and delay in minutes.
    """
    steps, slow_kmh = speed_kmh.shape[2], limits[0]
    runs = [(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)][:0]
    active, lasting = np.empty(steps, np.bool_), np.empty(steps + 1, np.bool_)
    for member in range(len(detectors)):
        for scenario in range(len(speed_kmh)):
            detector, slow_steps = detectors[member], 0
            for step in range(steps):
                slow_steps += speed_kmh[scenario, detector, step] < slow_kmh
            if slow_steps < min_active:
                continue
            speeds = speed_kmh[scenario]
            for step in range(steps):
                active[step] = is_head(speeds, detectors, road, limits, member, step)
            _mark_sustained(active, min_active, window, lasting)
            first, longest_km, worst_min = 0, 0.0, 0.0
            for step in range(steps):
                if not lasting[step]:
                    first, longest_km, worst_min = step + 1, 0.0, 0.0
                elif active[step]:
                    queue_km, delay_min, _ = measure_queue(speeds, detectors, road, limits, member, step)
                    longest_km, worst_min = max(longest_km, queue_km), max(worst_min, delay_min)
                    if not lasting[step + 1]:
                        runs.append(
                            (1.0 * member, 1.0 * scenario, 1.0 * first, step + 1.0, longest_km, worst_min)
                        )
    table = np.empty((len(runs), 6))
    for index in range(len(runs)):
        for column in range(6):
            table[index, column] = runs[index][column]
    return table


@compiled
def is_head(speeds: Floats, detectors: Ints, road: Floats, limits: Floats, member: int, step: int) -> bool:
    """Return whether a member is the head of a queue at one step.

    A head is slow, and much slower than the next detector downstream that has a speed. With no such detector
    in reach, it is compared with its own free-flow speed.
    """
    slow_kmh, drop_kmh, reach_km = limits[0], limits[1], limits[2]
    own_kmh = speeds[detectors[member], step]
    if not own_kmh < slow_kmh:
        return False
    below_free_flow = bool(road[member, _FREE_FLOW] - own_kmh >= drop_kmh)
    for other in range(member + 1, len(detectors)):
        if (
            road[other, _CARRIAGEWAY] != road[member, _CARRIAGEWAY]
            or road[other, _START] - road[member, _END] > reach_km
        ):
            break
        next_kmh = speeds[detectors[other], step]
        if next_kmh != next_kmh:
            continue
        # A long stretch's mean speed hides the drop within it.
        is_long = (
            max(road[member, _END] - road[member, _START], road[other, _END] - road[other, _START]) > reach_km
        )
        queue_continues = next_kmh < slow_kmh and road[other, _FREE_FLOW] - next_kmh >= drop_kmh
        return bool(next_kmh - own_kmh >= drop_kmh or (is_long and below_free_flow and not queue_continues))
    return below_free_flow


@compiled
def _mark_sustained(active: Bools, min_active: int, window: int, lasting: Bools) -> None:
    """Mark in `lasting` each window that has enough active steps, from its first active step to its last."""
    for step in range(len(lasting)):
        lasting[step] = False
    for first in range(len(active)):
        count, last = 0, first
        for step in range(first, min(first + window, len(active)) if active[first] else first):
            if active[step]:
                count, last = count + 1, step
        if count >= min_active:
            for step in range(first, last + 1):
                lasting[step] = True


@compiled
def measure_queue(
    speeds: Floats, detectors: Ints, road: Floats, limits: Floats, head: int, step: int
) -> tuple[float, float, int]:
    """Return a queue's length in km, its delay in minutes, and the member at its tail.

    The queue reaches upstream from its head while traffic is slow, up to the head of another queue.
    """
    queue_km, delay_min, ahead = 0.0, 0.0, head
    for member in range(head, -1, -1):
        own_kmh = speeds[detectors[member], step]
        if (
            road[member, _CARRIAGEWAY] != road[head, _CARRIAGEWAY]
            or road[ahead, _START] - road[member, _END] > limits[2]
        ):
            break
        if own_kmh != own_kmh:
            continue
        if own_kmh >= limits[0] or (
            member != head and is_head(speeds, detectors, road, limits, member, step)
        ):
            break
        queue_km, ahead = queue_km + road[member, _LENGTH], member
        delay_min += stretch_delay_min(road, member, own_kmh)
    return queue_km, delay_min, ahead


@compiled
def stretch_delay_min(road: Floats, member: int, speed_kmh: float) -> float:
    """Return how much longer a member's stretch takes at a speed than in free flow."""
    slower = max(1 / max(speed_kmh, CRAWL_KMH) - 1 / road[member, _FREE_FLOW], 0.0)
    return float(60 * road[member, _LENGTH] * slower)


@compiled
def _count_support(
    near: Ints, scenario: Ints, first: Ints, stop: Ints, counted_for: Ints, support: Ints, mismatch: Ints
) -> None:
    """Measure how well the other scenarios agree with each run.

    Adds to `support` the number of scenarios that have an overlapping run, and to `mismatch` the steps by which
    those runs' starts and stops differ from this run's. `counted_for` is scratch space: -1 for each scenario.
    """
    for run in range(len(near)):
        for other in range(near[run, 0], near[run, 1]):
            if first[run] < stop[other] and first[other] < stop[run]:
                support[run] += counted_for[scenario[other]] != run
                counted_for[scenario[other]] = run
                mismatch[run] += abs(first[run] - first[other]) + abs(stop[run] - stop[other])


@compiled
def _mark_distinct(order: Ints, near: Ints, scenario: Ints, first: Ints, stop: Ints, kept: Bools) -> None:
    """Mark the runs to keep.

    All the forecast's runs are kept. Another scenario's run is kept only if it overlaps no run that was kept
    earlier in `order`.
    """
    for run in order:
        is_new = True
        for other in range(near[run, 0], near[run, 1]):
            is_new &= not (kept[other] and first[run] < stop[other] and first[other] < stop[run])
        kept[run] = is_new or scenario[run] == 0


@compiled
def _median_sizes(
    sizes: Floats, runs: Ints, near: Ints, first: Ints, stop: Ints, ordered: Floats, typical: Floats
) -> None:
    """Write into `typical`, for each of `runs`, the median of the runs that overlap it. Both are (kind, run).

    One scenario's queue alone may be an extreme. `ordered` is scratch space for an insertion sort.
    """
    for kind in range(len(sizes)):
        for run in runs:
            count = 0
            for other in range(near[run, 0], near[run, 1]):
                if first[run] < stop[other] and first[other] < stop[run]:
                    place, count = count, count + 1
                    while place and ordered[place - 1] > sizes[kind, other]:
                        ordered[place] = ordered[place - 1]
                        place -= 1
                    ordered[place] = sizes[kind, other]
            typical[kind, run] = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
