"""`demo`: a simulated network with some weeks of history, and a few cycles of its evening peak."""

from collections.abc import Iterator
from datetime import date

from jobs.cycle import CycleOutcome, cycle
from jobs.daily import daily
from jobs.init import init
from jobs.simulated import store_simulated
from jobs.workspace import Workspace
from sections.clock import SLOTS_PER_HOUR, Clock, day_of
from sections.errors import InputError
from sections.simulation import DEMO, Simulation
from storage.migrations import upgrade
from storage.tables.conditions import load_holidays
from storage.tables.store import load_store

HISTORY_DAYS = 56
_TIMEZONE, _COUNTRY = "Europe/Amsterdam", "NL"
_TODAY = day_of(date(2025, 6, 12))
_FIRST_CYCLE = 15 * SLOTS_PER_HOUR - 2
_CYCLES = 3
_SEED = 1
_METHOD = "analog"
"""It needs no training, which would double the wait."""


def demo(workspace: Workspace) -> Iterator[CycleOutcome]:
    """Before each cycle, the next five minutes of readings arrive."""
    clock = Clock(_TIMEZONE)
    network = Simulation(DEMO, clock, _SEED).network
    _require_own_store(workspace, {detector.detector_id for detector in network.detectors})
    init(workspace, network, _TIMEZONE, _COUNTRY)
    with workspace.database.snapshot() as connection:
        simulation = Simulation(DEMO, clock, _SEED, load_holidays(connection))
    first_cycle, days = int(clock.slot(_TODAY, _FIRST_CYCLE)), range(_TODAY - HISTORY_DAYS, _TODAY + 1)
    history = workspace.progress.track(map(simulation.day, days), "Simulating", len(days))
    store_simulated(workspace, simulation, history, range(first_cycle - 1))
    daily(workspace, method=_METHOD)
    today = simulation.day(_TODAY)
    for now in range(first_cycle, first_cycle + _CYCLES):
        store_simulated(workspace, simulation, [today], range(now - 1, now))
        yield cycle(workspace, now, _METHOD)


def _require_own_store(workspace: Workspace, simulated_ids: set[str]) -> None:
    with workspace.database.transaction() as connection:
        upgrade(connection)
        if load_store(connection) is None:
            return
        held = {detector.detector_id for detector in workspace.network(connection).detectors}
    if held and held != simulated_ids:
        raise InputError(
            "This store holds another network, and the demo would mix simulated data into it. "
            "Give the demo a home of its own: roadcast demo --home roadcast-demo"
        )
