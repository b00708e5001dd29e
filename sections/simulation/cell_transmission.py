"""The cell transmission model (Daganzo, 1994 and 1995), with a capacity drop.

Vehicles carry no destination. Instead, each fork has a schedule of the traffic that would reach it in free
flow, and serves that schedule first in, first out, however late. A queue therefore delays trips, but each
exit still gets the trips that are bound for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.compiling import compiled
from sections.simulation.cell_connections import CellConnections
from sections.simulation.road_capacity import LANE_CAPACITY_VPH, RoadCells

JAM_PER_LANE_KM = 130.0
"""The jam density, in vehicles."""
WAVE_KMH = 20.0
"""The speed at which congestion travels upstream."""
CROWDING = 0.15
"""The share of the free speed that is lost by the time that flow reaches capacity."""

_UNLIMITED = 1e9
_ZERO, _ONE = np.float32(0), np.float32(1)
_NEGLIGIBLE = np.float32(1e-6)
"""Vehicles too few to matter. Left to decay they become subnormal numbers, which are slow."""
_QUEUE_DENSITY_RATIO = np.float32(1.25)
"""A cell holds a queue when its density is this many times the critical density."""
_METERING_SHARE = np.float32(0.6)
"""On-ramps are held back where the road can take less than this share of its capacity."""


@dataclass(frozen=True)
class CellTraffic:
    """The result of a run: arrays (slot, cell) over the road's cells, then the on-ramps, then the exits."""

    passed: Floats
    """Vehicles that left the cell."""
    present: Floats
    """The mean number of vehicles in it."""
    remaining: Floats
    """(cell): vehicles in it at the end."""


class _Cells(NamedTuple):
    """Each cell's fundamental diagram: arrays (cell), in units of vehicles, cells and steps."""

    advance: Floats
    """The share of its vehicles that a nearly empty cell passes on."""
    critical: Floats
    """The number of vehicles at which the cell runs at capacity."""
    jam: Floats
    wave: Floats
    crowding: Floats
    bottlenecks: Ints
    """The cells that have a capacity drop."""
    drop: Floats


class _Turns(NamedTuple):
    """The turns between runs.

    Cells are unsigned, which spares the compiled loops a test for negative indices.
    """

    from_cell: NDArray[np.uint32]
    to_cell: NDArray[np.uint32]
    priority: Floats
    """(turn): the turn's share of a crowded merge."""
    edges: Ints
    """(run + 1): the turns out of run r are those from edges[r] up to edges[r + 1]."""
    last_cell: NDArray[np.uint32]
    """(run): the last cell of each run but the exits."""
    first_ramp: int
    metered: Ints
    """The turns by which on-ramps merge."""


class _Schedule(NamedTuple):
    """How far each run has got through the traffic that is due at its end."""

    due: Floats
    """(slot, run): the vehicles that would reach the run's end in free flow."""
    shares: Floats
    """(slot, turn): the turn's share of its run's traffic."""
    serving: Ints
    """(run): the slot whose traffic is leaving."""
    unserved: Floats
    """(run): the vehicles of that slot that have yet to leave."""
    share: Floats
    """(turn): the turn's share of the slot that is being served."""


class _State(NamedTuple):
    """The vehicles in each cell and the flows of the current step: arrays (cell), in vehicles."""

    vehicles: Floats
    sending: Floats
    receiving: Floats
    wanted: Floats
    """What all the turns into a cell would send."""
    leaving: Floats
    entering: Floats


def simulate_traffic(
    road: RoadCells,
    connections: CellConnections,
    due: Floats,
    capacity_vph: Floats,
    speed_factor: Floats,
    steps_per_slot: int,
) -> CellTraffic:
    """Run the model from an empty road.

    `due` (slot, turn) is the vehicles due at each turn in free flow, and may go on past the last slot.
    `capacity_vph` (slot, road cell) and `speed_factor` (slot) are the conditions.
    """
    step_h = 1 / (SLOTS_PER_HOUR * steps_per_slot)
    volume = due.sum(axis=0) + 1
    cells, turns = _build_cells(road, connections, step_h), _build_turns(connections, volume)
    schedule = _build_schedule(connections, turns, due, volume)
    state = _State(*np.zeros((len(_State._fields), len(cells.jam)), np.float32))
    passed, present = np.zeros((2, len(speed_factor), len(cells.jam)), np.float32)
    capacity = np.full(len(cells.jam), _UNLIMITED, np.float32)
    on_road, free_advance = slice(connections.road_cells), cells.advance.copy()
    for slot, factor in enumerate(speed_factor):
        capacity[on_road] = capacity_vph[slot] * step_h
        cells.advance[on_road] = free_advance[on_road] * factor
        _run_slot(cells, turns, schedule, state, capacity, slot, steps_per_slot, passed[slot], present[slot])
    present /= steps_per_slot
    return CellTraffic(passed, present, state.vehicles)


def _build_cells(road: RoadCells, connections: CellConnections, step_h: float) -> _Cells:
    def padded(values: Floats | float, off_road: float) -> Floats:
        cells = np.full(connections.run_edges[-1], off_road, np.float32)
        cells[: connections.road_cells] = values
        return cells

    critical = road.capacity_vph / (road.free_speed_kmh * (1 - CROWDING)) * road.cell_km
    # Where a lane ends its taper still holds vehicles; without them the cell could not reach its capacity.
    lanes = np.maximum(road.lanes, road.capacity_vph / LANE_CAPACITY_VPH)
    return _Cells(
        advance=padded(road.free_speed_kmh * step_h / road.cell_km, 1),
        critical=padded(critical, _UNLIMITED),
        jam=padded(lanes * JAM_PER_LANE_KM * road.cell_km, _UNLIMITED),
        wave=padded(WAVE_KMH * step_h / road.cell_km, 1),
        crowding=padded(CROWDING / critical, 0),
        bottlenecks=np.flatnonzero(road.capacity_drop),
        drop=padded(road.capacity_drop, 0),
    )


def _build_turns(connections: CellConnections, volume: Floats) -> _Turns:
    last_cell = connections.run_edges[1 : connections.first_exit + 1] - 1
    # Any turn that got more of a merge than its volume calls for could squeeze a ring road to a halt.
    priority = volume / np.bincount(connections.turn_to, volume)[connections.turn_to]
    merges = np.bincount(connections.turn_to)[connections.turn_to] > 1
    return _Turns(
        from_cell=last_cell[connections.turn_from].astype(np.uint32),
        to_cell=connections.run_edges[connections.turn_to].astype(np.uint32),
        priority=priority.astype(np.float32),
        edges=np.searchsorted(connections.turn_from, np.arange(connections.first_exit + 1)),
        last_cell=last_cell.astype(np.uint32),
        first_ramp=connections.first_ramp,
        metered=np.flatnonzero(merges & (connections.turn_from >= connections.first_ramp)),
    )


def _build_schedule(connections: CellConnections, turns: _Turns, due: Floats, volume: Floats) -> _Schedule:
    # Rounding can leave traffic on a run when no more is due; an endless last slot lets it out.
    due = np.vstack([due, volume], dtype=np.float32)
    run_due = np.ascontiguousarray(np.add.reduceat(due, turns.edges[:-1], axis=1))
    shares = np.ascontiguousarray(due / np.maximum(run_due.take(connections.turn_from, axis=1), _NEGLIGIBLE))
    run_due[-1] = np.inf
    runs = run_due.shape[1]
    return _Schedule(run_due, shares, np.full(runs, -1), np.zeros(runs, np.float32), shares[0].copy())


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
    """Advance the model by one slot, adding each step's flows to `passed` and its vehicles to `present`."""
    vehicles, leaving, entering = state.vehicles, state.leaving, state.entering
    ramps = vehicles[turns.last_cell[turns.first_ramp] : turns.last_cell[-1] + 1]
    arriving = schedule.due[slot, turns.first_ramp :]
    for _ in range(steps):
        for ramp in range(len(ramps)):
            ramps[ramp] += arriving[ramp] / np.float32(steps)
        _update_demand_and_supply(cells, state, capacity)
        _flow_along(state, turns.last_cell[turns.first_ramp])
        _meter_ramps(turns, state, capacity)
        _advance_schedule(turns, schedule)
        _take_turns(turns, schedule, state)
        for cell in range(len(vehicles)):
            passed[cell] += leaving[cell]
            present[cell] += vehicles[cell]
        for cell in range(len(vehicles)):
            left = vehicles[cell] + entering[cell] - leaving[cell]
            vehicles[cell] = left if left > _NEGLIGIBLE else _ZERO


@compiled
def _update_demand_and_supply(cells: _Cells, state: _State, capacity: Floats) -> None:
    """Compute what each cell could send and could receive: its demand and its supply."""
    vehicles, sending, receiving = state.vehicles, state.sending, state.receiving
    advance, critical, jam, wave, crowding, bottlenecks, drop = cells
    for cell in range(len(vehicles)):
        slowing = _ONE - crowding[cell] * min(vehicles[cell], critical[cell])
        sending[cell] = min(vehicles[cell] * advance[cell] * slowing, capacity[cell])
    for cell in range(len(vehicles)):
        receiving[cell] = min(wave[cell] * (jam[cell] - vehicles[cell]), capacity[cell])
    for cell in bottlenecks:
        if vehicles[cell - 1] > _QUEUE_DENSITY_RATIO * critical[cell - 1]:
            receiving[cell] = min(receiving[cell], capacity[cell] * (_ONE - drop[cell]))


@compiled
def _flow_along(state: _State, road_cells: int) -> None:
    """Set the flow from each cell to the next as if there were no turns. `_take_turns` corrects runs' ends."""
    _, sending, receiving, wanted, leaving, entering = state
    next_receiving, next_entering = receiving[1:], entering[1:]
    for cell in range(len(next_receiving)):
        leaving[cell] = next_entering[cell] = min(sending[cell], next_receiving[cell])
    for cell in range(road_cells, len(sending)):
        leaving[cell], entering[cell] = sending[cell], _ZERO
    for cell in range(len(wanted)):
        wanted[cell] = 0


@compiled
def _meter_ramps(turns: _Turns, state: _State, capacity: Floats) -> None:
    """Hold back on-ramps that join a deep jam, or a ring of queues would fill up and never move again."""
    from_cell, to_cell, priority = turns.from_cell, turns.to_cell, turns.priority
    sending, receiving = state.sending, state.receiving
    for turn in turns.metered:
        room, metered_below = receiving[to_cell[turn]], _METERING_SHARE * capacity[to_cell[turn]]
        if room < metered_below:
            closing = room / metered_below
            sending[from_cell[turn]] = min(
                sending[from_cell[turn]], priority[turn] * room * closing * closing
            )


@compiled
def _advance_schedule(turns: _Turns, schedule: _Schedule) -> None:
    """Move each run that has served its slot's traffic on to the next slot that has any."""
    due, shares, serving, unserved, share = schedule
    edges = turns.edges
    for run in range(len(serving)):
        if unserved[run] <= _NEGLIGIBLE:
            while unserved[run] <= _NEGLIGIBLE:
                serving[run] += 1
                unserved[run] += due[serving[run], run]
            for turn in range(edges[run], edges[run + 1]):
                share[turn] = shares[serving[run], turn]


@compiled
def _take_turns(turns: _Turns, schedule: _Schedule, state: _State) -> None:
    """Set the flows through the turns.

    A turn gets its share of a merge, or what the other turns leave. A blocked turn holds up its whole run.
    """
    from_cell, to_cell, priority, _, last_cell, _, _ = turns
    _, sending, receiving, wanted, leaving, entering = state
    share, unserved = schedule.share, schedule.unserved
    for turn in range(len(share)):
        source, target = from_cell[turn], to_cell[turn]
        wanted[target] += sending[source] * share[turn]
        leaving[source], entering[target] = sending[source], 0
    for turn in range(len(share)):
        source, target = from_cell[turn], to_cell[turn]
        if wanted[target] > receiving[target] and share[turn] > 0:
            left_by_others = receiving[target] - wanted[target] + sending[source] * share[turn]
            allowed = max(priority[turn] * receiving[target], left_by_others)
            leaving[source] = min(leaving[source], allowed / share[turn])
    for turn in range(len(share)):
        entering[to_cell[turn]] += leaving[from_cell[turn]] * share[turn]
    for run in range(len(unserved)):
        unserved[run] -= leaving[last_cell[run]]
