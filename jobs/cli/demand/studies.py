"""The commands that look back over the stored demand."""

from itertools import chain

from dashboard.reports.demand_backtest import LEGEND, DemandFindings, demand_backtest_page, demand_tables
from dashboard.reports.patterns import pattern_tables, patterns_page
from demand.forecasting.registry import demand_method_named
from demand.periods import parse_interval
from jobs.cli.arguments import Arguments
from jobs.cli.inputs import asked_days
from jobs.cli.outputs import ANY, ROWS, require_outputs, write_report, wrote
from jobs.cli.tables import say_tables
from jobs.cli.terminal import say, workspace_for
from jobs.demand.backtest import DemandBacktest
from jobs.demand.patterns import PatternRequest, find_patterns
from jobs.demand.snapshot import require_demand
from storage.formats.exports.output import write_table


def backtest(arguments: Arguments) -> None:
    days, out, report = asked_days(arguments), arguments.out, arguments.report
    require_outputs({"--out": (out, ROWS), "--report": (report, ANY)})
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
            written.append(wrote(write_table(rows, out), "row", out))
        context, by_history = run.snapshot.context, {method: run.by_history(method) for method in methods}
    found = DemandFindings(context.periods, len(context.zones), run.nows, run.scores, by_history, run.totals)
    if report is not None:
        written.append(write_report(report, demand_backtest_page(found)))
    say(f"{found.title}: {found.extent}\n{LEGEND}")
    say_tables(demand_tables(found))
    for line in written:
        say(line)


def patterns(arguments: Arguments) -> None:
    interval_min = None if arguments.interval is None else parse_interval(arguments.interval)
    request = PatternRequest(
        asked_days(arguments), interval_min, arguments.zones, arguments.classes, arguments.delta
    )
    require_outputs({"--report": (arguments.report, ANY)})
    with workspace_for(arguments) as workspace, workspace.progress.busy("Classifying"):
        found = find_patterns(require_demand(workspace), request)
    written = None if arguments.report is None else write_report(arguments.report, patterns_page(found))
    say(f"{found.title}\n{found.extent}")
    say_tables(pattern_tables(found))
    say(found.verdict)
    if written:
        say(written)
