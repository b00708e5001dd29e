"""The command that forecasts demand."""

from datetime import UTC, datetime

import numpy as np

from demand.forecasting.registry import COUNT_METHODS, demand_method_named
from demand.periods import interval_text
from jobs.cli.arguments import Arguments
from jobs.cli.awaiting import await_input
from jobs.cli.inputs import asked_time
from jobs.cli.outputs import require_outputs
from jobs.cli.terminal import say, say_table, warn, workspace_for
from jobs.demand.export import export_forecast
from jobs.demand.forecast import forecast as forecast_job
from jobs.demand.matrix_files import KINDS
from jobs.demand.snapshot import DemandSnapshot, require_demand
from jobs.runtime.workspace import Workspace
from sections.clock import date_of, slot_of
from sections.wording import counted
from storage.database.tables.od_forecasts import OdCycle

_STEPS_SHOWN, _PAIRS_SHOWN = 12, 5


def forecast(arguments: Arguments) -> None:
    out = arguments.out
    require_outputs({"--out": (out, KINDS)})
    with workspace_for(arguments) as workspace:
        demand_method_named(method := arguments.od_method or workspace.settings.demand.method)
        at = asked_time(workspace, arguments)
        await_input(workspace, arguments)
        snapshot = require_demand(workspace)
        cycle = forecast_job(workspace, snapshot, _issue_period(workspace, snapshot, method, at), method)
        written = None if out is None else export_forecast(workspace, out, cycle.issued_at)
    _report_forecast(cycle, snapshot)
    if written:
        say(f"\n{written}")


def _issue_period(workspace: Workspace, snapshot: DemandSnapshot, method: str, at: datetime | None) -> int:
    """A time within an interval counts as its start."""
    periods = snapshot.context.periods
    now = periods.under_way(slot_of(at or datetime.now(UTC)))
    end = workspace.data_until() if method in COUNT_METHODS else int(periods.start(snapshot.context.end))
    if at is not None or end is None or now - periods.under_way(end) <= periods.per_day:
        return now
    what = "readings end" if method in COUNT_METHODS else "demand ends"
    warn(f"The {what} at {periods.clock.time(end):%Y-%m-%d %H:%M}; forecasting from then.")
    return periods.under_way(end)


def _report_forecast(cycle: OdCycle, snapshot: DemandSnapshot) -> None:
    forecast, zones, steps = cycle.forecast, snapshot.context.zones, list(cycle.steps)
    say(
        f"O-D forecast issued at {cycle.issued_at:%Y-%m-%d %H:%M %Z} by {cycle.method}: {counted(len(zones), 'zone')}, "
        f"{counted(len(steps), 'interval')} of {interval_text(cycle.interval_min)}"
    )
    what = "counts end" if cycle.method in COUNT_METHODS else "demand ends"
    stale = [f"stale input: the {what} at {cycle.data_until:%Y-%m-%d %H:%M}"] if cycle.stale else []
    nearest = ", ".join(str(date_of(day)) for day in list(forecast.weights)[:3])
    for note in (*stale, *forecast.notes, *([f"most like {nearest}"] if nearest else [])):
        say(f"  {note}")
    rows = [
        [
            f"{time:%a %H:%M}",
            f"{forecast.trips[step].sum():,.0f}",
            "-" if forecast.ranges is None else "{:,.0f} to {:,.0f}".format(*forecast.ranges.total[:, step]),
            f"{cycle.usual[step].sum():,.0f}",
        ]
        for step, time in zip(steps, cycle.target_times, strict=True)
    ]
    say()
    say_table(
        ["from", "trips", "range", "usual"], rows[:: -(-len(rows) // _STEPS_SHOWN)], [False, True, True, True]
    )
    own, usual = forecast.trips[steps].sum(axis=0), cycle.usual[steps].sum(axis=0)
    changed = np.argsort(-abs(own - usual), axis=None, kind="stable")[:_PAIRS_SHOWN]
    pairs = [
        pair
        for pair in zip(*np.unravel_index(changed, own.shape), strict=True)
        if abs(own[pair] - usual[pair]) >= 0.5
    ]
    if pairs:
        say("\nLargest changes from the usual, over all intervals")
        say_table(
            ["origin", "destination", "trips", "usual"],
            [[*(zones[end] for end in pair), f"{own[pair]:,.1f}", f"{usual[pair]:,.1f}"] for pair in pairs],
            [False, False, True, True],
        )
