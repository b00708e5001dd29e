"""On SIMULATED traffic: the error of travel times during announced closures, with and without the queue model.

python -m benchmarks.live.closures [--seed N]... [--days N]

Each day has closures of one lane, or of two where there are four, announced the day before. The same forecasts are
replayed before and after the closures are loaded. A trip counts if its route passes a closure that is in force
when it departs.
"""

import argparse
import tempfile
from collections import defaultdict
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.ingest import ingest_s
from benchmarks.national import workspace_in
from jobs.backtest.run import Backtest, BacktestRequest
from jobs.cli.terminal import say_table
from jobs.ingest.store_simulated import store_simulated
from jobs.init import init
from jobs.runtime.snapshot import locked_snapshot
from sections.clock import SLOT_MIN, SLOTS_PER_DAY, Clock, day_of
from sections.simulation import DEMO, Simulation

CLOCK, FIRST_DAY, HISTORY_DAYS = Clock("Europe/Amsterdam"), day_of(date(2025, 9, 29)), 28
CLOSURES_A_DAY, METHOD = 3, "pretrained"
DEPARTURES_MIN = np.array([0.0, 30, 60, 120])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    about = "a network and its traffic (default: 4, 5 and 6; 1 to 3 were used in development)"
    parser.add_argument("--seed", type=int, action="append", help=about)
    parser.add_argument("--days", type=int, default=14)
    options, without, modelled = parser.parse_args(), defaultdict(list), defaultdict(list)
    for seed in options.seed or (4, 5, 6):
        for pooled, errors in zip((without, modelled), _both_ways(seed, options.days), strict=True):
            for name, found in errors.items():
                pooled[name] += found
            pooled[f"network {seed}"] = errors["all"]
    means = {name: (np.mean(errors), np.mean(modelled[name])) for name, errors in sorted(without.items())}
    rows = [
        [name, f"{len(without[name]):,}", f"{before:.2f}", f"{after:.2f}", f"{after / before:.2f}"]
        for name, (before, after) in means.items()
    ]
    say_table(
        ["simulated trips", "count", "MAE without, min", "MAE with, min", "ratio"], rows, [False, *[True] * 4]
    )


def _both_ways(seed, day_count):
    """Return one network's errors before its closures are loaded, and after."""
    simulation, days = Simulation(DEMO, CLOCK, seed), range(FIRST_DAY, FIRST_DAY + day_count)
    works = {day: simulation.draw_roadworks(day, CLOSURES_A_DAY) for day in days}
    closures = [each for of_day in works.values() for each in of_day]
    with tempfile.TemporaryDirectory() as home, workspace_in(Path(home)) as workspace:
        init(workspace, simulation.network, CLOCK.timezone, "NL")
        all_days = range(FIRST_DAY - HISTORY_DAYS, days.stop + 1)
        simulated = (simulation.day(day, extra=works.get(day, ())) for day in all_days)
        store_simulated(workspace, simulation, simulated, range(int(CLOCK.midnight(all_days.stop))))
        without = _errors(workspace, days, closures)
        _load_closures(workspace, closures, Path(home, "closures.csv"))
        return without, _errors(workspace, days, closures)


def _load_closures(workspace, closures, path):
    rows = [
        {
            "starts_at": CLOCK.time(each.incident.slot).isoformat(),
            "ends_at": CLOCK.time(each.incident.slot + each.incident.duration_min // SLOT_MIN).isoformat(),
            "announced_at": CLOCK.time(each.incident.slot - SLOTS_PER_DAY).isoformat(),
            "lanes_closed": each.lanes_closed,
            **{name: getattr(each.incident, name) for name in ("road", "direction", "position_km")},
        }
        for each in closures
    ]
    pl.DataFrame(rows).write_csv(path)
    ingest_s(workspace, path)


def _errors(workspace, days, closures):
    """Return the absolute errors of the trips through a closure, by when they were forecast."""
    errors = defaultdict(list)
    with locked_snapshot(workspace) as snapshot:
        backtest = Backtest(workspace, snapshot, BacktestRequest(days, (METHOD,)))
        slots = [now for now in backtest.slots if any(_departs_during(c, now).any() for c in closures)]
        for issue in backtest.replay(METHOD, backtest.fits.for_method(METHOD).forecaster, slots):
            forecast, measured = issue.travel_times(DEPARTURES_MIN)
            for closure in closures:
                passes = [_passes(snapshot.network, path, closure.incident) for path in issue.layout.paths]
                found = abs(forecast.minutes - measured)[np.ix_(passes, _departs_during(closure, issue.now))]
                when = (
                    "forecast before it began" if issue.now <= closure.incident.slot else "forecast during it"
                )
                for name in ("all", when):
                    errors[name] += found[~np.isnan(found)].tolist()
    return errors


def _departs_during(closure, now):
    since_min = (now - closure.incident.slot) * SLOT_MIN + DEPARTURES_MIN
    return (since_min >= 0) & (since_min < closure.incident.duration_min)


def _passes(network, path, place):
    on_road = [
        index
        for index in path.detectors
        if network.detectors[index].carriageway == (place.road, place.direction)
    ]
    if not on_road:
        return False
    along_km = place.position_km if network.detectors[on_road[0]].ascending else -place.position_km
    covered_km = network.road_map.covered_km[on_road]
    return bool(covered_km.min() <= along_km <= covered_km.max())


if __name__ == "__main__":
    main()
