"""The detector network as a road graph. Each loop or probe is a link, and the gaps between them are nodes.

On a road with gates, those are the zones. Elsewhere each gap is one: whatever enters or leaves there.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from demand.road_graph import RoadGraph
from sections.arrays import Floats, Ints
from sections.network.carriageways import Lineup
from sections.network.elements import Detector, Junction, plain_direction

PASSING, ENTERING, LEAVING = range(3)
_USUAL_KMH, _LANE_VPH, _USUAL_LANES, _AMPLE_VPH = 100.0, 2000.0, 3, 1e6
_TURN_KM, _B, _POWER = 0.5, 0.15, 4.0


@dataclass(frozen=True, eq=False)
class CountedNetwork:
    graph: RoadGraph
    detector: Ints
    """(link,): the index of the detector that counts it, or −1."""
    counts: Ints
    """(link,): PASSING for a loop or a probe; ENTERING or LEAVING for a gate."""
    carriageway: Ints
    """(node,): −1 for a gate's."""
    roads: tuple[str, ...]
    """Of each carriageway."""


@dataclass(eq=False)
class _Builder:
    nodes: list[tuple[str, int, tuple[float, float]]] = field(default_factory=list)
    links: list[tuple[str, int, int, float, float, int, int]] = field(default_factory=list)
    zones: list[int] = field(default_factory=list)
    closed: list[int] = field(default_factory=list)
    names: set[str] = field(default_factory=set)

    def node(self, name: str, way: int, near: Sequence[Detector]) -> int:
        while name in self.names:
            name += "+"
        self.names.add(name)
        places = [(d.longitude or 0.0, d.latitude) for d in near if d.latitude is not None]
        east, north = np.mean(places, axis=0) if places else (np.nan, np.nan)
        self.nodes.append((name, way, (east, north)))
        return len(self.nodes) - 1

    def link(
        self,
        tail: int,
        head: int,
        km: float = 0,
        name: str = "",
        vph: float = _AMPLE_VPH,
        detector: int = -1,
        counts: int = PASSING,
    ) -> None:
        self.links.append(
            (name or f"{self.nodes[tail][0]} to {self.nodes[head][0]}", tail, head, km, vph, detector, counts)
        )


def counted_network(
    detectors: Sequence[Detector],
    lineup: Lineup,
    junctions: Sequence[Junction],
    ways: Sequence[tuple[str, str]],
    gates: Sequence[int],
    with_gaps: bool = False,
) -> CountedNetwork:
    """Of some carriageways, and those gates that count entries or exits. `with_gaps` makes every gap a zone."""
    build, gaps = _Builder(), []
    for number, way in enumerate(ways):
        gaps.append(_add_carriageway(build, detectors, lineup, way, number))

    def gaps_at(road: str, position_km: float, direction: str | None = None) -> list[int]:
        return [
            nodes[int(middles_km.searchsorted(sign * position_km))]
            for (own_road, own), (nodes, middles_km, sign) in zip(ways, gaps, strict=True)
            if own_road == road and direction in (None, plain_direction(own))
        ]

    served = _add_junctions(
        build, {row: gaps_at(row.road, row.position_km) for row in sorted(set(junctions), key=repr)}
    )
    directions = defaultdict(set)
    for gate in (detectors[index] for index in gates):
        directions[gate.road].add(plain_direction(gate.direction))
    for index in gates:
        gate = detectors[index]
        # Ramps are listed for each direction; a toll gate only once, and serves both.
        nodes = gaps_at(
            gate.road,
            gate.position_km,
            plain_direction(gate.direction) if len(directions[gate.road]) > 1 else None,
        )
        # A toll gate closes the road's end; past a ramp, the road goes on.
        served |= set(nodes) if len(directions[gate.road]) == 1 else set()
        if nodes:
            _add_gate(build, gate, index, nodes)
    for (road, _), (nodes, _, _) in zip(ways, gaps, strict=True):
        open_ends = [node for node in (nodes[0], nodes[-1]) if node not in served]
        build.zones += nodes if with_gaps or road not in directions else open_ends
    return _finished(build, tuple(road for road, _ in ways))


def _add_carriageway(
    build: _Builder, detectors: Sequence[Detector], lineup: Lineup, way: tuple[str, str], number: int
) -> tuple[list[int], Floats, int]:
    """Its gaps, its members' places along it, and the sign that turns a milepost into such a place."""
    members = lineup.members_of(way)
    own = [detectors[index] for index in lineup.detectors[members]]
    starts_km, ends_km, sign = lineup.start_km[members], lineup.end_km[members], 1 if own[0].ascending else -1
    gaps_km = np.concatenate([starts_km[:1], (ends_km[:-1] + starts_km[1:]) / 2, ends_km[-1:]])
    nodes = []
    for gap, km in enumerate(gaps_km):
        beside = own[max(gap - 1, 0) : gap + 1]
        nodes.append(
            build.node(
                f"{' '.join(way)} km {sign * km:z.1f}",
                number,
                beside[-1:] if beside[-1].kind == "probe" else beside,
            )
        )
    for gap, (member, detector) in enumerate(zip(members, own, strict=True)):
        vph = _LANE_VPH * (detector.lanes or _USUAL_LANES)
        build.link(
            nodes[gap],
            nodes[gap + 1],
            lineup.length_km[member],
            detector.detector_id,
            vph,
            lineup.detectors[member],
        )
    return nodes, (starts_km + ends_km) / 2, sign


def _add_junctions(build: _Builder, gaps: dict[Junction, list[int]]) -> set[int]:
    arms = defaultdict[str, list[tuple[str, int]]](list)
    for row, nodes in gaps.items():
        arms[row.junction] += [(row.road, node) for node in nodes]
    turns = {(off, on) for own in arms.values() for road, off in own for other, on in own if road != other}
    for off, on in sorted(turns):
        build.link(off, on, _TURN_KM)
    return {node for turn in turns for node in turn}


def _add_gate(build: _Builder, gate: Detector, index: int, gaps: Sequence[int]) -> None:
    zone, entry, exit_ = (
        build.node(f"{gate.detector_id}{part}", -1, [gate]) for part in ("", " entry", " exit")
    )
    build.zones.append(zone)
    build.closed.append(zone)
    build.link(zone, entry, name=f"{gate.detector_id} in", detector=index, counts=ENTERING)
    build.link(exit_, zone, name=f"{gate.detector_id} out", detector=index, counts=LEAVING)
    for gap in gaps:
        build.link(entry, gap)
        build.link(gap, exit_)


def _finished(build: _Builder, roads: tuple[str, ...]) -> CountedNetwork:
    names, ways, places = zip(*build.nodes, strict=True)
    link_ids, *columns = zip(*build.links, strict=True)
    tail, head, km, vph, detector, counts = map(np.array, columns)
    coordinates = np.array(places)
    is_placed = np.isfinite(coordinates).all(axis=1)
    coordinates[:, 0] *= np.cos(np.radians(coordinates[is_placed, 1].mean())) if is_placed.any() else 1
    graph = RoadGraph(
        nodes=names,
        passable=~np.isin(np.arange(len(names)), build.closed),
        zones=tuple(names[node] for node in build.zones),
        zone_nodes=np.array(build.zones, np.int64),
        link_ids=link_ids,
        tail=tail,
        head=head,
        capacity=vph,
        free_flow_min=60 * km / _USUAL_KMH,
        b=np.full(len(km), _B),
        power=np.full(len(km), _POWER),
        length=km.astype(np.float64),
        toll=np.zeros(len(km)),
        coordinates=coordinates if is_placed.any() else None,
    )
    return CountedNetwork(graph, detector, counts, np.array(ways), roads)
