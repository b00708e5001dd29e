"""Which gates exchange traffic, by which turns, and when a trip is due at each."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from sections.arrays import Floats, Ints, compiled
from sections.clock import SLOT_MIN
from sections.simulation.cell_connections import Wiring

_PARTNERS = 8
"""Each gate picks so many others, which keeps the number of pairs in proportion to the gates."""
_TYPICAL_TRIP_KM = 25.0
_CRUISE_KMH = 105.0


@dataclass(frozen=True)
class Paths:
    """The shortest path of each pair. A passage is one pair's use of one turn."""

    origin: Ints
    """(pair): a gate, in rising order."""
    destination: Ints
    passage_pair: Ints
    passage_turn: Ints
    passage_lag: Floats
    """(passage): slots from departure to the turn, in free flow."""
    turns: int

    def schedule(self, trips: Floats) -> Floats:
        """From trips (slot, pair), the vehicles due at each turn in free flow (slot, turn)."""
        due = np.zeros((self.turns, len(trips) + int(self.passage_lag.max()) + 1), np.float32)
        by_pair = np.ascontiguousarray(trips.T, np.float32)
        _add_passages(due, by_pair, self.passage_pair, self.passage_turn, self.passage_lag)
        return np.ascontiguousarray(due.T)


def find_paths(wiring: Wiring, cell_km: float, random: np.random.Generator) -> Paths:
    run_km = np.diff(wiring.run_edges) * cell_km
    ends = (wiring.turn_from.astype(np.int32), wiring.turn_to.astype(np.int32))
    graph = csr_array((run_km[wiring.turn_from], ends), shape=(wiring.runs, wiring.runs))
    turn_of = {(int(a), int(b)): turn for turn, (a, b) in enumerate(zip(*ends, strict=True))}
    partners = _partners(wiring, graph, random)
    pairs: list[tuple[int, int]] = []
    passages = []
    for origin, others in enumerate(partners):
        distance_km, previous = _search(wiring, graph, origin)
        for destination in sorted(others):
            run = wiring.first_exit + destination
            while (before := int(previous[run])) >= 0:
                passages.append((len(pairs), turn_of[before, run], distance_km[run] - cell_km))
                run = before
            pairs.append((origin, destination))
    origins, destinations = np.array(pairs).T
    pair, turn, travelled_km = (np.array(column) for column in zip(*passages, strict=True))
    return Paths(origins, destinations, pair, turn, travelled_km / _CRUISE_KMH * 60 / SLOT_MIN, len(turn_of))


def _search(wiring: Wiring, graph: csr_array, gate: int) -> tuple[Floats, Ints]:
    """For each run, the distance from a gate and the run before it."""
    ramps = wiring.first_ramp + np.flatnonzero(wiring.ramp_gate == gate)
    distance_km, previous, _ = dijkstra(graph, indices=ramps, min_only=True, return_predecessors=True)
    return distance_km, previous


def _partners(wiring: Wiring, graph: csr_array, random: np.random.Generator) -> list[set[int]]:
    """For each gate, those that it exchanges trips with; near ones are likelier."""
    gates = wiring.gates
    partners: list[set[int]] = [set() for _ in range(gates)]
    for gate in range(gates):
        distance_km = _search(wiring, graph, gate)[0][wiring.first_exit :]
        # Ranking with Gumbel noise samples without replacement, by weights that fall with distance.
        cost = distance_km / _TYPICAL_TRIP_KM - random.gumbel(size=gates)
        cost[gate] = np.inf
        for other in np.argsort(cost)[: min(_PARTNERS, gates - 1)].tolist():
            partners[gate].add(other)
            partners[other].add(gate)
    return partners


@compiled
def _add_passages(due: Floats, trips: Floats, pairs: Ints, turns: Ints, lags: Floats) -> None:
    for passage in range(len(pairs)):
        whole = int(lags[passage])
        late = np.float32(lags[passage] - whole)
        departing = trips[pairs[passage]]
        first, second = due[turns[passage], whole:], due[turns[passage], whole + 1 :]
        for slot in range(len(departing)):
            first[slot] += departing[slot] - late * departing[slot]
        for slot in range(len(departing)):
            second[slot] += late * departing[slot]
