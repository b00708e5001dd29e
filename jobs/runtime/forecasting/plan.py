"""Getting ready to forecast on a span of days: the same for a cycle, a backtest and training."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from cluster.deadline import NO_DEADLINE, Deadline
from jobs.runtime.forecasting.contexts import Contexts
from jobs.runtime.forecasting.update_cuts import update_cuts
from jobs.runtime.forecasting.update_date_list import DateLists, update_date_lists
from jobs.runtime.forecasting.update_thresholds import BestByDay, update_best_distances
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.history.view import Context
from sections.methods.registry import method_named
from sections.network.global_section import GlobalSection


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
