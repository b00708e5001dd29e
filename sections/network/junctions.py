"""Finding junctions from the detectors' coordinates.

Each road is a line through its detectors, extrapolated at both ends. Two roads meet where their lines touch.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.network.carriageways import end_km
from sections.network.elements import Detector, Junction

_EARTH_RADIUS_KM = 6371.0
_TOUCH_KM = 0.3
"""Lines this near each other touch."""
_REACH_KM = 3.0
"""How far short of a junction the detectors may stop."""
_ALONGSIDE_KM = 20.0
"""Roads that touch again within this distance run side by side, and meet only first and last."""
_SAME_PLACE_KM = 0.5
"""Meetings this near each other are one junction."""

_SEGMENT_KM = 0.25
"""The length of the segments that a line is resampled into."""
_HEADING_KM = 0.5
"""The heading at a line's end is taken over at least this distance."""
_MAX_GAP_KM = 50.0
"""A longer gap between detectors breaks the line."""
_MAX_CROSSING_KM = 4.0
"""Touches that span no more than this are one crossing."""


@dataclass(frozen=True)
class _Line:
    """Points of one road, by position."""

    road: int
    position_km: Floats
    points: Floats
    """(point, 3), in km from the centre of the earth."""
    extrapolated_km: Floats
    """How far past the detectors each point lies."""


@dataclass(frozen=True)
class _Touches:
    """Places where two roads touch."""

    roads: Ints
    """(touch, 2), the lower number first."""
    position_km: Floats
    """(touch, 2)"""
    points: Floats
    """(touch, 3)"""
    gap_km: Floats
    extrapolated_km: Floats
    """How far past their detectors the two roads were extrapolated to get here."""


def find_junctions(detectors: Sequence[Detector]) -> tuple[Junction, ...]:
    """Find the junctions between roads whose detectors have coordinates.

    A junction is named by its roads: "A/B", and "A/B 2" where they meet again further along A.
    """
    located = defaultdict(list)
    for detector in detectors:
        if detector.kind != "gate" and detector.latitude is not None and detector.longitude is not None:
            located[detector.road].append(detector)
    roads = sorted(located)
    lines = [line for number, road in enumerate(roads) for line in _road_lines(number, located[road])]
    if len({line.road for line in lines}) < 2:
        return ()
    touches = _find_touches(lines)
    return _name_junctions(
        _cluster_meetings(touches, np.fromiter(_select_meetings(touches), np.int64)), roads
    )


def earth_points(detectors: Sequence[Detector]) -> Floats:
    """Return Cartesian points (detector, 3), in km from the centre of the earth; NaN without coordinates."""
    degrees = np.array([(detector.latitude, detector.longitude) for detector in detectors], float)
    latitude, longitude = np.radians(degrees).reshape(-1, 2).T
    ring = np.cos(latitude)
    axes = [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    return np.asarray(_EARTH_RADIUS_KM * np.stack(axes, 1))


def _road_lines(road: int, detectors: Sequence[Detector]) -> Iterator[_Line]:
    """Yield the road's line, broken where its course is unknown or its coordinates cannot be right."""
    detectors = sorted(detectors, key=lambda detector: (detector.position_km, detector.detector_id))
    position_km, firsts = np.unique([detector.position_km for detector in detectors], return_index=True)
    points = earth_points([detectors[index] for index in firsts])
    ends_km = np.array([end_km(d) if d.ascending else -end_km(d) for d in detectors])
    gaps_km = np.diff(position_km)
    broken = (gaps_km > _MAX_GAP_KM) | (_length(np.diff(points, axis=0)) > 2 * gaps_km + 1)
    for part in np.split(np.arange(len(points)), np.flatnonzero(broken) + 1):
        if len(part) > 1:
            before_km = position_km[0] - ends_km.min() if part[0] == 0 else 0
            after_km = ends_km.max() - position_km[-1] if part[-1] == len(points) - 1 else 0
            yield _extend_line(road, position_km[part], points[part], max(before_km, 0), max(after_km, 0))


def _extend_line(road: int, position_km: Floats, points: Floats, before_km: float, after_km: float) -> _Line:
    """Resample the line into short segments, going straight on past its ends and any overhanging probes."""
    first_km, last_km = position_km[0] - before_km, position_km[-1] + after_km
    knots_km = np.concatenate([[first_km - _REACH_KM], position_km, [last_km + _REACH_KM]])
    knots = np.vstack(
        [
            _extrapolate(points[::-1], before_km + _REACH_KM),
            points,
            _extrapolate(points, after_km + _REACH_KM),
        ]
    )
    marks_km = np.linspace(knots_km[0], knots_km[-1], int((knots_km[-1] - knots_km[0]) / _SEGMENT_KM) + 2)
    marks = np.stack([np.interp(marks_km, knots_km, axis) for axis in knots.T], 1)
    marks *= _EARTH_RADIUS_KM / _length(marks)[:, None]
    return _Line(road, marks_km, marks, abs(marks_km - marks_km.clip(first_km, last_km)))


def _extrapolate(points: Floats, distance_km: float) -> Floats:
    """Return the point that lies `distance_km` straight on from the last point.

    The point just before the last may be across the road, so the heading comes from one further back.
    """
    back_km = _length(points - points[-1])
    far = np.flatnonzero(back_km >= min(_HEADING_KM, back_km.max()))[-1]
    return np.asarray(points[-1] + (points[-1] - points[far]) * distance_km / max(back_km[far], _TOUCH_KM))


def _find_touches(lines: Sequence[_Line]) -> _Touches:
    """Find the closest points of all the pairs of segments, of different roads, that touch."""
    from scipy.spatial import KDTree

    road = np.concatenate([np.full(len(line.points) - 1, line.road) for line in lines])
    table = [np.column_stack([line.points, line.position_km, line.extrapolated_km]) for line in lines]
    starts = np.concatenate([rows[:-1] for rows in table])
    steps = np.concatenate([np.diff(rows, axis=0) for rows in table])
    tree = KDTree(starts[:, :3] + steps[:, :3] / 2, balanced_tree=False)
    pairs = tree.query_pairs(_SEGMENT_KM + _TOUCH_KM, output_type="ndarray")
    pairs = pairs[road[pairs[:, 0]] != road[pairs[:, 1]]]
    closest = starts[pairs] + steps[pairs] * _closest_shares(starts[pairs, :3], steps[pairs, :3])[..., None]
    points, position_km, extrapolated_km = closest[..., :3], closest[..., 3], closest[..., 4].sum(1)
    gap_km = _length(points[:, 0] - points[:, 1])
    real = (gap_km <= _TOUCH_KM) & (extrapolated_km <= _REACH_KM)
    return _Touches(
        road[pairs[real]], position_km[real], points[real, 0], gap_km[real], extrapolated_km[real]
    )


def _closest_shares(starts: Floats, steps: Floats) -> Floats:
    """Return how far along each of two segments (pair, 2, 3) they come closest, from 0 to 1: (pair, 2)."""
    a, b, apart = steps[:, 0], steps[:, 1], starts[:, 1] - starts[:, 0]
    aa, bb, ab, a_apart, b_apart = (
        (x * y).sum(1) for x, y in ((a, a), (b, b), (a, b), (a, apart), (b, apart))
    )
    tiny = 1e-12
    on_a = ((a_apart * bb - b_apart * ab) / (aa * bb - ab**2 + tiny)).clip(0, 1)
    on_b = ((on_a * ab - b_apart) / (bb + tiny)).clip(0, 1)
    on_a = ((on_b * ab + a_apart) / (aa + tiny)).clip(0, 1)
    return np.stack([on_a, on_b], 1)


def _select_meetings(touches: _Touches) -> Iterator[int]:
    """Yield the touches that stand for a meeting: one for a crossing, the first and last of a parallel run."""
    position_km = touches.position_km[:, 0]
    order = np.lexsort((position_km, touches.roads[:, 1], touches.roads[:, 0]))
    if not len(order):
        return
    apart = np.diff(touches.roads[order], axis=0).any(1) | (np.diff(position_km[order]) > _ALONGSIDE_KM)
    for run in np.split(order, np.flatnonzero(apart) + 1):
        run_km, gap_km, extrapolated_km = position_km[run], touches.gap_km[run], touches.extrapolated_km[run]
        if run_km[-1] - run_km[0] <= _MAX_CROSSING_KM:
            yield run[(gap_km + extrapolated_km / 10).argmin()]
        else:
            # Take the outermost touch; but where a road ends, prefer its real end to the extrapolated tip.
            for inward_km in (run_km - run_km[0], run_km[-1] - run_km):
                yield run[(gap_km + (2 * extrapolated_km + inward_km) / 10).argmin()]


def _cluster_meetings(touches: _Touches, meetings: Ints) -> list[dict[int, float]]:
    """Merge nearby meetings into junctions, and return each junction's position on each of its roads."""
    from scipy.cluster.hierarchy import DisjointSet
    from scipy.spatial import KDTree

    places = DisjointSet(range(len(meetings)))
    for one, other in KDTree(touches.points[meetings]).query_pairs(_SAME_PLACE_KM):
        places.merge(one, other)
    junctions = []
    for place in places.subsets():
        members = meetings[sorted(place)]
        arms = zip(touches.roads[members].flat, touches.position_km[members].flat, strict=True)
        junctions.append({int(road): round(float(position_km), 3) for road, position_km in arms})
    return junctions


def _name_junctions(junctions: Sequence[dict[int, float]], roads: Sequence[str]) -> tuple[Junction, ...]:
    rows = []
    seen: Counter[str] = Counter()
    for arms in sorted(sorted(junction.items()) for junction in junctions):
        name = "/".join(roads[road] for road, _ in arms)
        seen[name] += 1
        if seen[name] > 1:
            name = f"{name} {seen[name]}"
        rows += [Junction(name, roads[road], position_km) for road, position_km in arms]
    return tuple(rows)


def _length(vectors: Floats) -> Floats:
    return np.asarray(np.linalg.norm(vectors, axis=-1))
