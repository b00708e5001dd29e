"""The command that replays the past, and prints its scores."""

from contextlib import nullcontext

from dashboard.reports.backtest import backtest_page
from dashboard.reports.score_tables import LEGEND, bottleneck_table, headline_table, speed_tables, trip_tables
from jobs.backtest.findings import findings
from jobs.backtest.request import ALL_HORIZONS_MIN, BASELINES, EVERY_MIN, HORIZONS_MIN, Request
from jobs.backtest.running import Backtest
from jobs.backtest.table import forecast_rows
from jobs.cli.arguments import Arguments
from jobs.cli.tables import require_apart, say_tables
from jobs.cli.terminal import counted, say, workspace_for
from jobs.settings import load_settings
from jobs.snapshot import reading
from sections.errors import InputError
from sections.typed_times import day_span
from storage.formats.output import whole_file, write_table


def backtest(arguments: Arguments) -> None:
    request, out, report = _request(arguments), arguments.out, arguments.report
    require_apart(out, report)
    with (
        nullcontext() if report is None else whole_file(report) as page,
        workspace_for(arguments) as workspace,
        reading(workspace) as snapshot,
    ):
        run = Backtest(workspace, snapshot, request)
        if out is None:
            for method in request.methods:
                for _ in run.scored(method):
                    pass
        else:
            horizons_min = ALL_HORIZONS_MIN if arguments.horizons is None else request.horizons_min
            rows = write_table(forecast_rows(run, horizons_min), out)
        if page is not None:
            page.write(backtest_page(findings(run)).encode())
    # Only now, so that a reader who stops early, such as `head`, costs no file.
    _report_scores(run)
    if out is not None:
        say(f"Wrote {counted(rows, 'row')} to {out}")
    if report is not None:
        say(f"Wrote the report to {report}")


def _request(arguments: Arguments) -> Request:
    methods = arguments.methods or [load_settings(vars(arguments)).method, *BASELINES]
    return Request(
        day_span(arguments.first_date, arguments.last_date),
        tuple(dict.fromkeys(methods)),
        EVERY_MIN if arguments.every is None else arguments.every,
        HORIZONS_MIN if arguments.horizons is None else _horizons(arguments.horizons),
    )


def _horizons(text: str) -> tuple[int, ...]:
    try:
        return tuple(sorted({int(part) for part in text.split(",")}))
    except ValueError:
        raise InputError(f'--horizons: "{text}" is not a list of minutes. Write it like 15,60.') from None


def _report_scores(run: Backtest) -> None:
    """The gist comes last, where a terminal leaves it in view."""
    say(f"{run.title}: {run.extent}\n{LEGEND}")
    say_tables(
        [
            *speed_tables(run.speeds, run.request.horizons_min),
            *trip_tables(run.trips, run.request.departures_min),
            bottleneck_table(run.bottlenecks),
            headline_table(run.speeds, run.request.horizons_min),
        ]
    )
    for note in run.notes:
        say(note)
