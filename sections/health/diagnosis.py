"""Each detector's health on a date: the share of its expected readings that are present and sound."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.clock import SLOTS_PER_HOUR, Clock
from sections.health import faults
from sections.health.faults import SPAN, Spans, find_stuck_runs, is_moving
from sections.history.readings import ReadingRequest, Readings
from sections.measures import FLOW, INFLOW, MEASURES, OCCUPANCY, OUTFLOW, QUALITY_FLAG, SPEED, Measure
from sections.network.elements import KM_PER_MILE
from sections.network.global_section import GlobalSection

LOOK_BACK_DAYS = 14
"""A date is compared with this many days before it."""
_MIN_STEADY_DAYS, _STEADY_SHARE = 3, 0.7
"""A detector has a usual level only if so many, and this share, of its earlier days were near that level."""
_UNIT_ERROR_FACTORS = {SPEED: (KM_PER_MILE, 1 / KM_PER_MILE), FLOW: (12.0,), OCCUPANCY: (0.01,)}
"""The factors of common unit mistakes: miles for km and back, an hourly rate for a count, a fraction for %.
"""
_TOLERANCE = {SPEED: 1.08, FLOW: 1.6, OCCUPANCY: 2.0}
"""Two levels agree if they differ by less than this factor."""
_LEVEL_QUANTILES = (0.5, 0.95)
"""The quantiles that are a day's levels.

A wrong unit scales both alike; a day of queues or snow lowers the median far more.
"""
_BUSY_VEHICLES = 10

_FaultSpan = tuple[int, tuple[int, ...]]
"""A fault's code, and the fields of its SPAN without the day."""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The result of checking one date. `health` and `fault` have an entry for each column."""

    health: Floats
    """The share of the slots that have a sound reading."""
    fault: Ints
    """The code of the fault that spoiled the most readings."""
    spans: Spans


def health_requests(section: GlobalSection) -> list[ReadingRequest]:
    """Return the readings that `DetectorHealthCheck` must be given."""
    return [
        *(ReadingRequest(measure, section.road_columns) for measure in (SPEED, FLOW, OCCUPANCY)),
        *(ReadingRequest(measure, section.gate_columns) for measure in (INFLOW, OUTFLOW)),
        ReadingRequest(QUALITY_FLAG, np.arange(len(section.detector_ids))),
    ]


class DetectorHealthCheck:
    """Finds the faults of a section's detectors, one date at a time.

    `readings` must be those that `health_requests` names, and must start LOOK_BACK_DAYS before the first date
    that is checked.
    """

    def __init__(self, section: GlobalSection, clock: Clock, readings: Mapping[Measure, Readings]) -> None:
        self._section, self._clock, self._readings = section, clock, readings
        self._levels = lru_cache(maxsize=None)(self._compute_levels)

    def diagnose(self, day: int, stop: int) -> Diagnosis:
        """Check the slots of a date before `stop`.

        A reading of any measure makes a slot present, because a loop on an empty road has no speed.
        """
        first, columns = int(self._clock.midnight(day)), len(self._section.detector_ids)
        values = {
            measure: source.read([first], stop - first)[0] for measure, source in self._readings.items()
        }
        present = np.zeros((stop - first, columns), np.bool_)
        for measure in MEASURES:
            present[:, self._readings[measure].request.columns] |= ~np.isnan(values[measure])
        spoiled = np.zeros((faults.WRONG_UNIT + 1, *present.shape), np.bool_)
        spoiled[faults.IMPUTED] = (values[QUALITY_FLAG] == faults.IMPUTED) & ~present
        has_speed = np.zeros_like(present)
        has_speed[:, self._section.road_columns] = ~np.isnan(values[SPEED])
        # An impossible reading is no longer a fault once a valid speed has replaced it.
        spoiled[faults.IMPOSSIBLE] = (values[QUALITY_FLAG] == faults.IMPOSSIBLE) & ~has_speed
        found = [
            *self._find_stuck(day, stop),
            *self._find_missing_occupancy(day, values),
            *self._find_wrong_unit(day, stop),
        ]
        for fault, (column, _, start, end, *_) in found:
            spoiled[fault, start - first : end - first, column] = True
        counts = spoiled.sum(axis=1)
        worst = np.where(
            counts.any(axis=0),
            counts.argmax(axis=0),
            np.where(present.any(axis=0), faults.SOUND, faults.NO_DATA),
        )
        spans = np.array([(day, *span) for _, span in found], SPAN)
        return Diagnosis((present & ~spoiled.any(axis=0)).mean(axis=0), worst, spans)

    def _find_stuck(self, day: int, stop: int) -> Iterator[_FaultSpan]:
        """Yield the spans in which a detector repeated one value while traffic moved."""
        earliest, midnight = self._clock.midnight([day - LOOK_BACK_DAYS, day]).tolist()

        def moving(column: int, first: int, end: int) -> Bools:
            speed, flow = (self._readings[m].read([first], end - first)[0, :, column] for m in (SPEED, FLOW))
            return is_moving(self._clock, first, speed, flow)

        for measure in (SPEED, FLOW, OCCUPANCY):
            for series in self._readings[measure].between(earliest, stop).series:
                for column, first, end in find_stuck_runs(series, measure, midnight, moving):
                    yield faults.STUCK, (column, MEASURES.index(measure), first, end, 0, 0)

    def _find_missing_occupancy(self, day: int, values: Mapping[Measure, Floats]) -> Iterator[_FaultSpan]:
        """Yield the spans in which a detector counted many vehicles but reported zero occupancy.

        If no detector has any occupancy, the zeros only fill a column that the source does not use, and are
        no fault.
        """
        suspect = (values[FLOW] >= _BUSY_VEHICLES) & (values[OCCUPANCY] == 0)
        # Occupancy in whole percent rounds a few fast vehicles to zero, so most busy intervals must lack it.
        often = 2 * suspect.sum(axis=0) > np.maximum(
            (values[FLOW] >= _BUSY_VEHICLES).sum(axis=0) / 2, SLOTS_PER_HOUR
        )
        midnight = int(self._clock.midnight(day))
        for column in np.flatnonzero(often & (values[OCCUPANCY] > 0).any()).tolist():
            first, last = (midnight + np.flatnonzero(suspect[:, column])[[0, -1]]).tolist()
            yield faults.NO_OCCUPANCY, (column, MEASURES.index(OCCUPANCY), first, last + 1, 0, 0)

    def _find_wrong_unit(self, day: int, stop: int) -> Iterator[_FaultSpan]:
        """Yield the detectors whose levels jumped from their usual ones by the factor of a unit mistake."""
        midnight = int(self._clock.midnight(day))
        for measure, factors in _UNIT_ERROR_FACTORS.items():
            if not self._readings[measure].series:
                continue
            earlier = np.array([self._levels(measure, day - back) for back in range(1, LOOK_BACK_DAYS + 1)])
            known = (~np.isnan(earlier)).sum(axis=0)
            usual = np.take_along_axis(np.sort(earlier, axis=0), known[None] // 2, axis=0)[0]
            levels = self._levels(measure, day)
            with np.errstate(divide="ignore", invalid="ignore"):
                tolerance = np.log(_TOLERANCE[measure])
                factor_fits = np.abs(np.log(levels / usual / np.array(factors)[:, None, None])) < tolerance
                steady_days = (np.abs(np.log(earlier[:, -1] / usual[-1])) < tolerance).sum(axis=0)
            # A jump needs a steady level to jump from. A day of one repeated value is left to _find_stuck.
            was_steady = steady_days >= np.maximum(_MIN_STEADY_DAYS, _STEADY_SHARE * known[-1])
            is_wrong = factor_fits.all(axis=1).any(axis=0) & was_steady & (levels[-1] > levels[0])
            for column in np.flatnonzero(is_wrong).tolist():
                packed = measure.pack(np.array([levels[-1, column], usual[-1, column]])).tolist()
                yield faults.WRONG_UNIT, (column, MEASURES.index(measure), midnight, stop, *packed)

    def _compute_levels(self, measure: Measure, day: int) -> Floats:
        """Return a day's quantiles as (level, column); NaN for a detector that measured less than half the
        day.
        """
        first, stop = self._clock.midnight([day, day + 1]).tolist()
        ordered = np.sort(self._readings[measure].read([first], stop - first)[0].T.copy())
        known = (~np.isnan(ordered)).sum(axis=1)
        levels = ordered[
            np.arange(len(ordered)), (known * np.array(_LEVEL_QUANTILES)[:, None]).astype(np.int64)
        ]
        return np.where(2 * known >= stop - first, levels, np.nan)
