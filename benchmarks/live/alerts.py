"""How well the alerts flag unusual queues on the real networks.

python -m benchmarks.live.alerts [--validation] [--network NAME]... [--homes FOLDER]
"""

import argparse
import tempfile
from contextlib import nullcontext
from datetime import date
from pathlib import Path

from benchmarks.accuracy import NETWORKS, load_home
from benchmarks.national import workspace_in
from dashboard.reports.score_tables import alert_table
from jobs.backtest.run import Backtest, BacktestRequest
from jobs.cli.terminal import say_tables
from jobs.runtime.snapshot import locked_snapshot
from sections.clock import day_span


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--network", action="append", choices=NETWORKS, help="default: Taiwan, Korea and METR-LA"
    )
    parser.add_argument("--validation", action="store_true", help="use the days before the test days")
    parser.add_argument("--homes", metavar="FOLDER", help="keep the stores here between runs")
    options, summaries = parser.parse_args(), {}
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        for name in options.network or ("taiwan", "korea", "metr-la"):
            dates = NETWORKS[name].validation if options.validation else NETWORKS[name].test
            request = BacktestRequest(day_span(*map(date.fromisoformat, dates)), ())
            home = load_home(Path(homes).absolute(), name, without_conditions=False)
            with workspace_in(home) as workspace, locked_snapshot(workspace) as snapshot:
                summaries[name] = Backtest(workspace, snapshot, request).alerts
    say_tables([alert_table(summaries)])


if __name__ == "__main__":
    main()
