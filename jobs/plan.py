"""Getting ready to forecast on a span of days: the same for a cycle, a backtest and training."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from jobs.contexts import Contexts
from jobs.derived.cuts import update_cuts
from jobs.derived.date_list import DateLists, update_date_lists
from jobs.derived.thresholds import update_best_distances
from jobs.snapshot import Snapshot
from jobs.workspace import Workspace
from sections.arrays import Floats
from sections.history import Context
from sections.methods.registry import method_named
from sections.section import GlobalSection


@dataclass(frozen=True, eq=False)
class Plan:
    snapshot: Snapshot
    date_lists: DateLists
    contexts: Contexts
    best_distances: Mapping[str, Mapping[int, Floats]]

    def context(self, section: GlobalSection) -> Context:
        return self.contexts.of(section, self.best_distances.get(section.section_id))


def prepare(workspace: Workspace, snapshot: Snapshot, issue_days: range, methods: Iterable[str]) -> Plan:
    """Brings up to date whatever these methods look back on."""
    with_thresholds = [method for method in methods if method_named(method).uses_thresholds]
    snapshot = update_cuts(workspace, snapshot)
    date_lists = update_date_lists(workspace, snapshot, issue_days[-1])
    best = update_best_distances(workspace, snapshot, date_lists, issue_days) if with_thresholds else {}
    return Plan(snapshot, date_lists, Contexts(workspace, date_lists.by_section, issue_days), best)
