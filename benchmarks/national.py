"""Stores of simulated networks at the paper's size, and feeding them live."""

import sys
import time
from contextlib import contextmanager
from datetime import date
from functools import lru_cache
from itertools import islice

from jobs.cli.terminal import ProgressBars
from jobs.cycle import run_cycle
from jobs.ingest.store_simulated import store_simulated
from jobs.init import init
from jobs.runtime.settings import Settings
from jobs.runtime.workspace import open_workspace
from sections.clock import SLOTS_PER_HOUR, Clock, day_of
from sections.prefetching import prefetch_map
from sections.simulation import Simulation
from storage.database.tables.calendar import load_calendar
from storage.database.tables.stored_days import data_until

CLOCK, COUNTRY = Clock("Asia/Seoul"), "KR"
TODAY = day_of(date(2025, 6, 12))
FIRST_CYCLE = int(CLOCK.slot(TODAY, 7 * SLOTS_PER_HOUR))
_BATCH_ROWS = 40_000_000


def note(text):
    """Print a line of progress, with the time, to standard error."""
    print(f"{time.strftime('%H:%M:%S')} {text}", file=sys.stderr, flush=True)


class Feed:
    """A store with `days` of history before today, whose readings arrive five minutes at a time."""

    def __init__(self, workspace, design, days):
        self.workspace = workspace
        init(workspace, Simulation(design, CLOCK, seed=1).network, CLOCK.timezone, COUNTRY)
        with workspace.database.snapshot() as connection:
            self.simulation = Simulation(design, CLOCK, 1, load_calendar(connection).holidays)
            end = data_until(connection)
        if end is None or end < FIRST_CYCLE:
            self._load(range(TODAY - days if end is None else int(CLOCK.day(end)), TODAY + 1))
        self.now = max(end or 0, FIRST_CYCLE)
        self.simulated_day = lru_cache(maxsize=1)(self.simulation.day)

    def advance(self):
        """Store the next five minutes of readings."""
        self.now += 1
        store_simulated(
            self.workspace,
            self.simulation,
            [self.simulated_day(int(CLOCK.day(self.now - 1)))],
            range(self.now - 1, self.now),
        )

    def timed_cycle(self, method, workspace=None):
        """Advance and run a cycle. Return the seconds from stored readings to committed rows, and the outcome."""
        self.advance()
        started = time.perf_counter()
        outcome = run_cycle(workspace or self.workspace, self.now, method)
        seconds = time.perf_counter() - started
        used = {forecast.method for _, forecast in outcome.cycle.succeeded}
        if outcome.cycle.status != "complete" or used != {method}:
            sys.exit(
                f"The cycle was {outcome.cycle.status}, by {used}: {[s.error for s in outcome.cycle.sections]}"
            )
        return seconds, outcome

    def _load(self, days):
        note(
            f"Simulating and storing {len(days)} days of {len(self.simulation.network.detectors):,} detectors"
        )
        block = max(_BATCH_ROWS // (288 * len(self.simulation.network.detectors)), 4)
        simulated = prefetch_map(self.simulation.day, days, ahead=4)
        for _ in range(0, len(days), block):
            store_simulated(self.workspace, self.simulation, islice(simulated, block), range(FIRST_CYCLE))


@contextmanager
def workspace_in(home, **settings):
    """Open or create a store in `home`, with two workers unless `settings` say otherwise."""
    with open_workspace(
        Settings(home, **({"workers": 2} | settings)), ProgressBars(), create=True
    ) as workspace:
        yield workspace
