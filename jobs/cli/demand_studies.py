"""The commands that look back over the stored demand."""

from contextlib import nullcontext
from itertools import chain

from dashboard.reports.demand_backtest import LEGEND, DemandFindings, demand_backtest_page, demand_tables
from dashboard.reports.patterns import pattern_tables, patterns_page
from demand.methods.registry import demand_method_named
from demand.periods import parse_interval
from jobs.cli.arguments import Arguments
from jobs.cli.tables import require_apart, say_tables
from jobs.cli.terminal import counted, say, workspace_for
from jobs.demand.backtest import DemandBacktest
from jobs.demand.patterns import PatternRequest, find_patterns
from jobs.demand.snapshot import require_demand
from sections.typed_times import day_span
from storage.formats.output import whole_file, write_table


def backtest(arguments: Arguments) -> None:
    days, out, report = day_span(arguments.first_date, arguments.last_date), arguments.out, arguments.report
    require_apart(out, report)
    with (
        nullcontext() if report is None else whole_file(report) as page,
        workspace_for(arguments) as workspace,
    ):
        methods = list(dict.fromkeys(arguments.methods or [workspace.settings.demand.method, "od-weekly"]))
        for method in methods:
            demand_method_named(method)
        run = DemandBacktest(workspace, require_demand(workspace), days, arguments.hours)
        rows = chain.from_iterable(run.score(method, with_rows=out is not None) for method in methods)
        written = sum(map(len, rows)) if out is None else write_table(rows, out)
        context, by_history = run.snapshot.context, {method: run.by_history(method) for method in methods}
        found = DemandFindings(
            context.periods, len(context.zones), run.nows, run.scores, by_history, run.totals
        )
        if page is not None:
            page.write(demand_backtest_page(found).encode())
    say(f"{found.title}: {found.extent}\n{LEGEND}")
    say_tables(demand_tables(found))
    if out is not None:
        say(f"Wrote {counted(written, 'row')} to {out}")
    if report is not None:
        say(f"Wrote the report to {report}")


def patterns(arguments: Arguments) -> None:
    interval_min, report = (
        None if arguments.interval is None else parse_interval(arguments.interval),
        arguments.report,
    )
    days = day_span(arguments.first_date, arguments.last_date)
    request = PatternRequest(days, interval_min, arguments.zones, arguments.classes, arguments.delta)
    with (
        nullcontext() if report is None else whole_file(report) as page,
        workspace_for(arguments) as workspace,
    ):
        with workspace.progress.busy("Classifying"):
            found = find_patterns(require_demand(workspace), request)
        if page is not None:
            page.write(patterns_page(found).encode())
    say(f"{found.title}\n{found.extent}")
    say_tables(pattern_tables(found))
    say(found.verdict)
    if report is not None:
        say(f"Wrote the report to {report}")
