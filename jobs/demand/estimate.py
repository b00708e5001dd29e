"""`demand estimate`: estimates each date's five-minute O-D from the stored counts and speeds, and stores it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from hashlib import blake2b

import numpy as np

from cluster.dispatch import Task, TaskFailure, dispatch
from demand.estimation.daily_estimate import DailyEstimate, LinkReadings, SolverName, estimate_day
from demand.estimation.day_patterns import cluster_days
from demand.estimation.k_shortest_paths import Paths, shortest_paths
from demand.goodness_of_fit import CountFit, hourly_flows
from jobs.demand.snapshot import one_load_per_worker, open_demand_arrays
from jobs.demand.stored_counts import StoredCounts
from jobs.runtime.workspace import Workspace
from sections.arrays import Bools, Floats
from sections.clock import SLOT_MIN, SLOTS_PER_DAY, SLOTS_PER_HOUR, date_of
from sections.errors import InputError, RoadcastError
from sections.history.nan_statistics import nan_mean
from storage.database.tables import demand_days as tables
from storage.database.tables.estimates import (
    EstimatedDay,
    load_input_fingerprints,
    mark_unfinished,
    save_estimate,
)
from storage.formats import limits

_BEFORE_SLOTS, _AFTER_SLOTS = 2 * SLOTS_PER_HOUR, SLOTS_PER_HOUR
"""Trips that leave before midnight are counted after it, so each date is solved with some hours around it."""
_DATE_SLOTS = slice(_BEFORE_SLOTS, -_AFTER_SLOTS)
_Pattern = tuple[int, int]
"""A date's cluster by counts, and its cluster by speeds."""


@dataclass(frozen=True, eq=False)
class EstimateRequest:
    """What the user asked `demand estimate` to do."""

    days: range
    solver: SolverName = "accelerated"
    left_out: Sequence[str] = ()
    """Detectors whose counts are not fitted, and only judge the fit."""
    prior: Floats | None = None
    """(zone, zone) trips of any scale, in place of the gravity prior."""
    again: bool = False
    """Estimate even the dates that are up to date."""


class EstimationJob:
    """Estimates the requested dates.

    `days` are the dates with counts, and `to_do` are those whose stored estimate is missing or outdated.
    Each date is stored as soon as it is done.
    """

    def __init__(self, stored: StoredCounts, request: EstimateRequest) -> None:
        self._stored, self._request, self._workspace = stored, request, stored.workspace
        self._parameters, self._clock = stored.workspace.settings.estimation, stored.snapshot.clock
        self.network = stored.network
        limits.require_zones("The network", len(self.network.graph.zones), SLOTS_PER_DAY)
        self._left_out, self._prior = self._counted_links(request.left_out), self._prior_of_pairs()
        stored_days = stored.snapshot.days.tolist()
        days = [day for day in stored_days if day in request.days]
        self._patterns = self._find_patterns(days)
        if not self._patterns:
            cure = (
                f"The readings run from {date_of(stored_days[0])} to {date_of(stored_days[-1])}."
                if stored_days and not days
                else "Load readings with flow, or inflow and outflow."
            )
            raise InputError(f"There are no counts between --from and --to. {cure}")
        with self._workspace.database.snapshot() as connection:
            bases = {} if request.again else load_input_fingerprints(connection)
        self.days = list(self._patterns)
        self.to_do = [day for day in self.days if bases.get(day) != self._input_digest(day)]

    @cached_property
    def paths(self) -> Paths:
        return shortest_paths(self.network, self._parameters.paths, self._parameters.max_trip_km)

    def run(self) -> Iterator[tuple[EstimatedDay, float]]:
        """Estimate and store the outdated dates, yielding each date's record and its total trips."""
        if not self.to_do:
            return
        client, usual_kmh = self._workspace.client, self._usual_speeds()
        loads = one_load_per_worker(client)
        for first in range(0, len(self.to_do), len(loads)):
            tasks = {}
            for day, load in zip(self.to_do[first:], loads, strict=False):
                whole = self._observed(day)
                tasks[Task(load.section_id, self._make_task(day, whole, usual_kmh))] = day, whole
            for task, outcome in dispatch(client, loads, list(tasks)):
                if isinstance(outcome, TaskFailure):
                    raise RoadcastError(f"Estimating {date_of(tasks[task][0])} failed: {outcome.cause}")
                yield self._save(*tasks[task], outcome)

    def _make_task(
        self, day: int, whole: LinkReadings, usual_kmh: Mapping[_Pattern, Floats]
    ) -> Callable[[], DailyEstimate]:
        """Return the function that a worker calls to estimate one date."""
        seen = LinkReadings(np.where(self._left_out[:, None], np.nan, whole.counts), whole.speed_kmh)
        of_day = self._clock.wall_slots(np.array(self._slots(day))) % SLOTS_PER_DAY
        usual = usual_kmh[self._patterns[day]][:, of_day] if usual_kmh else whole.speed_kmh
        return partial(
            estimate_day,
            self.network,
            self.paths,
            seen,
            usual,
            self._parameters,
            self._prior,
            self._request.solver,
        )

    def _slots(self, day: int) -> range:
        first, stop = self._clock.midnight([day, day + 1]).tolist()
        return range(first - _BEFORE_SLOTS, stop + _AFTER_SLOTS)

    def _observed(self, day: int) -> LinkReadings:
        return self._stored.observed(self._slots(day))

    def _by_wall_clock(self, day: int) -> LinkReadings:
        """Return a date's readings in 288 slots of the wall clock, even if the clocks changed that day."""
        whole = self._observed(day)
        places = self._clock.slot(day, np.arange(SLOTS_PER_DAY)) - self._slots(day).start
        return LinkReadings(whole.counts[:, places], whole.speed_kmh[:, places])

    def _counted_links(self, detector_ids: Sequence[str]) -> Bools:
        """Return (link,): whether one of these detectors counts the link."""
        indices, counting = self._stored.snapshot.network.indices, self.network.detector
        for name in detector_ids:
            if indices.get(name, -2) not in counting:
                raise InputError(f'--leave-out: "{name}" is not a detector that counts on these roads.')
        return np.isin(counting, [indices[name] for name in detector_ids])

    def _prior_of_pairs(self) -> Floats | None:
        if (prior := self._request.prior) is None:
            return None
        if not (given := prior[self.paths.origin, self.paths.destination]).any():
            raise InputError(
                "--prior: none of its trips is between zones that a path joins. Check its zones."
            )
        return np.asarray(given)

    def _find_patterns(self, days: Sequence[int]) -> dict[int, _Pattern]:
        """Cluster the days that have counts to fit, and return each day's pattern."""
        features = {}
        for day in self._workspace.progress.track(days, "Reading", len(days)):
            own = self._by_wall_clock(day)
            if np.nansum(counts := own.counts[~self._left_out]):
                features[day] = [
                    nan_mean(each.reshape(-1, SLOTS_PER_HOUR).T) for each in (counts, own.speed_kmh)
                ]
        clusters = [
            cluster_days(np.array(kind), self._parameters.clusters) + 1
            for kind in zip(*features.values(), strict=True)
        ]
        return {
            day: (int(by_counts), int(by_speeds))
            for day, by_counts, by_speeds in zip(features, *clusters, strict=True)
        }

    def _usual_speeds(self) -> dict[_Pattern, Floats]:
        """Return each pattern's mean speeds, as (link, slot of the day); or nothing if no pair has a choice of
        path.
        """
        sums: dict[_Pattern, Floats] = {}
        for day in self.days if len(self.paths.pair) > len(self.paths.origin) else ():
            speeds = self._by_wall_clock(day).speed_kmh
            sums[self._patterns[day]] = sums.get(self._patterns[day], 0) + np.array(
                [np.nan_to_num(speeds), speeds == speeds]
            )
        return {
            pattern: total / np.where(count > 0, count, np.nan) for pattern, (total, count) in sums.items()
        }

    def _input_digest(self, day: int) -> str:
        """Return a digest of all that a date's estimate depends on, which shows when the estimate is outdated."""
        snapshot, graph = self._stored.snapshot, self.network.graph
        versions = [
            snapshot.all_versions[key].span_version(day - 1, day + 2) for key in sorted(snapshot.all_versions)
        ]
        arrays = [
            each.tobytes()
            for each in (graph.tail, graph.head, graph.length, self._left_out, self._prior)
            if each is not None
        ]
        return blake2b(
            repr((versions, graph.zones, arrays, self._parameters, self._request.solver)).encode()
        ).hexdigest()[:32]

    def _save(self, day: int, observed: LinkReadings, found: DailyEstimate) -> tuple[EstimatedDay, float]:
        """Measure a date's fit and store its estimate. Return the record and the total trips."""
        counted, modelled = observed.counts[:, _DATE_SLOTS], found.modelled[:, _DATE_SLOTS]
        links = np.flatnonzero(self.network.detector >= 0)
        # Where nothing at all was counted, the estimate would be only its prior.
        is_known = np.asarray(~np.isnan(counted[~self._left_out]).all(axis=0))
        trips = found.solution.trips[:, _DATE_SLOTS] * is_known
        modelled_vph, counted_vph = hourly_flows(modelled[links], counted[links])
        record = EstimatedDay(
            day=day,
            starts_at=self._clock.time(int(self._clock.midnight(day))),
            basis=self._input_digest(day),
            solver=self._request.solver,
            iterations=found.solution.iterations,
            has_converged=found.solution.has_converged,
            pattern=self._patterns[day],
            links=[self.network.graph.link_ids[link] for link in links],
            counted=counted_vph,
            modelled=modelled_vph,
            fitted=CountFit.of(modelled[~self._left_out], counted[~self._left_out]),
            left_out=CountFit.of(modelled[self._left_out], counted[self._left_out]),
        )
        _store_estimate(self._workspace, record, self.network.graph.zones, self.paths, trips, is_known)
        return record, float(trips.sum(dtype=np.float64))


def _store_estimate(
    workspace: Workspace,
    record: EstimatedDay,
    names: Sequence[str],
    paths: Paths,
    trips: Floats,
    is_known: Bools,
) -> None:
    """Store one date's estimated trips, as matrices in Zarr and as rows in the database.

    `trips` is (pair, slot of the date), between the zones of `names`. The date is first marked unfinished,
    so that it is estimated again if the write is cut short.
    """
    clock = workspace.clock
    of_day = clock.wall_slots(clock.midnight(record.day) + np.arange(len(is_known))) % SLOTS_PER_DAY
    with workspace.database.lock("writing"), workspace.objects.lock_folder():
        with workspace.database.transaction() as connection:
            mark_unfinished(connection, record.day)
            zones = tables.add_zones(connection, names)
            limits.require_zones("The network and the stored demand", len(zones), SLOTS_PER_DAY)
        keys = np.array([zones.index(name) for name in names])
        origins, destinations = keys[paths.origin], keys[paths.destination]
        dense = np.zeros((SLOTS_PER_DAY, len(zones), len(zones)), np.float32)
        known = np.zeros(SLOTS_PER_DAY, np.bool_)
        for slot, own in zip(of_day[is_known].tolist(), trips.T[is_known], strict=True):
            dense[slot, origins, destinations] += own
            known[slot] = True
        arrays = open_demand_arrays(workspace, SLOT_MIN, {}, tables.ESTIMATED).fenced_by(
            workspace.database.transaction
        )
        arrays.write_day(record.day, dense, known)
        arrays.write_month_metadata([record.day], zones)
        totals = np.where(known, dense.sum(axis=(1, 2), dtype=np.float64), np.nan)
        with workspace.database.transaction() as connection:
            tables.save_demand_days(
                connection, {record.day: tables.DemandDay(len(zones), totals)}, tables.ESTIMATED
            )
            save_estimate(connection, record, origins, destinations, trips)
