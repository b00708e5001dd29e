"""Keep each section's past best match distances up to date. The threshold for a rematch is taken from them."""

import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cluster.dispatch import Deadline, Task, TaskFailure
from jobs.runtime.forecasting.contexts import ContextBuilder
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.forecasting.update_date_list import DateLists
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.health.diagnosis import LOOK_BACK_DAYS
from sections.history.view import History, SectionContext
from sections.matching.layers import matching_requests
from sections.matching.neighbours import best_distances
from sections.network.global_section import GlobalSection
from storage.arrays.stored_history import StoredHistory
from storage.database.connection import lock_until_commit
from storage.database.tables.date_list import BestDistances, load_best_distances, save_best_distances


@dataclass(frozen=True, eq=False)
class BestDistancesByDay:
    """The best match distances at each hour, by section and day."""

    by_section: dict[str, dict[int, Floats]] = field(default_factory=dict)
    is_complete: bool = True
    """True if no section failed."""


def update_best_distances(
    workspace: Workspace, snapshot: Snapshot, date_lists: DateLists, issue_days: range, deadline: Deadline
) -> BestDistancesByDay:
    """Return the best distances that forecasts issued on `issue_days` look back on, saving any that were
    outdated.

    A section whose history cannot be read gets no distances; the section's forecast will name the cause.
    """
    parameters = workspace.settings.parameters
    days = range(issue_days.start - parameters.matching.threshold_days, issue_days.stop - 1)
    with workspace.database.snapshot() as connection:
        saved = load_best_distances(connection, days)
    rules_checksum = zlib.crc32(repr((parameters.dates, parameters.matching)).encode())
    current: dict[tuple[str, int], BestDistances] = {}
    outdated: defaultdict[GlobalSection, dict[int, int]] = defaultdict(dict)
    for day in days:
        for section in snapshot.layout(day).sections:
            stored, key = snapshot.versions(section), (section.section_id, day)
            if not stored.span_version(day, day + 1):
                continue
            version = rules_checksum ^ stored.span_version(
                day - parameters.dates.history_days - LOOK_BACK_DAYS - 3, day + 1
            )
            version ^= zlib.crc32(section.local.tobytes() + section.near_junction.tobytes()) << 16
            if key in saved and saved[key].version == version:
                current[key] = saved[key]
            # Distances computed from an outdated date list would be saved as if they were current.
            elif section.section_id not in date_lists.failures:
                outdated[section][day] = version
    if outdated:
        contexts = ContextBuilder(workspace, date_lists.by_section, days)
        current |= _compute_and_save(workspace, snapshot, contexts, outdated, deadline)
    by_section: defaultdict[str, dict[int, Floats]] = defaultdict(dict)
    for (section_id, day), best in current.items():
        by_section[section_id][day] = best.by_hour
    return BestDistancesByDay(
        dict(by_section), all((s.section_id, day) in current for s in outdated for day in outdated[s])
    )


def _compute_and_save(
    workspace: Workspace,
    snapshot: Snapshot,
    contexts: ContextBuilder,
    outdated: Mapping[GlobalSection, dict[int, int]],
    deadline: Deadline,
) -> dict[tuple[str, int], BestDistances]:
    """Compute the outdated distances on the workers, and save them. Sections that fail are left out."""
    versions = {(s.section_id, day): version for s, days in outdated.items() for day, version in days.items()}
    tasks = [
        Task(
            section.section_id,
            partial(
                _best_by_hour, contexts.for_section(section), snapshot.stored_history(section), list(days)
            ),
        )
        for section, days in outdated.items()
    ]
    found = {
        (task.section_id, day): BestDistances(versions[task.section_id, day], by_hour)
        for task, outcome in workspace.run_tasks("Thresholds", snapshot.layout().loads, tasks, deadline)
        if not isinstance(outcome, TaskFailure)
        for day, by_hour in outcome.items()
    }
    with workspace.database.transaction() as connection:
        lock_until_commit(connection, "date list")
        save_best_distances(connection, found)
    return found


def _best_by_hour(context: SectionContext, stored: StoredHistory, days: list[int]) -> dict[int, Floats]:
    """Replay the matching at half past each hour of `days`, and return the best distances by day."""
    half_hours = np.arange(SLOTS_PER_HOUR // 2, SLOTS_PER_DAY, SLOTS_PER_HOUR)
    requests = matching_requests(context.section)

    def best_at(now: int) -> Floats:
        return best_distances(
            History(context, read_masked_readings(context, stored, requests, range(now, now + 1)), now)
        )

    # The newest first, so that the cache is filled once and does not grow day by day.
    return {
        day: np.array([best_at(now) for now in context.clock.slot(day, half_hours).tolist()])
        for day in reversed(days)
    }
