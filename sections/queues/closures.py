"""The queue at a lane closure, by kinematic wave theory (Lighthill and Whitham, 1955; Richards, 1956).

While demand exceeds what the open lanes can carry, the queue's tail moves upstream as a shock wave. When the lanes
reopen, the head moves upstream too, and the queue is gone when the head reaches the tail. Distances in this
module are km upstream of the closure, and flows are vehicles an hour.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, SLOT_MIN, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.compiling import compiled

CAPACITY_FACTORS = np.linspace(0.92, 1.08, 9)
"""The capacities that the queue is worked out for, as equally likely shares of the best estimate."""
BEST_ESTIMATE = len(CAPACITY_FACTORS) // 2
MAX_QUEUE_KM = 30.0
"""Beyond this length drivers divert, and the queue grows no more."""
AFTERMATH_SLOTS = SLOTS_PER_HOUR
"""How long after its end a closure may still have a queue."""
ESTABLISHED_SLOTS = 7 * SLOTS_PER_DAY
"""A closure that has stood this long is in the history that the methods forecast from."""

_JAM_PER_LANE_KM, _WAVE_KMH = 130.0, 20.0
_LANE_DISCHARGE_VPH, _MERGING_LOSS_VPH = 2000.0, 150.0
_ASSUMED_SLOTS, _ASSUMED_REST_SLOTS = 12, 6
"""A closure without an end is taken to last an hour, and always at least half an hour more."""
_SETTLING_SLOTS = 3
"""How long a closure must have stood before the counts beside it show its capacity."""
_COUNTER_REACH_KM, _HEAD_REACH_KM, _SAME_PLACE_KM = 6.0, 2.0, 1.0
_MAINLINE_PRIORITY = 0.8
"""The least share of a closure's capacity that goes to the carriageway, and not to the ramps within the queue."""
_MIN_DENSITY_STEP = 10.0
_MINUTES = HORIZON_SLOTS * SLOT_MIN


@dataclass(frozen=True)
class Closure:
    """A closure as it is stored. Times are slots, with fractions."""

    closure_id: str
    carriageway: tuple[str, str]
    position_km: float
    start: float
    end: float | None
    lanes_closed: float
    """Infinite if all lanes are closed."""
    known_from: float
    end_known_from: float

    def span_at(self, now: int) -> tuple[float, float] | None:
        """Return its start and end as they are known at slot `now`, or None if it does not bear on that forecast."""
        end = self.end if self.end_known_from <= now else None
        if end is None:
            end = max(self.start + _ASSUMED_SLOTS, now + _ASSUMED_REST_SLOTS)
        is_current = (
            now - ESTABLISHED_SLOTS < self.start < now + HORIZON_SLOTS and end > now - AFTERMATH_SLOTS
        )
        return (self.start, end) if is_current and self.known_from <= now else None


def closures_at(closures: Iterable[Closure], now: int) -> list[tuple[Closure, float, float]]:
    """Return the closures that bear on the forecast of slot `now`, each with its start and end as then known.

    Sources often report one blockage twice, as a crash and as its lane closure. Only the more severe is kept.
    """
    known = [(closure, *span) for closure in closures if (span := closure.span_at(now))]
    kept: list[tuple[Closure, float, float]] = []
    for closure, start, end in sorted(known, key=lambda each: (-each[0].lanes_closed, each[1] - each[2])):
        if not any(
            other.carriageway == closure.carriageway
            and abs(other.position_km - closure.position_km) <= _SAME_PLACE_KM
            and min(end, other_end) - max(start, other_start) > (end - start) / 2
            for other, other_start, other_end in kept
        ):
            kept.append((closure, start, end))
    return kept


@dataclass(frozen=True, eq=False)
class Approach:
    """The stretches of road from just past a closure to far upstream, in order. Each array has a row for each."""

    near_km: Floats
    """Where the stretch ends. It is negative past the closure."""
    far_km: Floats
    lanes: Floats
    """NaN if not known."""
    free_flow_kmh: Floats
    demand_vph: Floats
    """(stretch, step); NaN for a stretch without counts."""
    measured_kmh: Floats
    measured_vph: Floats
    """The mean of the last few intervals, or NaN."""


@dataclass(frozen=True, eq=False)
class ClosureQueue:
    """The modelled queue, for each of `CAPACITY_FACTORS`."""

    cover: Floats
    """(capacity, stretch, step): the share of the stretch that is in the queue."""
    speed_kmh: Floats
    """(capacity, stretch): the speed within the queue."""
    is_measured: bool
    """Whether the queue was there at the issue time."""

    def on_spans(self, road: Approach, near_km: Floats, far_km: Floats) -> tuple[Floats, Floats]:
        """Return the share of some spans of road that is in the queue, and the hours spent in it for each of their km.

        Both are (capacity, span, step). A probe's span may hold many stretches.
        """
        overlap_km = np.minimum(far_km[:, None], road.far_km) - np.maximum(near_km[:, None], road.near_km)
        weights = (
            overlap_km.clip(0) / np.maximum(overlap_km.clip(0).sum(axis=1), far_km - near_km + 1e-6)[:, None]
        )
        return weights @ self.cover, weights @ (self.cover / np.maximum(self.speed_kmh, 1)[:, :, None])


def open_lane_capacity_vph(lanes: float, closed: float) -> float:
    """Return what the open lanes carry out of a queue. The more lanes merge into each, the less it carries.

    >>> open_lane_capacity_vph(3, 1), open_lane_capacity_vph(2, 1), open_lane_capacity_vph(2, np.inf)
    (3775.0, 1700.0, 0.0)
    """
    left = lanes - closed
    return max(left * (_LANE_DISCHARGE_VPH - _MERGING_LOSS_VPH * lanes / left**2), 0.0) if left > 0 else 0.0


def closure_queue(
    road: Approach, lanes_closed: float, start_step: float, end_step: float, slow_kmh: float
) -> ClosureQueue | None:
    """Work out a closure's queue over the forecast's steps, or return None if no flow is forecast near it."""
    middle_km = (road.near_km + road.far_km) / 2
    counting = np.flatnonzero(~np.isnan(road.demand_vph).any(axis=1))
    if not len(counting) or abs(middle_km[counting]).min() > _COUNTER_REACH_KM:
        return None
    counter = counting[abs(middle_km[counting]).argmin()]
    demand_vph = road.demand_vph[counter]
    lanes = _lanes(road, demand_vph)
    # Between two detectors with different lanes, the narrower road would overstate the queue many times over.
    capacity_vph = open_lane_capacity_vph(float(lanes[abs(middle_km).argsort()[:2]].max()), lanes_closed)
    queue_km = _measured_queue_km(road, slow_kmh) if start_step < 0 else 0.0
    if (
        start_step <= -_SETTLING_SLOTS
        and end_step > 0
        and not np.isnan(passing := road.measured_vph[counter])
    ):
        # Out of a queue, the count is the capacity. With no queue, the capacity is at least the count.
        capacity_vph = passing if queue_km else max(capacity_vph, passing)
    # Ramps make the flow upstream a share of that at the closure. In the queue, entering traffic has to give way.
    during = slice(max(int(start_step), 0), max(int(end_step), 0) + 1)
    shares = road.demand_vph[counting, during].sum(axis=1) / max(demand_vph[during].sum(), 1)
    share = np.interp(middle_km, middle_km[counting], shares).clip(0, 1.5)
    capacities = capacity_vph * CAPACITY_FACTORS
    queue_vph = np.minimum(
        capacities[:, None] * np.maximum(share, _MAINLINE_PRIORITY), lanes * _LANE_DISCHARGE_VPH
    )
    density = lanes * _JAM_PER_LANE_KM - queue_vph / _WAVE_KMH
    start_min, end_min = SLOT_MIN * start_step, SLOT_MIN * end_step
    stretches = np.column_stack([np.maximum.accumulate(road.far_km), share, road.free_flow_kmh]).astype(
        np.float64
    )
    tails = _follow_tails(
        stretches, queue_vph, density, demand_vph.astype(np.float64), queue_km, start_min, end_min
    )
    heads = _WAVE_KMH / 60 * (np.arange(_MINUTES) + 0.5 - end_min).clip(0)
    within = np.minimum(tails[:, None], road.far_km[:, None]) - np.maximum(heads, road.near_km[:, None])
    cover = within.clip(0) / np.maximum(road.far_km - road.near_km, 1e-3)[:, None]
    is_queued = (road.near_km >= 0) & (road.far_km <= queue_km) & ~np.isnan(road.measured_kmh)
    return ClosureQueue(
        cover.reshape(len(capacities), -1, HORIZON_SLOTS, SLOT_MIN).mean(axis=3),
        np.where(is_queued, road.measured_kmh * CAPACITY_FACTORS[:, None], queue_vph / density),
        queue_km > 0,
    )


def _lanes(road: Approach, demand_vph: Floats) -> Floats:
    """Return each stretch's lanes: as given, else its neighbours', else as many as the demand needs, at least two."""
    known = np.flatnonzero(road.lanes > 0)
    if not len(known):
        return np.full(len(road.lanes), max(np.ceil(demand_vph.max() / _LANE_DISCHARGE_VPH), 2.0))
    return np.asarray(np.interp(np.arange(len(road.lanes)), known, road.lanes[known]).round())


def _measured_queue_km(road: Approach, slow_kmh: float) -> float:
    """Return how far upstream the slow traffic reaches that begins at or shortly before the closure."""
    queue_km = 0.0
    for near_km, far_km, speed_kmh in zip(road.near_km, road.far_km, road.measured_kmh, strict=True):
        if speed_kmh < slow_kmh and far_km > 0:
            queue_km = max(queue_km, float(far_km))
        elif speed_kmh >= slow_kmh and near_km >= (queue_km or _HEAD_REACH_KM) - 1e-3:
            break
    return queue_km


@compiled
def _follow_tails(
    stretches: Floats,
    queue_vph: Floats,
    density: Floats,
    demand_vph: Floats,
    queue_km: float,
    start_min: float,
    end_min: float,
) -> Floats:
    """Return where the tail is in each minute, as (capacity, minute).

    The columns of `stretches` are each one's far end, its share of the demand, and its free-flow speed. The tail
    moves at the difference of the flows on its two sides, over the difference of the densities.
    """
    tails = np.zeros((len(queue_vph), _MINUTES))
    for level in range(len(queue_vph)):
        tail_km = queue_km
        for minute in range(_MINUTES):
            if minute + 0.5 < start_min:
                continue
            if _WAVE_KMH / 60 * (minute + 0.5 - end_min) > tail_km:
                break
            at = min(int(np.searchsorted(stretches[:, 0], tail_km)), len(stretches) - 1)
            arriving_vph = demand_vph[minute // SLOT_MIN] * stretches[at, 1]
            step = max(density[level, at] - arriving_vph / stretches[at, 2], _MIN_DENSITY_STEP)
            speed_kmh = min((arriving_vph - queue_vph[level, at]) / step, _WAVE_KMH)
            tail_km = min(max(tail_km + speed_kmh / 60, 0.0), MAX_QUEUE_KM)
            tails[level, minute] = tail_km
    return tails
