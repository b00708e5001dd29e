"""The stored network as a graph, and what its detectors measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demand.estimation.counted_network import (
    ENTERING,
    LEAVING,
    PASSING,
    CountedNetwork,
    build_counted_network,
)
from demand.estimation.daily_estimate import LinkReadings
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import SLOTS_PER_HOUR
from sections.errors import InputError
from sections.health.masking import FaultMasks, set_masks
from sections.history.readings import ReadingRequest
from sections.measures import FLOW, INFLOW, OUTFLOW, SPEED, Measure
from sections.network.elements import normalise_direction
from storage.database.tables.date_list import NO_DATES, StoredDateList, load_date_lists


@dataclass(frozen=True, eq=False)
class StoredCounts:
    """Reads the counts and speeds of some roads. Use it only while the snapshot is open for reading."""

    workspace: Workspace
    snapshot: Snapshot
    roads: Sequence[str] = ()
    """The roads to read. If there are none, all roads are read."""
    direction: str | None = None

    @cached_property
    def network(self) -> CountedNetwork:
        """The graph of the chosen roads and direction."""
        self.workspace.require_network()
        stored, wanted = self.snapshot.network, self.direction and normalise_direction(self.direction)
        every = stored.detector_order.carriageways
        ways = [
            (road, own)
            for road, own in every
            if road in (self.roads or [road]) and wanted in (None, normalise_direction(own))
        ]
        if not ways or set(self.roads) - {road for road, _ in ways}:
            raise InputError(
                f"--road and --direction must pick from: {', '.join(map(' '.join, every[:40]))}."
            )
        counting = {
            key
            for key, group in self.snapshot.groups.items()
            if group.variables_for(INFLOW) or group.variables_for(OUTFLOW)
        }
        gates = [
            i for i, d in enumerate(stored.detectors) if d.kind == "gate" and d.global_section in counting
        ]
        # A gate that also serves a direction which is left out counts more than can be explained.
        whole = {road for road, _ in ways} - {road for road, own in every if (road, own) not in ways}
        gates = [index for index in gates if stored.detectors[index].road in whole]
        with_gaps = self.workspace.settings.estimation.gaps_beside_gates
        return build_counted_network(
            stored.detectors, stored.detector_order, stored.junctions, ways, gates, with_gaps
        )

    def observed(self, slots: range, now: int | None = None) -> LinkReadings:
        """Read each link's counts and speeds, without faulty readings. With `now`, read only what was known by
        then.
        """
        network = self.network
        counts, speeds = np.full((2, len(network.detector), len(slots)), np.nan, np.float32)
        for kind, measure, out in (
            (PASSING, SPEED, speeds),
            (PASSING, FLOW, counts),
            (ENTERING, INFLOW, counts),
            (LEAVING, OUTFLOW, counts),
        ):
            links = np.flatnonzero((network.counts == kind) & (network.detector >= 0))
            out[links] = self._read(measure, network.detector[links].tolist(), slots, now)
        return LinkReadings(counts, speeds)

    @cached_property
    def _dates(self) -> dict[str, StoredDateList]:
        with self.workspace.database.snapshot() as connection:
            return load_date_lists(connection)

    def _read(self, measure: Measure, indices: list[int], slots: range, now: int | None) -> Floats:
        """Read one measure of the detectors `indices`, as (detector, slot)."""
        places = {
            self.snapshot.network.detectors[index].detector_id: place for place, index in enumerate(indices)
        }
        values = np.full((len(indices), len(slots)), np.nan, np.float32)
        for section in self.snapshot.layout().sections:
            columns = [column for column, name in enumerate(section.detector_ids) if name in places]
            if not columns:
                continue
            request, first = ReadingRequest(measure, np.array(columns)), slots.start - SLOTS_PER_HOUR
            readings = self.snapshot.stored_history(section).read(request, first, slots.stop)
            masks = FaultMasks(
                self._dates.get(section.section_id, NO_DATES).faults, self.snapshot.clock, now
            ).for_past_dates(request)
            for series in readings.series:
                set_masks(series, masks, hidden=True)
            known = readings if now is None else readings.between(first, now)
            values[[places[section.detector_ids[column]] for column in columns]] = known.read(
                [slots.start], len(slots)
            )[0].T
        return values
