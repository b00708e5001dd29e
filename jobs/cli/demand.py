"""The commands that store, forecast and export demand."""

from datetime import UTC, datetime

import numpy as np

from demand.methods.registry import COUNT_METHODS, demand_method_named
from demand.periods import interval_text, parse_interval
from jobs.cli.arguments import Arguments
from jobs.cli.terminal import counted, say, say_table, warn, workspace_for
from jobs.demand.snapshot import DemandSnapshot, require_demand
from jobs.workspace import Workspace
from sections.clock import date_of, slot_of
from sections.errors import InputError
from sections.typed_times import day_span, parse_time
from storage.tables.od_cycles import OdCycle
from storage.tables.stored_days import data_until

_STEPS_SHOWN, _PAIRS_SHOWN = 12, 5


def ingest(arguments: Arguments) -> None:
    from jobs.cli.ingest_report import report_files
    from jobs.cli.loading import read_options
    from jobs.ingest import ingest as ingest_files
    from jobs.init import check_place, init_if_absent
    from storage.formats import find_files
    from storage.formats.plain import require_headings

    check_place(arguments.timezone, arguments.country)
    interval_min = None if arguments.interval is None else parse_interval(arguments.interval)
    files = find_files(arguments.paths)
    with workspace_for(arguments, create=True) as workspace:
        init_if_absent(workspace, arguments.timezone, arguments.country)
        options = read_options(arguments, workspace.store.timezone)
        require_headings(files, options)
        outcomes = ingest_files(workspace, files, options, interval_min, only_demand=True)
        try:
            report_files(outcomes, workspace.clock)
        finally:
            if any(outcome.stored for outcome in outcomes):
                _report_store(workspace)


def forecast(arguments: Arguments) -> None:
    from jobs.cli.forecasting import await_input
    from jobs.demand.export import export_forecast
    from jobs.demand.forecast import forecast as forecast_job
    from jobs.demand.matrices import require_kind

    if arguments.out is not None:
        require_kind(arguments.out)
    with workspace_for(arguments) as workspace:
        demand_method_named(method := arguments.od_method or workspace.settings.demand.method)
        at = None if arguments.at is None else parse_time(arguments.at, "--at", workspace.store.timezone)
        await_input(workspace, arguments)
        snapshot = require_demand(workspace)
        cycle = forecast_job(workspace, snapshot, _issue_period(workspace, snapshot, method, at), method)
        written = (
            None if arguments.out is None else export_forecast(workspace, arguments.out, cycle.issued_at)
        )
    _report_forecast(cycle, snapshot)
    if written:
        say(f"\n{written}")


def export(arguments: Arguments) -> None:
    from jobs.demand.export import export_forecast, export_history

    has_dates = arguments.first_date or arguments.last_date
    if arguments.at is not None and (arguments.history or has_dates):
        raise InputError(
            "--at picks a forecast, and --history, --from and --to the stored trips. Give one or the other."
        )
    with workspace_for(arguments) as workspace:
        if arguments.history or has_dates:
            say(export_history(workspace, arguments.out, day_span(arguments.first_date, arguments.last_date)))
        else:
            at = None if arguments.at is None else parse_time(arguments.at, "--at", workspace.store.timezone)
            say(export_forecast(workspace, arguments.out, at))


def _issue_period(workspace: Workspace, snapshot: DemandSnapshot, method: str, at: datetime | None) -> int:
    """A time within an interval counts as its start."""
    periods = snapshot.context.periods
    now = periods.under_way(slot_of(at or datetime.now(UTC)))
    end: int | None = int(periods.start(snapshot.context.end))
    if method in COUNT_METHODS:
        with workspace.database.snapshot() as connection:
            end = data_until(connection)
    if at is not None or end is None or now - periods.under_way(end) <= periods.per_day:
        return now
    what = "readings end" if method in COUNT_METHODS else "demand ends"
    warn(f"The {what} at {periods.clock.time(end):%Y-%m-%d %H:%M}; forecasting from then.")
    return periods.under_way(end)


def _report_store(workspace: Workspace) -> None:
    try:
        context = require_demand(workspace).context
    except InputError:
        say("No interval is whole yet. Its parts are kept until the rest comes.")
        return
    periods, totals = context.periods, context.totals.ravel()
    known = np.flatnonzero(~np.isnan(totals))
    span = context.first_day * periods.per_day + np.arange(known[0], known[-1] + 1)
    first, stop = (f"{periods.time(period):%Y-%m-%d %H:%M}" for period in (span[0], span[-1] + 1))
    missing = max(1 - len(known) / periods.exists(span).sum(), 0)
    say(
        f"Demand from {first} to {stop}: {np.nansum(totals):,.0f} trips between {counted(len(context.zones), 'zone')}, "
        f"in intervals of {interval_text(periods.interval_min)}, {missing:.1%} missing"
    )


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
