"""Where queues begin: the PeMS rule, applied to a forecast and to each of its scenarios."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.compiling import compiled
from sections.network.carriageways import Lineup
from sections.parameters import BottleneckRule


@dataclass(frozen=True, eq=False)
class Bottlenecks:
    """Each array has an entry for each bottleneck. The queue and the delay are those at its worst."""

    detector: Ints
    """Index of the detector at the queue's head."""
    place: Ints
    """As `Lineup.places`."""
    first_step: Ints
    stop_step: Ints
    queue_km: Floats
    delay_min: Floats
    probability: Floats

    def __len__(self) -> int:
        return len(self.detector)

    def where(self, keep: Bools) -> Self:
        return type(self)(*(values[keep] for values in vars(self).values()))

    def meets(self, others: "Bottlenecks") -> Bools:
        """(own, other): at the same detector or the next, and for some of the same time."""
        near = abs(self.place[:, None] - others.place) <= 1
        return (
            near
            & (self.first_step[:, None] < others.stop_step)
            & (others.first_step < self.stop_step[:, None])
        )


def find_bottlenecks(
    lineup: Lineup, speed_kmh: Floats, free_flow_kmh: Floats, rule: BottleneckRule
) -> Bottlenecks:
    """`speed_kmh` is (course, detector, step): the forecast, then its scenarios.

    Gives the forecast's own, and those that enough of the courses have. A detector without a free-flow
    speed is passed over, and so is a cell that is NaN.
    """
    members = np.flatnonzero(~np.isnan(free_flow_kmh[lineup.detectors]))
    detectors = lineup.detectors[members]
    road = np.column_stack(
        [
            lineup.carriageway,
            lineup.start_km,
            lineup.end_km,
            lineup.length_km,
            free_flow_kmh[lineup.detectors],
        ]
    )
    runs = _runs(
        np.ascontiguousarray(speed_kmh, np.float32),
        detectors,
        np.ascontiguousarray(road[members], np.float64),
        np.array([rule.slow_kmh, rule.drop_kmh, rule.reach_km], np.float64),
        rule.intervals,
        rule.of_intervals,
    )
    member, course, first, stop = runs[:, :4].T.astype(np.int64, order="C")
    place = lineup.places[members[member]]
    support, oddness = _support(place, course, first, stop, len(speed_kmh))
    probability = support / len(speed_kmh)
    order = np.lexsort((oddness, -support, course > 0))
    order = order[((course == 0) | (probability >= rule.least_probability))[order]]
    kept = _distinct(order, place, course, first, stop)
    queue_km, delay_min = _typical(runs[:, 4:].copy(), kept & (course > 0), place, first, stop).T
    return Bottlenecks(detectors[member], place, first, stop, queue_km, delay_min, probability).where(kept)


_WAY, _START, _END, _LENGTH, _FREE_FLOW = range(5)
_CRAWL_KMH = 5.0
"""A standstill in one interval does not last for the hours that driving through it would take."""


@compiled
def _runs(
    speed_kmh: Floats, detectors: Ints, road: Floats, limits: Floats, least: int, window: int
) -> Floats:
    """(run, 6), in the order of members: member, course, first step, stop step, queue in km, delay in minutes."""
    steps, slow_kmh = speed_kmh.shape[2], limits[0]
    runs = [(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)][:0]
    active, lasting = np.zeros(steps, np.bool_), np.zeros(steps + 1, np.bool_)
    for member in range(len(detectors)):
        for course in range(len(speed_kmh)):
            speeds, slow_steps = speed_kmh[course], 0
            for own_kmh in speeds[detectors[member]]:
                slow_steps += own_kmh < slow_kmh
            if slow_steps < least:
                continue
            for step in range(steps):
                active[step] = _is_head(speeds, detectors, road, limits, member, step)
            _sustain(active, least, window, lasting)
            first, longest_km, worst_min = 0, 0.0, 0.0
            for step in range(steps):
                if not lasting[step]:
                    first, longest_km, worst_min = step + 1, 0.0, 0.0
                elif active[step]:
                    queue_km, delay_min = _queue(speeds, detectors, road, limits, member, step)
                    longest_km, worst_min = max(longest_km, queue_km), max(worst_min, delay_min)
                    if not lasting[step + 1]:
                        runs.append(
                            (1.0 * member, 1.0 * course, 1.0 * first, step + 1.0, longest_km, worst_min)
                        )
    table = np.empty((len(runs), 6))
    for index in range(len(runs)):
        table[index] = runs[index]
    return table


@compiled
def _is_head(speeds: Floats, detectors: Ints, road: Floats, limits: Floats, member: int, step: int) -> bool:
    slow_kmh, drop_kmh, reach_km = limits[0], limits[1], limits[2]
    own_kmh = speeds[detectors[member], step]
    if not own_kmh < slow_kmh:
        return False
    below_free_flow = bool(road[member, _FREE_FLOW] - own_kmh >= drop_kmh)
    for other in range(member + 1, len(detectors)):
        if road[other, _WAY] != road[member, _WAY] or road[other, _START] - road[member, _END] > reach_km:
            break
        next_kmh = speeds[detectors[other], step]
        if next_kmh != next_kmh:
            continue
        # A long stretch's mean speed hides the drop within it.
        is_long = (
            max(road[member, _END] - road[member, _START], road[other, _END] - road[other, _START]) > reach_km
        )
        goes_on = next_kmh < slow_kmh and road[other, _FREE_FLOW] - next_kmh >= drop_kmh
        return bool(next_kmh - own_kmh >= drop_kmh or (is_long and below_free_flow and not goes_on))
    return below_free_flow


@compiled
def _sustain(active: Bools, least: int, window: int, lasting: Bools) -> None:
    """Mark, from its first active step to its last, each window that has enough of them."""
    lasting[:] = False
    for first in range(len(active)):
        count, last = 0, first
        for step in range(first, min(first + window, len(active)) if active[first] else first):
            if active[step]:
                count, last = count + 1, step
        if count >= least:
            lasting[first : last + 1] = True


@compiled
def _queue(
    speeds: Floats, detectors: Ints, road: Floats, limits: Floats, head: int, step: int
) -> tuple[float, float]:
    """Back from the head while traffic is slow, up to the head of another queue."""
    queue_km, delay_min, ahead = 0.0, 0.0, head
    for member in range(head, -1, -1):
        own_kmh = speeds[detectors[member], step]
        if road[member, _WAY] != road[head, _WAY] or road[ahead, _START] - road[member, _END] > limits[2]:
            break
        if own_kmh != own_kmh:
            continue
        if own_kmh >= limits[0] or (
            member != head and _is_head(speeds, detectors, road, limits, member, step)
        ):
            break
        queue_km, ahead = queue_km + road[member, _LENGTH], member
        delay_min += (
            60 * road[member, _LENGTH] * max(1 / max(own_kmh, _CRAWL_KMH) - 1 / road[member, _FREE_FLOW], 0.0)
        )
    return queue_km, delay_min


@compiled
def _support(place: Ints, course: Ints, first: Ints, stop: Ints, courses: int) -> tuple[Ints, Floats]:
    """For each run, how many courses have one that meets it, and how far its times are from theirs."""
    support, oddness = np.zeros(len(place), np.int64), np.zeros(len(place))
    counted_for = np.full(courses, -1)
    for run in range(len(place)):
        for other in range(np.searchsorted(place, place[run] - 1), np.searchsorted(place, place[run] + 2)):
            if first[run] < stop[other] and first[other] < stop[run]:
                support[run] += counted_for[course[other]] != run
                counted_for[course[other]] = run
                oddness[run] += abs(first[run] - first[other]) + abs(stop[run] - stop[other])
    return support, oddness


@compiled
def _distinct(order: Ints, place: Ints, course: Ints, first: Ints, stop: Ints) -> Bools:
    """A scenario's run is kept only if it meets none that is kept before it."""
    kept = np.zeros(len(place), np.bool_)
    for run in order:
        is_new = True
        for other in range(np.searchsorted(place, place[run] - 1), np.searchsorted(place, place[run] + 2)):
            is_new &= not (kept[other] and first[run] < stop[other] and first[other] < stop[run])
        kept[run] = is_new or course[run] == 0
    return kept


@compiled
def _typical(sizes: Floats, of_scenarios: Bools, place: Ints, first: Ints, stop: Ints) -> Floats:
    """One scenario's queue may be an extreme, so it takes the median size of the runs that meet it."""
    typical = sizes.copy()
    for run in np.flatnonzero(of_scenarios):
        near = np.arange(np.searchsorted(place, place[run] - 1), np.searchsorted(place, place[run] + 2))
        meeting = near[(first[run] < stop[near]) & (first[near] < stop[run])]
        for size in range(sizes.shape[1]):
            typical[run, size] = np.median(sizes[meeting, size])
    return typical
