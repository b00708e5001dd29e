"""Trips between gates: which gates exchange traffic, by which paths, and how much.

Demand comes in four daily waves, whose size depends on the day type and on chance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN, SLOTS_PER_DAY, SLOTS_PER_HOUR, Clock
from sections.compiling import compiled
from sections.history.calendar import Calendar
from sections.history.date_list import DAY_TYPES
from sections.simulation.cell_connections import CellConnections
from sections.simulation.layout import Layout
from sections.simulation.random_streams import RandomStream, draw_counts, stream_generator

_PARTNERS_PER_GATE = 8
"""Each gate picks this many others, which keeps the number of pairs in proportion to the gates."""
_TYPICAL_TRIP_KM = 25.0
_CRUISE_KMH = 105.0


_WAVES = {
    "mon_thu": np.array([[0.80, 0.60, 0.62, 0.24], [7.5, 12.8, 17.4, 20.6], [1.35, 3.1, 1.55, 2.0]]),
    "friday": np.array([[0.74, 0.62, 0.53, 0.33], [7.5, 12.9, 16.8, 20.9], [1.35, 3.1, 1.70, 2.3]]),
    "saturday": np.array([[0.16, 0.76, 0.16, 0.32], [9.0, 13.2, 17.8, 21.2], [1.60, 3.2, 1.70, 2.4]]),
    "sunday": np.array([[0.08, 0.62, 0.30, 0.22], [9.5, 13.6, 17.8, 20.4], [1.60, 3.0, 1.80, 2.0]]),
    "holiday": np.array([[0.16, 0.60, 0.18, 0.22], [9.2, 13.0, 17.8, 20.4], [1.60, 3.1, 1.80, 2.0]]),
}
"""The heights, hours and spreads in hours of the waves: to work, daytime, home and evening."""
_BASE_SHARE = 0.04
"""The traffic that never stops, as a share of a pair's size."""
_FITTING_ROUNDS = 40


@dataclass(frozen=True)
class GatePaths:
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
        """Convert trips (slot, pair) to the vehicles due at each turn in free flow (slot, turn)."""
        due = np.zeros((self.turns, len(trips) + int(self.passage_lag.max()) + 1), np.float32)
        by_pair = np.ascontiguousarray(trips.T, np.float32)
        _add_passages(due, by_pair, self.passage_pair, self.passage_turn, self.passage_lag)
        return np.ascontiguousarray(due.T)


def find_paths(connections: CellConnections, cell_km: float, random: np.random.Generator) -> GatePaths:
    """Choose the pairs of gates that exchange trips, and find the shortest path of each pair."""
    run_km = np.diff(connections.run_edges) * cell_km
    ends = (connections.turn_from.astype(np.int32), connections.turn_to.astype(np.int32))
    graph = csr_array((run_km[connections.turn_from], ends), shape=(connections.runs, connections.runs))
    turn_of = {(int(a), int(b)): turn for turn, (a, b) in enumerate(zip(*ends, strict=True))}
    partners = _choose_partners(connections, graph, random)
    pairs: list[tuple[int, int]] = []
    passages = []
    for origin, others in enumerate(partners):
        distance_km, previous = _shortest_paths(connections, graph, origin)
        for destination in sorted(others):
            run = connections.first_exit + destination
            while (before := int(previous[run])) >= 0:
                passages.append((len(pairs), turn_of[before, run], distance_km[run] - cell_km))
                run = before
            pairs.append((origin, destination))
    origins, destinations = np.array(pairs).T
    pair, turn, travelled_km = (np.array(column) for column in zip(*passages, strict=True))
    return GatePaths(
        origins, destinations, pair, turn, travelled_km / _CRUISE_KMH * 60 / SLOT_MIN, len(turn_of)
    )


def _shortest_paths(connections: CellConnections, graph: csr_array, gate: int) -> tuple[Floats, Ints]:
    """Return each run's distance from a gate, and the run before it on the shortest path."""
    ramps = connections.first_ramp + np.flatnonzero(connections.ramp_gate == gate)
    distance_km, previous, _ = dijkstra(graph, indices=ramps, min_only=True, return_predecessors=True)
    return distance_km, previous


def _choose_partners(
    connections: CellConnections, graph: csr_array, random: np.random.Generator
) -> list[set[int]]:
    """Choose for each gate the gates that it exchanges trips with; near gates are likelier."""
    gates = connections.gates
    partners: list[set[int]] = [set() for _ in range(gates)]
    for gate in range(gates):
        distance_km = _shortest_paths(connections, graph, gate)[0][connections.first_exit :]
        # Ranking with Gumbel noise samples without replacement, by weights that fall with distance.
        cost = distance_km / _TYPICAL_TRIP_KM - random.gumbel(size=gates)
        cost[gate] = np.inf
        for other in np.argsort(cost)[: min(_PARTNERS_PER_GATE, gates - 1)].tolist():
            partners[gate].add(other)
            partners[other].add(gate)
    return partners


@compiled
def _add_passages(due: Floats, trips: Floats, pairs: Ints, turns: Ints, lags: Floats) -> None:
    """Add each pair's trips to the turns that they pass, splitting a fractional lag between two slots."""
    for passage in range(len(pairs)):
        whole = int(lags[passage])
        late = np.float32(lags[passage] - whole)
        departing = trips[pairs[passage]]
        first, second = due[turns[passage], whole:], due[turns[passage], whole + 1 :]
        for slot in range(len(departing)):
            first[slot] += departing[slot] - late * departing[slot]
        for slot in range(len(departing)):
            second[slot] += late * departing[slot]


@dataclass(frozen=True)
class TripGenerator:
    """Draws the trips of each pair of gates."""

    paths: GatePaths
    size: Floats
    """(pair): trips in a slot under a wave of height 1."""
    tide: Floats
    """(wave, pair): the pair's factor in each wave. The morning's busy direction is reversed in the evening.
    """
    clock: Clock
    seed: int
    calendar: Calendar

    def trips(self, day: int, slots: Ints, scale: Floats | float = 1.0) -> Floats:
        """Draw the whole trips (slot, pair) that set out in some slots of a day."""
        # Yesterday's evening runs on past midnight.
        heights, sizes = zip(*(self._waves(each, slots) for each in (day - 1, day)), strict=True)
        height, size = np.hstack(heights, dtype=np.float32), np.vstack(sizes, dtype=np.float32)
        # A matrix product would wake BLAS threads, which then spin on the other cores.
        expected = np.einsum("sw,wp->sp", height, size)
        expected += (_BASE_SHARE * self.size).astype(np.float32)
        expected *= scale
        return draw_counts(stream_generator(self.seed, RandomStream.TRIPS, int(slots[0])), expected)

    def _waves(self, day: int, slots: Ints) -> tuple[Floats, Floats]:
        """Draw one day's waves: their heights (slot, wave) and sizes (wave, pair)."""
        random = stream_generator(self.seed, RandomStream.DAILY_DEMAND, day)
        height, hour, spread_h = _WAVES[DAY_TYPES[int(self.calendar.day_types(day))]]
        season = 1 - 0.02 * np.cos(2 * np.pi * day / 365.25)
        height = height * season * random.lognormal(0, 0.02) * random.lognormal(0, 0.015, len(height))
        hours = (self.clock.wall_slots(slots) + 0.5 - day * SLOTS_PER_DAY) / SLOTS_PER_HOUR
        heights = _wave_heights(hours, height, hour + random.normal(0, 0.12, len(hour)), spread_h)
        # A gate that sends more people out in the morning gets more of them back.
        busy = random.lognormal(0, 0.04, self.paths.origin[-1] + 1)
        return heights, self.tide * self.size * busy[self.paths.origin] * busy[self.paths.destination]


def draw_tidal_factors(layout: Layout, paths: GatePaths, random: np.random.Generator) -> Floats:
    """Draw each pair's factor in each wave (wave, pair), which makes commuting directional.

    Jobs lie toward the middle of the map, and at some gates more than at others.
    """
    from_centre_km = np.array([np.hypot(*gate.link.outline_km[gate.offset]) for gate in layout.gates])
    jobs = random.normal(0, 0.3, len(layout.gates)) - 2 * from_centre_km / from_centre_km.max()
    inward = 0.35 * np.tanh(jobs[paths.destination] - jobs[paths.origin])
    return np.array([1 + inward, np.ones_like(inward), 1 - inward, np.ones_like(inward)])


def fit_pair_sizes(
    connections: CellConnections, paths: GatePaths, tide: Floats, wanted: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Size the pairs so that a weekday's peak on each road run is near `wanted` and not above it.

    Returns the sizes (pair) and the peaks that they give (road run), both in vehicles a slot.
    """
    passages = (connections.turn_to[paths.passage_turn], paths.passage_pair)
    uses = csr_array((np.ones(len(paths.passage_pair)), passages))[: connections.first_ramp]
    profile = (_wave_heights(np.arange(6, 20, 0.5), *_WAVES["mon_thu"]) @ tide + _BASE_SHARE).T
    size = random.lognormal(0, 0.6, len(paths.origin))
    for _ in range(_FITTING_ROUNDS):
        load = (uses @ (size[:, None] * profile)).max(axis=1) / wanted
        # High powers let the fullest run of a path decide, so that a quiet one cannot overload it.
        size /= np.sqrt((uses.T @ load**4 / uses.sum(axis=0)) ** 0.25)
    load = (uses @ (size[:, None] * profile)).max(axis=1) / wanted
    size /= np.maximum(1, uses.multiply(load[:, None]).max(axis=0).toarray().ravel())
    return size, (uses @ (size[:, None] * profile)).max(axis=1)


def _wave_heights(hours: Floats, height: Floats, hour: Floats, spread_h: Floats) -> Floats:
    """Return the height of each Gaussian wave at each of the hours, as (hour, wave)."""
    return np.asarray(height * np.exp(-0.5 * ((hours[:, None] - hour) / spread_h) ** 2))
