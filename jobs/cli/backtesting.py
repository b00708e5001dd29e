"""The command that replays the past, and prints its scores."""

from dashboard.reports.backtest import backtest_page
from dashboard.reports.score_tables import LEGEND, bottleneck_table, headline_table, speed_tables, trip_tables
from jobs.backtest.findings import findings
from jobs.backtest.forecast_rows import forecast_rows
from jobs.backtest.run import ALL_HORIZONS_MIN, EVERY_MIN, HORIZONS_MIN, Backtest, Request
from jobs.cli.arguments import Arguments
from jobs.cli.inputs import asked_days
from jobs.cli.outputs import ANY, ROWS, require_outputs, write_report, wrote
from jobs.cli.tables import say_tables
from jobs.cli.terminal import say, workspace_for
from jobs.runtime.forecasting.forecaster import BASELINES
from jobs.runtime.settings import load_settings
from jobs.runtime.snapshot import reading
from sections.errors import InputError
from storage.formats.exports.output import write_table


def backtest(arguments: Arguments) -> None:
    request, out, report = _request(arguments), arguments.out, arguments.report
    require_outputs({"--out": (out, ROWS), "--report": (report, ANY)})
    written = []
    with workspace_for(arguments) as workspace, reading(workspace) as snapshot:
        run = Backtest(workspace, snapshot, request)
        if out is None:
            for method in request.methods:
                for _ in run.scored(method):
                    pass
        else:
            horizons_min = ALL_HORIZONS_MIN if arguments.horizons is None else request.horizons_min
            written.append(wrote(write_table(forecast_rows(run, horizons_min), out), "row", out))
        if report is not None:
            written.append(write_report(report, backtest_page(findings(run))))
    _report_scores(run)
    for line in written:
        say(line)


def _request(arguments: Arguments) -> Request:
    methods = arguments.methods or [load_settings(vars(arguments)).method, *BASELINES]
    return Request(
        asked_days(arguments),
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
