"""Travel times over the outlook, from the trips that the scenarios' past dates would have given."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.clock import HORIZON_SLOTS, SLOT_MIN, SLOTS_PER_DAY, SLOTS_PER_HOUR, Clock
from sections.history.nan_statistics import nan_quantiles
from sections.measures import MISSING, SPEED
from sections.outlook.dates import AHEAD_DAYS, effective_dates
from sections.outlook.speeds import OUTLOOK_SLOTS, QUARTERS_PER_DAY, SLOTS_PER_QUARTER, RangeWidening
from sections.routing.driving import drive
from sections.routing.road_map import Path, RoadMap

_WIDENING = RangeWidening(base=1.15, scale=0.5, floor_share=0.06)
_QUICKEST_SHARE = 0.9
"""Widening takes no more than a tenth off the quick end, where trips are near free flow."""
_PRECISION_MIN = 0.001
_AFTER_HORIZON_SLOTS = 8 * SLOTS_PER_HOUR
_LONGEST_TRIP_SLOTS = SLOTS_PER_DAY
"""A trip that takes even longer goes on at the speeds of that time."""


class OutlookTimes(NamedTuple):
    """The minutes of each departure, and their range. They are NaN if a stretch on the way has no outlook."""

    minutes: Floats
    p10: Floats
    p90: Floats


class Outlook:
    """The scenarios of the outlook, through which any path can be driven.

    A scenario follows one past date on each day, by the wall clock. A detector without speeds borrows those of
    its nearest neighbour.
    """

    def __init__(
        self,
        road_map: RoadMap,
        clock: Clock,
        first_day: int,
        scenario_days: Ints,
        parts: Iterable[tuple[Ints, Packed]],
    ) -> None:
        """Gather the sections' outlooks.

        `scenario_days` is (day, scenario). Each part is the road map's indices of some detectors, and their
        `SectionOutlook.past_speeds`.
        """
        self._clock, self.first_day = clock, first_day
        first_slot = int(clock.midnight(first_day))
        self.slots = range(first_slot, first_slot + OUTLOOK_SLOTS)
        days, places = np.unique(scenario_days, return_inverse=True)
        self._date_places = places.reshape(scenario_days.shape)
        self._date_counts = effective_dates((scenario_days[:, :, None] == days).sum(axis=1))
        # The extra row stays missing, for the detectors that have no neighbour to borrow from.
        self._speeds = np.full((len(road_map.stretch_km) + 1, QUARTERS_PER_DAY, len(days)), MISSING, np.int16)
        for indices, past_speeds in parts:
            self._speeds[indices] = past_speeds
        self._rows = road_map.fallback_detectors(self._speeds[:-1, 0, 0] != MISSING)

    def detectors_without_outlook(self, path: Path) -> Ints:
        return np.asarray(path.detectors[self._rows[path.detectors] < 0])

    def stop_slot(self, issue_slot: int) -> int:
        """Return the slot before which a trip that is planned from this cycle must leave."""
        return min(int(self._clock.midnight(self._clock.day(issue_slot) + AHEAD_DAYS + 1)), self.slots.stop)

    def after_horizon(self, issue_slot: int, count: int) -> tuple[Ints, Floats]:
        """Return the detectors that have an outlook, and their speeds in the hours after a cycle's horizon.

        The speeds are (1 + count, detector, step): the median of all scenarios, then `count` evenly spaced ones.
        """
        detectors, first = np.flatnonzero(self._rows >= 0), issue_slot + HORIZON_SLOTS
        day, quarter = self._day_and_quarter(np.arange(first, first + _AFTER_HORIZON_SLOTS))
        # The steps of one quarter of an hour have the same speeds, which are worked out once.
        _, kept, place = np.unique(day * QUARTERS_PER_DAY + quarter, return_index=True, return_inverse=True)
        cells = quarter[kept] * self._speeds.shape[2] + self._date_places[day[kept]].T
        packed = self._speeds.reshape(len(self._speeds), -1).take(cells, axis=1)[self._rows[detectors]]
        scenarios_kmh = SPEED.unpack(np.ascontiguousarray(packed.swapaxes(0, 1)))
        chosen = np.linspace(1, len(cells), count).round().astype(int) - 1
        by_quarter = np.concatenate([nan_quantiles(scenarios_kmh, [0.5]), scenarios_kmh[chosen]])
        return detectors, by_quarter.take(place, axis=2)

    def scenarios_kmh(self, detectors: Ints, slots: range) -> Floats:
        """Return the scenarios' speeds as (scenario, detector, slot). Slots past the end repeat the last day."""
        day, quarter = self._day_and_quarter(np.arange(slots.start, slots.stop))
        cells = quarter * self._speeds.shape[2] + self._date_places[day].T
        own_kmh = SPEED.unpack(self._speeds[self._rows[detectors]]).reshape(-1, self._speeds[0].size)
        speed_kmh = np.empty((len(cells), len(detectors), len(slots)), np.float32)
        for scenario, own_cells in enumerate(cells):
            np.take(own_kmh, own_cells, axis=1, out=speed_kmh[scenario], mode="clip")
        return speed_kmh

    def travel_times(self, path: Path, first_slot: int, departures_min: Floats) -> OutlookTimes:
        """Return the travel times of departures, which are given in minutes after `first_slot`."""
        steps = (departures_min // SLOT_MIN).astype(np.int64)
        slots = range(first_slot + steps.min(), first_slot + steps.max() + _LONGEST_TRIP_SLOTS)
        speed_kmh = self.scenarios_kmh(path.detectors, slots)
        driven = drive(speed_kmh, [_renumbered(path)], departures_min - steps.min() * SLOT_MIN)[:, 0]
        minutes, (p10, p90) = _interquartile_mean(driven), nan_quantiles(driven, [0.1, 0.9])
        day, _ = self._day_and_quarter(first_slot + steps)
        low, p90 = _WIDENING.apply(minutes, p10, p90, self._date_counts[day])
        return OutlookTimes(minutes, np.maximum(low, p10 * _QUICKEST_SHARE), p90)

    def latest_departure(self, path: Path, first_slot: int, arrive_min: float) -> float:
        """Return the latest departure that arrives by `arrive_min`. Both are minutes after `first_slot`."""
        stop_step = int(arrive_min // SLOT_MIN) + 1
        first_step = stop_step - _LONGEST_TRIP_SLOTS
        speed_kmh = self.scenarios_kmh(path.detectors, range(first_slot + first_step, first_slot + stop_step))
        own_path, start_min = _renumbered(path), first_step * SLOT_MIN
        # Nobody overtakes in a scenario, so a later departure never arrives earlier, and bisection works.
        in_time_min, late_min = 0.0, arrive_min - start_min
        while late_min - in_time_min > _PRECISION_MIN:
            middle_min = (in_time_min + late_min) / 2
            minutes = _interquartile_mean(drive(speed_kmh, [own_path], np.array([middle_min]))).item()
            if start_min + middle_min + minutes <= arrive_min:
                in_time_min = middle_min
            else:
                late_min = middle_min
        return start_min + round(in_time_min, 2)

    def _day_and_quarter(self, slots: Ints) -> tuple[Ints, Ints]:
        day, slot_of_day = np.divmod(self._clock.wall_slots(slots), SLOTS_PER_DAY)
        return np.clip(day - self.first_day, 0, len(self._date_places) - 1), slot_of_day // SLOTS_PER_QUARTER


def _renumbered(path: Path) -> Path:
    """Return the path through speeds that hold only its own detectors, in its order."""
    return Path(np.arange(len(path.detectors)), path.length_km)


def _interquartile_mean(minutes: Floats) -> Floats:
    """Return the mean of the middle half of the first axis. With few dates, it is steadier than the median."""
    quarter = len(minutes) // 4
    middle = np.sort(minutes, axis=0)[quarter : len(minutes) - quarter]
    return np.asarray(middle.mean(axis=0, dtype=np.float64), np.float32)
