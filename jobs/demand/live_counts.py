"""Reads the counts for `od-kalman` and `od-neural`: those that were known at an issue time."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from demand.estimation.daily_estimate import LinkReadings
from demand.estimation.k_shortest_paths import shortest_paths
from demand.estimation.live_counts import (
    DAY_SLOTS,
    LiveCounts,
    check_network_size,
    dates_like_today,
    match_pairs,
)
from demand.estimation.window import WINDOW_SLOTS
from demand.forecasting.history import DemandHistory
from demand.forecasting.registry import COUNT_METHODS
from jobs.demand.stored_counts import StoredCounts
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import SLOTS_PER_DAY
from sections.errors import InputError
from sections.network.elements import normalise_direction
from storage.database.tables.network import StoredNetwork


class NoLiveInputError(InputError):
    """One issue time lacks counts or a historical matrix. Other issue times may have both."""


class LiveCountReader:
    """Reads the live counts of any issue time, having checked once that the network suits the methods."""

    def __init__(self, stored: StoredCounts, zones: tuple[str, ...]) -> None:
        self._stored, self._parameters, network = stored, stored.workspace.settings.estimation, stored.network
        check_network_size(0, int((network.detector >= 0).sum()))
        self._paths = shortest_paths(network, self._parameters.paths, self._parameters.max_trip_km)
        check_network_size(len(self._paths.origin), 0)
        match_pairs(network, self._paths, zones)
        self._references: dict[tuple[int, int], LinkReadings] = {}

    def read_live_counts(self, history: DemandHistory) -> LiveCounts:
        """Return the counts that were known at the history's issue time, or raise NoLiveInputError."""
        now = int(history.periods.start(history.now))
        when = f"{history.periods.time(history.now):%Y-%m-%d %H:%M}"
        if not len(days := dates_like_today(history)):
            raise NoLiveInputError(
                f"There is no date of demand before {when} to make a historical matrix from. "
                "Add some with `roadcast demand estimate` or `roadcast demand ingest`."
            )
        first = now - SLOTS_PER_DAY - WINDOW_SLOTS
        seen = self._stored.observed(range(first, now), now)
        counted = np.flatnonzero(~np.isnan(seen.counts[:, WINDOW_SLOTS:]).all(axis=0))
        if not len(counted):
            raise NoLiveInputError(
                f"There are no counts in the 24 hours before {when}. Ingest readings with flow, "
                "or choose another time or method."
            )
        window = slice(counted[-1] + 1, counted[-1] + 1 + WINDOW_SLOTS)
        return LiveCounts(
            self._stored.network,
            self._paths,
            self._parameters.logit_per_s,
            end=first + int(window.stop),
            recent=LinkReadings(seen.counts[:, window], seen.speed_kmh[:, window]),
            reference=self._reference(int(days[-1]), history.today),
        )

    def _reference(self, day: int, today: int) -> LinkReadings:
        """Return the readings of the reference date `day`, as known when `today` began. The last result is cached."""
        if (day, today) not in self._references:
            clock = self._stored.snapshot.clock
            slots = clock.slot(day, np.array(DAY_SLOTS))
            seen = self._stored.observed(range(slots.min(), slots.max() + 1), int(clock.midnight(today)))
            own = (values.take(slots - slots.min(), axis=1) for values in (seen.counts, seen.speed_kmh))
            self._references = {(day, today): LinkReadings(*own)}
        return self._references[day, today]


@contextmanager
def open_count_reader(
    workspace: Workspace, method: str, zones: tuple[str, ...]
) -> Iterator[LiveCountReader | None]:
    """Open a reader of live counts, or yield None if the method needs no counts."""
    if method not in COUNT_METHODS:
        yield None
        return
    workspace.require_network()
    with locked_snapshot(workspace) as snapshot:
        yield LiveCountReader(
            StoredCounts(workspace, snapshot, *_roads_and_direction(snapshot.network, zones)), zones
        )


def _roads_and_direction(network: StoredNetwork, zones: tuple[str, ...]) -> tuple[list[str], str | None]:
    """Return the roads and the direction that the demand's zones lie on.

    The demand may have been estimated for only that part of the network.
    """
    ways, names = network.detector_order.carriageways, set(zones)
    gates = [detector for detector in network.detectors if detector.kind == "gate"]
    of_gaps = {zone.rpartition(" km ")[0] for zone in zones}
    named = [way for way in ways if " ".join(way) in of_gaps]
    by_gates = {gate.road for gate in gates if gate.detector_id in names}
    # A road without gates may be the way from one gate to another.
    between = {road for road, _ in ways} - {gate.road for gate in gates} if by_gates else set()
    roads = ({road for road, _ in named} | by_gates | between) & {road for road, _ in ways}
    directions = {normalise_direction(direction) for _, direction in named}
    return sorted(roads), named[0][1] if len(directions) == 1 and not by_gates else None
