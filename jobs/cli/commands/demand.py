"""`roadcast demand ingest`, `forecast` and `export`: store trips, forecast them and write them out."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Protocol

from jobs.cli.commands.forecast import CycleArguments, add_wait_and_inbox_flags, wait_and_take_inbox
from jobs.cli.commands.ingest import checked_read_options
from jobs.cli.file_flags import (
    LocaleArguments,
    add_demand_file_flags,
    add_locale_flags,
    add_paths_argument,
    check_file_flags,
    read_options,
)
from jobs.cli.output_files import check_output_paths
from jobs.cli.parser import Commands
from jobs.cli.shared_flags import (
    DateRangeArguments,
    IssueTimeArguments,
    add_date_range_flags,
    add_issue_time_flag,
    add_method_flag,
    has_date_range,
    requested_days,
    requested_time,
    workspace_for,
)
from jobs.cli.terminal import say, say_table, warn
from sections.errors import InputError
from sections.wording import pluralise

if TYPE_CHECKING:
    from jobs.demand.snapshot import DemandSnapshot
    from jobs.runtime.workspace import Workspace
    from storage.database.tables.od_forecasts import OdCycle

_ENDINGS_HELP = ".csv, .csv.gz, .parquet or .omx"
_STEPS_SHOWN, _PAIRS_SHOWN = 12, 5


class IngestArguments(LocaleArguments, Protocol):
    paths: list[str]
    interval: str | None


def add_ingest(commands: Commands) -> None:
    parser = commands.add("ingest", ingest, "store O-D tables or trip records")
    add_paths_argument(parser)
    about = "from 5min to 1d (default: the store's; in a new one, the table's own, or 1h for trip records)"
    parser.add_argument("--interval", metavar="1h", help=about)
    add_locale_flags(parser)
    add_demand_file_flags(parser)


def ingest(arguments: IngestArguments) -> None:
    """Store O-D tables or trip records, in a new store if there is none."""
    from demand.periods import parse_interval
    from jobs.cli.ingest_report import report_files
    from jobs.ingest.run import ingest as ingest_files
    from jobs.init import init_if_absent
    from jobs.runtime.demo_guard import refuse_demo_store
    from jobs.runtime.locale import check_timezone_and_country
    from storage.formats import find_files

    check_timezone_and_country(arguments.timezone, arguments.country)
    interval_min = None if arguments.interval is None else parse_interval(arguments.interval)
    files = find_files(arguments.paths)
    check_file_flags(files, checked_read_options(arguments), arguments)
    with workspace_for(arguments, create=True) as workspace:
        refuse_demo_store(workspace)
        init_if_absent(workspace, arguments.timezone, arguments.country)
        options = read_options(arguments, workspace.store.timezone)
        outcomes = ingest_files(workspace, files, options, interval_min, only_demand=True)
        try:
            report_files(outcomes, workspace.clock)
        finally:
            if any(outcome.stored for outcome in outcomes):
                _report_stored_demand(workspace)


def _report_stored_demand(workspace: Workspace) -> None:
    """Print the span, the total and the missing share of all the demand that is now stored."""
    import numpy as np

    from demand.periods import interval_text
    from jobs.demand.snapshot import find_demand
    from storage.database.tables.demand_days import INGESTED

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
        f"Demand from {first} to {stop}: {np.nansum(totals):,.0f} trips "
        f"between {pluralise(len(context.zones), 'zone')}, "
        f"in intervals of {interval_text(periods.interval_min)}, {missing:.1%} missing"
    )


class ForecastArguments(CycleArguments, Protocol):
    od_method: str | None
    """Not named `method`, which is the setting for speeds."""
    out: str | None


def add_forecast(commands: Commands) -> None:
    parser = commands.add("forecast", forecast, "forecast the O-D matrices")
    add_issue_time_flag(parser)
    add_method_flag(parser, "od-analog", dest="od_method")
    parser.add_argument("--out", metavar="FILE", help=f"also write it as {_ENDINGS_HELP}")
    add_wait_and_inbox_flags(parser)


def forecast(arguments: ForecastArguments) -> None:
    """Forecast the O-D matrices once, and print a summary."""
    from demand.forecasting.registry import demand_method_named
    from jobs.demand.export import export_forecast
    from jobs.demand.forecast import publish_demand_forecast
    from jobs.demand.matrix_files import MATRIX_FILE_SUFFIXES
    from jobs.demand.snapshot import require_demand

    out = arguments.out
    check_output_paths({"--out": (out, MATRIX_FILE_SUFFIXES)})
    with workspace_for(arguments) as workspace:
        demand_method_named(method := arguments.od_method or workspace.settings.demand.method)
        at = requested_time(workspace, arguments)
        wait_and_take_inbox(workspace, arguments)
        snapshot = require_demand(workspace)
        cycle = publish_demand_forecast(
            workspace, snapshot, _issue_period(workspace, snapshot, method, at), method
        )
        written = None if out is None else export_forecast(workspace, out, cycle.issued_at)
    _report_forecast(cycle, snapshot)
    if written:
        say(f"\n{written}")
    if cycle.in_advance:
        from jobs.cli.cycle_report import warn_made_in_advance

        warn_made_in_advance(cycle.issued_at, "`demand export --forecasts`")


def _issue_period(workspace: Workspace, snapshot: DemandSnapshot, method: str, at: datetime | None) -> int:
    """Return the period to forecast from: that of `at`, or of now, or of the end of data over a day old.

    A time within an interval counts as the interval's start.
    """
    from demand.forecasting.registry import COUNT_METHODS
    from sections.clock import slot_of

    periods = snapshot.context.periods
    now = periods.under_way(slot_of(at or datetime.now(UTC)))
    end = workspace.data_until() if method in COUNT_METHODS else int(periods.start(snapshot.context.end))
    if at is not None or end is None or now - periods.under_way(end) <= periods.per_day:
        return now
    what = "readings end" if method in COUNT_METHODS else "demand ends"
    warn(f"The {what} at {periods.clock.time(end):%Y-%m-%d %H:%M}; forecasting from then.")
    return periods.under_way(end)


def _report_forecast(cycle: OdCycle, snapshot: DemandSnapshot) -> None:
    """Print the forecast's notes, its totals by interval, and the pairs that differ most from the usual."""
    import numpy as np

    from demand.forecasting.registry import COUNT_METHODS
    from demand.periods import interval_text
    from sections.clock import date_of

    forecast, zones, steps = cycle.forecast, snapshot.context.zones, list(cycle.steps)
    say(
        f"O-D forecast issued at {cycle.issued_at:%Y-%m-%d %H:%M %Z} by {cycle.method}: "
        f"{pluralise(len(zones), 'zone')}, "
        f"{pluralise(len(steps), 'interval')} of {interval_text(cycle.interval_min)}"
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
    trips, usual = forecast.trips[steps].sum(axis=0), cycle.usual[steps].sum(axis=0)
    changed = np.argsort(-abs(trips - usual), axis=None, kind="stable")[:_PAIRS_SHOWN]
    pairs = [
        pair
        for pair in zip(*np.unravel_index(changed, trips.shape), strict=True)
        if abs(trips[pair] - usual[pair]) >= 0.5
    ]
    if pairs:
        say("\nLargest changes from the usual, over all intervals")
        say_table(
            ["origin", "destination", "trips", "usual"],
            [[*(zones[end] for end in pair), f"{trips[pair]:,.1f}", f"{usual[pair]:,.1f}"] for pair in pairs],
            [False, False, True, True],
        )


class ExportArguments(DateRangeArguments, IssueTimeArguments, Protocol):
    out: str
    forecasts: bool


def add_export(commands: Commands) -> None:
    parser = commands.add("export", export, "write the stored trips, or an O-D forecast, to a file")
    parser.add_argument("--out", metavar="FILE", required=True, help=_ENDINGS_HELP)
    add_date_range_flags(parser, required=False)
    parser.add_argument("--forecasts", action="store_true", help="in place of the stored trips")
    parser.add_argument("--at", metavar="T", help="the forecast's issue time (default: the newest)")


def export(arguments: ExportArguments) -> None:
    """Write the stored trips, or one O-D forecast, to a file."""
    from jobs.demand.export import export_forecast, export_trips
    from jobs.demand.matrix_files import MATRIX_FILE_SUFFIXES

    check_output_paths({"--out": (arguments.out, MATRIX_FILE_SUFFIXES)})
    if arguments.at is not None and not arguments.forecasts:
        raise InputError("--at chooses among forecasts. Add --forecasts.")
    if arguments.forecasts and has_date_range(arguments):
        raise InputError("--forecasts writes one forecast. Choose it with --at, not with --from and --to.")
    with workspace_for(arguments) as workspace:
        if arguments.forecasts:
            say(export_forecast(workspace, arguments.out, requested_time(workspace, arguments)))
        else:
            say(export_trips(workspace, arguments.out, requested_days(arguments)))
