"""`demo`: load a simulated history, then run a few cycles in its evening peak, or run it live."""

import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from functools import lru_cache, partial

from jobs.cycle import CycleOutcome, run_cycle
from jobs.daily.run import run_daily
from jobs.ingest.store_simulated import store_simulated
from jobs.init import init
from jobs.runtime.demo_guard import refuse_real_store
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_S, SLOTS_PER_HOUR, day_of
from sections.demo_network import COUNTRY, TIMEZONE, demo_simulation
from sections.simulation import SimulatedDay, Simulation
from storage.database.tables.calendar import load_calendar
from storage.database.tables.stored_days import data_until

HISTORY_DAYS = 56
_TODAY = day_of(date(2025, 6, 12))
_FIRST_CYCLE = 15 * SLOTS_PER_HOUR - 2
_CYCLES = 3
METHOD = "analog"
"""The quickest method that forecasts well. The shipped model was not trained on simulated traffic."""
SECONDS_PER_CYCLE = 5
_CRASH_ROAD, _CRASH_SLOT, _CRASH_MIN = ("A2", "E"), 14 * SLOTS_PER_HOUR + 3, 75
"""A collision on the last day, so that the demo has an unusual queue to show."""


def run_demo(workspace: Workspace) -> Iterator[CycleOutcome]:
    """Load the history, then run and yield three cycles. The next five minutes of readings arrive before each."""
    simulation, end = _load_history(workspace)
    run_daily(workspace, method=METHOD)
    for now in range(end + 1, end + 1 + _CYCLES):
        store_simulated(
            workspace,
            simulation,
            [_simulate_day(simulation, int(workspace.clock.day(now - 1)))],
            range(now - 1, now),
        )
        yield run_cycle(workspace, now, METHOD, is_due=True)


class LiveDemo:
    """The simulated detectors as a feed, on a fast clock that starts where the store ends."""

    def __init__(self, workspace: Workspace) -> None:
        from jobs.serve import ServeClock  # the plain demo need not load the feeds and their HTTP client

        self._workspace = workspace
        self._simulation, self._end = _load_history(workspace)
        self._day = lru_cache(maxsize=2)(partial(_simulate_day, self._simulation))
        # Run a few past cycles, so that there are live scores from the start.
        for slot in workspace.clock.slot(
            [[_TODAY - 2], [_TODAY - 1]], [7 * SLOTS_PER_HOUR, _FIRST_CYCLE]
        ).ravel():
            run_cycle(workspace, int(slot), METHOD)
        run_daily(workspace, method=METHOD)
        self.pace = ServeClock(
            self._end * SLOT_S + workspace.settings.late_s, SLOT_S / SECONDS_PER_CYCLE, time.time()
        )

    def store_new_readings(self) -> None:
        """Store the simulated readings that the fast clock has passed since the last call."""
        if arrived := range(self._end, int(self.pace.now_s() // SLOT_S)):
            first, last = self._workspace.clock.day([arrived[0], arrived[-1]]).tolist()
            store_simulated(
                self._workspace, self._simulation, map(self._day, range(first, last + 1)), arrived
            )
            self._end = arrived.stop


def _simulate_day(simulation: Simulation, day: int) -> SimulatedDay:
    if day != _TODAY:
        return simulation.day(day)
    crash = simulation.collision(_CRASH_ROAD, int(simulation.clock.slot(day, _CRASH_SLOT)), _CRASH_MIN)
    simulated = simulation.day(day, extra=[crash])
    return replace(simulated, incidents=(*simulated.incidents, crash.incident))


def _load_history(workspace: Workspace) -> tuple[Simulation, int]:
    """Create the demo's store and history, and return the simulation and the slot at which the readings end.

    An existing demo store is continued from where it ends.
    """
    refuse_real_store(workspace)
    init(workspace, demo_simulation().network, TIMEZONE, COUNTRY)
    with workspace.database.snapshot() as connection:
        simulation, stored_end = demo_simulation(load_calendar(connection).holidays), data_until(connection)
    end, days = int(workspace.clock.slot(_TODAY, _FIRST_CYCLE)) - 1, range(_TODAY - HISTORY_DAYS, _TODAY + 1)
    if stored_end is None or stored_end < end:
        history = workspace.progress.track(
            map(partial(_simulate_day, simulation), days), "Simulating", len(days)
        )
        store_simulated(workspace, simulation, history, range(end))
    return simulation, max(end, stored_end or end)
