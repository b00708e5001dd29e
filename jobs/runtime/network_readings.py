"""One measure of the whole network's loops and probes, for work that crosses sections and looks back."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import numpy as np

from jobs.runtime.snapshot import Snapshot
from sections.arrays import Floats, Ints
from sections.health.masking import FaultMasks, set_masks
from sections.history.readings import ReadingRequest, Readings
from sections.history.usual_speeds import free_flow_before
from sections.measures import Measure
from sections.network.global_section import GlobalSection
from storage.database.tables.date_list import NO_DATES, StoredDateList

_SECTIONS_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class NetworkReadings:
    """Readings of some days in memory, with all known faults masked. Detectors are in the network's order."""

    snapshot: Snapshot
    parts: Sequence[tuple[Ints, Readings]]
    """For each section, its detectors' indices in the network, and its readings."""

    @classmethod
    def read(
        cls, snapshot: Snapshot, date_lists: Mapping[str, StoredDateList], measure: Measure, days: range
    ) -> Self:
        layout, span = snapshot.layout(), snapshot.clock.midnight([days.start, days.stop]).tolist()

        def read_section(section: GlobalSection) -> tuple[Ints, Readings]:
            request = ReadingRequest(measure, section.road_columns)
            readings = snapshot.stored_history(section).read(request, *span)
            faults = date_lists.get(section.section_id, NO_DATES).faults
            masks = FaultMasks(faults, snapshot.clock, None).for_past_dates(request)
            for series in readings.series:
                set_masks(series, masks, hidden=True)
            return layout.map_indices[section.section_id], readings

        with ThreadPoolExecutor(_SECTIONS_AT_ONCE) as threads:
            return cls(
                snapshot, list(threads.map(read_section, [s for s in layout.sections if len(s.local)]))
            )

    def between(self, slots: range) -> Floats:
        """Return the readings as (detector, slot), NaN where missing. Counts are vehicles in five minutes."""
        values = np.full((len(self.snapshot.network.detectors), len(slots)), np.nan, np.float32)
        for indices, readings in self.parts:
            values[indices] = readings.read([slots.start], len(slots))[0].T
        return values

    def free_flow_kmh(self, day: int) -> Floats:
        """Return the free-flow speeds that forecasts had on `day`. A detector without any takes that day's own."""
        speeds = np.full((2, len(self.snapshot.network.detectors)), np.nan, np.float32)
        for indices, readings in self.parts:
            series = readings.as_one_series()
            for row, midnight in enumerate(self.snapshot.clock.midnight([day, day + 1]).tolist()):
                speeds[row, indices] = free_flow_before(series, midnight)
        return np.asarray(np.where(np.isnan(speeds[0]), speeds[1], speeds[0]))
