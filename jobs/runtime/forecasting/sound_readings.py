"""Read a section's readings on a worker, with those of faulty detectors masked."""

from collections.abc import Iterable, Sequence

from cluster.history_cache import worker_cache
from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, SLOTS_PER_HOUR
from sections.health.masking import FaultMasks
from sections.history.readings import ReadingRequest, Readings
from sections.history.view import SectionContext
from sections.measures import SPEED, Measure
from storage.arrays.stored_history import StoredHistory


def read_masked_readings(
    context: SectionContext,
    stored: StoredHistory,
    requests: Iterable[ReadingRequest],
    slots: range,
    hindsight: bool = False,
    arrived_until: int | None = None,
) -> dict[Measure, Readings]:
    """Return the readings that forecasts issued at `slots` can look back on, with faults masked.

    Only the faults known at the first slot are masked; with `hindsight`, all known faults are. The arrays are
    views of the worker's cache, and are valid until the next call. Intervals that end after the slot
    `arrived_until` are left out.
    """
    masking = FaultMasks(context.faults, context.clock, None if hindsight else slots[0], arrived_until)
    found = worker_cache.readings(stored, requests, slots, context.parameters.dates.history_days, masking)
    if arrived_until is None or arrived_until >= slots[-1]:
        return found
    return {measure: readings.between(0, arrived_until) for measure, readings in found.items()}


def measured_speeds(
    context: SectionContext, stored: StoredHistory, slots: Sequence[int], until: int | None
) -> Floats:
    """Return the speeds that forecasts issued at `slots` are scored against.

    The shape is (issue time, step, detector). Values from slot `until` on are NaN.
    """
    span = range(slots[0], slots[-1] + HORIZON_SLOTS + 1)
    request = ReadingRequest(SPEED, context.section.road_columns)
    speeds = read_masked_readings(context, stored, [request], span, hindsight=True)[SPEED]
    # An hourly reading may begin before the span, or end after it.
    known = speeds.between(span.start - SLOTS_PER_HOUR, until or span.stop + SLOTS_PER_HOUR)
    return known.read(slots, HORIZON_SLOTS)
