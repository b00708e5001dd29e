"""What each cell can carry: lanes, free speed, and the bottlenecks."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats
from sections.clock import SLOTS_PER_HOUR
from sections.simulation.cell_connections import CellConnections
from sections.simulation.layout import Layout

LANE_CAPACITY_VPH = 2100.0
_PEAK_LOAD = 0.86
"""The share of an ordinary cell's capacity that a usual weekday's peak may take."""
_CAPACITY_DROP = 0.07
_CELLS_PER_BOTTLENECK = 34
_OVERLOAD = (1.04, 1.15)
"""The range of a usual peak over a bottleneck's capacity: some queue daily, others on a busy day."""


@dataclass(frozen=True)
class RoadCells:
    """The lanes, free speed and capacity of the road, as arrays over its cells."""

    cell_km: float
    lanes: Floats
    free_speed_kmh: Floats
    capacity_vph: Floats
    capacity_drop: Floats
    """The share of its capacity that a cell loses once a queue stands before it."""


def uniform_road(layout: Layout, random: np.random.Generator) -> RoadCells:
    """Draw a road of three or four lanes, with no bottleneck."""
    names = sorted({way.link.road for way in layout.carriageways})
    lanes_of = dict(zip(names, random.choice([3.0, 3.0, 4.0], len(names)), strict=True))
    cells = [way.link.cells for way in layout.carriageways]
    lanes = np.repeat([lanes_of[way.link.road] for way in layout.carriageways], cells)
    free_speed_kmh = np.repeat(random.uniform(106, 116, len(cells)), cells)
    return RoadCells(layout.cell_km, lanes, free_speed_kmh, lanes * LANE_CAPACITY_VPH, np.zeros(layout.cells))


def target_peak_flow(road: RoadCells, connections: CellConnections) -> Floats:
    """Return each road run's highest usual peak, in vehicles a slot, that leaves room for a busy day."""
    return _PEAK_LOAD * road.capacity_vph[connections.run_edges[: connections.first_ramp]] / SLOTS_PER_HOUR


def add_bottlenecks(
    road: RoadCells, connections: CellConnections, peak: Floats, random: np.random.Generator
) -> RoadCells:
    """Narrow some busy runs to about their usual `peak` (road run), in vehicles a slot.

    Where the peak fits in fewer lanes the run ends in a lane drop; otherwise its merge is the bottleneck.
    """
    lanes, capacity_vph, drop = road.lanes.copy(), road.capacity_vph.copy(), road.capacity_drop.copy()
    load = peak / target_peak_flow(road, connections)
    has_room = np.diff(connections.run_edges)[: len(peak)] > 2
    busy = np.flatnonzero((load > 0.7) & has_room)
    for run in random.permutation(busy)[: max(1, len(lanes) // _CELLS_PER_BOTTLENECK)]:
        narrow_vph = peak[run] * SLOTS_PER_HOUR / random.uniform(*_OVERLOAD)
        first, stop = connections.run_edges[run : run + 2]
        cell = first + 1
        if narrow_vph <= (lanes[cell] - 1) * LANE_CAPACITY_VPH * 1.15:
            cell = stop - 2
            lanes[cell] -= 1
        capacity_vph[cell], drop[cell] = narrow_vph, _CAPACITY_DROP
    return RoadCells(road.cell_km, lanes, road.free_speed_kmh, capacity_vph, drop)
