"""Time the ingest of a whole country's plain CSV, from file to committed store, against polars merely parsing it."""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from benchmarks.measuring import measure_in_a_scratch_folder
from jobs.ingest.run import ingest
from jobs.init import init
from jobs.runtime.settings import Settings
from jobs.runtime.workspace import open_workspace
from sections.clock import SLOT_S, Clock, day_of
from sections.simulation import NATIONAL, Simulation
from storage.formats import InputFile, ReadOptions

TIMEZONE = "Asia/Seoul"
DAY = day_of(date(2024, 5, 14))
MEASURES = ("speed_kmh", "flow", "occupancy_pct")
SMALL_DAYS, LARGE_DAYS = 4, 16


def measure(folder: Path) -> dict:
    """Return rates and peak memory.

    The peaks are this process's resident memory, so both include what it held before.
    """
    simulation = Simulation(NATIONAL, Clock(TIMEZONE), seed=1)
    day = day_of_readings(simulation)
    moment = day.head(len(simulation.network.detectors))
    first = write_csv(folder / "first.csv", moment, [0])
    small = write_csv(folder / "small.csv", day, range(1, 1 + SMALL_DAYS))
    large = write_csv(folder / "large.csv", day, range(1 + SMALL_DAYS, 1 + SMALL_DAYS + LARGE_DAYS))
    live = write_csv(folder / "live.csv", moment, [1 + SMALL_DAYS + LARGE_DAYS])
    rows = day.height * LARGE_DAYS
    del day
    with open_workspace(Settings(home=folder / "ingested"), create=True) as workspace:
        init(workspace, simulation.network, TIMEZONE, None)
        ingest_s(workspace, first)  # compiles or loads the kernels
        _, small_gb = with_peak_gb(ingest_s, workspace, small)
        large_s, large_gb = with_peak_gb(ingest_s, workspace, large)
        live_s = ingest_s(workspace, live)
    parsing_s = min(parse_s(large) for _ in range(3))
    return {
        "ingest_rows_per_s": rows / large_s,
        "parse_rows_per_s": rows / parsing_s,
        "ingest_vs_parse": large_s / parsing_s,
        "ingest_peak_gb_small": small_gb,
        "ingest_peak_gb_large": large_gb,
        "live_ingest_s": live_s,
    }


def day_of_readings(simulation):
    day, ids = simulation.day(DAY), pl.Series([d.detector_id for d in simulation.network.detectors])
    slot, detector = np.indices(day.speed_kmh.shape).reshape(2, -1)
    columns = {name: getattr(day, name).ravel() for name in MEASURES}
    rows = pl.DataFrame(
        {"time": (day.first_slot + slot) * SLOT_S, "detector_id": ids.gather(detector), **columns},
        nan_to_null=True,
    )
    return rows.with_columns(pl.col("flow").cast(pl.Int32))


def write_csv(path, rows, days_later):
    """Write the same readings on each of the days, since simulating takes longer than all the rest."""
    times_s = rows["time"].unique().sort()
    index = times_s.search_sorted(rows["time"])
    with path.open("wb") as file:
        for days in days_later:
            times = pl.from_epoch(times_s + days * 86_400).dt.to_string("%Y-%m-%dT%H:%M:%SZ")
            rows.with_columns(time=times.gather(index)).write_csv(
                file, include_header=not file.tell(), float_precision=1
            )
    return path


def ingest_s(workspace, path):
    started = time.perf_counter()
    (outcome,) = ingest(workspace, [InputFile(str(path))], ReadOptions(TIMEZONE))
    if outcome.error or outcome.report.rejected:
        raise RuntimeError(f"The simulated file was not taken whole: {outcome}")
    return time.perf_counter() - started


def parse_s(path):
    started = time.perf_counter()
    pl.read_csv(path)
    return time.perf_counter() - started


def with_peak_gb(function, *arguments):
    process, peak = psutil.Process(), 0
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(function, *arguments)
        while wait([running], timeout=0.02).not_done:
            peak = max(peak, process.memory_info().rss)
    return running.result(), peak / 1e9


if __name__ == "__main__":
    measure_in_a_scratch_folder(measure)
