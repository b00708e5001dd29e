"""How cells connect: runs of cells, and the turns between runs at gates and junctions."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sections.arrays import Ints
from sections.simulation.layout import Carriageway, Layout, Link, Node


@dataclass(frozen=True)
class CellConnections:
    """The runs of cells, and the turns between them.

    A run is a row of cells that traffic joins only at the first and leaves only from the last. Road runs come
    first, then the on-ramps, then one exit for each gate. A ramp or an exit is one cell.
    """

    run_edges: Ints
    """(run + 1): run r holds the cells from run_edges[r] up to run_edges[r + 1]."""
    ramp_gate: Ints
    """(on-ramp): its gate, in rising order."""
    gates: int
    turn_from: Ints
    """(turn): the run that the turn leaves, in rising order."""
    turn_to: Ints
    """(turn): the run that the turn enters."""

    @property
    def runs(self) -> int:
        return len(self.run_edges) - 1

    @property
    def first_exit(self) -> int:
        return self.runs - self.gates

    @property
    def first_ramp(self) -> int:
        return self.first_exit - len(self.ramp_gate)

    @property
    def road_cells(self) -> int:
        return int(self.run_edges[self.first_ramp])


def connect_cells(layout: Layout) -> CellConnections:
    """Split the layout's cells into runs at gates and junctions, and list the turns between the runs."""
    ramps, exits = _gate_cells(layout)
    starts = {way.first_cell for way in layout.carriageways} | {cell for _, cell in ramps}
    first_exit = layout.cells + len(ramps)
    run_edges = np.array([*sorted(starts), *range(layout.cells, first_exit + len(layout.gates) + 1)])

    turns = _junction_turns(layout)
    for way in layout.carriageways:
        turns += [(a, b) for a, b in pairwise(range(way.first_cell, way.cells.stop)) if b in starts]
    turns += [(layout.cells + ramp, cell) for ramp, (_, cell) in enumerate(ramps)]
    turns += [(cell, first_exit + gate) for gate, cell in exits]
    turn_from, turn_to = np.searchsorted(run_edges, np.array(sorted(turns)).T, side="right") - 1
    return CellConnections(
        run_edges, np.array([gate for gate, _ in ramps]), len(layout.gates), turn_from, turn_to
    )


def _gate_cells(layout: Layout) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """Return (gate, cell) for the cells that on-ramps lead to, and for those that off-ramps leave from."""
    ways: dict[Link, list[Carriageway]] = defaultdict(list)
    for way in layout.carriageways:
        ways[way.link].append(way)
    ramps, exits = [], []
    for number, gate in enumerate(layout.gates):
        for way in ways[gate.link]:
            cell = way.first_cell + int(way.offset(gate.offset))
            if cell < way.cells.stop:
                ramps.append((number, cell))
            if cell > way.first_cell:
                exits.append((number, cell - 1))
    return ramps, exits


def _junction_turns(layout: Layout) -> list[tuple[int, int]]:
    """Return (from cell, to cell) for every way through a junction except a U-turn."""
    leaving: dict[Node, list[Carriageway]] = defaultdict(list)
    for way in layout.carriageways:
        leaving[way.nodes[0]].append(way)
    return [
        (way.cells.stop - 1, onward.first_cell)
        for way in layout.carriageways
        for onward in leaving[way.nodes[1]]
        if onward.link is not way.link
    ]
