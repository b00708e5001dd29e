"""A week of `serve` on a stepped clock: do memory, open files, threads, connections and tables stay flat?

python -m benchmarks.soak [--cycles N]

Files arrive in the inbox, the HTTP routes are polled, and `daily` trains, scores and deletes beside
the cycles. Exits 1 if a cycle is missing, a job fails, or anything grows after the warm-up.
"""

import argparse
import gc
import logging
import os
import sys
import tempfile
import threading
import time
from dataclasses import dataclass, fields
from datetime import date
from functools import lru_cache, partial
from logging.handlers import BufferingHandler
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import polars as pl
import psutil

import storage.inbox
from dashboard.server import listen
from jobs.cli.serving import serve_dashboard
from jobs.ingest.inbox import ingest_inbox
from jobs.ingest.store_simulated import store_simulated
from jobs.init import init
from jobs.runtime.settings import SETTINGS_FILE, load_settings
from jobs.runtime.workspace import open_workspace
from jobs.serve import ServeLoop
from sections.clock import SLOT_S, Clock, day_of
from sections.measures import MEASURES
from sections.simulation import NetworkDesign, Simulation
from storage.database.connection import fetch_rows, fetch_scalar
from storage.formats import ReadOptions
from storage.inbox import Inbox

DESIGN = NetworkDesign(global_sections=2, loops=12, probes=2, gates=4)
TIMEZONE, FIRST_DATE, HISTORY_DAYS = "Europe/Amsterdam", date(2025, 10, 22), 16
"""The clocks go back on the fifth day."""
SETTINGS = f"""
workers = 2
keep_forecast_days = 1
keep_sql_readings_days = 2
keep_history_days = {HISTORY_DAYS}
[training]
every_days = 2
examples = 5000
"""
ROUTES = ("", "metrics", "readyz", "healthz")
SAMPLES, WARM_UP_SAMPLES = 8, 3
TABLE_SIZES = """SELECT relname, pg_total_relation_size(oid) FROM pg_class
                 WHERE relnamespace = 'internal'::regnamespace AND relkind = 'r' AND NOT relispartition"""


@dataclass(frozen=True)
class Usage:
    """The resources in use at one sample."""

    server_mb: float
    """The server's memory, which includes its Dask scheduler and the dashboard."""
    workers_mb: float
    open_files: int
    threads: int
    connections: int
    tables_mb: float
    """All tables with their indexes, except the forecasts' partitions, which are dropped whole."""


ALLOWED_GROWTH = Usage(server_mb=20, workers_mb=20, open_files=6, threads=3, connections=2, tables_mb=1)
"""Some growth is normal: bounded pools and caches are still filling, and training moves the heap by up to 15 MB."""


@dataclass
class SteppedClock:
    """A clock for the serve loop that moves only when `slot` is raised."""

    slot: int
    late_s: float
    speed = float("inf")

    def now_s(self):
        return self.slot * SLOT_S + self.late_s


class InboxWriter:
    """Simulated detectors that write each five minutes of readings to the inbox as a file."""

    def __init__(self, simulation, folder):
        self._clock, self._day, self._folder = simulation.clock, lru_cache(1)(simulation.day), folder
        self._ids = [detector.detector_id for detector in simulation.network.detectors]

    def report(self, slot):
        day = self._day(int(self._clock.day(slot)))
        values = {m.name: np.round(getattr(day, m.name)[slot - day.first_slot], 1) for m in MEASURES}
        table = pl.DataFrame({"time": self._clock.time(slot).isoformat(), "detector_id": self._ids, **values})
        table.fill_nan(None).write_csv(self._folder / "next.tmp")
        (self._folder / "next.tmp").rename(self._folder / f"{slot}.csv")


def usage(workspace):
    workers = [psutil.Process(pid) for pid in workspace.client.run(os.getpid).values()]
    workspace.client.run(gc.collect)
    gc.collect()
    processes = [psutil.Process(), *workers]
    with workspace.database.snapshot() as connection:
        connections = fetch_scalar(
            connection, "SELECT count(*) FROM pg_stat_activity WHERE datname IS NOT NULL"
        )
        tables = dict(fetch_rows(connection, TABLE_SIZES))
    return Usage(
        server_mb=processes[0].memory_info().rss / 1e6,
        workers_mb=sum(worker.memory_info().rss for worker in workers) / 1e6,
        open_files=sum(process.num_fds() for process in processes),
        threads=sum(process.num_threads() for process in processes),
        connections=connections,
        tables_mb=sum(tables.values()) / 1e6,
    )


def soak(workspace, cycles):
    """Run the cycles, and return the usage at even intervals and the issue times that lack a good cycle."""
    clock, first_day = Clock(TIMEZONE), day_of(FIRST_DATE)
    simulation, first = Simulation(DESIGN, clock, seed=1), int(clock.midnight(first_day))
    init(workspace, simulation.network, TIMEZONE, "NL")
    history = map(simulation.day, range(first_day - HISTORY_DAYS, first_day))
    store_simulated(workspace, simulation, history, range(first))
    inbox = Inbox(str(workspace.settings.home / "inbox"))
    inbox.create()
    detectors, pace = InboxWriter(simulation, Path(inbox.url)), SteppedClock(first, workspace.settings.late_s)
    take = partial(ingest_inbox, workspace, inbox, ReadOptions(timezone=TIMEZONE))
    server, get = ServeLoop(workspace, take, pace, threading.Event()), build_opener(ProxyHandler({})).open
    samples, missing = [], []
    with listen("127.0.0.1", 0) as listener, serve_dashboard(workspace, pace, listener):
        for number in range(1, cycles + 1):
            detectors.report(pace.slot)
            pace.slot += 1
            server.step()
            with get(f"http://127.0.0.1:{listener.getsockname()[1]}/{ROUTES[number % len(ROUTES)]}") as page:
                page.read()
            if not is_good(workspace, pace.slot):
                missing.append(clock.time(pace.slot))
            if number * SAMPLES % cycles < SAMPLES:
                server.wait_for_daily()
                samples.append(usage(workspace))
                figures = "".join(f"{value:13.1f}" for value in vars(samples[-1]).values())
                print(f"{number:6}  {clock.time(pace.slot):%d %b %H:%M %z}{figures}", flush=True)
    return samples, missing


def is_good(workspace, slot):
    """Return whether the cycle at `slot` is complete and used readings up to its issue time."""
    query = "SELECT status = 'complete' AND data_until = issued_at FROM cycles WHERE issued_at = :at"
    with workspace.database.snapshot() as connection:
        return fetch_scalar(connection, query, at=workspace.clock.time(slot))


def growth(samples):
    """Return a line for each resource that grew by more than is allowed after the warm-up."""
    warm, last = samples[:WARM_UP_SAMPLES], vars(samples[-1])
    grown = {name: value - max(getattr(sample, name) for sample in warm) for name, value in last.items()}
    return [f"{name} grew by {by:.1f}" for name, by in grown.items() if by > getattr(ALLOWED_GROWTH, name)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cycles", type=int, default=2000)
    cycles = parser.parse_args().cycles
    if cycles < SAMPLES:
        parser.error(f"--cycles must be at least {SAMPLES}")
    # Files are renamed into place, and the stepped clock does not move the file system's.
    storage.inbox.QUIET_S = -1
    errors = BufferingHandler(sys.maxsize)
    errors.setLevel(logging.ERROR)
    logging.getLogger("jobs").addHandler(errors)
    print(f"{'cycle':>6}  {'issued':18}" + "".join(f"{field.name:>13}" for field in fields(Usage)))
    started = time.perf_counter()
    with tempfile.TemporaryDirectory(prefix="roadcast-soak-") as home:
        Path(home, SETTINGS_FILE).write_text(SETTINGS)
        # The user's own settings must not lead this to their store.
        for name in [name for name in os.environ if name.startswith("ROADCAST_")]:
            del os.environ[name]
        with open_workspace(load_settings({"home": home}), create=True) as workspace:
            samples, missing = soak(workspace, cycles)
            with workspace.database.snapshot() as connection:
                scored = fetch_scalar(connection, "SELECT count(DISTINCT date) FROM forecast_scores")
                models = fetch_scalar(connection, "SELECT count(*) FROM models")
                kept = fetch_scalar(connection, "SELECT count(*) FROM cycles")
    print(f"\n{cycles - len(missing)} of {cycles} cycles complete, in {time.perf_counter() - started:.0f} s")
    print(f"{scored} dates scored; retention left {kept} cycles and {models} models")
    faults = [f"no good cycle at {at}" for at in missing] + [error.getMessage() for error in errors.buffer]
    sys.exit("\n".join([*faults[:10], *growth(samples)]) or 0)


if __name__ == "__main__":
    main()
