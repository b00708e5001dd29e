"""`cycle`: one forecast of the whole network."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise

import numpy as np

from cluster.dispatch import Failure, Task
from jobs.forecaster import Forecaster, forecast_at, network_speeds, stored_forecaster
from jobs.plan import Plan, prepare
from jobs.snapshot import Layout, Snapshot, reading
from jobs.workspace import Workspace
from sections.forecast import SectionForecast
from storage.tables.cycles import Cycle, SectionOutcome, save_cycle


@dataclass(frozen=True, eq=False)
class CycleOutcome:
    cycle: Cycle
    layout: Layout
    seconds: Mapping[str, float]
    """By stage."""


def cycle(workspace: Workspace, now: int, method: str) -> CycleOutcome:
    """Forecast from slot `now`, and publish it."""
    started_at, today = datetime.now(UTC), int(workspace.clock.day(now))
    marks = {"start": time.perf_counter()}
    with reading(workspace) as snapshot:
        plan = prepare(workspace, snapshot, range(today, today + 1), [method])
        forecaster = stored_forecaster(workspace, method, today)
        marks["plan"] = time.perf_counter()
        outcomes = _forecast_sections(workspace, plan, forecaster, now)
    marks["sections"] = time.perf_counter()
    layout, network = plan.snapshot.layout(today), plan.snapshot.network
    done = {key: outcome for key, outcome in outcomes.items() if not isinstance(outcome, Failure)}
    used = forecaster.used_for(done.values())
    speeds = network_speeds(plan.snapshot, layout, used, done)
    unreached = [
        f"route {route.route_id}: no travel time, as {network.detectors[lacking[0]].detector_id} has no forecast"
        for route, path in zip(layout.routes, layout.paths, strict=True)
        if len(lacking := speeds.lacking(path))
    ]
    result = Cycle(
        issued_at=workspace.clock.time(now),
        method=used.method,
        started_at=started_at,
        sections=[
            _outcome(plan.snapshot, layout, s.section_id, outcomes[s.section_id]) for s in layout.sections
        ],
        route_keys=np.array([network.route_keys[route.route_id] for route in layout.routes]),
        travel_times=speeds.travel_times(layout.paths),
        notes=[*_method_notes(method, forecaster, used), *unreached],
        model_id=None if used.fitted is None else used.fitted.model_id,
    )
    marks["travel times"] = time.perf_counter()
    save_cycle(workspace.database, result)
    marks["write"] = time.perf_counter()
    return CycleOutcome(
        result, layout, {stage: marks[stage] - marks[last] for last, stage in pairwise(marks)}
    )


def _forecast_sections(
    workspace: Workspace, plan: Plan, forecaster: Forecaster, now: int
) -> Mapping[str, SectionForecast | Failure]:
    layout = plan.snapshot.layout(int(workspace.clock.day(now)))
    tasks = [
        Task(s.section_id, partial(forecast_at, forecaster, plan.context(s), plan.snapshot.stored(s), now))
        for s in layout.sections
    ]
    outcomes: dict[str, SectionForecast | Failure] = {}
    for task, outcome in workspace.run_tasks(
        "Forecasting", layout.loads, tasks, workspace.settings.deadline_s
    ):
        cause = plan.date_lists.failures.get(task.section_id)
        if cause is not None and not isinstance(outcome, Failure):
            outcome = replace(outcome, notes=(*outcome.notes, f"the date list is not up to date: {cause}"))
        outcomes[task.section_id] = outcome
    return outcomes


def _method_notes(asked: str, forecaster: Forecaster, used: Forecaster) -> list[str]:
    if forecaster.method != asked:
        return [
            f"{asked} has no model from earlier dates, so {used.method} was used; `roadcast daily` trains one"
        ]
    if used.method != asked:
        return [f"{asked} failed in every section, so {used.method} was used"]
    return []


def _outcome(
    snapshot: Snapshot, layout: Layout, section_id: str, outcome: SectionForecast | Failure
) -> SectionOutcome:
    place = section_id, snapshot.network.regions[section_id], layout.detector_keys[section_id]
    return (
        SectionOutcome(*place, None, outcome.cause)
        if isinstance(outcome, Failure)
        else SectionOutcome(*place, outcome)
    )
