"""Time O-D forecasts at the size of Woo, Tak and Yeo (2016): 345 gates, 119,025 pairs and 465 days, all simulated.

The forecasts go through the real Zarr, Dask and PostgreSQL. Trips are Poisson around a gravity matrix, two
million a day.
"""

import os
import tempfile
import time
from argparse import ArgumentParser
from contextlib import nullcontext
from datetime import date
from pathlib import Path
from statistics import median

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.measuring import memory_bytes
from benchmarks.national import CLOCK, COUNTRY, note, workspace_in
from demand.forecasting.od_knn import forecast_single
from demand.forecasting.registry import DEMAND_METHODS
from jobs.cli.terminal import say_table
from jobs.demand.forecast import publish_demand_forecast
from jobs.demand.snapshot import open_demand_arrays, require_demand
from jobs.init import init
from sections.clock import day_of
from storage.database.tables import demand_days as tables

GATES, DAYS, TRIPS_A_DAY = 345, 465, 2_000_000
TODAY = day_of(date(2025, 6, 12))


def main():
    parser = ArgumentParser(prog="python -m benchmarks.demand", description=__doc__)
    parser.add_argument("--homes", metavar="FOLDER", help="keep the store here between runs")
    homes = parser.parse_args().homes
    with nullcontext(homes) if homes else tempfile.TemporaryDirectory() as folder:
        with workspace_in(Path(folder).absolute() / "gates") as workspace:
            store_simulated_days(workspace)
            figures = time_forecasts(workspace)
            snapshot = require_demand(workspace)
        figures |= compare_with_numpy(snapshot.history(TODAY * 24 + 13))
    say_table(["figure", "value"], [[name, f"{value:.3g}"] for name, value in figures.items()], [False, True])


def store_simulated_days(workspace):
    """Write the simulated days straight into the arrays, since as tables they would be 300 million rows."""
    init(workspace, None, CLOCK.timezone, COUNTRY)
    with workspace.database.transaction() as connection:
        if tables.demand_version(connection):
            return
        note(f"Simulating and storing {DAYS} days")
        tables.save_interval(connection, 60)
        zones = tables.add_zones(connection, [str(101 + gate) for gate in range(GATES)])
        arrays, stored = open_demand_arrays(workspace, 60, {}), {}
        for day, trips in simulate_days():
            arrays.write_day(day, trips, np.ones(24, bool))
            stored[day] = tables.DemandDay(GATES, trips.sum(axis=(1, 2)))
        arrays.write_month_metadata(list(stored), zones)
        tables.save_demand_days(connection, stored)


def simulate_days():
    random = np.random.default_rng(0)
    size, places = random.lognormal(0, 1, GATES), random.uniform(0, [200, 400], (GATES, 2))
    gravity = np.outer(size, size) / (10 + np.linalg.norm(places[:, None] - places, axis=2)) ** 2
    hours = 0.15 + sum(np.exp(-(((np.arange(24) - peak) / 3) ** 2)) for peak in (8, 17))
    usual = TRIPS_A_DAY * hours[:, None, None] / hours.sum() * gravity / gravity.sum()
    for day in range(TODAY - DAYS + 1, TODAY + 1):
        level = random.lognormal(0, 0.05) * random.lognormal(0, 0.08, (GATES, 1))
        yield day, random.poisson(usual * level).astype(np.float32)


def time_forecasts(workspace):
    """Time each method from the store to committed rows.

    A method's first forecast also reads whatever the earlier methods have not cached.
    """
    figures, peak = {}, 0
    workers = [psutil.Process(pid) for pid in workspace.client.run(os.getpid).values()]
    for method in dict.fromkeys(["od-point", *DEMAND_METHODS]):
        seconds = []
        for hour in range(9, 14):
            started = time.perf_counter()
            publish_demand_forecast(workspace, require_demand(workspace), TODAY * 24 + hour, method)
            seconds.append(time.perf_counter() - started)
        figures |= {f"{method} first s": seconds[0], f"{method} warm s": median(seconds[1:])}
    for process in (psutil.Process(), *workers):
        status = Path(f"/proc/{process.pid}/status")
        highest = status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else None
        peak += 1024 * int(highest) if highest else memory_bytes(process)
    return figures | {"peak GB, all Python processes": peak / 1e9}


def compare_with_numpy(history):
    """Time `od-single` beside plain NumPy, on one core each.

    NumPy gets the windows and futures of the same dates as dense arrays, cut out beforehand.
    """
    days = history.candidates.day[history.candidates.day_type == history.day_type]
    today = history.mean(history.now + history.window[None])
    past, futures = (
        [history.mean(own[None]) for own in history.same_time(days, part)]
        for part in (history.window, history.horizon)
    )

    def with_numpy():
        weights = today / today.sum()
        distances = [np.sqrt((weights * (today - own) ** 2).sum()) for own in past]
        return np.mean([futures[index] for index in np.argsort(distances)[:3]], axis=0)

    with threadpool_limits(1):
        np.testing.assert_allclose(forecast_single(history).trips, with_numpy(), rtol=1e-5)
        pairs = [(_seconds(lambda: forecast_single(history)), _seconds(with_numpy)) for _ in range(9)]
    return {
        "od-single alone s": median(own for own, _ in pairs),
        "od-single vs NumPy": median(other / own for own, other in pairs),
    }


def _seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


if __name__ == "__main__":
    main()
