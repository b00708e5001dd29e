"""Getting ready to forecast on a span of days: the same for a cycle, a backtest and training."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from cluster.dispatch import NO_DEADLINE, Deadline
from jobs.runtime.forecasting.contexts import Contexts
from jobs.runtime.forecasting.update_date_list import DateLists, update_date_lists
from jobs.runtime.forecasting.update_thresholds import BestByDay, update_best_distances
from jobs.runtime.snapshot import Snapshot, take_snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.errors import RoadcastError
from sections.history.readings import Need
from sections.history.view import Context
from sections.measures import SPEED
from sections.methods.registry import method_named
from sections.network.cuts import has_movable_cuts, recut
from sections.network.global_section import GlobalSection, in_column_order
from storage.database.tables.network import Cut, network_version, save_cuts


@dataclass(frozen=True, eq=False)
class Plan:
    snapshot: Snapshot
    date_lists: DateLists
    contexts: Contexts
    best_distances: Mapping[str, Mapping[int, Floats]]

    def context(self, section: GlobalSection) -> Context:
        return self.contexts.of(section, self.best_distances.get(section.section_id))


@dataclass(frozen=True, eq=False)
class _Derived:
    """What follows from earlier dates alone, and so holds from one cycle to the next."""

    basis: object
    date_lists: DateLists
    best_distances: BestByDay


_last_derived: WeakKeyDictionary[Workspace, _Derived] = WeakKeyDictionary()


def prepare(
    workspace: Workspace,
    snapshot: Snapshot,
    issue_days: range,
    methods: Iterable[str],
    deadline: Deadline = NO_DEADLINE,
    date_lists: DateLists | None = None,
) -> Plan:
    """Brings up to date whatever these methods look back on. Pass `date_lists` if they have just been."""
    with_thresholds = [method for method in methods if method_named(method).uses_thresholds]
    snapshot = update_cuts(workspace, snapshot)
    parameters = workspace.settings.parameters
    earlier = {key: versions.combined(0, issue_days[-1]) for key, versions in snapshot.all_versions.items()}
    basis = snapshot.network.version, earlier, issue_days, parameters, bool(with_thresholds)
    kept = _last_derived.get(workspace)
    if kept is None or kept.basis != basis or kept.date_lists.failures or not kept.best_distances.is_whole:
        date_lists = date_lists or update_date_lists(workspace, snapshot, issue_days[-1], deadline)
        best = (
            update_best_distances(workspace, snapshot, date_lists, issue_days, deadline)
            if with_thresholds
            else BestByDay()
        )
        kept = _last_derived[workspace] = _Derived(basis, date_lists, best)
    contexts = Contexts(workspace, kept.date_lists.by_section, issue_days)
    return Plan(snapshot, kept.date_lists, contexts, kept.best_distances.by_section)


# MERGED: Moving the cuts of long local sections to where neighbouring speeds correlate least.
# MERGED:
# MERGED: They are placed from a section's first week of readings, and hold for the cycles after that week.


_FIRST_DAYS = 7


def update_cuts(workspace: Workspace, snapshot: Snapshot) -> Snapshot:
    """Gives the snapshot to go on with."""
    network = snapshot.network
    due = {section: cut for section in snapshot.layout().sections if (cut := _due(snapshot, section))}
    if not due:
        return snapshot
    planned = defaultdict(list)
    for detector in in_column_order(network.as_planned(network.cuts)):
        if detector.kind != "gate":
            planned[detector.global_section].append(detector)
    cuts = {}
    local_sections: dict[str, str | None] = {}
    for section, cut in due.items():
        detectors = planned[section.section_id]
        if has_movable_cuts(detectors, network.named, network.junctions):
            starts = snapshot.clock.midnight(snapshot.versions(section).days[:_FIRST_DAYS])
            try:
                speeds = [_day_of_speeds(snapshot, section, start) for start in starts.tolist()]
            except RoadcastError:  # the date list and the forecast name the cause
                continue
            moved = recut(detectors, network.named, network.junctions, np.concatenate(speeds))
            local_sections |= dict(zip((d.detector_id for d in detectors), moved, strict=True))
        cuts[section.section_id] = cut
    with workspace.database.transaction() as connection:
        if network_version(connection, lock=True) == network.version:
            save_cuts(connection, cuts, local_sections)
    return take_snapshot(workspace)


def _due(snapshot: Snapshot, section: GlobalSection) -> Cut | None:
    stored, held = snapshot.versions(section), snapshot.network.cuts.get(section.section_id)
    if len(stored.days) < _FIRST_DAYS:
        return None
    known_from = int(stored.days[_FIRST_DAYS - 1]) + 1
    cut = Cut(known_from, stored.combined(0, known_from))
    # When the oldest days are deleted, the cuts stay.
    return cut if held is None or (cut != held and cut.known_from <= held.known_from) else None


def _day_of_speeds(snapshot: Snapshot, section: GlobalSection, start: int) -> Floats:
    stop = int(snapshot.clock.midnight(snapshot.clock.day(start) + 1))
    readings = snapshot.stored(section).read(Need(SPEED, section.road_columns), start, stop)
    return np.asarray(readings.read([start], stop - start)[0])
