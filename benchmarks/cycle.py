"""A simulated network of the paper's size, through the real Zarr, Dask and PostgreSQL.

3,408 loops, 843 probes, 143 gates, 23 global and 46 local sections, 471 days. All parts together take
about twenty minutes and 15 GB of disk.
"""

import json
import multiprocessing
import os
import sys
import tempfile
import time
from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from statistics import median
from uuid import uuid4

import numpy as np
import psutil

from benchmarks import ingest, kernel, queries
from benchmarks.live import measurements
from benchmarks.measuring import ROADCAST, measure_command, memory_bytes
from benchmarks.national import Feed, note, workspace_in
from jobs.cli.main import tune_process
from jobs.cli.terminal import say, say_table
from jobs.daily.run import run_daily
from jobs.runtime.snapshot import locked_snapshot
from sections.measures import MISSING
from sections.simulation import NATIONAL
from storage.arrays.chunks import chunk_key, read_chunks
from storage.arrays.layout import VARIABLES
from storage.database.binary_copy import binary_rows, copy_binary
from storage.database.connection import execute
from storage.database.tables.cycles import detector_rows, travel_time_rows
from storage.objects import ObjectStore

HISTORY_DAYS, SHORT_HISTORY_DAYS = 471, 7
SIZES = (1, 10, 23)
"""Multiples of the national network. The largest has 101,000 detectors."""
ROUNDS = 15


def main():
    parser = ArgumentParser(prog="python -m benchmarks.cycle", description=__doc__)
    parser.add_argument("--json", action="store_true", help="end with a line of all figures")
    parser.add_argument("--only", action="append", choices=PARTS, help="repeatable (default: all)")
    parser.add_argument("--homes", metavar="FOLDER", help="keep the stores here between runs")
    options = parser.parse_args()
    tune_process()
    figures = {}
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        Path(homes).mkdir(parents=True, exist_ok=True)
        for part in options.only or PARTS:
            note(f"Part: {part}")
            found = PARTS[part](Path(homes).absolute())
            say_table(
                [part, ""], [[name, _format_figure(value)] for name, value in found.items()], [False, True]
            )
            say()
            figures |= found
    if options.json:
        print(json.dumps(figures))


def _format_figure(value):
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"


def on_national(measure):
    """Turn a function of a feed into a benchmark part that runs on the national-size store."""

    def part(homes):
        with workspace_in(homes / "national") as workspace:
            return measure(Feed(workspace, NATIONAL, HISTORY_DAYS))

    return part


def daily_costs(feed):
    """Time two runs of `daily`. On a store kept from an earlier run, the first has nothing to do either."""
    figures = {}
    for name in ("daily_first_s", "daily_again_s"):
        feed.advance()
        started = time.perf_counter()
        for line in run_daily(feed.workspace).done:
            note(line)
        figures[name] = time.perf_counter() - started
    return figures


def warm_cycles(feed):
    """Time each method's cycle on warm workers.

    Each cycle is followed by a measurement of its floor, and the ratio is the median over those pairs.
    """
    figures, stages = {}, {}
    for method in ("mknn", "boosted", "cknn"):
        for _ in range(2):
            feed.timed_cycle(method)
        rounds = [
            (*(timed := feed.timed_cycle(method)), floor(feed.workspace, timed[1].cycle))
            for _ in range(ROUNDS)
        ]
        stages[method] = {
            stage: median(o.seconds[stage] for _, o, _ in rounds) for stage in rounds[0][1].seconds
        }
        stages[method] |= {"whole cycle": median(r[0] for r in rounds), "floor": median(r[2] for r in rounds)}
        figures[f"{method}_cycle_s"] = stages[method]["whole cycle"]
        figures[f"{method}_cycle_vs_floor"] = median(seconds / floor_s for seconds, _, floor_s in rounds)
    rows = [[stage, *(f"{1000 * of[stage]:.0f}" for of in stages.values())] for stage in stages["mknn"]]
    say_table(["stage, in ms", *stages], rows, [False, True, True, True])
    say()
    figures["resident_gb"] = _workers_gb(feed.workspace)
    figures["cknn_vs_mknn"] = figures["cknn_cycle_s"] / figures["mknn_cycle_s"]
    return figures | start_up(feed)


def floor(workspace, cycle):
    """Time the least that a cycle could cost, with no forecasting at all.

    That is as many empty tasks, and a bare COPY of the same rows, already encoded, into tables without an
    index.
    """
    batches = [*detector_rows(cycle), ("travel_times", travel_time_rows(cycle))]
    tables = {name for name, _ in batches}
    encoded = {f"floor_{name} ({', '.join(columns)})": binary_rows(columns) for name, columns in batches}
    with workspace.database.transaction() as connection:
        for name in tables:
            execute(connection, f"CREATE TABLE floor_{name} (LIKE internal.{name})")
    client, started = workspace.client, time.perf_counter()
    client.gather(client.map(abs, range(len(cycle.sections)), pure=False))
    with workspace.database.transaction() as connection:
        for target, data in encoded.items():
            copy_binary(connection, target, data)
    seconds = time.perf_counter() - started
    with workspace.database.transaction() as connection:
        for name in tables:
            execute(connection, f"DROP TABLE floor_{name}")
    return seconds


def start_up(feed):
    """Time `cycle` in a new process, against warm workers and a running database, and time `--help`."""
    workspace = feed.workspace
    command = [
        ROADCAST,
        "cycle",
        "--home",
        workspace.settings.home,
        "--scheduler",
        workspace.client.scheduler.address,
    ]
    seconds = []
    for _ in range(3):
        feed.advance()
        at = workspace.clock.time(feed.now).isoformat()
        seconds.append(measure_command(*command, "--at", at, watch_memory=False).seconds)
    helps = [measure_command(ROADCAST, "--help", watch_memory=False).seconds for _ in range(5)]
    return {"new_process_cycle_s": median(seconds), "help_s": median(helps)}


def cold_cycles(feed):
    """Time the first cycle of new workers, which read all their history, from disk and from S3."""
    from tests.s3_server import serve

    os.environ.update(serve())
    home, disk = feed.workspace.settings.home, feed.workspace.objects
    with workspace_in(home, workers=2) as two, workspace_in(home, workers=1) as one:
        two.client.wait_for_workers(2)
        figures = {"cold_cycle_disk_s": feed.timed_cycle("boosted", two)[0]}
        pairs = [[feed.timed_cycle("boosted", each)[0] for each in (one, two)] for _ in range(8)]
    figures["one_worker_vs_two"] = median(alone / both for alone, both in pairs[1:])
    note("Copying the store to S3")
    feed.advance()
    feed.advance = lambda: None
    with workspace_in(home, store_url=_copy_to_s3(disk)) as workspace:
        workspace.client.wait_for_workers(2)
        figures["cold_cycle_s3_s"] = feed.timed_cycle("boosted", workspace)[0]
    return figures


def _copy_to_s3(disk):
    import s3fs

    bucket, root = f"benchmark-{uuid4().hex}", Path(disk.url)
    s3fs.S3FileSystem().mkdir(bucket)
    copy = ObjectStore(f"s3://{bucket}/store")
    keys = [str(path.relative_to(root)) for path in root.rglob("*") if path.is_file()]
    for first in range(0, len(keys), 200):
        some = keys[first : first + 200]
        copy.put(dict(zip(some, disk.get(some), strict=True)))
    return copy.url


def stored_bytes(feed):
    """Measure the bytes per reading in every tenth chunk. A reading is one detector's interval, with all
    measures.
    """
    size = readings = 0
    objects = feed.workspace.objects
    with locked_snapshot(feed.workspace) as snapshot:
        for group in snapshot.groups.values():
            variables = [VARIABLES[name] for name in group.variables]
            for chunk in group.chunks[1:-1:10]:
                size += sum(
                    len(data or b"") for data in objects.get([chunk_key(group, v, chunk) for v in variables])
                )
                values = [
                    next(read_chunks(objects, group, variable, [chunk])).values() for variable in variables
                ]
                readings += np.count_nonzero(np.max(values, axis=0) != MISSING)
    return {"bytes_per_reading": size / readings}


def growth(homes):
    """Time cycles of `boosted`, with the shipped model and a week of history, on ever larger networks.

    Also given is the time after the last section has been forecast, which more workers would not shorten.
    """
    figures = {}
    for size in SIZES:
        with workspace_in(homes / f"times-{size}", keep_sql_readings_days=0) as workspace:
            feed = Feed(workspace, NATIONAL.scaled_by(size), SHORT_HISTORY_DAYS)
            (first_s, _), *warm = (feed.timed_cycle("boosted") for _ in range(4))
            figures |= {
                f"times_{size}_detectors": len(feed.simulation.network.detectors),
                f"times_{size}_first_cycle_s": first_s,
                f"times_{size}_cycle_s": median(seconds for seconds, _ in warm),
                f"times_{size}_after_sections_s": median(
                    o.seconds["travel times and write"] for _, o in warm
                ),
                f"times_{size}_workers_gb": _workers_gb(workspace),
            }
    return figures | {"ten_times_growth": figures["times_10_cycle_s"] / figures["times_1_cycle_s"]}


def _workers_gb(workspace):
    return sum(memory_bytes(psutil.Process(pid)) for pid in workspace.client.run(os.getpid).values()) / 1e9


def ingest_speed(homes):
    """Run the ingest benchmark in a new process, so that the peak memory is the ingest's own."""
    with (
        tempfile.TemporaryDirectory(dir=homes) as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return process.submit(ingest.measure, Path(folder)).result()


PARTS = {
    "daily": on_national(daily_costs),
    "warm": on_national(warm_cycles),
    "kernel": on_national(kernel.measure),
    "bytes": on_national(stored_bytes),
    "cold": on_national(cold_cycles),
    "growth": growth,
    "ingest": ingest_speed,
    "measurements": on_national(measurements.measure),
    "queries": on_national(queries.measure),
}

if __name__ == "__main__":
    sys.exit(main())
