"""`roadcast demand backtest`, `patterns`, `estimate` and `report`: study the demand of past dates."""

from __future__ import annotations

from itertools import chain
from typing import TYPE_CHECKING, Literal, Protocol

from jobs.cli.file_flags import FileArguments, add_matrix_file_flags, read_options
from jobs.cli.output_files import (
    ANY_ENDING,
    ROW_FILE_ENDINGS,
    check_output_paths,
    write_report,
    wrote_message,
)
from jobs.cli.parser import Commands
from jobs.cli.shared_flags import (
    BacktestArguments,
    DateRangeArguments,
    add_backtest_flags,
    add_date_range_flags,
    add_report_flag,
    comma_separated,
    positive_number,
    requested_days,
    whole_number,
    workspace_for,
)
from jobs.cli.terminal import say, say_tables, warn
from sections.errors import InputError
from sections.wording import pluralise

if TYPE_CHECKING:
    from sections.arrays import Floats
    from storage.formats import ReadOptions


class DemandBacktestArguments(BacktestArguments, Protocol):
    hours: list[int]


def add_backtest(commands: Commands) -> None:
    parser = commands.add("backtest", backtest, "replay past O-D forecasts and score them")
    add_backtest_flags(parser, "and od-weekly", "write the forecasts as .parquet")
    about = "the hours of issue (default: 9,13,17)"
    parser.add_argument("--hours", metavar="9,13,17", type=_hours_of_day, default=[9, 13, 17], help=about)


def _hours_of_day(text: str) -> list[int]:
    return list(map(whole_number(0, 23), text.split(",")))


def backtest(arguments: DemandBacktestArguments) -> None:
    """Replay past O-D forecasts and print their scores. Write the forecasts and a report if asked to."""
    from dashboard.reports.demand_backtest import (
        LEGEND,
        DemandBacktestFindings,
        demand_backtest_page,
        demand_tables,
    )
    from demand.forecasting.registry import demand_method_named
    from jobs.demand.backtest import DemandBacktest
    from jobs.demand.snapshot import require_demand
    from storage.formats.exports.output import write_table

    days, out, report = requested_days(arguments), arguments.out, arguments.report
    check_output_paths({"--out": (out, ROW_FILE_ENDINGS), "--report": (report, ANY_ENDING)})
    written = []
    with workspace_for(arguments) as workspace:
        methods = list(dict.fromkeys(arguments.methods or [workspace.settings.demand.method, "od-weekly"]))
        for method in methods:
            demand_method_named(method)
        run = DemandBacktest(workspace, require_demand(workspace), days, arguments.hours)
        rows = chain.from_iterable(run.score(method, with_rows=out is not None) for method in methods)
        if out is None:
            for _ in rows:
                pass
        else:
            written.append(wrote_message(write_table(rows, out), "row", out))
        context, by_history = run.snapshot.context, {method: run.by_history(method) for method in methods}
    found = DemandBacktestFindings(
        context.periods, len(context.zones), run.nows, run.scores, by_history, run.totals
    )
    if report is not None:
        written.append(write_report(report, demand_backtest_page(found)))
    say(f"{found.title}: {found.extent}\n{LEGEND}")
    say_tables(demand_tables(found))
    for line in written:
        say(line)


class PatternsArguments(DateRangeArguments, Protocol):
    interval: str | None
    zones: int
    classes: int
    delta: float | None
    report: str | None


def add_patterns(commands: Commands) -> None:
    parser = commands.add("patterns", patterns, "classify the matrices, and tell the next classes")
    add_date_range_flags(parser, required=False)
    parser.add_argument(
        "--interval", metavar="8h", help="of one matrix: a multiple of the store's (default: 8h)"
    )
    about = "how many of the busiest to keep (default: 30)"
    parser.add_argument("--zones", metavar="N", type=whole_number(2, 2000), default=30, help=about)
    size = parser.add_mutually_exclusive_group()
    about = "how many to aim for (default: 4)"
    size.add_argument("--classes", metavar="N", type=whole_number(1, 200), default=4, help=about)
    size.add_argument(
        "--delta", metavar="D", type=positive_number, help="the furthest that a matrix is from its class"
    )
    add_report_flag(parser, "with the calendar")


def patterns(arguments: PatternsArguments) -> None:
    """Group the stored matrices into classes, and print how well the next class can be predicted."""
    from dashboard.reports.patterns import pattern_tables, patterns_page
    from demand.periods import parse_interval
    from jobs.demand.patterns import PatternRequest, find_patterns
    from jobs.demand.snapshot import require_demand

    interval_min = None if arguments.interval is None else parse_interval(arguments.interval)
    request = PatternRequest(
        requested_days(arguments), interval_min, arguments.zones, arguments.classes, arguments.delta
    )
    check_output_paths({"--report": (arguments.report, ANY_ENDING)})
    with workspace_for(arguments) as workspace, workspace.progress.busy("Classifying"):
        found = find_patterns(require_demand(workspace), request)
    written = None if arguments.report is None else write_report(arguments.report, patterns_page(found))
    say(f"{found.title}\n{found.extent}")
    say_tables(pattern_tables(found))
    say(found.verdict)
    if written:
        say(written)


class EstimateArguments(DateRangeArguments, FileArguments, Protocol):
    roads: list[str] | None
    direction: str | None
    prior: str | None
    left_out: list[str] | None
    solver: Literal["accelerated", "stochastic"]
    again: bool


def add_estimate(commands: Commands) -> None:
    parser = commands.add("estimate", estimate, "estimate five-minute O-D from the stored counts and speeds")
    add_date_range_flags(parser, required=True)
    about = "repeatable, or with commas (default: all)"
    parser.add_argument(
        "--road", dest="roads", metavar="R", action="extend", type=comma_separated, help=about
    )
    parser.add_argument("--direction", metavar="D", help="only these carriageways, such as S")
    parser.add_argument(
        "--prior", metavar="FILE", help="a matrix to stay near, of any scale (default: gravity)"
    )
    about = "detectors whose counts only judge the fit; repeatable, or with commas"
    parser.add_argument(
        "--leave-out", dest="left_out", metavar="ID", action="extend", type=comma_separated, help=about
    )
    about = "the second is Ma and Qian's (default: accelerated)"
    parser.add_argument("--solver", choices=["accelerated", "stochastic"], default="accelerated", help=about)
    parser.add_argument("--again", action="store_true", help="also the dates that are up to date")
    add_matrix_file_flags(parser)


def estimate(arguments: EstimateArguments) -> int:
    """Estimate and store O-D demand from counts. The exit status is 1 if any date did not converge."""
    from dashboard.reports.estimates import ESTIMATION_CAVEAT, fit_table
    from jobs.demand.estimate import EstimateRequest, EstimationJob
    from jobs.demand.snapshot import update_demand_dates
    from jobs.demand.stored_counts import StoredCounts
    from jobs.runtime.forecasting.update_date_list import update_date_lists
    from jobs.runtime.snapshot import locked_snapshot
    from sections.clock import date_of
    from storage.database.tables.estimates import load_estimates

    days, options = requested_days(arguments), read_options(arguments)
    with workspace_for(arguments) as workspace, locked_snapshot(workspace) as snapshot:
        stored = StoredCounts(workspace, snapshot, arguments.roads or (), arguments.direction)
        zones = stored.network.graph.zones
        prior = None if arguments.prior is None else _read_prior(arguments.prior, zones, options)
        update_date_lists(workspace, snapshot, days.stop + 1)
        run = EstimationJob(
            stored, EstimateRequest(days, arguments.solver, arguments.left_out or (), prior, arguments.again)
        )
        sizes = {"zone": zones, "pair": run.paths.origin, "path": run.paths.pair}
        say(", ".join(pluralise(len(each), noun) for noun, each in sizes.items()))
        trips = sum(
            day_trips for _, day_trips in workspace.progress.track(run.run(), "Estimating", len(run.to_do))
        )
        update_demand_dates(workspace)
        with workspace.database.snapshot() as connection:
            found = [each for each in load_estimates(connection, days) if each.day in run.days]
    say_tables([fit_table(found)])
    skipped = len(run.days) - len(run.to_do)
    done = f"; {pluralise(skipped, 'date')} already up to date" if skipped else ""
    say(
        f"Estimated {trips:,.0f} trips on {pluralise(len(run.to_do), 'date')}, into od_estimates{done}.\n"
        f"{ESTIMATION_CAVEAT}"
    )
    if unfinished := [str(date_of(each.day)) for each in found if not each.has_converged]:
        warn(
            f"No convergence on {', '.join(unfinished[:10])}. "
            "What was reached is stored; raise max_iterations in [estimation]."
        )
    return int(bool(unfinished))


def _read_prior(path: str, zones: tuple[str, ...], options: ReadOptions) -> Floats:
    """Read the matrix of --prior, shaped (origin, destination) in the order of `zones`."""
    from storage.formats import find_files
    from storage.formats.planning.matrices import Zones, read_trips

    if len(files := find_files([path])) > 1:
        raise InputError(f"--prior: {path} holds {len(files)} files. Name one of them.")
    return read_trips(files[0], Zones(zones, "the detector network"), options, warn).matrix


class ReportArguments(DateRangeArguments, Protocol):
    out: str


def add_report(commands: Commands) -> None:
    parser = commands.add("report", report, "write a page on the demand, and the fit of its estimates")
    add_date_range_flags(parser, required=False)
    parser.add_argument(
        "--out", metavar="FILE", default="demand-report.html", help="the page (default: %(default)s)"
    )


def report(arguments: ReportArguments) -> None:
    """Write an HTML page on the stored demand, and on how well its estimates fit the counts."""
    from dashboard.reports.demand_report import demand_page
    from jobs.demand.report import analyse_demand

    check_output_paths({"--out": (arguments.out, ANY_ENDING)})
    with workspace_for(arguments) as workspace:
        found = analyse_demand(workspace, requested_days(arguments))
    say(write_report(arguments.out, demand_page(found)))
