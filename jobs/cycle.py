"""`cycle`: one forecast of the whole network."""

import logging
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from distributed import get_worker
from sqlalchemy import Connection

from cluster.dispatch import Deadline, Task, TaskFailure, reachable_workers
from cluster.placement import workers_for_region
from jobs.notify.outbox import queue_notifications
from jobs.runtime.forecasting.forecaster import (
    Forecaster,
    forecast_at,
    join_section_forecasts,
    load_forecaster,
)
from jobs.runtime.forecasting.plan import ForecastPlan, update_inputs_and_plan
from jobs.runtime.forecasting.unusual_queues import UnusualQueues
from jobs.runtime.job_records import events, record_job_run
from jobs.runtime.snapshot import SectionLayout, Snapshot, locked_snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.history.view import SectionContext
from sections.methods.contract import SectionForecast
from sections.outlook.trips import Outlook
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.cycles import Cycle, NetworkResults, SectionOutcome, is_in_advance, save_cycle
from storage.database.tables.live.alerts import TrafficAlert, load_alerts_at
from storage.database.tables.network import StoredNetwork
from storage.database.tables.outlook.reading import load_outlook, outlook_version

_outlooks: WeakKeyDictionary[Workspace, tuple[object, Outlook | None]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class CycleOutcome:
    """A published cycle, with the layout that it used and its timings."""

    cycle: Cycle
    layout: SectionLayout
    seconds: Mapping[str, float]
    """The time that each stage took."""
    alerts: Sequence[TrafficAlert]
    """Those that are open after this cycle, if it is the newest."""


@dataclass(frozen=True, eq=False)
class _WorkerResult:
    """A section's forecast, with the worker that made it and the time that it took."""

    forecast: SectionForecast
    worker: str
    seconds: float


def run_cycle(workspace: Workspace, now: int, method: str, is_due: bool = False) -> CycleOutcome:
    """Forecast the whole network from slot `now`, and publish the forecast in one transaction.

    A cycle for a time still to come is marked as made in advance. `is_due` says that the caller's own clock,
    which may be simulated, has reached `now`.
    """
    with record_job_run(workspace, "cycle") as failures, workspace.progress.busy("The cycle"):
        outcome = _forecast_and_save(workspace, now, method, is_due)
        if not outcome.cycle.detector_count:
            failures.append(outcome.cycle.failure)
    _log_outcome(outcome)
    return outcome


def _forecast_and_save(workspace: Workspace, now: int, method: str, is_due: bool) -> CycleOutcome:
    started_at, today = datetime.now(UTC), int(workspace.clock.day(now))
    stage_ends, deadline = {"start": time.perf_counter()}, Deadline(workspace.settings.deadline_s)
    with locked_snapshot(workspace) as snapshot:
        plan = update_inputs_and_plan(
            workspace, snapshot, range(today, today + 1), [method], deadline.halved()
        )
        forecaster = load_forecaster(workspace, method, today)
        stage_ends["plan"] = time.perf_counter()
        sections = _forecast_sections(workspace, plan, forecaster, now, deadline)
    stage_ends["sections"] = time.perf_counter()
    layout = plan.snapshot.layout(today)
    done = {section.section_id: section.forecast for section in sections if section.forecast is not None}
    used = forecaster.used_for(done.values())
    unusual, alerts = UnusualQueues(plan.snapshot.network, layout, done), list[TrafficAlert]()

    def raise_alerts(connection: Connection) -> None:
        unusual.update_alerts(connection, workspace.clock, now, workspace.settings.parameters.bottlenecks)
        queue_notifications(connection, workspace, workspace.clock.time(now))
        alerts.extend(
            a for a in load_alerts_at(connection, workspace.clock.time(now)) if a.cleared_at is None
        )

    with ThreadPoolExecutor(1) as background:
        result = Cycle(
            issued_at=workspace.clock.time(now),
            method=used.method,
            started_at=started_at,
            sections=sections,
            own_notes=[*_stale_notes(sections), *_method_notes(method, used)],
            model_id=None if used.fitted is None else used.fitted.model_id,
            across=background.submit(
                _travel_times_and_bottlenecks, workspace, plan.snapshot, layout, used, done, unusual, now
            ),
            in_advance=not is_due and is_in_advance(workspace.clock.time(now), started_at),
        )
        save_cycle(workspace.database, result, raise_alerts)
    stage_ends["travel times and write"] = time.perf_counter()
    seconds = {stage: stage_ends[stage] - stage_ends[last] for last, stage in pairwise(stage_ends)}
    return CycleOutcome(result, layout, seconds, alerts)


def _travel_times_and_bottlenecks(
    workspace: Workspace,
    snapshot: Snapshot,
    layout: SectionLayout,
    forecaster: Forecaster,
    forecasts: Mapping[str, SectionForecast],
    unusual: UnusualQueues,
    now: int,
) -> NetworkResults:
    """Compute the results that span sections: travel times and bottlenecks."""
    network, speeds = snapshot.network, join_section_forecasts(snapshot, layout, forecaster, forecasts)
    bottlenecks = speeds.bottlenecks(network.detector_order, workspace.settings.parameters.bottlenecks)
    travel_times = speeds.continued(_current_outlook(workspace, network, now), now).travel_times(layout.paths)
    return NetworkResults(
        route_keys=np.array([network.route_keys[route.route_id] for route in layout.routes]),
        travel_times=travel_times,
        modelled_departures=unusual.modelled_departures(layout.paths, travel_times.minutes),
        bottlenecks=bottlenecks,
        ratings=unusual.rate(bottlenecks),
        bottleneck_keys=network.keys[bottlenecks.detector],
        notes=[
            f"route {route.route_id}: no travel time, as {network.detectors[lacking[0]].detector_id} has no forecast"
            for route, path in zip(layout.routes, layout.paths, strict=True)
            if len(lacking := speeds.detectors_without_forecast(path))
        ],
    )


def _current_outlook(workspace: Workspace, network: StoredNetwork, now: int) -> Outlook | None:
    """Return the outlook that serves a cycle. It changes once a day, so the last cycle's is kept."""
    with workspace.database.snapshot() as connection:
        days = workspace.clock.day([now, now + HORIZON_SLOTS]).tolist()
        key = outlook_version(connection), network.version, days
        if (kept := _outlooks.get(workspace)) is None or kept[0] != key:
            kept = _outlooks[workspace] = key, load_outlook(connection, network, workspace.clock, now)
    return kept[1]


def _forecast_sections(
    workspace: Workspace, plan: ForecastPlan, forecaster: Forecaster, now: int, deadline: Deadline
) -> list[SectionOutcome]:
    layout = plan.snapshot.layout(int(workspace.clock.day(now)))
    tasks = [
        Task(
            s.section_id,
            partial(_forecast_on_worker, forecaster, plan.context(s), plan.snapshot.stored_history(s), now),
        )
        for s in layout.sections
    ]
    outcomes = {t.section_id: o for t, o in workspace.run_tasks("Forecasting", layout.loads, tasks, deadline)}
    results = {key: outcome for key, outcome in outcomes.items() if not isinstance(outcome, TaskFailure)}
    blended = plan.finish(forecaster, layout, {key: r.forecast for key, r in results.items()}, now)
    outcomes |= {key: replace(result, forecast=blended[key]) for key, result in results.items()}
    workers, sections = reachable_workers(workspace.client), []
    for load in layout.loads:
        key, outcome = load.section_id, outcomes[load.section_id]
        section = SectionOutcome(
            key, load.region, layout.detector_keys[key], len(workers_for_region(load.region, workers))
        )
        if isinstance(outcome, TaskFailure):
            sections.append(replace(section, error=outcome.cause))
        else:
            sections.append(
                _with_forecast(workspace, section, outcome, plan.date_lists.failures.get(key), now)
            )
    return sections


def _forecast_on_worker(
    forecaster: Forecaster, context: SectionContext, stored: StoredHistory, now: int
) -> _WorkerResult:
    """Forecast one section on a worker, and time it."""
    started = time.perf_counter()
    forecast = forecast_at(forecaster, context, stored, now)
    return _WorkerResult(forecast, str(get_worker().name), time.perf_counter() - started)


def _with_forecast(
    workspace: Workspace,
    section: SectionOutcome,
    result: _WorkerResult,
    date_list_failure: str | None,
    now: int,
) -> SectionOutcome:
    """Return the section's outcome with the worker's forecast filled in, marked stale if its input is old."""
    forecast, newest = result.forecast, result.forecast.newest
    if date_list_failure is not None:
        forecast = replace(
            forecast, notes=(*forecast.notes, f"the date list is not up to date: {date_list_failure}")
        )
    return replace(
        section,
        forecast=forecast,
        data_until=workspace.clock.time(newest.end) if newest else None,
        # A section that has never had a speed has no forecast that could pass for fresh.
        stale=newest is not None and newest.overdue_slots(now) * SLOT_MIN > workspace.settings.stale_min,
        worker=result.worker,
        seconds=result.seconds,
    )


def _stale_notes(sections: Sequence[SectionOutcome]) -> list[str]:
    ends = [section.data_until for section in sections if section.stale and section.data_until]
    if not ends:
        return []
    return [
        f"stale input: {len(ends)} of {len(sections)} sections have had no speed since {max(ends):%Y-%m-%d %H:%M}"
    ]


def _log_outcome(outcome: CycleOutcome) -> None:
    result, seconds = outcome.cycle, round(sum(outcome.seconds.values()), 3)
    about = {"issued_at": result.issued_at.isoformat()}
    for section in result.sections:
        if section.error is not None:
            where = {"event": "section_failed", "section_id": section.section_id, "region": section.region}
            events.error("Section %s failed: %s", section.section_id, section.error, extra=about | where)
    counts = {
        "sections_done": len(result.succeeded),
        "sections_failed": len(result.sections) - len(result.succeeded),
    }
    how = {"event": "cycle", "status": result.status, "method": result.method, "stale": result.stale}
    events.log(
        logging.INFO if result.status == "complete" and not result.stale else logging.WARNING,
        "Cycle of %s: %s, by %s, in %.1f s%s",
        *(f"{result.issued_at:%Y-%m-%d %H:%M}", result.status, result.method, seconds),
        "".join(f"; {note}" for note in _stale_notes(result.sections)),
        extra={**how, **about, **counts, "seconds": seconds},
    )


def _method_notes(asked: str, used: Forecaster) -> list[str]:
    if used.method != asked:
        return [f"{asked} failed in every section, so {used.method} was used"]
    return []
