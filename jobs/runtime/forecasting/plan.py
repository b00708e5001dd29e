"""Get ready to forecast on a span of days, in the same way for a cycle, a backtest and training.

This writes to the database: the cuts between local sections, the date lists and the rematch thresholds are
brought up to date. Cuts are placed from a section's first week of readings, and apply to the cycles after
that week.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from cluster.dispatch import NO_DEADLINE, Deadline
from jobs.runtime.forecasting.closures import apply_closures
from jobs.runtime.forecasting.contexts import ContextBuilder
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.update_date_list import DateLists, update_date_lists
from jobs.runtime.forecasting.update_thresholds import BestDistancesByDay, update_best_distances
from jobs.runtime.snapshot import SectionLayout, Snapshot, take_snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.errors import RoadcastError
from sections.history.readings import ReadingRequest
from sections.history.view import SectionContext
from sections.measures import SPEED
from sections.methods.contract import SectionForecast
from sections.methods.registry import get_method
from sections.network.cuts import has_movable_cuts, move_cuts
from sections.network.global_section import GlobalSection, in_column_order
from storage.database.tables.network import BoundaryRevision, network_version, save_cuts

_CUT_SAMPLE_DAYS = 7
"""How many of a section's first dates its cuts are placed from."""


@dataclass(frozen=True, eq=False)
class ForecastPlan:
    """All that is needed to hand each section's forecast to a worker, for a span of issue days."""

    snapshot: Snapshot
    date_lists: DateLists
    contexts: ContextBuilder
    best_distances: Mapping[str, Mapping[int, Floats]]

    def context(self, section: GlobalSection) -> SectionContext:
        return self.contexts.for_section(section, self.best_distances.get(section.section_id))

    def finish(
        self,
        forecaster: Forecaster,
        layout: SectionLayout,
        forecasts: Mapping[str, SectionForecast],
        now: int,
    ) -> Mapping[str, SectionForecast]:
        """Add what crosses sections to their forecasts of slot `now`: the network model, and the closures' queues."""
        blended, contexts = forecaster.blend(self.snapshot.store_url, layout, forecasts), self.contexts
        rule = contexts.parameters.bottlenecks
        return apply_closures(self.snapshot.network, layout, blended, contexts.closures, now, rule)


@dataclass(frozen=True, eq=False)
class _CachedInputs:
    """Cached results that depend only on earlier dates, and so stay valid from one cycle to the next."""

    cache_key: object
    date_lists: DateLists
    best_distances: BestDistancesByDay


_cached_inputs: WeakKeyDictionary[Workspace, _CachedInputs] = WeakKeyDictionary()


def update_inputs_and_plan(
    workspace: Workspace,
    snapshot: Snapshot,
    issue_days: range,
    methods: Iterable[str],
    deadline: Deadline = NO_DEADLINE,
    date_lists: DateLists | None = None,
) -> ForecastPlan:
    """Update in the database whatever `methods` look back on, and return the plan for `issue_days`.

    Pass `date_lists` if they have just been updated.
    """
    with_thresholds = [method for method in methods if get_method(method).uses_thresholds]
    snapshot = update_cuts(workspace, snapshot)
    parameters = workspace.settings.parameters
    earlier = {
        key: versions.span_version(0, issue_days[-1]) for key, versions in snapshot.all_versions.items()
    }
    cache_key = snapshot.network.version, earlier, issue_days, parameters, bool(with_thresholds)
    cached = _cached_inputs.get(workspace)
    if (
        cached is None
        or cached.cache_key != cache_key
        or cached.date_lists.failures
        or not cached.best_distances.is_complete
    ):
        date_lists = date_lists or update_date_lists(workspace, snapshot, issue_days[-1], deadline)
        best = (
            update_best_distances(workspace, snapshot, date_lists, issue_days, deadline)
            if with_thresholds
            else BestDistancesByDay()
        )
        cached = _cached_inputs[workspace] = _CachedInputs(cache_key, date_lists, best)
    contexts = ContextBuilder(workspace, cached.date_lists.by_section, issue_days)
    return ForecastPlan(snapshot, cached.date_lists, contexts, cached.best_distances.by_section)


def update_cuts(workspace: Workspace, snapshot: Snapshot) -> Snapshot:
    """Move each boundary between local sections to where neighbouring speeds correlate least.

    Returns a new snapshot if any section was due, and otherwise the snapshot that was given.
    """
    network = snapshot.network
    due = {section: cut for section in snapshot.layout().sections if (cut := _pending_cut(snapshot, section))}
    if not due:
        return snapshot
    planned = defaultdict(list)
    for detector in in_column_order(network.with_planned_boundaries(network.cuts)):
        if detector.kind != "gate":
            planned[detector.global_section].append(detector)
    cuts = {}
    local_sections: dict[str, str | None] = {}
    for section, cut in due.items():
        detectors = planned[section.section_id]
        if has_movable_cuts(detectors, network.named, network.junctions):
            starts = snapshot.clock.midnight(snapshot.versions(section).days[:_CUT_SAMPLE_DAYS])
            try:
                speeds = [_day_of_speeds(snapshot, section, start) for start in starts.tolist()]
            except RoadcastError:  # the date list and the forecast name the cause
                continue
            moved = move_cuts(detectors, network.named, network.junctions, np.concatenate(speeds))
            local_sections |= dict(zip((d.detector_id for d in detectors), moved, strict=True))
        cuts[section.section_id] = cut
    with workspace.database.transaction() as connection:
        if network_version(connection, lock=True) == network.version:
            save_cuts(connection, cuts, local_sections)
    return take_snapshot(workspace)


def _pending_cut(snapshot: Snapshot, section: GlobalSection) -> BoundaryRevision | None:
    """Return the record to save if the section's cuts must be placed now, or None if they stand."""
    stored, saved = snapshot.versions(section), snapshot.network.cuts.get(section.section_id)
    if len(stored.days) < _CUT_SAMPLE_DAYS:
        return None
    known_from = int(stored.days[_CUT_SAMPLE_DAYS - 1]) + 1
    cut = BoundaryRevision(known_from, stored.span_version(0, known_from))
    # When the oldest days are deleted, the cuts stay.
    return cut if saved is None or (cut != saved and cut.known_from <= saved.known_from) else None


def _day_of_speeds(snapshot: Snapshot, section: GlobalSection, start: int) -> Floats:
    stop = int(snapshot.clock.midnight(snapshot.clock.day(start) + 1))
    readings = snapshot.stored_history(section).read(ReadingRequest(SPEED, section.road_columns), start, stop)
    return np.asarray(readings.read([start], stop - start)[0])
