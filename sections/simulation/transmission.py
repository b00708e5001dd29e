"""The cell transmission model (Daganzo, 1994 and 1995), with a capacity drop.

Vehicles carry no destination. Each fork instead serves the traffic that is due there in the order in
which it is due, however late: a queue delays trips, but each exit still gets those bound for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sections.arrays import Floats, Ints, compiled
from sections.clock import SLOTS_PER_HOUR
from sections.simulation.road import Road
from sections.simulation.wiring import Wiring

JAM_PER_LANE_KM = 130.0
WAVE_KMH = 20.0
CROWDING = 0.15
"""The share of the free speed that is lost by the time that flow reaches capacity."""

_UNLIMITED = 1e9
_TRACE = np.float32(1e-6)
"""Vehicles too few to matter. Left to decay they become subnormal numbers, which are slow."""
_QUEUED = np.float32(1.25)
"""A cell holds a queue at so many times its critical density."""


@dataclass(frozen=True)
class Traffic:
    """Arrays (slot, cell) over the road's cells, then the on-ramps, then the exits."""

    passed: Floats
    """Vehicles that left the cell."""
    present: Floats
    """The mean number of vehicles in it."""
    remaining: Floats
    """(cell): vehicles in it at the end."""


class _Cells(NamedTuple):
    """Arrays (cell), in units of vehicles, cells and steps."""

    advance: Floats
    """The share of its vehicles that a nearly empty cell passes on."""
    critical: Floats
    """The vehicles at which it runs at capacity."""
    jam: Floats
    wave: Floats
    drop: Floats
    crowding: Floats


class _Turns(NamedTuple):
    to_cell: Ints
    priority: Floats
    edges: Ints
    """(run + 1): the turns out of run r are those from edges[r] up to edges[r + 1]."""
    last_cell: Ints
    """(run), exits left out."""
    first_ramp: int


class _Schedule(NamedTuple):
    """How far each run has got through the traffic that is due at its end."""

    due: Floats
    """(slot, run)"""
    share: Floats
    """(slot, turn): its part of its run's traffic."""
    serving: Ints
    """(run): the slot whose traffic is leaving."""
    served: Floats
    """(run): how much of that has left."""


class _State(NamedTuple):
    """Arrays (cell), in vehicles."""

    vehicles: Floats
    sending: Floats
    receiving: Floats
    wanted: Floats
    """What all the turns into a cell would send."""
    leaving: Floats
    entering: Floats


def transmit(
    road: Road, wiring: Wiring, due: Floats, capacity_vph: Floats, speed_factor: Floats, steps_per_slot: int
) -> Traffic:
    """Run from an empty road.

    `due` (slot, turn) is the vehicles due at each turn in free flow, and may go on past the last slot;
    `capacity_vph` (slot, road cell) and `speed_factor` (slot) are the conditions.
    """
    step_h = 1 / (SLOTS_PER_HOUR * steps_per_slot)
    cells, turns = _cells(road, wiring, step_h), _turns(wiring)
    schedule = _schedule(wiring, turns, due)
    state = _State(*np.zeros((len(_State._fields), len(cells.jam)), np.float32))
    passed, present = np.zeros((2, len(speed_factor), len(cells.jam)), np.float32)
    capacity = np.full(len(cells.jam), _UNLIMITED, np.float32)
    on_road, free_advance = slice(wiring.road_cells), cells.advance.copy()
    for slot, factor in enumerate(speed_factor):
        capacity[on_road] = capacity_vph[slot] * step_h
        cells.advance[on_road] = free_advance[on_road] * factor
        _run_slot(cells, turns, schedule, state, capacity, slot, steps_per_slot, passed[slot], present[slot])
    return Traffic(passed, present / steps_per_slot, state.vehicles)


def _cells(road: Road, wiring: Wiring, step_h: float) -> _Cells:
    def padded(values: Floats | float, off_road: float) -> Floats:
        cells = np.full(wiring.run_edges[-1], off_road, np.float32)
        cells[: wiring.road_cells] = values
        return cells

    critical = road.capacity_vph / (road.free_speed_kmh * (1 - CROWDING)) * road.cell_km
    return _Cells(
        advance=padded(road.free_speed_kmh * step_h / road.cell_km, 1),
        critical=padded(critical, _UNLIMITED),
        jam=padded(road.lanes * JAM_PER_LANE_KM * road.cell_km, _UNLIMITED),
        wave=padded(WAVE_KMH * step_h / road.cell_km, 1),
        drop=padded(road.capacity_drop, 0),
        crowding=padded(CROWDING / critical, 0),
    )


def _turns(wiring: Wiring) -> _Turns:
    return _Turns(
        to_cell=wiring.run_edges[wiring.turn_to],
        priority=wiring.turn_priority.astype(np.float32),
        edges=np.searchsorted(wiring.turn_from, np.arange(wiring.first_exit + 1)),
        last_cell=wiring.run_edges[1 : wiring.first_exit + 1] - 1,
        first_ramp=wiring.first_ramp,
    )


def _schedule(wiring: Wiring, turns: _Turns, due: Floats) -> _Schedule:
    run_due = np.ascontiguousarray(np.add.reduceat(due, turns.edges[:-1], axis=1), np.float32)
    # Rounding can leave a trace of traffic when no more is due, and a last row lets that out too.
    overall = due.sum(axis=0) + _TRACE
    last_share = overall / np.bincount(wiring.turn_from, overall)[wiring.turn_from]
    share = np.vstack([due / np.maximum(run_due[:, wiring.turn_from], _TRACE), last_share], dtype=np.float32)
    runs = run_due.shape[1]
    return _Schedule(
        run_due, np.ascontiguousarray(share), np.zeros(runs, np.int64), np.zeros(runs, np.float32)
    )


@compiled
def _run_slot(
    cells: _Cells,
    turns: _Turns,
    schedule: _Schedule,
    state: _State,
    capacity: Floats,
    slot: int,
    steps: int,
    passed: Floats,
    present: Floats,
) -> None:
    vehicles, leaving, entering = state.vehicles, state.leaving, state.entering
    for _ in range(steps):
        for ramp in range(turns.first_ramp, len(turns.last_cell)):
            vehicles[turns.last_cell[ramp]] += schedule.due[slot, ramp] / steps
        _offer(cells, state, capacity)
        _flow_along(state, turns.last_cell[-1] + 1)
        _ask_for_turns(turns, schedule, state)
        _take_turns(turns, schedule, state)
        for cell in range(len(vehicles)):
            passed[cell] += leaving[cell]
            present[cell] += vehicles[cell]
        for cell in range(len(vehicles)):
            left = vehicles[cell] + entering[cell] - leaving[cell]
            vehicles[cell] = left if left > _TRACE else np.float32(0)


@compiled
def _offer(cells: _Cells, state: _State, capacity: Floats) -> None:
    """What each cell could send, and could receive."""
    vehicles, sending, receiving = state.vehicles, state.sending, state.receiving
    advance, critical, jam, wave, drop, crowding = cells
    for cell in range(len(vehicles)):
        slowing = np.float32(1) - crowding[cell] * min(vehicles[cell], critical[cell])
        sending[cell] = min(vehicles[cell] * advance[cell] * slowing, capacity[cell])
    for cell in range(len(vehicles)):
        receiving[cell] = min(wave[cell] * (jam[cell] - vehicles[cell]), capacity[cell])
    for cell in range(len(vehicles) - 1):
        lost = drop[cell + 1] if vehicles[cell] > _QUEUED * critical[cell] else np.float32(0)
        receiving[cell + 1] = min(receiving[cell + 1], capacity[cell + 1] * (np.float32(1) - lost))


@compiled
def _flow_along(state: _State, first_exit_cell: int) -> None:
    """Flow from each cell to the next as if there were no turns, which then correct the ends of runs."""
    _, sending, receiving, wanted, leaving, entering = state
    for cell in range(len(sending) - 1):
        leaving[cell] = entering[cell + 1] = min(sending[cell], receiving[cell + 1])
    for cell in range(first_exit_cell, len(sending)):
        leaving[cell], entering[cell] = sending[cell], 0
    for cell in range(len(wanted)):
        wanted[cell] = 0
    entering[0] = 0


@compiled
def _ask_for_turns(turns: _Turns, schedule: _Schedule, state: _State) -> None:
    due, share, serving, served = schedule
    to_cell, _, edges, last_cell, _ = turns
    sending, wanted, entering = state.sending, state.wanted, state.entering
    for run in range(len(last_cell)):
        while serving[run] < len(due) and served[run] >= due[serving[run], run] - _TRACE:
            served[run] -= due[serving[run], run]
            serving[run] += 1
        entering[last_cell[run] + 1] = 0
        for turn in range(edges[run], edges[run + 1]):
            wanted[to_cell[turn]] += sending[last_cell[run]] * share[serving[run], turn]


@compiled
def _take_turns(turns: _Turns, schedule: _Schedule, state: _State) -> None:
    """A turn gets its share of a merge, or what the others leave. A blocked turn holds up its whole run."""
    _, share, serving, served = schedule
    to_cell, priority, edges, last_cell, _ = turns
    _, sending, receiving, wanted, leaving, entering = state
    for run in range(len(last_cell)):
        flow = offered = sending[last_cell[run]]
        for turn in range(edges[run], edges[run + 1]):
            target, part = to_cell[turn], share[serving[run], turn]
            if wanted[target] > receiving[target] and part > 0:
                left_by_others = receiving[target] - wanted[target] + offered * part
                flow = min(flow, max(priority[turn] * receiving[target], left_by_others) / part)
        for turn in range(edges[run], edges[run + 1]):
            entering[to_cell[turn]] += flow * share[serving[run], turn]
        leaving[last_cell[run]] = flow
        served[run] += flow
