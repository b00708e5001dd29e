"""The counts that `od-kalman` and `od-neural` get: those that were known at an issue time."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from demand.estimation.daily_estimate import Observed
from demand.estimation.k_shortest_paths import shortest_paths
from demand.estimation.live_counts import (
    DAY_SLOTS,
    LiveCounts,
    dates_like_today,
    matched_pairs,
    require_small,
)
from demand.estimation.window import WINDOW_SLOTS
from demand.forecasting.history import DemandHistory
from demand.forecasting.registry import COUNT_METHODS
from jobs.demand.stored_counts import StoredCounts
from jobs.runtime.snapshot import reading
from jobs.runtime.workspace import Workspace
from sections.clock import SLOTS_PER_DAY
from sections.errors import InputError
from sections.network.elements import plain_direction
from storage.database.tables.network import StoredNetwork


class NothingToGoOnError(InputError):
    """At one issue time. Others may do."""


class CountFeed:
    def __init__(self, stored: StoredCounts, zones: tuple[str, ...]) -> None:
        self._stored, self._rules, network = stored, stored.workspace.settings.estimation, stored.network
        require_small(0, int((network.detector >= 0).sum()))
        self._paths = shortest_paths(network, self._rules.paths, self._rules.max_trip_km)
        require_small(len(self._paths.origin), 0)
        matched_pairs(network, self._paths, zones)
        self._references: dict[tuple[int, int], Observed] = {}

    def known_to(self, history: DemandHistory) -> LiveCounts:
        now = int(history.periods.start(history.now))
        when = f"{history.periods.time(history.now):%Y-%m-%d %H:%M}"
        if not len(days := dates_like_today(history)):
            raise NothingToGoOnError(
                f"There is no date of demand before {when} to make a historical matrix from. "
                "Add some with `roadcast demand estimate` or `roadcast demand ingest`."
            )
        first = now - SLOTS_PER_DAY - WINDOW_SLOTS
        seen = self._stored.observed(range(first, now), now)
        counted = np.flatnonzero(~np.isnan(seen.counts[:, WINDOW_SLOTS:]).all(axis=0))
        if not len(counted):
            raise NothingToGoOnError(
                f"There are no counts in the 24 hours before {when}. Ingest readings with flow, "
                "or choose another time or method."
            )
        window = slice(counted[-1] + 1, counted[-1] + 1 + WINDOW_SLOTS)
        return LiveCounts(
            self._stored.network,
            self._paths,
            self._rules.logit_per_s,
            end=first + int(window.stop),
            recent=Observed(seen.counts[:, window], seen.speed_kmh[:, window]),
            reference=self._reference(int(days[-1]), history.today),
        )

    def _reference(self, day: int, today: int) -> Observed:
        if (day, today) not in self._references:
            clock = self._stored.snapshot.clock
            slots = clock.slot(day, np.array(DAY_SLOTS))
            seen = self._stored.observed(range(slots.min(), slots.max() + 1), int(clock.midnight(today)))
            own = (values.take(slots - slots.min(), axis=1) for values in (seen.counts, seen.speed_kmh))
            self._references = {(day, today): Observed(*own)}
        return self._references[day, today]


@contextmanager
def count_feed(workspace: Workspace, method: str, zones: tuple[str, ...]) -> Iterator[CountFeed | None]:
    """None for a method that needs no counts."""
    if method not in COUNT_METHODS:
        yield None
        return
    workspace.require_network()
    with reading(workspace) as snapshot:
        yield CountFeed(StoredCounts(workspace, snapshot, *_part_named(snapshot.network, zones)), zones)


def _part_named(network: StoredNetwork, zones: tuple[str, ...]) -> tuple[list[str], str | None]:
    """The roads and the direction that the demand is about, as it may have been estimated for only those."""
    ways, names = network.lineup.carriageways, set(zones)
    gates = [detector for detector in network.detectors if detector.kind == "gate"]
    of_gaps = {zone.rpartition(" km ")[0] for zone in zones}
    named = [way for way in ways if " ".join(way) in of_gaps]
    by_gates = {gate.road for gate in gates if gate.detector_id in names}
    # A road without gates may be the way from one gate to another.
    between = {road for road, _ in ways} - {gate.road for gate in gates} if by_gates else set()
    roads = ({road for road, _ in named} | by_gates | between) & {road for road, _ in ways}
    directions = {plain_direction(direction) for _, direction in named}
    return sorted(roads), named[0][1] if len(directions) == 1 and not by_gates else None
