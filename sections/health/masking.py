"""Hiding faulty readings, as far as their faults were known at an issue time.

A masked value v is held as −2 − v. Every method treats a negative value as missing, and the same formula
restores the reading.
"""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Bools, Ints, Packed
from sections.clock import SLOTS_PER_DAY, Clock
from sections.compiling import compiled
from sections.health.faults import Spans, find_stuck_runs, is_moving, unmask
from sections.history.readings import ReadingRequest, Series
from sections.measures import MEASURES, SPEED

NO_MASKS: Ints = np.empty((0, 3), np.int64)
"""Masks have the shape (mask, 3): a column of a series, a first slot and a stop slot."""
_LOOK_BACK_SLOTS = 2 * SLOTS_PER_DAY


@dataclass(frozen=True, eq=False)
class FaultMasks:
    """Chooses the readings to hide at slot `now`, given the spans of known faults."""

    spans: Spans
    clock: Clock
    now: int | None
    """The issue slot; None to use hindsight, as scoring does."""
    arrived_until: int | None = None
    """The slot at which the readings that have arrived end, if that is before `now`."""

    def for_past_dates(self, request: ReadingRequest) -> Ints:
        """Return the masks of the dates before today. A date's faults are known once the date has ended."""
        spans = self._spans_for_request(request)
        if self.now is not None and len(spans):
            spans = spans[spans["day"] < self.clock.day(self.now)]
        if not len(spans):
            return NO_MASKS
        return np.column_stack(
            [np.searchsorted(request.columns, spans["column"]), spans["first"], spans["stop"]]
        )

    def for_today(self, request: ReadingRequest, series: Series) -> Ints:
        """Return today's masks: speeds that are stuck by now, or still at the level that was wrong yesterday."""
        if self.now is None or request.measure != SPEED:
            return NO_MASKS
        today = int(self.clock.day(self.now))
        midnight = int(self.clock.midnight(today))
        known = series.between(midnight - _LOOK_BACK_SLOTS, self.arrived_until or self.now)

        def moving(column: int, first: int, stop: int) -> Bools:
            speed_kmh = unmask(known.between(first, stop).values[:, column]) / SPEED.scale
            return is_moving(self.clock, first, np.repeat(speed_kmh, series.step))

        masks = list(find_stuck_runs(known, SPEED, midnight, moving))
        spans = self._spans_for_request(request)
        for span in spans[(spans["day"] == today - 1) & (spans["usual"] > 0)] if len(spans) else ():
            column = int(np.searchsorted(request.columns, span["column"]))
            highest = int(known.between(midnight, self.now).values[:, column].max(initial=0))
            if abs(highest - span["level"]) < abs(highest - span["usual"]):
                masks.append((column, midnight, self.now))
        return np.array(masks, np.int64).reshape(-1, 3)

    def _spans_for_request(self, request: ReadingRequest) -> Spans:
        if not len(self.spans):
            return self.spans
        spans = self.spans[self.spans["measure"] == MEASURES.index(request.measure)]
        return np.asarray(spans[np.isin(spans["column"], request.columns, kind="table")])


def set_masks(series: Series, masks: Ints, hidden: bool) -> None:
    """Hide the readings under the masks in place, or restore them if `hidden` is false."""
    if len(masks):
        _set_hidden(
            series.values, np.ascontiguousarray(masks, np.int64), series.first_slot, series.step, hidden
        )


@compiled
def _set_hidden(values: Packed, masks: Ints, first_slot: int, step: int, hidden: bool) -> None:
    for column, first, stop in masks:
        for row in range(max((first - first_slot) // step, 0), min((stop - first_slot) // step, len(values))):
            value = values[row, column]
            if value >= 0 if hidden else value < -1:
                values[row, column] = -2 - value
