"""`cycle`: one forecast of the whole network."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np

from cluster.cache import worker_cache
from cluster.dispatch import Failure, Task
from jobs.contexts import Contexts
from jobs.derived.cuts import update_cuts
from jobs.derived.date_list import update_date_lists
from jobs.derived.thresholds import update_best_distances
from jobs.snapshot import Layout, Snapshot, reading
from jobs.workspace import Workspace
from sections.forecast import SectionForecast
from sections.history import Context, History
from sections.methods.registry import METHODS, forecast_section, method_named
from sections.travel import NetworkSpeeds
from storage.arrays.history import StoredHistory
from storage.tables.cycles import Cycle, SectionOutcome, save_cycle


@dataclass(frozen=True, eq=False)
class CycleOutcome:
    cycle: Cycle
    layout: Layout


def cycle(workspace: Workspace, now: int, method: str) -> CycleOutcome:
    """Forecast from slot `now`, and publish it."""
    started_at, today = datetime.now(UTC), int(workspace.clock.day(now))
    with reading(workspace) as snapshot:
        snapshot = update_cuts(workspace, snapshot)
        outcomes = _forecast_sections(workspace, snapshot, now, method)
    layout, network = snapshot.layout(today), snapshot.network
    done = {key: outcome for key, outcome in outcomes.items() if not isinstance(outcome, Failure)}
    speeds = NetworkSpeeds(network.road_map, [(layout.map_indices[key], done[key].courses) for key in done])
    result = Cycle(
        issued_at=workspace.clock.time(now),
        method=method,
        started_at=started_at,
        sections=[_outcome(snapshot, layout, s.section_id, outcomes[s.section_id]) for s in layout.sections],
        route_keys=np.array([network.route_keys[route.route_id] for route in layout.routes]),
        travel_times=speeds.travel_times(layout.paths),
        notes=[
            f"route {route.route_id}: no travel time, as {network.detectors[lacking[0]].detector_id} has no forecast"
            for route, path in zip(layout.routes, layout.paths, strict=True)
            if len(lacking := speeds.lacking(path))
        ],
    )
    save_cycle(workspace.database, result)
    return CycleOutcome(result, layout)


def _forecast_sections(
    workspace: Workspace, snapshot: Snapshot, now: int, method: str
) -> Mapping[str, SectionForecast | Failure]:
    today = int(workspace.clock.day(now))
    days, layout = range(today, today + 1), snapshot.layout(today)
    uses_thresholds = method_named(method).uses_thresholds
    date_lists = update_date_lists(workspace, snapshot, today)
    best = update_best_distances(workspace, snapshot, date_lists, days) if uses_thresholds else {}
    contexts = Contexts(workspace, date_lists.by_section, days)
    tasks = [
        Task(
            s.section_id,
            partial(_forecast, contexts.of(s, best.get(s.section_id)), snapshot.stored(s), now, method),
        )
        for s in layout.sections
    ]
    outcomes: dict[str, SectionForecast | Failure] = {}
    for task, outcome in workspace.run_tasks(
        "Forecasting", layout.loads, tasks, workspace.settings.deadline_s
    ):
        cause = date_lists.failures.get(task.section_id)
        if cause is not None and not isinstance(outcome, Failure):
            outcome = replace(outcome, notes=(*outcome.notes, f"the date list is not up to date: {cause}"))
        outcomes[task.section_id] = outcome
    return outcomes


def _forecast(context: Context, stored: StoredHistory, now: int, method: str) -> SectionForecast:
    needs = METHODS[method].needs(context.section)
    readings = worker_cache.readings(
        stored, needs, range(now, now + 1), context.parameters.dates.history_days
    )
    return forecast_section(History(context, readings, now), method)


def _outcome(
    snapshot: Snapshot, layout: Layout, section_id: str, outcome: SectionForecast | Failure
) -> SectionOutcome:
    place = section_id, snapshot.network.regions[section_id], layout.detector_keys[section_id]
    return (
        SectionOutcome(*place, None, outcome.cause)
        if isinstance(outcome, Failure)
        else SectionOutcome(*place, outcome)
    )
