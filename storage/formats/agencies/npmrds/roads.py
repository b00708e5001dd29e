"""Assembling TMC or XD segments into roads.

Names change along a road, and `road_order` has ties and mistakes, so the main evidence is which segments'
ends meet.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sections.network.elements import normalise_direction

_Item = TypeVar("_Item")
_Point = tuple[float, float, float]
"""Miles from the centre of the earth."""
_EARTH_MI = 3958.8
_MEETING_MI = 0.002
_SAME_ROAD_WITHIN_MI = 10.0
_MAX_CHAINS_TO_REORDER = 40


@dataclass(frozen=True, eq=False)
class Segment:
    """One row of TMC_Identification.csv."""

    road: str
    direction: str
    linear: str | None
    miles: float
    order: tuple[float, bool]
    """The sort key along the road. At equal `road_order`, the way to an interchange precedes the way through it."""
    since: str
    start: _Point | None
    end: _Point | None

    @staticmethod
    def from_row(row: dict[str, Any]) -> "Segment":
        """Build a segment from a row of the table."""
        code = row["tmc"]
        sign = code[3:4].upper()
        direction = normalise_direction(
            row["direction"] or ("negative" if sign in ("-", "N") else "positive")
        )
        start, end = (_point(row[f"{end}_latitude"], row[f"{end}_longitude"]) for end in ("start", "end"))
        linear = row["tmclinear"] and f"{code[:3]} {row['tmclinear']}"  # each location table has its own
        order = row["road_order"] or 0, sign in ("P", "N")
        road = row["road"] or f"TMC {linear or code[:3]}"
        return Segment(road, direction.upper(), linear, row["miles"], order, row["since"], start, end)

    @property
    def street(self) -> str:
        """The road's name without a compass prefix, since W ROOSEVELT RD continues as E ROOSEVELT RD."""
        return re.sub(r"^[NSEW] (?=\S+ \S)", "", self.road.upper())


class SegmentPosition(NamedTuple):
    """Where a segment starts on its road."""

    road: str
    direction: str
    position_mi: float
    ascending: bool


_Chain = list[Segment]


def lay_out(segments: Sequence[Segment]) -> list[SegmentPosition]:
    """Return each segment's position.

    Both directions of a road share positions, and roads of the same name are numbered.
    """
    roads = [
        road
        for group in _group_by_road(segments)
        for part in _split_distant_parts(group)
        for road in _without_branches(part)
    ]
    places: dict[Segment, SegmentPosition] = {}
    namesakes: Counter[str] = Counter()
    for road in sorted(roads, key=lambda road: -sum(_miles(c) for way in road for c in way)):
        name = _name([segment for way in road for chain in way for segment in chain])
        namesakes[name] += 1
        places |= _assign_positions(name if namesakes[name] == 1 else f"{name} ({namesakes[name]})", road)
    return [places[segment] for segment in segments]


def _group_by_road(segments: Sequence[Segment]) -> list[list[Segment]]:
    """Group segments by TMC linear, or else by name, and join two groups where one ends and continues as the other."""
    groups = _group_by(segments, lambda segment: segment.linear or segment.street)
    group_of = {segment: index for index, group in enumerate(groups) for segment in group}
    meetings = [(one, other) for one, other in _adjoining_pairs(segments) if one.direction == other.direction]
    within = [(one, other) for one, other in meetings if group_of[one] == group_of[other]]
    led_on, led_to = {one for one, _ in within}, {other for _, other in within}
    joins = []
    for one, other in meetings:
        shares_a_name = not set(one.street.split("/")).isdisjoint(other.street.split("/"))
        is_next = one.linear is None and 0 <= other.order[0] - one.order[0] <= 1
        if one not in led_on and other not in led_to and (shares_a_name or is_next):
            joins.append((group_of[one], group_of[other]))
    return [
        [segment for group in joined for segment in group] for joined in _connected_components(groups, joins)
    ]


def _split_distant_parts(group: list[Segment]) -> list[list[Segment]]:
    """Split a group into parts that lie far apart, since every town has its Main Street."""
    chains = _chains(group)
    if len(chains) == 1 or any(segment.start is None for segment in group):
        return [group]
    from scipy.spatial import KDTree

    trees = [KDTree([point for s in chain for point in (s.start, s.end)]) for chain in chains]
    centres = KDTree([tree.data[0] for tree in trees])
    joins = [
        (one, other)
        for one, tree in enumerate(trees)
        for other in centres.query_ball_point(tree.data[0], 2 * _miles(chains[one]) + _SAME_ROAD_WITHIN_MI)
        if other != one and tree.count_neighbors(trees[other], _SAME_ROAD_WITHIN_MI)
    ]
    return [
        [segment for chain in joined for segment in chain] for joined in _connected_components(chains, joins)
    ]


def _without_branches(part: list[Segment]) -> Iterator[list[list[_Chain]]]:
    """Yield roads, each as the chains of its directions.

    A chain that forks from or joins a longer one is its own road.
    """
    road = []
    for way in _group_by(part, lambda segment: segment.direction):
        chains = sorted(_chains(way), key=_miles, reverse=True)
        rank = {segment: index for index, chain in enumerate(chains) for segment in chain}
        branches = {max(rank[a], rank[b]) for a, b in _adjoining_pairs(way) if rank[a] != rank[b]}
        yield from ([[chains[index]]] for index in sorted(branches))
        road.append(_in_driving_order([chain for index, chain in enumerate(chains) if index not in branches]))
    yield road


def _chains(segments: list[Segment]) -> list[_Chain]:
    """Link segments whose ends meet into chains. At a fork the newer segment continues, or else the next in order."""
    following: dict[Segment, Segment] = {}
    followers: set[Segment] = set()
    meetings = sorted(_adjoining_pairs(segments), key=lambda pair: abs(pair[1].order[0] - pair[0].order[0]))
    for one, other in sorted(meetings, key=lambda pair: min(pair[0].since, pair[1].since), reverse=True):
        if one.direction == other.direction and one not in following and other not in followers:
            following[one] = other
            followers.add(other)
    chains, seen = [], set()
    # What is left after the heads of chains are rings.
    for head in sorted(segments, key=lambda segment: (segment in followers, segment.order)):
        chain, segment = [], head
        while segment not in seen:
            seen.add(segment)
            chain.append(segment)
            segment = following.get(segment, segment)
        chains.append(chain)
    return [chain for chain in chains if chain]


def _in_driving_order(chains: list[_Chain]) -> list[_Chain]:
    """Order chains by `road_order`, unless that doubles back, as it does where the numbers start again."""
    stated = sorted(chains, key=lambda chain: sorted(segment.order for segment in chain)[len(chain) // 2])
    if len(chains) > _MAX_CHAINS_TO_REORDER:
        return stated
    tours = []
    for first in stated:
        tour, left = [first], [chain for chain in stated if chain is not first]
        while left:
            gaps_mi = [_gap_mi(tour[-1], chain) for chain in left]
            tour.append(left.pop(gaps_mi.index(min(gaps_mi))))
        tours.append(tour)
    shortest = min(tours, key=_gaps_mi)
    return shortest if _gaps_mi(shortest) < 0.7 * _gaps_mi(stated) else stated


def _assign_positions(name: str, road: list[list[_Chain]]) -> dict[Segment, SegmentPosition]:
    """Position a road's segments.

    The longest carriageway sets the positions, and the others are shifted to lie beside it.
    """
    positions: dict[Segment, tuple[float, bool]] = {}
    marks: list[tuple[_Point, float]] = []
    lowest_mi = math.inf
    for way in sorted(road, key=_longest_first):
        ascending = way[0][0].direction not in ("S", "W", "COUNTERCLOCKWISE", "NEGATIVE")
        sense, along_mi, own = 1 if ascending else -1, 0.0, {}
        for previous, chain in zip([None, *way], way, strict=False):
            along_mi += _gap_mi(previous, chain) if previous else 0
            for segment in chain:
                own[segment] = sense * along_mi
                along_mi += segment.miles
        ends = [(s.start, at) for s, at in own.items()] + [
            (s.end, at + sense * s.miles) for s, at in own.items()
        ]
        points = [(point, at) for point, at in ends if point]
        shift_mi = _shift_mi(points, marks) if points and marks else 0 if ascending else along_mi
        marks = marks or [(point, at + shift_mi) for point, at in points]
        positions |= {segment: (at + shift_mi, ascending) for segment, at in own.items()}
        lowest_mi = min(lowest_mi, shift_mi, shift_mi + sense * along_mi)
    return {s: SegmentPosition(name, s.direction, at - lowest_mi, up) for s, (at, up) in positions.items()}


def _shift_mi(points: list[tuple[_Point, float]], marks: list[tuple[_Point, float]]) -> float:
    from scipy.spatial import KDTree

    apart_mi, nearest = KDTree([point for point, _ in marks]).query([point for point, _ in points])
    shifts_mi = np.array([marks[index][1] - at for index, (_, at) in zip(nearest, points, strict=True)])
    return float(np.median(shifts_mi[apart_mi <= apart_mi.min() + 0.05]))


def _name(segments: list[Segment]) -> str:
    miles: defaultdict[str, float] = defaultdict(float)
    for segment in segments:
        miles[segment.street] += segment.miles
    street = max(sorted(miles), key=miles.__getitem__)
    spellings = {segment.road for segment in segments if segment.street == street}
    return spellings.pop() if len(spellings) == 1 else street


def _adjoining_pairs(segments: Sequence[Segment]) -> list[tuple[Segment, Segment]]:
    """Return the pairs of segments of which the first ends where the second starts."""
    from scipy.spatial import KDTree

    located = [segment for segment in segments if segment.start]
    if len(located) < 2:
        return []
    found = KDTree([s.start for s in located]).query_ball_point([s.end for s in located], _MEETING_MI)
    pairs = [(one, located[n]) for one, near in zip(located, found, strict=True) for n in near]
    # A segment can be shorter than the tolerance, and must not be skipped for the one after it.
    exact = [(one, other) for one, other in pairs if one is not other and one.end == other.start]
    led_on = {(one, other.direction) for one, other in exact}
    return exact + [(a, b) for a, b in pairs if a is not b and (a, b.direction) not in led_on]


def _connected_components(items: list[_Item], joins: Iterable[tuple[int, int]]) -> list[list[_Item]]:
    parents = list(range(len(items)))

    def root(index: int) -> int:
        while parents[index] != index:
            parents[index] = parents[parents[index]]
            index = parents[index]
        return index

    for one, other in joins:
        parents[root(one)] = root(other)
    return [[items[index] for index in indexes] for indexes in _group_by(range(len(items)), root)]


def _group_by(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> list[list[_Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _point(latitude: float | None, longitude: float | None) -> _Point | None:
    if latitude is None or longitude is None:
        return None
    north, east = math.radians(latitude), math.radians(longitude)
    across_mi = _EARTH_MI * math.cos(north)
    return across_mi * math.cos(east), across_mi * math.sin(east), _EARTH_MI * math.sin(north)


def _miles(chain: _Chain) -> float:
    return sum(segment.miles for segment in chain)


def _longest_first(way: list[_Chain]) -> tuple[float, str]:
    return -round(sum(map(_miles, way)), 6), way[0][0].direction


def _gap_mi(before: _Chain, after: _Chain) -> float:
    end, start = before[-1].end, after[0].start
    return math.dist(end, start) if end and start else 0


def _gaps_mi(chains: list[_Chain]) -> float:
    return sum(_gap_mi(before, after) for before, after in pairwise(chains))
