"""The accuracy of every speed method on five real networks.

A forecast is issued every 30 minutes of the test days. Methods are trained and calibrated once, on
earlier days only, and the history grows as the test runs. The same fitted methods are then tried with
late readings and, on METR-LA, at every origin of the published protocol.
"""

import pickle
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.measuring import ROADCAST, real_data
from benchmarks.protocols import metr_la
from benchmarks.protocols.sample_points import SamplePoints
from dashboard.reports.score_tables import bottleneck_table, congestion_tables, flow_tables, range_table
from jobs.backtest.run import EVERY_MIN, HORIZONS_MIN, Backtest, BacktestRequest, horizon_to_step
from jobs.cli.terminal import ProgressBars, say, say_table, say_tables
from jobs.runtime.forecasting.replay import replay
from jobs.runtime.settings import Settings
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import open_workspace
from sections.clock import HORIZON_SLOTS, day_span
from sections.errors import InputError
from sections.methods.registry import METHODS

DEPARTURES_MIN = {"now": 0, "1 h": 60, "2 h": 120, "4 h": 240}
CLOSE_ENOUGH_MIN = 10
DELAY_SLOTS, DELAY_ISSUE_TIMES = 3, 120
ON_TIME_STEP = horizon_to_step(30)
"""The comparison of late readings: 15 minutes late and 15 ahead, against on time and 30 ahead."""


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
    "korea": BenchmarkNetwork(
        "Asia/Seoul",
        "KR",
        ("2024-01-20", "2024-02-02"),
        ("2024-02-03", "2024-02-17"),
        (("Seoul to Daejeon, km 415 to 275", "0010VDS32351", "0010VDS21200"),),
    ),
}


@dataclass
class MethodRun:
    """What is kept of one method's replay, besides the backtest's own scores."""

    seconds: float = 0.0
    trip_errors: list = field(default_factory=list)
    """For each issue time, the forecast less the measured minutes, as (path, departure)."""
    on_time_errors: dict = field(default_factory=dict)
    """By issue slot, each detector's absolute error at ON_TIME_STEP."""
    protocol_kmh: dict = field(default_factory=dict)
    """By issue slot, the speeds at the steps of METR-LA's protocol."""


def main():
    options = parse_arguments()
    sys.stdout.reconfigure(line_buffering=True)
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        for name in options.network or NETWORKS:
            network = NETWORKS[name]
            first, last = options.days or (network.validation if options.validation else network.test)
            days = day_span(date.fromisoformat(first), date.fromisoformat(last))
            methods = tuple(dict.fromkeys(options.method or METHODS))
            request = BacktestRequest(days, methods, options.every, delay_min=options.delay)
            home = load_home(Path(homes).absolute(), name, options.without_conditions)
            folder = home.with_name(f"{home.name}-{first}-to-{last}")
            folder.mkdir(exist_ok=True)
            without = ", without weather and incidents" if options.without_conditions else ""
            say(f"== {name}, {first} to {last}{without} ==")
            with (
                open_workspace(Settings(home), ProgressBars()) as workspace,
                locked_snapshot(workspace) as snapshot,
            ):
                measure(Backtest(workspace, snapshot, request), name, folder, options)


def parse_arguments():
    parser = ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--network", action="append", choices=NETWORKS, help="repeatable (default: all)")
    parser.add_argument("--method", action="append", choices=METHODS, help="repeatable (default: all)")
    parser.add_argument("--validation", action="store_true", help="use the days before the test days")
    parser.add_argument("--days", nargs=2, metavar=("FROM", "TO"), help="use these days")
    parser.add_argument("--without-conditions", action="store_true", help="load no weather or incidents")
    parser.add_argument(
        "--homes",
        metavar="FOLDER",
        help="keep the loaded stores, the fitted methods and the sample for Chronos-2 here",
    )
    parser.add_argument(
        "--reuse",
        action="store_true",
        help="use the fitted methods that --homes has, even if the code has changed",
    )
    parser.add_argument(
        "--every", metavar="MIN", type=int, default=EVERY_MIN, help="minutes between issue times"
    )
    parser.add_argument(
        "--delay", metavar="MIN", type=int, default=0, help="make readings late; implies --quick"
    )
    parser.add_argument("--quick", action="store_true", help="replay only the issue times of --every")
    options = parser.parse_args()
    if options.reuse and not options.homes:
        parser.error("--reuse needs --homes")
    return options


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


def measure(backtest, name, folder, options):
    """Backtest every requested method on one network, and print each table as soon as it is known."""
    started = time.perf_counter()
    network, is_quick = backtest.plan.snapshot.network, options.quick or options.delay > 0
    paths = {route: network.road_map.path(*ends) for route, *ends in NETWORKS[name].routes}
    sample = SamplePoints(backtest, folder) if options.homes and not is_quick else None
    if sample:
        sample.save_contexts()
    say(
        f"{backtest.schedule_text}. Preparing for all methods took {time.perf_counter() - started:.0f} seconds"
    )
    runs = {
        method: run_method(backtest, method, paths, sample, folder / f"{method}.pickle", options.reuse)
        for method in backtest.request.methods
    }
    tallies, horizons_min = backtest.tallies, backtest.request.horizons_min
    report_errors(tallies, runs)
    report_congestion(tallies)
    report_coverage(tallies, backtest.request)
    if paths:
        report_routes(tallies, paths, runs)
    say_tables(
        [
            range_table(backtest.ranges),
            *congestion_tables(backtest.congestion, horizons_min),
            *flow_tables(backtest.flows, horizons_min),
            bottleneck_table(backtest.bottlenecks),
        ]
    )
    say("\n".join(backtest.notes))
    if not is_quick:
        report_delay(backtest, runs)
    if name == "metr-la":
        report_protocol(backtest, runs, is_quick)
    say()


def run_method(backtest, method, paths, sample, fit_path, reuse):
    """Fit and score one method. Its fit is saved at once, and its forecasts of the sample at the end."""
    run, started = MethodRun(), time.perf_counter()
    if reuse and fit_path.exists():
        fit = pickle.loads(fit_path.read_bytes())
        fit = replace(fit, note=f"{fit.note} (reused from an earlier run)")
    else:
        fit = backtest.fits.for_method(method)
        fit_path.write_bytes(pickle.dumps(fit))
    say(f"{method}: fitted in {time.perf_counter() - started:.0f} seconds; {fit.note}")
    for issue in backtest.score_method(method, fit):
        if paths:
            run.trip_errors.append(travel_time_errors(issue, [*paths.values()]))
        run.on_time_errors[issue.now] = absolute_errors(issue, ON_TIME_STEP)
        run.protocol_kmh[issue.now] = issue.speed_kmh[:, metr_la.STEPS]
        if sample:
            sample.add(method, issue)
    run.seconds, speeds = time.perf_counter() - started, backtest.tallies[method].speeds
    errors = " / ".join(f"{speeds.summary(horizon_to_step(minutes)).mae:.3f}" for minutes in HORIZONS_MIN)
    say(f"{method}: MAE {errors} km/h")
    if sample:
        for issue in backtest.replay(
            "Sample", fit.forecaster, np.setdiff1d(sample.slots, backtest.slots).tolist()
        ):
            sample.add(method, issue)
        sample.save_forecasts(method)
    return run


def travel_time_errors(issue, paths):
    """Return the forecast less the measured minutes, as (path, departure)."""
    times, measured = issue.travel_times(np.array([*DEPARTURES_MIN.values()], float), paths)
    return times.minutes - measured


def absolute_errors(issue, step):
    return np.abs(issue.speed_kmh[:, step] - issue.measured_kmh[:, step])


def report_delay(backtest, runs):
    """Compare forecasts that have the same readings and the same target: one on time, and one issued later."""
    end = backtest.workspace.clock.midnight(backtest.request.days.stop)
    candidates = [now for now in backtest.slots if now + DELAY_SLOTS < end]
    slots = np.sort(np.random.default_rng(0).permutation(candidates)[:DELAY_ISSUE_TIMES])
    rows, later = [], (slots + DELAY_SLOTS).tolist()
    for method, tally in backtest.tallies.items():
        issues = replay(backtest.workspace, backtest.plan, tally.forecaster, later, delay_slots=DELAY_SLOTS)
        late = np.array([absolute_errors(issue, ON_TIME_STEP - DELAY_SLOTS) for issue in issues])
        on_time = np.array([runs[method].on_time_errors[now] for now in slots])
        both = ~np.isnan(late + on_time)
        late_kmh, on_time_kmh = late[both].mean(), on_time[both].mean()
        rows.append(
            [tally.method, f"{both.sum():,}", late_kmh, on_time_kmh, 100 * (late_kmh / on_time_kmh - 1)]
        )
    table(
        f"Late readings: MAE in km/h of the same targets, at {len(slots)} issue times",
        ["method", "points", "15 late, 15 ahead", "on time, 30 ahead", "% worse"],
        rows,
    )


def report_protocol(backtest, runs, is_quick):
    """Score by METR-LA's protocol: first the issue times already replayed, then all its origins on these days."""
    protocol = metr_la.PublishedProtocol([d.detector_id for d in backtest.plan.snapshot.network.detectors])

    def report(which, slots):
        forecasts = {"last value, zeros kept": protocol.last_values(slots)} | {
            method: {now: run.protocol_kmh[now] for now in slots} for method, run in runs.items()
        }
        table(
            f"MAE in mph against the raw readings, by minutes ahead, at {which}",
            ["method", *map(str, metr_la.HORIZONS_MIN)],
            [[label, *protocol.mae_mph(each)] for label, each in forecasts.items()],
        )

    report(f"the {len(backtest.slots):,} issue times above", backtest.slots)
    origins = [
        now for now in metr_la.ISSUE_SLOTS if int(backtest.workspace.clock.day(now)) in backtest.request.days
    ]
    if is_quick or not origins:
        return
    for method, run in runs.items():
        remaining = [now for now in origins if now not in run.protocol_kmh]
        for issue in backtest.replay("Protocol", backtest.tallies[method].forecaster, remaining):
            run.protocol_kmh[issue.now] = issue.speed_kmh[:, metr_la.STEPS]
    report(f"{len(origins):,} of the published protocol's {len(metr_la.ISSUE_SLOTS):,} origins", origins)


def report_errors(tallies, runs):
    steps = [*map(horizon_to_step, HORIZONS_MIN), None]
    table(
        "MAE in km/h by minutes ahead, and the seconds to train, calibrate, replay and score",
        ["method", *map(str, HORIZONS_MIN), "all 72 steps", "seconds"],
        [
            [tally.method, *(tally.speeds.summary(step).mae for step in steps), f"{runs[method].seconds:.0f}"]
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
        [[m, f"{s.points:,}", s.mae, 100 * (1 - s.mae / paper_kmh)] for m, s in found.items()],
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
            rows.append([tally.method, kind, whole, np.fmin.reduce(each), np.fmax.reduce(each)])
    title = "Percent within p10 to p90: over all horizons, and at the lowest and the highest"
    table(title, ["method", "of", "all", "lowest", "highest"], rows, labels=2)


def report_routes(tallies, paths, runs):
    rows = []
    for index, (name, path) in enumerate(paths.items()):
        for method, tally in tallies.items():
            errors = np.array(runs[method].trip_errors, float)[:, index]
            scores = np.abs(errors), 100 * (np.abs(errors) <= CLOSE_ENOUGH_MIN), 100 * (errors < 0)
            means = [mean for score in scores for mean in score.mean(axis=0, where=~np.isnan(errors))]
            trips = f"{np.count_nonzero(~np.isnan(errors)):,}"
            rows.append([name, tally.method, f"{path.length_km.sum():.1f}", trips, *means])
    columns = [f"{score} {when}" for score in ("MAE", "close", "longer") for when in DEPARTURES_MIN]
    table(
        f"Travel times by departure: MAE in minutes, percent within {CLOSE_ENOUGH_MIN} minutes, and percent "
        'longer than forecast (persistence is "current speeds")',
        ["route", "method", "km", "trips", *columns],
        rows,
        labels=2,
    )


def table(title, header, rows, labels=1):
    def text(cell):
        return cell if isinstance(cell, str) else "-" if np.isnan(cell) else f"{cell:.3f}"

    say(f"\n{title}")
    say_table(header, [[*map(text, row)] for row in rows], [i >= labels for i in range(len(header))])


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
