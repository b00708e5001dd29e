"""`demand forecast`: makes and publishes one forecast of all pairs."""

from datetime import UTC, datetime
from functools import partial

import numpy as np

from cluster.dispatch import Deadline, Task, TaskFailure
from cluster.placement import SectionLoad
from demand.estimation.live_counts import LiveCounts
from demand.forecasting.contract import DemandForecast
from demand.forecasting.registry import demand_method_named, forecast_demand, usual_demand
from jobs.demand.live_counts import open_count_reader
from jobs.demand.snapshot import REGION, DemandSnapshot
from jobs.runtime.job_records import events, record_job_run
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import SLOT_MIN
from sections.errors import InputError, RoadcastError
from storage.database.tables.demand_days import DEMAND_SECTION
from storage.database.tables.od_forecasts import OdCycle, save_od_cycle


def publish_demand_forecast(workspace: Workspace, snapshot: DemandSnapshot, now: int, method: str) -> OdCycle:
    """Forecast from the start of period `now` on a worker, save the forecast in the database, and return it."""
    demand_method_named(method)
    started_at, history, periods = datetime.now(UTC), snapshot.history(now), snapshot.context.periods
    end = history.known_until()
    if end is None:
        raise InputError(
            f"No demand is known in the {history.parameters.history_days} days before "
            f"{periods.time(now):%Y-%m-%d %H:%M}. Choose another time with --at."
        )
    with open_count_reader(workspace, method, history.zones) as reader:
        live = None if reader is None else reader.read_live_counts(history)
    if live is None:
        data_until = periods.time(end)
        late_min = periods.is_expected(np.arange(end, now)).sum() * periods.interval_min
    else:
        data_until, late_min = periods.clock.time(live.end), (periods.start(now) - live.end) * SLOT_MIN
    with record_job_run(workspace, "demand forecast"):
        task = Task(DEMAND_SECTION, partial(_forecast_on_worker, snapshot, now, method, live))
        deadline = Deadline(workspace.settings.deadline_s)
        ((_, outcome),) = workspace.run_tasks(
            "Forecasting", [SectionLoad(DEMAND_SECTION, REGION, 1)], [task], deadline
        )
        if isinstance(outcome, TaskFailure):
            raise RoadcastError(f"The O-D forecast failed: {outcome.cause}")
        steps = np.flatnonzero(periods.exists(now + history.horizon)).tolist()
        cycle = OdCycle(
            issued_at=periods.time(now),
            method=method,
            interval_min=periods.interval_min,
            started_at=started_at,
            data_until=data_until,
            stale=bool(late_min > workspace.settings.stale_min),
            steps=steps,
            target_times=[periods.time(now + step) for step in steps],
            forecast=outcome[0],
            usual=outcome[1],
        )
        save_od_cycle(workspace.database, cycle)
    about = {
        "event": "demand_forecast",
        "issued_at": cycle.issued_at.isoformat(),
        "method": method,
        "stale": cycle.stale,
    }
    stale = "; stale input" if cycle.stale else ""
    events.info(
        "O-D forecast of %s, by %s%s", f"{cycle.issued_at:%Y-%m-%d %H:%M}", method, stale, extra=about
    )
    return cycle


def _forecast_on_worker(
    snapshot: DemandSnapshot, now: int, method: str, live: LiveCounts | None
) -> tuple[DemandForecast, Floats]:
    """Return the forecast and the usual demand that it is shown against."""
    history = snapshot.history(now)
    return forecast_demand(history, method, live), usual_demand(history)
