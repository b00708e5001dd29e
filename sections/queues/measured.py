"""The queues that occurred, by the rule that finds the forecast ones, and the delay that each caused in all."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled
from sections.network.carriageways import DetectorOrder
from sections.parameters import BottleneckRule
from sections.queues.bottlenecks import RoadTable, find_bottlenecks, is_head, measure_queue, stretch_delay_min


@dataclass(frozen=True, eq=False)
class MeasuredBottlenecks:
    """A table of queues: each array has an entry for each queue."""

    detector: Ints
    """Index of the detector at the queue's head."""
    first_step: Ints
    stop_step: Ints
    queue_km: Floats
    delay_min: Floats
    """One vehicle's delay at the queue's worst."""
    mean_delay_min: Floats
    vehicle_hours: Floats
    """NaN for a queue in which no detector counted."""


def bottlenecks_of_day(
    order: DetectorOrder,
    speed_kmh: Floats,
    flow: Floats,
    free_flow_kmh: Floats,
    rule: BottleneckRule,
    midnights: Ints,
) -> MeasuredBottlenecks:
    """Return the queues that belong to one day.

    `speed_kmh` and `flow` are (detector, step), from a little before the previous day to the end of the next.
    `midnights` are the steps at which those three days begin. A queue belongs to the day on which it starts,
    and is followed to the end of the next day. If it lasts even longer, each further day has a row of its own.
    """
    found = find_bottlenecks(order, speed_kmh[None], free_flow_kmh, rule)
    yesterday, today, tomorrow = midnights.tolist()
    starts_today = (found.first_step >= today) & (found.first_step < tomorrow)
    found = found.where(starts_today | (found.first_step < yesterday) & (found.stop_step > today))
    first = np.maximum(found.first_step, today)
    stop = np.where(found.first_step < today, np.minimum(found.stop_step, tomorrow), found.stop_step)
    table = RoadTable.of(order, free_flow_kmh, rule)
    member = np.zeros(len(speed_kmh), np.int64)
    member[table.detectors] = np.arange(len(table.detectors))
    mean_delay_min, vehicle_hours = _total_delays(
        np.ascontiguousarray(speed_kmh, np.float32),
        np.ascontiguousarray(flow, np.float32),
        table.detectors,
        table.road,
        table.limits,
        np.column_stack([member[found.detector], first, stop]),
    )
    return MeasuredBottlenecks(
        found.detector, first, stop, found.queue_km, found.delay_min, mean_delay_min, vehicle_hours
    )


@compiled
def _total_delays(
    speeds: Floats, flows: Floats, detectors: Ints, road: Floats, limits: Floats, runs: Ints
) -> tuple[Floats, Floats]:
    """Return each run's mean delay in minutes, and its vehicle-hours. A run is a head, a first and a stop step.

    Each stretch adds its delay times its count in each step. Where counts are missing, the rest of the queue's
    counts stand in for them.
    """
    mean_delay_min, vehicle_hours = np.empty(len(runs)), np.empty(len(runs))
    for run in range(len(runs)):
        head, first, stop = runs[run]
        total_min, counted_min, vehicle_min = 0.0, 0.0, 0.0
        for step in range(first, stop):
            if not is_head(speeds, detectors, road, limits, head, step):
                continue
            _, delay_min, tail = measure_queue(speeds, detectors, road, limits, head, step)
            total_min += delay_min
            for member in range(tail, head + 1):
                own_kmh, count = speeds[detectors[member], step], flows[detectors[member], step]
                if own_kmh == own_kmh and count == count:
                    own_min = stretch_delay_min(road, member, own_kmh)
                    counted_min, vehicle_min = counted_min + own_min, vehicle_min + own_min * count
        mean_delay_min[run] = total_min / (stop - first)
        vehicle_hours[run] = vehicle_min / 60 * total_min / counted_min if counted_min > 0 else np.nan
    return mean_delay_min, vehicle_hours
