"""Finding where a point or a line on the map lies along one carriageway.

A carriageway is known only as straight lines between its detectors. The real road bends away from those lines,
so the distance that is allowed grows with the distance from the nearest detector.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sections.arrays import Floats
from sections.network.elements import KM_PER_DEGREE

Point = tuple[float, float]
"""A longitude and a latitude."""

_SAMPLES = 41
_SHORTEST_LINE_KM = 0.02
"""A shorter line does not show which way it runs."""
_SHARED_KM = 1.0
"""A line that runs along a carriageway for this far lies on it, wherever else it goes."""
_LEAST_BEND, _MOST_BEND = 0.25, 1.0
"""How fast a road may leave the straight line, in km for each km from a detector."""


class Tolerance(NamedTuple):
    """How far from the straight lines a place may lie: at a detector, and at most."""

    at_detector_km: float
    most_km: float


NAMED_ROAD = Tolerance(0.5, 3.0)
ANY_ROAD = Tolerance(0.1, 0.6)
"""Without the road's name, only closeness tells the freeway from the street beside it."""


@dataclass(frozen=True)
class Snap:
    """Where a point or a line meets a carriageway, in km that grow in the direction of travel."""

    first_km: float
    last_km: float
    gap_km: float
    """The mean distance from the carriageway's straight lines."""
    alignment: float | None
    """The cosine of the angle to the direction of travel. None for a point without a bearing."""
    is_whole: bool
    """Whether a line follows the carriageway, and does not merely touch it."""


def sample_line(line: Sequence[Point]) -> Floats:
    """Return evenly spaced points of a line, with both its ends, as (point, 2). A very short line gives one."""
    points = np.array(line, np.float64)
    steps_km = np.hypot(*(np.diff(points, axis=0) * _scale(points[0, 1])).T)
    reached_km = np.concatenate([[0], steps_km.cumsum()])
    if reached_km[-1] < _SHORTEST_LINE_KM:
        return points[:1]
    wanted_km = np.linspace(0, reached_km[-1], _SAMPLES)
    return np.column_stack([np.interp(wanted_km, reached_km, points[:, axis]) for axis in (0, 1)])


class Course:
    """A carriageway's straight lines, from `first_km` before its detectors to `last_km` beyond them."""

    def __init__(self, polyline: Floats, first_km: float, last_km: float) -> None:
        """`polyline` is from `carriageway_polyline`, and has at least two detectors."""
        self._along_km = np.concatenate([[first_km], polyline[1:-1, 0], [last_km]])
        self._points = np.column_stack(
            [np.interp(self._along_km, polyline[:, 0], polyline[:, axis]) for axis in (1, 2)]
        )
        margin = NAMED_ROAD.most_km / _scale(self._points[0, 1])
        self.box = np.concatenate([self._points.min(axis=0) - margin, self._points.max(axis=0) + margin])
        """West, south, east and north, beyond which nothing snaps to it."""

    def snap(self, samples: Floats, bearing_deg: float | None, tolerance: Tolerance) -> Snap | None:
        """Snap the points of `sample_line`, or return None if none is near. A line overrules `bearing_deg`."""
        scale = _scale(samples[0, 1])
        along_km, gaps_km, headings = self._project(samples, scale, tolerance)
        if not len(near := np.flatnonzero(np.isfinite(gaps_km))):
            return None
        first, last = near[0], near[-1]
        progress_km = float(along_km[last] - along_km[first])
        course = (samples[-1] - samples[0] if first == last else samples[last] - samples[first]) * scale
        if len(samples) == 1 and bearing_deg is not None:
            course = np.array([np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))])
        alignment = None
        if length_km := float(np.hypot(*course)):
            is_short = abs(progress_km) < _SHARED_KM
            alignment = (
                float(course @ headings[near[len(near) // 2]]) if is_short else progress_km
            ) / length_km
        is_whole = last - first >= (len(samples) - 1) / 2 or abs(progress_km) >= _SHARED_KM
        gap_km = float(gaps_km[near].mean())
        return Snap(float(along_km[first]), float(along_km[last]), gap_km, alignment, bool(is_whole))

    def distance_km(self, along_km: float, line: Sequence[Point]) -> float:
        """Return how far the nearest of some points is from one place on the carriageway."""
        place = np.array([np.interp(along_km, self._along_km, self._points[:, axis]) for axis in (0, 1)])
        return float(np.hypot(*((np.array(line) - place) * _scale(place[1])).T).min())

    def _project(self, samples: Floats, scale: Floats, tolerance: Tolerance) -> tuple[Floats, Floats, Floats]:
        """Return each sample's km, its distance (infinite if too far), and the road's unit vector there."""
        steps, spans_km = np.diff(self._points, axis=0) * scale, np.diff(self._along_km)
        chords_km = np.maximum(np.hypot(*steps.T), 1e-9)
        offsets = (samples[:, None] - self._points[:-1]) * scale
        unclipped = (offsets * steps).sum(axis=2) / chords_km**2
        shares = unclipped.clip(0, 1)
        gaps_km = np.linalg.norm(offsets - shares[..., None] * steps, axis=2)
        # A road that is longer than its chord must bend, and the excess tells how far it can.
        bends = (np.sqrt(np.maximum(spans_km**2 - chords_km**2, 0)) / chords_km).clip(_LEAST_BEND, _MOST_BEND)
        from_detector = np.minimum(shares, 1 - shares)
        from_detector[:, 0], from_detector[:, -1] = 1 - shares[:, 0], shares[:, -1]
        allowed_km = tolerance.at_detector_km + bends * from_detector * chords_km
        gaps_km[gaps_km > np.minimum(allowed_km, tolerance.most_km)] = np.inf
        gaps_km[unclipped[:, 0] < 0, 0] = gaps_km[unclipped[:, -1] > 1, -1] = np.inf
        rows, nearest = np.arange(len(samples)), gaps_km.argmin(axis=1)
        along_km = self._along_km[nearest] + shares[rows, nearest] * spans_km[nearest]
        return along_km, gaps_km[rows, nearest], (steps / chords_km[:, None])[nearest]


def _scale(latitude: float) -> Floats:
    """Return the km in a degree of longitude and of latitude."""
    return np.array([max(np.cos(np.radians(latitude)), 0.01) * KM_PER_DEGREE, KM_PER_DEGREE])
