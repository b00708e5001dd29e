"""The accuracy of every speed method on three real networks.

A forecast is issued every 30 minutes of the test days. Methods are trained and calibrated once, on
earlier days only, and the history grows as the test runs.
"""

import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.measuring import ROADCAST, real_data
from dashboard.reports.score_tables import bottleneck_table
from jobs.backtest.run import HORIZONS_MIN, Backtest, BacktestRequest, horizon_to_step
from jobs.cli.terminal import ProgressBars, say, say_table
from jobs.runtime.settings import Settings
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import open_workspace
from sections.clock import HORIZON_SLOTS, day_span
from sections.methods.registry import METHODS

DEPARTURES_MIN = {"now": 0, "1 h": 60, "2 h": 120, "4 h": 240}
CLOSE_ENOUGH_MIN = 10


@dataclass(frozen=True)
class BenchmarkNetwork:
    """A real network's settings, and the first and last dates of its validation and test periods."""

    timezone: str
    country: str
    validation: tuple[str, str]
    test: tuple[str, str]
    routes: tuple[tuple[str, str, str], ...] = ()
    """Each route is a name, its first detector and its last detector."""


NETWORKS = {
    "san-jose": BenchmarkNetwork(
        "America/Los_Angeles", "US", ("2017-04-20", "2017-05-25"), ("2017-05-26", "2017-06-30")
    ),
    "taiwan": BenchmarkNetwork(
        "Asia/Taipei",
        "TW",
        ("2024-05-18", "2024-05-24"),
        ("2024-05-25", "2024-05-31"),
        (
            ("N1 south, km 47 to 66", "01F0467S-01F0492S", "01F0633S-01F0664S"),
            ("N1 north, km 66 to 47", "01F0664N-01F0633N", "01F0492N-01F0467N"),
            ("N1 south, km 26 to 157", "01F0264S-01F0293S", "01F1465S-01F1572S"),
            ("N1 north, km 157 to 26", "01F1572N-01F1465N", "01F0293N-01F0256N"),
        ),
    ),
    "orange-county": BenchmarkNetwork(
        "America/Los_Angeles", "US", ("2022-01-15", "2022-01-21"), ("2022-01-22", "2022-01-28")
    ),
    "metr-la": BenchmarkNetwork(
        "America/Los_Angeles", "US", ("2012-05-24", "2012-06-03"), ("2012-06-04", "2012-06-27")
    ),
    "korea": BenchmarkNetwork("Asia/Seoul", "KR", ("2024-01-20", "2024-02-02"), ("2024-02-03", "2024-02-17")),
}


def main():
    options = parse_arguments()
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        for name in options.network or NETWORKS:
            network = NETWORKS[name]
            first, last = options.days or (network.validation if options.validation else network.test)
            days = day_span(date.fromisoformat(first), date.fromisoformat(last))
            request = BacktestRequest(days, tuple(dict.fromkeys(options.method or METHODS)))
            home = load_home(Path(homes).absolute(), name, options.without_conditions)
            without = ", without weather and incidents" if options.without_conditions else ""
            say(f"== {name}, {first} to {last}{without} ==")
            measure(home, network, request)


def parse_arguments():
    parser = ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--network", action="append", choices=NETWORKS, help="repeatable (default: all)")
    parser.add_argument("--method", action="append", choices=METHODS, help="repeatable (default: all)")
    parser.add_argument("--validation", action="store_true", help="use the days before the test days")
    parser.add_argument("--days", nargs=2, metavar=("FROM", "TO"), help="use these days")
    parser.add_argument("--without-conditions", action="store_true", help="load no weather or incidents")
    parser.add_argument("--homes", metavar="FOLDER", help="keep the loaded stores here between runs")
    return parser.parse_args()


def load_home(homes, name, without_conditions):
    """Return a home folder with the network's data loaded. `init` runs every time, to upgrade a kept store."""
    folder, network = real_data(name), NETWORKS[name]
    home = homes / (f"{name}-without-conditions" if without_conditions else name)

    def roadcast(*arguments):
        subprocess.run([ROADCAST, *arguments, "--home", home], check=True, stdout=sys.stderr)

    roadcast("init", folder, "--timezone", network.timezone, "--country", network.country)
    if not (home / "loaded").exists():
        roadcast("ingest", folder / "readings" if without_conditions else folder)
        (home / "loaded").touch()
    return home


def measure(home, network, request):
    """Backtest every requested method on one network, and print the tables."""
    with open_workspace(Settings(home), ProgressBars()) as workspace, locked_snapshot(workspace) as snapshot:
        backtest = Backtest(workspace, snapshot, request)
        started = time.perf_counter()
        road_map = backtest.plan.snapshot.network.road_map
        say(f"Preparing for all methods took {time.perf_counter() - started:.0f} seconds")
        paths = {name: road_map.path(*ends) for name, *ends in network.routes}
        seconds, trip_errors = {}, {}
        for method in request.methods:
            started = time.perf_counter()
            trip_errors[method] = [
                travel_time_errors(issue, paths) for issue in backtest.score_method(method)
            ]
            seconds[method] = time.perf_counter() - started
    tallies = backtest.tallies
    report_errors(tallies, seconds)
    report_congestion(tallies)
    report_coverage(tallies, request)
    queues = bottleneck_table(backtest.bottlenecks)
    table(queues.title, queues.header, queues.rows, labels=2)
    if paths:
        report_routes(tallies, paths, trip_errors)
    say("\n" + "\n".join(backtest.notes) + "\n")
    sys.stdout.flush()


def travel_time_errors(issue, paths):
    """Return one issue time's absolute travel-time errors in minutes, as (path, departure)."""
    if not paths:
        return None
    times, measured = issue.travel_times(np.array([*DEPARTURES_MIN.values()], float), [*paths.values()])
    return np.abs(times.minutes - measured)


def report_errors(tallies, seconds):
    steps = [*map(horizon_to_step, HORIZONS_MIN), None]
    table(
        "MAE in km/h by minutes ahead, and the seconds to train, calibrate, replay and score",
        ["method", *map(str, HORIZONS_MIN), "all 72 steps", "seconds"],
        [
            [tally.label, *(tally.speeds.summary(step).mae for step in steps), f"{seconds[method]:.0f}"]
            for method, tally in tallies.items()
        ],
    )


def report_congestion(tallies):
    found = {
        method: tally.speeds.summary(horizon_to_step(60), "congestion") for method, tally in tallies.items()
    }
    paper_kmh = found["mknn"].mae if "mknn" in found else np.nan
    table(
        "In congestion, 60 minutes ahead",
        ["method", "points", "MAE km/h", "% better than mknn"],
        [[tallies[m].label, f"{s.points:,}", s.mae, 100 * (1 - s.mae / paper_kmh)] for m, s in found.items()],
    )


def report_coverage(tallies, request):
    rows = []
    for tally in tallies.values():
        kinds = {
            "speeds": (tally.speeds, "all", HORIZON_SLOTS),
            "speeds in congestion": (tally.speeds, "congestion", HORIZON_SLOTS),
            "travel times": (tally.trips, "all", len(request.departures_min)),
        }
        for kind, (scores, traffic, horizons) in kinds.items():
            each = [scores.summary(horizon, traffic).coverage_pct for horizon in range(horizons)]
            whole = scores.summary(None, traffic).coverage_pct
            rows.append([tally.label, kind, whole, np.fmin.reduce(each), np.fmax.reduce(each)])
    title = "Percent within p10 to p90: over all horizons, and at the lowest and the highest"
    table(title, ["method", "of", "all", "lowest", "highest"], rows, labels=2)


def report_routes(tallies, paths, trip_errors):
    rows = []
    for index, (name, path) in enumerate(paths.items()):
        for method, tally in tallies.items():
            errors = np.array(trip_errors[method], float)[:, index]
            close = 100 * (errors <= CLOSE_ENOUGH_MIN).sum(axis=0) / (~np.isnan(errors)).sum(axis=0)
            rows.append(
                [name, tally.label, f"{path.length_km.sum():.1f}", *np.nanmean(errors, axis=0), *close]
            )
    table(
        f"Travel times by departure: MAE in minutes, and percent within {CLOSE_ENOUGH_MIN} minutes "
        '(persistence is "current speeds")',
        ["route", "method", "km", *(f"{score} {when}" for score in ("MAE", "%") for when in DEPARTURES_MIN)],
        rows,
        labels=2,
    )


def table(title, header, rows, labels=1):
    def text(cell):
        return cell if isinstance(cell, str) else "-" if np.isnan(cell) else f"{cell:.3f}"

    say(f"\n{title}")
    say_table(header, [[*map(text, row)] for row in rows], [i >= labels for i in range(len(header))])


if __name__ == "__main__":
    main()
