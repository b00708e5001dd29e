"""The commands that put trips in and take them out."""

import numpy as np

from demand.periods import interval_text, parse_interval
from jobs.cli.arguments import Arguments
from jobs.cli.ingest_report import report_files
from jobs.cli.inputs import asked_days, asked_time, has_dates, read_options
from jobs.cli.outputs import require_outputs
from jobs.cli.terminal import say, workspace_for
from jobs.demand.export import export_forecast, export_trips
from jobs.demand.matrix_files import KINDS
from jobs.demand.snapshot import find_demand
from jobs.ingest.run import ingest as ingest_files
from jobs.init import init_if_absent
from jobs.runtime.demo_guard import refuse_demo_store
from jobs.runtime.locale import check_place
from jobs.runtime.workspace import Workspace
from sections.errors import InputError
from sections.wording import counted
from storage.database.tables.demand_days import INGESTED
from storage.formats import find_files, require_headings


def ingest(arguments: Arguments) -> None:
    check_place(arguments.timezone, arguments.country)
    interval_min = None if arguments.interval is None else parse_interval(arguments.interval)
    files = find_files(arguments.paths)
    with workspace_for(arguments, create=True) as workspace:
        refuse_demo_store(workspace)
        init_if_absent(workspace, arguments.timezone, arguments.country)
        options = read_options(arguments, workspace.store.timezone)
        require_headings(files, options)
        outcomes = ingest_files(workspace, files, options, interval_min, only_demand=True)
        try:
            report_files(outcomes, workspace.clock)
        finally:
            if any(outcome.stored for outcome in outcomes):
                _report_store(workspace)


def export(arguments: Arguments) -> None:
    require_outputs({"--out": (arguments.out, KINDS)})
    if arguments.at is not None and not arguments.forecasts:
        raise InputError("--at chooses among forecasts. Add --forecasts.")
    if arguments.forecasts and has_dates(arguments):
        raise InputError("--forecasts writes one forecast. Choose it with --at, not with --from and --to.")
    with workspace_for(arguments) as workspace:
        if arguments.forecasts:
            say(export_forecast(workspace, arguments.out, asked_time(workspace, arguments)))
        else:
            say(export_trips(workspace, arguments.out, asked_days(arguments)))


def _report_store(workspace: Workspace) -> None:
    with workspace.database.snapshot() as connection:
        snapshot = find_demand(workspace, connection, INGESTED)
    if snapshot is None:
        say("No interval is whole yet. Its parts are kept until the rest comes.")
        return
    context = snapshot.context
    periods, totals = context.periods, context.totals.ravel()
    known = np.flatnonzero(~np.isnan(totals))
    span = context.first_day * periods.per_day + np.arange(known[0], known[-1] + 1)
    first, stop = (f"{periods.time(period):%Y-%m-%d %H:%M}" for period in (span[0], span[-1] + 1))
    missing = max(1 - len(known) / periods.exists(span).sum(), 0)
    say(
        f"Demand from {first} to {stop}: {np.nansum(totals):,.0f} trips between {counted(len(context.zones), 'zone')}, "
        f"in intervals of {interval_text(periods.interval_min)}, {missing:.1%} missing"
    )
