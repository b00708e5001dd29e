"""`roadcast report`, `backtest` and `tune`: look back at the roads, score methods, and tune their matching."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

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
    requested_days,
    workspace_for,
)
from jobs.cli.terminal import say, say_table, say_tables
from sections.errors import InputError

if TYPE_CHECKING:
    from jobs.backtest.run import Backtest, BacktestRequest
    from jobs.tune.run import TuningResult
    from sections.scoring.alert_scores import AlertSummary
    from sections.scoring.tuning import SearchBudget


class ReportArguments(DateRangeArguments, Protocol):
    out: str


def add_report(commands: Commands) -> None:
    parser = commands.add("report", report, "write one HTML page on how the roads performed")
    add_date_range_flags(parser, required=True)
    parser.add_argument("--out", metavar="FILE", required=True, help="the page, which works offline")


def report(arguments: ReportArguments) -> None:
    """Write the report on bottlenecks, reliability, the worst days, the forecasts and the detectors."""
    from dashboard.reports.performance import performance_page
    from jobs.report import collect_performance
    from sections.clock import FIRST_YEAR, LAST_YEAR

    days = requested_days(arguments)
    if not days:
        raise InputError(f"--from and --to must be in the years {FIRST_YEAR} to {LAST_YEAR}.")
    check_output_paths({"--out": (arguments.out, ANY_ENDING)})
    with workspace_for(arguments) as workspace:
        findings = collect_performance(workspace, days)
    say(write_report(arguments.out, performance_page(findings)))


class SpeedBacktestArguments(BacktestArguments, Protocol):
    every: int | None
    horizons: str | None
    delay: int | None


def add_backtest(commands: Commands) -> None:
    parser = commands.add("backtest", backtest, "replay the past and score the forecasts")
    about = "write the forecasts as .parquet: all 72 steps, or those of --horizons"
    add_backtest_flags(parser, "weekly and persistence", about)
    parser.add_argument("--every", metavar="MIN", type=int, help="minutes between issue times (default: 30)")
    parser.add_argument("--horizons", metavar="15,60", help="minutes ahead (default: 15,30,60,240,360)")
    parser.add_argument(
        "--delay",
        metavar="MIN",
        type=int,
        help="replay as if readings arrived so many minutes late (default: 0)",
    )


def backtest(arguments: SpeedBacktestArguments) -> None:
    """Replay past forecasts and print their scores. Write the forecasts and an HTML report if asked to."""
    from dashboard.reports.backtest import backtest_page
    from jobs.backtest.findings import collect_findings
    from jobs.backtest.forecast_rows import forecast_rows
    from jobs.backtest.run import ALL_HORIZONS_MIN, Backtest
    from jobs.runtime.snapshot import locked_snapshot
    from storage.formats.exports.output import write_table

    request, out, report = _backtest_request(arguments), arguments.out, arguments.report
    check_output_paths({"--out": (out, ROW_FILE_ENDINGS), "--report": (report, ANY_ENDING)})
    written = []
    with workspace_for(arguments) as workspace, locked_snapshot(workspace) as snapshot:
        run = Backtest(workspace, snapshot, request)
        if out is None:
            for method in request.methods:
                for _ in run.score_method(method):
                    pass
        else:
            horizons_min = ALL_HORIZONS_MIN if arguments.horizons is None else request.horizons_min
            written.append(wrote_message(write_table(forecast_rows(run, horizons_min), out), "row", out))
        alerts = run.alerts
        if report is not None:
            written.append(write_report(report, backtest_page(collect_findings(run))))
    _report_scores(run, alerts)
    for line in written:
        say(line)


def _backtest_request(arguments: SpeedBacktestArguments) -> BacktestRequest:
    from jobs.backtest.run import EVERY_MIN, HORIZONS_MIN, BacktestRequest
    from jobs.runtime.forecasting.forecaster import BASELINES
    from jobs.runtime.settings import load_settings

    methods = arguments.methods or [load_settings(vars(arguments)).method, *BASELINES]
    return BacktestRequest(
        requested_days(arguments),
        tuple(dict.fromkeys(methods)),
        EVERY_MIN if arguments.every is None else arguments.every,
        HORIZONS_MIN if arguments.horizons is None else _parse_horizons(arguments.horizons),
        arguments.delay or 0,
    )


def _parse_horizons(text: str) -> tuple[int, ...]:
    try:
        return tuple(sorted({int(part) for part in text.split(",")}))
    except ValueError:
        raise InputError(f'--horizons: "{text}" is not a list of minutes. Write it like 15,60.') from None


def _report_scores(run: Backtest, alerts: AlertSummary) -> None:
    """Print the tables of scores. The headline table comes last, where a terminal leaves it in view."""
    from dashboard.reports.score_tables import (
        LEGEND,
        alert_table,
        bottleneck_table,
        congestion_tables,
        flow_tables,
        headline_table,
        range_table,
        speed_tables,
        trip_tables,
    )

    say(f"{run.title}: {run.schedule_text}\n{LEGEND}")
    say_tables(
        [
            *speed_tables(run.speeds, run.request.horizons_min),
            range_table(run.ranges),
            *congestion_tables(run.congestion, run.request.horizons_min),
            *flow_tables(run.flows, run.request.horizons_min),
            *trip_tables(run.trips, run.request.departures_min),
            bottleneck_table(run.bottlenecks),
            alert_table({"all": alerts}),
            headline_table(run.speeds, run.request.horizons_min),
        ]
    )
    for note in run.notes:
        say(note)


class TuneArguments(DateRangeArguments, Protocol):
    generations: int | None
    population: int | None
    seed: int | None


def add_tune(commands: Commands) -> None:
    parser = commands.add(
        "tune", tune, "search the matching settings, and save them if they win on later days"
    )
    add = parser.add_argument
    add("--method", metavar="M", help="whose matching to tune (default: the configured method's)")
    add_date_range_flags(parser, required=False)
    add("--generations", metavar="N", type=int, help="rounds of the search (default: 8)")
    add("--population", metavar="N", type=int, help="candidates in each round (default: 14)")
    add("--seed", metavar="N", type=int, help="the same seed gives the same search (default: 0)")


def tune(arguments: TuneArguments) -> int:
    """Search the matching settings, and save them in roadcast.toml if they win on later, held-out days."""
    from jobs.runtime.settings import SETTINGS_FILE, load_settings, save_settings
    from jobs.tune import run as tune_job

    settings, effort = load_settings(vars(arguments)), _search_effort(arguments)
    matcher, span = tune_job.method_to_tune(settings.method), requested_days(arguments)
    first_day = span[0] if arguments.first_date and span else None
    with workspace_for(arguments) as workspace:
        tuned = tune_job.tune(workspace, matcher, first_day, span.stop - 1, effort)
    _report_tuning(tuned, matcher)
    if objection := tuned.judged.objection:
        say(f"Nothing was saved: on the later days the new values {objection}.")
        return 0
    path = settings.home / SETTINGS_FILE
    save_settings(path, tuned.space.table, tuned.changes)
    say(f"The new values win on the later days, and are saved in {path}.")
    if matcher != settings.method:
        say(f"The next `roadcast daily` retrains {settings.method} with them, and keeps the better model.")
    return 0


def _search_effort(arguments: TuneArguments) -> SearchBudget:
    """Return the size and the seed of the search, with defaults for the flags that were not given."""
    from sections.scoring.tuning import MIN_POPULATION, SearchBudget

    minimum = {"generations": 1, "population": MIN_POPULATION, "seed": 0}
    flags = {"generations": arguments.generations, "population": arguments.population, "seed": arguments.seed}
    given = {name: value for name, value in flags.items() if value is not None}
    for name, value in given.items():
        if value < minimum[name]:
            raise InputError(f"--{name} must be at least {minimum[name]}.")
    return SearchBudget(**given)


def _report_tuning(tuned: TuningResult, method: str) -> None:
    """Print the old and the new values, and their errors on the searched days and on the later days."""
    from jobs.tune import run as tune_job

    table, new = tuned.space.table, tuned.space.values(tuned.new) | tuned.changes
    old = vars(getattr(tuned.old, table))
    rows = [(name, f"{old[name]:g}", f"{value:g}") for name, value in new.items()]
    say_table((f"[{table}]", "old", "new"), rows, (False, True, True))
    say()
    spans = {
        f"searched, {tune_job.format_day_span(tuned.search_days)}": tuned.searched,
        f"later,    {tune_job.format_day_span(tuned.later_days)}": tuned.judged,
    }
    errors = [(days, *(f"{mae:.3f}" for mae in c.mae_kmh), f"{c.gain:.1%}") for days, c in spans.items()]
    say_table((f"MAE of {method}, km/h", "old", "new", "gain"), errors, (False, True, True, True))
    say()
