"""A section's sound readings, on a worker."""

from collections.abc import Iterable

from cluster.cache import worker_cache
from sections.health.masking import Masking
from sections.history import Context
from sections.measures import Measure
from sections.readings import Need, Readings
from storage.arrays.history import StoredHistory


def known_readings(
    context: Context, stored: StoredHistory, needs: Iterable[Need], slots: range, hindsight: bool = False
) -> dict[Measure, Readings]:
    """Without the faults that were known at the first slot, or with `hindsight` without all that are known.

    They are views of the worker's cache, and hold until the next call.
    """
    masking = Masking(context.faults, context.clock, None if hindsight else slots[0])
    return worker_cache.readings(stored, needs, slots, context.parameters.dates.history_days, masking)
