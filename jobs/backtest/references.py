"""What a backtest scores against, besides the measured speeds: counts, and the usual frequency of congestion."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jobs.runtime.forecasting.plan import ForecastPlan
from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, HORIZON_STEPS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.health.masking import FaultMasks, set_masks
from sections.history.readings import ReadingRequest, Readings
from sections.history.view import SectionContext
from sections.measures import CONGESTED_KMH, FLOW, SPEED, Measure
from storage.arrays.stored_history import StoredHistory

_USUAL_DAYS = 84
"""How far back the usual frequency looks."""
_NEAR_SLOTS = 3
"""A reading counts toward the usual frequency of the times of day up to this many slots from its own."""

_SectionReader = Callable[[SectionContext, StoredHistory, int], Floats]
"""Returns one section's values for the forecasts that are issued on a day, as (time, detector)."""


class ScoringReferences:
    """Gives the references of each issue time, as (detector, step) with NaN for unknown.

    The store is read once for each day, and only if the reference is asked for.
    """

    def __init__(self, plan: ForecastPlan) -> None:
        self._clock = plan.snapshot.clock
        self._flows = lru_cache(maxsize=1)(partial(_read_network, plan, _counted_flows))
        self._usual = lru_cache(maxsize=1)(partial(_read_network, plan, _usual_congestion))

    def counted_flows(self, now: int) -> Floats:
        """Return the vehicles in five minutes that were then counted, without those of faulty detectors."""
        day = int(self._clock.day(now))
        return np.asarray(self._flows(day)[:, now - self._clock.midnight(day) + HORIZON_STEPS])

    def usual_congestion(self, now: int) -> Floats:
        """Return the share of congested readings near each step's time of day, on alike dates before today."""
        day = int(self._clock.day(now))
        times_of_day = self._clock.wall_slots(now + HORIZON_STEPS) - day * SLOTS_PER_DAY
        return np.asarray(self._usual(day)[:, times_of_day])


def _read_network(plan: ForecastPlan, read_section: _SectionReader, day: int) -> Floats:
    """Return the values of all the network's detectors, as (detector, time)."""
    snapshot, layout = plan.snapshot, plan.snapshot.layout(day)
    parts = {
        section.section_id: read_section(plan.context(section), snapshot.stored_history(section), day).T
        for section in layout.sections
    }
    times = max(part.shape[1] for part in parts.values())
    merged = np.full((len(snapshot.network.detectors), times), np.nan, np.float32)
    for section_id, part in parts.items():
        merged[layout.map_indices[section_id]] = part
    return merged


def _counted_flows(context: SectionContext, stored: StoredHistory, day: int) -> Floats:
    """Return the flows from the day's midnight to the end of its last forecast, as (slot, detector)."""
    first, next_midnight = context.clock.midnight([day, day + 1]).tolist()
    stop = next_midnight + HORIZON_SLOTS
    flows = _read_masked(context, stored, FLOW, range(first - SLOTS_PER_HOUR, stop + SLOTS_PER_HOUR), None)
    return flows.before(stop, stop - first)


def _usual_congestion(context: SectionContext, stored: StoredHistory, day: int) -> Floats:
    """Return the usual frequency at each time of `day` and of the next day, as (time of day, detector).

    Only readings from before `day` count. Where no alike date has one, dates of any type are used.
    """
    clock, earlier = context.clock, np.arange(day - _USUAL_DAYS, day)
    first, midnight = clock.midnight([earlier[0], day]).tolist()
    speeds = _read_masked(context, stored, SPEED, range(first, midnight), midnight)
    past_kmh = speeds.at(clock.slots_on_days(earlier, np.arange(-_NEAR_SLOTS, SLOTS_PER_DAY + _NEAR_SLOTS)))
    congested, measured = past_kmh < CONGESTED_KMH, ~np.isnan(past_kmh)

    def share(dates: Ints) -> Floats:
        events, readings = (
            sliding_window_view(flags[dates].sum(axis=0), 2 * _NEAR_SLOTS + 1, axis=0).sum(axis=-1)
            for flags in (congested, measured)
        )
        return np.where(readings > 0, events / np.maximum(readings, 1), np.nan)

    types, of_any_type = context.calendar.travel_types(earlier), share(np.arange(len(earlier)))
    alike = [share(np.flatnonzero(types == own)) for own in context.calendar.travel_types([day, day + 1])]
    return np.concatenate([np.where(np.isnan(each), of_any_type, each) for each in alike])


def _read_masked(
    context: SectionContext, stored: StoredHistory, measure: Measure, slots: range, known_at: int | None
) -> Readings:
    """Read a span of slots, and mask the faults that were known at `known_at`, or all faults if that is None."""
    request = ReadingRequest(measure, context.section.road_columns)
    readings = stored.read(request, slots.start, slots.stop)
    masks = FaultMasks(context.faults, context.clock, known_at).for_past_dates(request)
    for series in readings.series:
        set_masks(series, masks, hidden=True)
    return readings.between(slots.start, slots.stop)
