"""The command that replays the past, and its tables of scores."""

from collections.abc import Mapping, Sequence
from math import isnan

from jobs.backtest.request import ALL_HORIZONS_MIN, BASELINES, EVERY_MIN, HORIZONS_MIN, Request, step_of
from jobs.backtest.running import Backtest
from jobs.backtest.table import forecast_rows
from jobs.cli.arguments import Arguments
from jobs.cli.terminal import counted, say, say_table, workspace_for
from jobs.cli.times import day_span
from jobs.settings import load_settings
from jobs.snapshot import reading
from sections.clock import date_of
from sections.errors import InputError
from sections.measures import CONGESTED_KMH
from sections.scores import TRAFFIC, Scores, Summary
from storage.formats.output import write_table

_COLUMNS = ["points", "MAE", "RMSE", "MAPE%", "mean err", "w.MAPE%", "w.RMSE", "cover%"]
_LEGEND = f"""Congestion: the measured speed, or a trip's measured mean speed, is below {CONGESTED_KMH} km/h.
mean err: forecast less measured.  w.: of the worst 10% of points.  cover: within p10 to p90."""


def backtest(arguments: Arguments) -> None:
    request, written = _request(arguments), []
    with workspace_for(arguments) as workspace, reading(workspace) as snapshot:
        run = Backtest(workspace, snapshot, request)
        if arguments.out is None:
            for method in request.methods:
                for _ in run.scored(method):
                    pass
        else:
            horizons_min = ALL_HORIZONS_MIN if arguments.horizons is None else request.horizons_min
            rows = write_table(forecast_rows(run, horizons_min), arguments.out)
            written.append(f"Wrote {counted(rows, 'row')} to {arguments.out}")
        _report_scores(run)
    for line in written:
        say(line)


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
    request, tallies = run.request, run.tallies.values()
    say(
        f"Backtest of {date_of(request.days[0])} to {date_of(request.days[-1])}: "
        f"{counted(len(run.slots), 'issue time')}, every {request.every_min} minutes"
    )
    say(_LEGEND)
    steps = {str(horizon_min): step_of(horizon_min) for horizon_min in request.horizons_min}
    speeds = {tally.label: tally.speeds for tally in tallies}
    _score_tables("Speeds in km/h", "horizon", steps, speeds)
    departures = {str(minutes or "now"): index for index, minutes in enumerate(request.departures_min)}
    _score_tables("Travel times in minutes", "leaving", departures, {t.label: t.trips for t in tallies})
    say("\nIn short: MAE of speeds in km/h, by minutes ahead")
    rows = [[name, *(_number(s.summary(step).mae) for step in steps.values())] for name, s in speeds.items()]
    _table(["method", *steps], rows)
    say()
    for tally in tallies:
        for note in tally.notes:
            say(note)


def _score_tables(title: str, lead: str, places: Mapping[str, int], scores: Mapping[str, Scores]) -> None:
    for traffic in TRAFFIC:
        found = [
            (method, name, each.summary(index, traffic))
            for method, each in scores.items()
            for name, index in places.items()
        ]
        if any(summary.points for *_, summary in found):
            say(f"\n{title}: {traffic}")
            _table(["method", lead, *_COLUMNS], [[method, name, *_cells(s)] for method, name, s in found])
        else:
            say(f"\n{title}: {traffic}: nothing to score")


def _cells(s: Summary) -> list[str]:
    errors = s.mae, s.rmse, s.mape_pct, s.mean_error, s.worst_mape_pct, s.worst_rmse
    return [f"{s.points:,}", *map(_number, errors), _number(s.coverage_pct, 1)]


def _number(value: float, decimals: int = 2) -> str:
    return "-" if isnan(value) else f"{value:z.{decimals}f}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    say_table(header, rows, [False, *[True] * (len(header) - 1)])
