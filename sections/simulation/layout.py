"""The size of a simulated network, and its map: a bent grid of roads, cut into sections, cells and gates."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Floats, Ints
from sections.clock import SLOT_S
from sections.network.elements import KM_PER_DEGREE, Junction

TOP_SPEED_KMH = 120.0


_CENTRE_LATITUDE, _CENTRE_LONGITUDE = 39.0, -98.0
_MIN_CELLS = 4

Node = tuple[int, int]
"""A column and a row of the grid."""


@dataclass(frozen=True)
class NetworkDesign:
    """The size of a simulated network.

    A global section is a road between junctions or ends; its two carriageways are local sections.
    """

    global_sections: int
    loops: int
    probes: int
    gates: int
    """One gate is at each end of a road that meets no other; the rest lie along the sections."""
    section_km: float = 9.0
    """The typical length of a section."""
    steps_per_slot: int = 30
    """More steps give shorter cells and sharper queues; the cost grows with the square."""

    def __post_init__(self) -> None:
        if min(self.global_sections, self.section_km, self.steps_per_slot) <= 0:
            raise ValueError("global_sections, section_km and steps_per_slot must be above zero")
        if min(self.loops, self.probes, self.gates) < 0:
            raise ValueError("loops, probes and gates cannot be negative")

    @property
    def local_sections(self) -> int:
        return 2 * self.global_sections

    @property
    def cell_km(self) -> float:
        """The length of a cell, chosen so that no vehicle can cross more than one cell in a step."""
        return TOP_SPEED_KMH * SLOT_S / 3600 / self.steps_per_slot

    def scaled_by(self, factor: int) -> "NetworkDesign":
        """Return a design with `factor` times as much of everything, at the same spacing.

        >>> NATIONAL.scaled_by(10).loops
        34080
        """
        return replace(
            self,
            global_sections=self.global_sections * factor,
            loops=self.loops * factor,
            probes=self.probes * factor,
            gates=self.gates * factor,
        )


DEMO = NetworkDesign(global_sections=8, loops=96, probes=16, gates=20)
NATIONAL = NetworkDesign(
    global_sections=23, loops=3408, probes=843, gates=143, section_km=50, steps_per_slot=12
)
"""The size of the Korean network in Tak, Kim, Oh and Yeo (2016)."""


@dataclass(frozen=True, eq=False)
class Link:
    """A global section. Positions along it are counted in cells from `start`."""

    name: str
    road: str
    start: Node
    end: Node
    start_km: float
    cell_km: float
    outline_km: Floats
    """(cell + 1, 2): east and north of the centre, at each cell's edge."""

    @property
    def cells(self) -> int:
        return len(self.outline_km) - 1

    def position_km(self, offset: float) -> float:
        return round(float(self.start_km + offset * self.cell_km), 3)

    def coordinates(self, offset: float) -> tuple[float, float]:
        """Return the latitude and longitude of the place `offset` cells from the start."""
        east_km, north_km = (np.interp(offset, np.arange(self.cells + 1), axis) for axis in self.outline_km.T)
        latitude = _CENTRE_LATITUDE + north_km / KM_PER_DEGREE
        longitude = _CENTRE_LONGITUDE + east_km / KM_PER_DEGREE / np.cos(np.radians(latitude))
        return round(float(latitude), 5), round(float(longitude), 5)

    def direction(self, ascending: bool) -> str:
        forward, backward = "EW" if self.start[1] == self.end[1] else "NS"
        return forward if ascending else backward


@dataclass(frozen=True)
class Carriageway:
    """One direction of a link: a local section. Its cells are numbered in the direction of travel."""

    link: Link
    ascending: bool
    first_cell: int

    @property
    def direction(self) -> str:
        return self.link.direction(self.ascending)

    @property
    def cells(self) -> slice:
        return slice(self.first_cell, self.first_cell + self.link.cells)

    @property
    def nodes(self) -> tuple[Node, Node]:
        """Where traffic comes from, and where it goes."""
        return (self.link.start, self.link.end) if self.ascending else (self.link.end, self.link.start)

    def offset(self, travelled: float) -> float:
        """Convert cells travelled along the carriageway to an offset on the link, or the reverse."""
        return travelled if self.ascending else self.link.cells - travelled


@dataclass(frozen=True)
class Gate:
    """Ramps on to and off both carriageways."""

    gate_id: str
    link: Link
    offset: int


@dataclass(frozen=True)
class Layout:
    """The map of a simulated network. Cells are numbered carriageway by carriageway."""

    carriageways: tuple[Carriageway, ...]
    gates: tuple[Gate, ...]
    junctions: tuple[Junction, ...]
    cell_km: float

    @property
    def cells(self) -> int:
        return int(self.carriageways[-1].cells.stop)


def build_layout(design: NetworkDesign, random: np.random.Generator) -> Layout:
    """Draw a map of the design's size."""
    links = _build_links(design, random)
    carriageways, first_cell = [], 0
    for link in links:
        for ascending in (True, False):
            carriageways.append(Carriageway(link, ascending, first_cell))
            first_cell += link.cells
    return Layout(
        tuple(carriageways), _place_gates(links, design.gates, random), _find_junctions(links), design.cell_km
    )


def apportion(total: int, weights: ArrayLike) -> Ints:
    """Split `total` into whole numbers in proportion to the weights.

    >>> apportion(10, [1, 1, 2]).tolist()
    [2, 3, 5]
    """
    running = np.cumsum(weights)
    return np.asarray(np.diff(np.rint(total * running / running[-1]), prepend=0), np.int64)


def _grid_roads(links: int) -> list[list[Node]]:
    """Return the nodes along each road of the smallest grid that has enough links, with spare ends cut off."""
    rows = columns = 1
    while (spare := 2 * rows * columns + rows + columns - links) < 0:
        rows, columns = (rows, columns + 1) if rows == columns else (rows + 1, columns)
    roads = [[(column, row) for column in range(columns + 2)] for row in range(1, rows + 1)]
    roads += [[(column, row) for row in range(rows + 2)] for column in range(1, columns + 1)]
    # Cutting alternate ends leaves a pinwheel, in which every junction keeps a road to the outside.
    ends = [-(row % 2) for row in range(rows)] + [column % 2 - 1 for column in range(columns)]
    for cut in range(spare):
        road = -1 - cut % len(roads)
        roads[road].pop(ends[road])
    return roads


def _build_links(design: NetworkDesign, random: np.random.Generator) -> list[Link]:
    roads = _grid_roads(design.global_sections)
    centre = np.mean([node for nodes in roads for node in nodes], axis=0)
    phases = random.uniform(0, 2 * np.pi, (2, 2))
    links = []
    for number, nodes in enumerate(roads, 1):
        road, start_km = f"A{number}", 0.0
        for part, (start, end) in enumerate(pairwise(nodes), 1):
            curve_km = design.section_km * _bend(np.linspace(start, end, 50) - centre, phases)
            outline_km = _cut_into_cells(curve_km, design.cell_km)
            links.append(Link(f"{road}-{part}", road, start, end, start_km, design.cell_km, outline_km))
            start_km += links[-1].cells * design.cell_km
    return links


def _bend(points: Floats, phases: Floats) -> Floats:
    """Warp the plane (point, 2) smoothly, so that roads curve but still meet."""
    across, skew = points[:, ::-1], points.sum(axis=1, keepdims=True)
    bent = (
        points + 0.2 * np.sin(1.7 * across + phases[0]) + 0.035 * np.sin(3.1 * skew + 2 * across + phases[1])
    )
    return np.asarray(bent @ np.array([[0.97, 0.24], [-0.24, 0.97]]))


def _cut_into_cells(curve_km: Floats, cell_km: float) -> Floats:
    """Resample a curve at the edges of equally long cells."""
    along_km = np.append(0, np.cumsum(np.hypot(*np.diff(curve_km, axis=0).T)))
    cells = round(along_km[-1] / cell_km)
    if cells < _MIN_CELLS:
        raise ValueError("sections are too short for their cells; raise section_km or steps_per_slot")
    edges_km = np.linspace(0, along_km[-1], cells + 1)
    return np.column_stack([np.interp(edges_km, along_km, axis) for axis in curve_km.T])


def _place_gates(links: list[Link], count: int, random: np.random.Generator) -> tuple[Gate, ...]:
    degree = Counter(node for link in links for node in (link.start, link.end))
    road_ends = list(degree.values()).count(1)
    if count < road_ends:
        raise ValueError(f"this network has {road_ends} road ends, so it needs at least {road_ends} gates")
    gates = []
    for link, inner in zip(links, apportion(count - road_ends, [link.cells for link in links]), strict=True):
        if 2 * (inner + 1) > link.cells:
            raise ValueError("too many gates for the cells; raise section_km or steps_per_slot")
        places = (np.arange(1, inner + 1) + random.uniform(-0.2, 0.2, inner)) / (inner + 1)
        offsets = np.rint(places * link.cells).astype(int).tolist()
        offsets = [0] * (degree[link.start] == 1) + offsets + [link.cells] * (degree[link.end] == 1)
        gates += [Gate(f"{link.name}-G{number}", link, offset) for number, offset in enumerate(offsets, 1)]
    return tuple(gates)


def _find_junctions(links: list[Link]) -> tuple[Junction, ...]:
    positions_km: dict[Node, dict[str, float]] = defaultdict(dict)
    for link in links:
        positions_km[link.start][link.road] = link.position_km(0)
        positions_km[link.end][link.road] = link.position_km(link.cells)
    return tuple(
        Junction("/".join(roads), road, position_km)
        for roads in positions_km.values()
        if len(roads) > 1
        for road, position_km in roads.items()
    )
