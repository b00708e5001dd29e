"""Score the O-D methods on Chicago's ride-hailing trips, and the prediction of classes on Bay Area bike trips."""

import tempfile
from argparse import ArgumentParser
from contextlib import nullcontext
from datetime import date
from itertools import product
from pathlib import Path

from benchmarks.measuring import ROADCAST, measure_command, real_data
from dashboard.reports.demand_backtest import DemandBacktestFindings, demand_tables
from demand.forecasting.registry import DEMAND_METHODS
from jobs.cli.terminal import ProgressBars, say, say_table, say_tables
from jobs.demand.backtest import DemandBacktest
from jobs.demand.patterns import PatternRequest, find_patterns
from jobs.demand.snapshot import require_demand
from jobs.runtime.settings import Settings
from jobs.runtime.workspace import open_workspace
from sections.clock import day_span

TEST, VALIDATION = (date(2019, 10, 1), date(2019, 10, 31)), (date(2019, 3, 1), date(2019, 9, 30))
PAPER_PCT = {(8, 4): 89.3, (8, 8): 75.1, (24, 4): 86.2, (24, 8): 72.7}
"""The accuracy that the paper of `od-patterns` reports on Chicago's bike share, by hours and number of classes."""


def main():
    parser = ArgumentParser(prog="python -m benchmarks.demand_accuracy", description=__doc__)
    parser.add_argument("--validation", action="store_true", help="the months on which settings are chosen")
    parser.add_argument("--homes", metavar="FOLDER", help="keep the stores here between runs")
    options = parser.parse_args()
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        with open_loaded_workspace(Path(homes, "chicago"), "chicago-trips", "America/Chicago") as workspace:
            score_forecasts(workspace, day_span(*(VALIDATION if options.validation else TEST)))
        with open_loaded_workspace(Path(homes, "bay"), "bay-bikes", "America/Los_Angeles") as workspace:
            score_patterns(require_demand(workspace))


def open_loaded_workspace(home, name, timezone):
    """Open the workspace at `home`, first ingesting the data set `name` if that folder does not exist."""
    if not home.exists():
        place = ["--timezone", timezone, "--country", "US", "--home", home]
        measure_command(ROADCAST, "demand", "ingest", real_data(name), *place, watch_memory=False)
    return open_workspace(Settings(home.absolute()), ProgressBars())


def score_forecasts(workspace, days):
    run = DemandBacktest(workspace, require_demand(workspace), days, [9, 13, 17])
    for method in DEMAND_METHODS:
        list(run.score(method))
    context, by_history = (
        run.snapshot.context,
        {method: run.by_history(method) for method in ("od-analog", "od-point")},
    )
    found = DemandBacktestFindings(
        context.periods, len(context.zones), run.nows, run.scores, by_history, run.totals
    )
    say(f"{found.title}: {found.extent}")
    say_tables(demand_tables(found))


def score_patterns(snapshot):
    rows = []
    for hours, classes in product((8, 12, 24), (4, 8)):
        found = find_patterns(snapshot, PatternRequest(day_span(None, None), 60 * hours, 30, classes, None))
        shares = *found.found.accuracy_pct.values(), *list(found.control.accuracy_pct.values())[:2]
        rows.append(
            [
                str(hours),
                str(len(found.trips)),
                str(PAPER_PCT.get((hours, classes), "-")),
                *(f"{share:.1f}" for share in shares),
            ]
        )
    say("Next class right on the last 30% of the bike trips, in percent")
    header = [
        "hours",
        "classes",
        "the paper",
        *found.found.accuracy_pct,
        "random data",
        "its commonest class",
    ]
    say_table(header, rows, [True] * len(header))


if __name__ == "__main__":
    main()
