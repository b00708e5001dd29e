"""Builds a road graph from the detector network. Each loop or probe is a link, and each gap between two is a node.

On a road with gates, the gates are the zones. Elsewhere each gap is a zone, which stands for whatever
traffic enters or leaves there.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from demand.road_graph import RoadGraph
from sections.arrays import Floats, Ints
from sections.network.carriageways import DetectorOrder
from sections.network.elements import Detector, Junction, normalise_direction

PASSING, ENTERING, LEAVING = range(3)
_DEFAULT_KMH, _LANE_VPH, _DEFAULT_LANES, _UNLIMITED_VPH = 100.0, 2000.0, 3, 1e6
_TURN_KM, _BPR_B, _BPR_POWER = 0.5, 0.15, 4.0


@dataclass(frozen=True, eq=False)
class CountedNetwork:
    """A road graph, with the detector that counts each link."""

    graph: RoadGraph
    detector: Ints
    """(link,): the index of the detector that counts the link, or −1."""
    counts: Ints
    """(link,): what the detector counts. PASSING for a loop or a probe; ENTERING or LEAVING for a gate."""
    carriageway: Ints
    """(node,): the index of the node's carriageway, or −1 for the nodes of a gate."""
    roads: tuple[str, ...]
    """(carriageway,): the name of each carriageway's road."""


@dataclass(eq=False)
class _GraphBuilder:
    """Collects nodes, links and zones. `closed` lists the nodes that no path may pass through."""

    nodes: list[tuple[str, int, tuple[float, float]]] = field(default_factory=list)
    links: list[tuple[str, int, int, float, float, int, int]] = field(default_factory=list)
    zones: list[int] = field(default_factory=list)
    closed: list[int] = field(default_factory=list)
    names: set[str] = field(default_factory=set)

    def add_node(self, name: str, way: int, near: Sequence[Detector]) -> int:
        """Add a node at the mean position of the detectors `near`, under a unique name, and return its index."""
        while name in self.names:
            name += "+"
        self.names.add(name)
        places = [(d.longitude or 0.0, d.latitude) for d in near if d.latitude is not None]
        east, north = np.mean(places, axis=0) if places else (np.nan, np.nan)
        self.nodes.append((name, way, (east, north)))
        return len(self.nodes) - 1

    def add_link(
        self,
        tail: int,
        head: int,
        km: float = 0,
        name: str = "",
        vph: float = _UNLIMITED_VPH,
        detector: int = -1,
        counts: int = PASSING,
    ) -> None:
        self.links.append(
            (name or f"{self.nodes[tail][0]} to {self.nodes[head][0]}", tail, head, km, vph, detector, counts)
        )


def build_counted_network(
    detectors: Sequence[Detector],
    detector_order: DetectorOrder,
    junctions: Sequence[Junction],
    ways: Sequence[tuple[str, str]],
    gates: Sequence[int],
    with_gaps: bool = False,
) -> CountedNetwork:
    """Build the graph of the carriageways `ways`, each given as (road, direction).

    `gates` are the indices of the gates that count entries or exits. `with_gaps` makes every gap a zone,
    even on a road with gates.
    """
    builder, gaps = _GraphBuilder(), []
    for number, way in enumerate(ways):
        gaps.append(_add_carriageway(builder, detectors, detector_order, way, number))

    def gaps_at(road: str, position_km: float, direction: str | None = None) -> list[int]:
        return [
            nodes[int(middles_km.searchsorted(sign * position_km))]
            for (own_road, own), (nodes, middles_km, sign) in zip(ways, gaps, strict=True)
            if own_road == road and direction in (None, normalise_direction(own))
        ]

    served = _add_junctions(
        builder, {row: gaps_at(row.road, row.position_km) for row in sorted(set(junctions), key=repr)}
    )
    directions = defaultdict(set)
    for gate in (detectors[index] for index in gates):
        directions[gate.road].add(normalise_direction(gate.direction))
    for index in gates:
        gate = detectors[index]
        # Ramps are listed for each direction; a toll gate only once, and serves both.
        nodes = gaps_at(
            gate.road,
            gate.position_km,
            normalise_direction(gate.direction) if len(directions[gate.road]) > 1 else None,
        )
        # A toll gate closes the road's end; past a ramp, the road goes on.
        served |= set(nodes) if len(directions[gate.road]) == 1 else set()
        if nodes:
            _add_gate(builder, gate, index, nodes)
    for (road, _), (nodes, _, _) in zip(ways, gaps, strict=True):
        open_ends = [node for node in (nodes[0], nodes[-1]) if node not in served]
        builder.zones += nodes if with_gaps or road not in directions else open_ends
    return _to_network(builder, tuple(road for road, _ in ways))


def _add_carriageway(
    builder: _GraphBuilder,
    detectors: Sequence[Detector],
    detector_order: DetectorOrder,
    way: tuple[str, str],
    number: int,
) -> tuple[list[int], Floats, int]:
    """Add one carriageway's gaps as nodes and its detectors as links.

    Returns the nodes, each detector's distance along the carriageway, and the sign that turns a milepost
    into such a distance.
    """
    members = detector_order.members_of(way)
    own = [detectors[index] for index in detector_order.detectors[members]]
    starts_km, ends_km, sign = (
        detector_order.start_km[members],
        detector_order.end_km[members],
        1 if own[0].ascending else -1,
    )
    gaps_km = np.concatenate([starts_km[:1], (ends_km[:-1] + starts_km[1:]) / 2, ends_km[-1:]])
    nodes = []
    for gap, km in enumerate(gaps_km):
        beside = own[max(gap - 1, 0) : gap + 1]
        nodes.append(
            builder.add_node(
                f"{' '.join(way)} km {sign * km:z.1f}",
                number,
                beside[-1:] if beside[-1].kind == "probe" else beside,
            )
        )
    for gap, (member, detector) in enumerate(zip(members, own, strict=True)):
        vph = _LANE_VPH * (detector.lanes or _DEFAULT_LANES)
        builder.add_link(
            nodes[gap],
            nodes[gap + 1],
            detector_order.length_km[member],
            detector.detector_id,
            vph,
            detector_order.detectors[member],
        )
    return nodes, (starts_km + ends_km) / 2, sign


def _add_junctions(builder: _GraphBuilder, gaps: dict[Junction, list[int]]) -> set[int]:
    """Add a link for each turn between two roads at a junction, and return the nodes that have a turn."""
    arms = defaultdict[str, list[tuple[str, int]]](list)
    for row, nodes in gaps.items():
        arms[row.junction] += [(row.road, node) for node in nodes]
    turns = {(off, on) for own in arms.values() for road, off in own for other, on in own if road != other}
    for off, on in sorted(turns):
        builder.add_link(off, on, _TURN_KM)
    return {node for turn in turns for node in turn}


def _add_gate(builder: _GraphBuilder, gate: Detector, index: int, gaps: Sequence[int]) -> None:
    """Add a gate as a zone, with a counted entry and a counted exit that connect to the nodes `gaps`."""
    zone, entry, exit_ = (
        builder.add_node(f"{gate.detector_id}{part}", -1, [gate]) for part in ("", " entry", " exit")
    )
    builder.zones.append(zone)
    builder.closed.append(zone)
    builder.add_link(zone, entry, name=f"{gate.detector_id} in", detector=index, counts=ENTERING)
    builder.add_link(exit_, zone, name=f"{gate.detector_id} out", detector=index, counts=LEAVING)
    for gap in gaps:
        builder.add_link(entry, gap)
        builder.add_link(gap, exit_)


def _to_network(builder: _GraphBuilder, roads: tuple[str, ...]) -> CountedNetwork:
    names, ways, places = zip(*builder.nodes, strict=True)
    link_ids, *columns = zip(*builder.links, strict=True)
    tail, head, km, vph, detector, counts = map(np.array, columns)
    coordinates = np.array(places)
    is_placed = np.isfinite(coordinates).all(axis=1)
    coordinates[:, 0] *= np.cos(np.radians(coordinates[is_placed, 1].mean())) if is_placed.any() else 1
    graph = RoadGraph(
        nodes=names,
        passable=~np.isin(np.arange(len(names)), builder.closed),
        zones=tuple(names[node] for node in builder.zones),
        zone_nodes=np.array(builder.zones, np.int64),
        link_ids=link_ids,
        tail=tail,
        head=head,
        capacity=vph,
        free_flow_min=60 * km / _DEFAULT_KMH,
        b=np.full(len(km), _BPR_B),
        power=np.full(len(km), _BPR_POWER),
        length=km.astype(np.float64),
        toll=np.zeros(len(km)),
        coordinates=coordinates if is_placed.any() else None,
    )
    return CountedNetwork(graph, detector, counts, np.array(ways), roads)
