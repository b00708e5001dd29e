"""Placing a closure or an incident on the network's carriageways, by its kilometre marks or its coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sections.arrays import Floats
from sections.network.carriageways import detectors_by_carriageway, end_km, start_km
from sections.network.elements import Detector
from sections.network.polylines import carriageway_polyline
from sections.network.road_names import BOTH, COMPASS_DEGREES, direction_key, matching_roads
from sections.network.snapping import ANY_ROAD, NAMED_ROAD, Course, Point, Snap, sample_line

BEYOND_KM = 2.0
"""How far before its first detector and after its last a carriageway still counts as part of the network."""
RISING, FALLING = "positive", "negative"
"""The directions of a source that tells only whether traffic runs toward higher kilometre marks."""

_AGREEING_KM = 1.0
_ALIGNED = 0.6
"""The cosine of the widest angle, 53 degrees, at which an event still runs with the traffic."""
_CLEARLY_NEARER_KM = 0.05
_OPPOSITE = {"n": "s", "s": "n", "e": "w", "w": "e"}


@dataclass(frozen=True)
class Location:
    """Where a source says that an event is. Any part may be missing."""

    roads: tuple[str, ...] = ()
    """The names of one road."""
    direction: str | None = None
    start_km: float | None = None
    end_km: float | None = None
    line: tuple[Point, ...] = ()
    """One point, or a line in the direction of travel."""
    bearing_deg: float | None = None


class Place(NamedTuple):
    """A stretch of a carriageway, in the network's own names and marks, from its upstream end."""

    road: str
    direction: str
    position_km: float
    end_position_km: float | None


class OffRoadError(Exception):
    """A location falls on no carriageway, or on several. The message is the cause."""


class Carriageway:
    """One direction of a road, and the stretch of it that belongs to the network."""

    def __init__(self, detectors: Sequence[Detector]) -> None:
        self.detectors = detectors
        self.road, self.direction = detectors[0].carriageway
        self.direction_key = direction_key(self.direction)
        self.sign = 1 if detectors[0].ascending else -1
        self.first_km = min(map(start_km, detectors)) - BEYOND_KM
        self.last_km = max(map(end_km, detectors)) + BEYOND_KM

    def __str__(self) -> str:
        return f"{self.road} {self.direction}"

    @cached_property
    def course(self) -> Course | None:
        """Its course on the map, if at least two of its detectors have coordinates."""
        polyline = carriageway_polyline(self.detectors)
        return Course(polyline, self.first_km, self.last_km) if len(polyline) > 1 else None

    def place(self, one_km: float, other_km: float) -> Place | None:
        """Return the part of a stretch that is in the network. Both km grow in the direction of travel."""
        first_km = max(min(one_km, other_km), self.first_km)
        last_km = min(max(one_km, other_km), self.last_km)
        if first_km > last_km:
            return None
        start, end = (round(self.sign * km, 6) + 0.0 for km in (first_km, last_km))
        return Place(self.road, self.direction, start, None if end == start else end)


class RoadLocator:
    """Places locations on one network."""

    def __init__(self, detectors: Sequence[Detector]) -> None:
        self.carriageways = {
            key: Carriageway([detectors[index] for index in members])
            for key, members in detectors_by_carriageway(detectors).items()
        }
        self._by_road: dict[str, list[Carriageway]] = {}
        for carriageway in self.carriageways.values():
            self._by_road.setdefault(carriageway.road, []).append(carriageway)
        self._matches: dict[str, list[str]] = {}

    def place(self, location: Location) -> list[Place]:
        """Return a location's place, or one for each direction if it names both. Raise `OffRoadError` if none.

        A source's marks are used if it gives them, unless its coordinates contradict them: the positions of
        some networks are not mileposts, and a road's mileposts begin again in each state.
        """
        key = direction_key(location.direction or "")
        named = self._on_roads(location.roads)
        has_marks = bool(named) and location.start_km is not None
        if not has_marks and not location.line:
            raise OffRoadError("it has neither coordinates nor a road and a position")
        can_snap = bool(location.line) and any(each.course for each in named or self.carriageways.values())
        if not can_snap and not has_marks:
            raise OffRoadError("it has only coordinates, and the detectors have none")
        if not can_snap:
            return _by_marks(location, named, key)
        samples = sample_line(location.line)
        try:
            snapped = _by_coordinates(location, samples, named or self._near(samples), key)
        except OffRoadError:
            if has_marks and (marked := self._marked_if_plausible(location, named, key)):
                return marked
            raise
        if not has_marks:
            return snapped
        return [self._marked_if_agreeing(location, place) for place in snapped]

    def named_carriageway(self, road: str, direction: str) -> Carriageway:
        """Return the one carriageway that a road and a direction mean, or raise `OffRoadError`."""
        named, key = self._on_roads((road,)), direction_key(direction)
        _require_one_road(named)
        found = [each for each in named if each.direction_key == key]
        if len(found) != 1:
            raise _direction_error(named, direction)
        return found[0]

    def _on_roads(self, names: Sequence[str]) -> list[Carriageway]:
        """Return the carriageways of the first of a road's names that is not ambiguous, or else of all."""
        for name in names:
            if name not in self._matches:
                self._matches[name] = matching_roads(name, self._by_road)
        found = [roads for name in names if (roads := self._matches[name])]
        if names and not found:
            raise OffRoadError("the network has no such road")
        return [each for road in min(found, key=len, default=[]) for each in self._by_road[road]]

    @cached_property
    def _boxes(self) -> Floats:
        nowhere = np.full(4, np.nan)
        return np.array([each.course.box if each.course else nowhere for each in self.carriageways.values()])

    def _near(self, samples: Floats) -> list[Carriageway]:
        """Return all the carriageways of the roads whose bounding boxes a line meets."""
        meets = (self._boxes[:, :2] <= samples.max(axis=0)) & (self._boxes[:, 2:] >= samples.min(axis=0))
        keys = list(self.carriageways)
        roads = dict.fromkeys(keys[index][0] for index in np.flatnonzero(meets.all(axis=1)))
        return [each for road in roads for each in self._by_road[road]]

    def _marked_if_plausible(self, location: Location, named: list[Carriageway], key: str) -> list[Place]:
        """Return the places by the marks, if the coordinates are near enough for a bend to explain the gap."""
        places = _by_marks(location, named, key)
        carriageway = self.carriageways[places[0].road, places[0].direction]
        along_km = carriageway.sign * places[0].position_km
        gap_km = carriageway.course.distance_km(along_km, location.line) if carriageway.course else 0
        return places if gap_km <= NAMED_ROAD.most_km else []

    def _marked_if_agreeing(self, location: Location, snapped: Place) -> Place:
        marked = _marked_place(location, self.carriageways[snapped.road, snapped.direction])
        if marked is None or abs(marked.position_km - snapped.position_km) > _AGREEING_KM:
            return snapped
        return marked


def _by_marks(location: Location, named: list[Carriageway], key: str) -> list[Place]:
    _require_one_road(named)
    found = named if key == BOTH else [each for each in named if each.direction_key == key]
    if not found and key in ("", RISING, FALLING):
        rise_km = 0.0 if location.end_km is None else location.end_km - (location.start_km or 0.0)
        rise = {RISING: 1.0, FALLING: -1.0}.get(key, rise_km)
        found = [each for each in named if each.sign * rise >= 0]
    if not found or (len(found) > 1 and key != BOTH):
        raise _direction_error(named, location.direction)
    if places := [place for each in found if (place := _marked_place(location, each))]:
        return places
    raise OffRoadError(beyond_detectors(found[0]))


def _marked_place(location: Location, carriageway: Carriageway) -> Place | None:
    marks_km = [carriageway.sign * km for km in (location.start_km, location.end_km) if km is not None]
    return carriageway.place(marks_km[0], marks_km[-1])


def _by_coordinates(location: Location, samples: Floats, nearby: list[Carriageway], key: str) -> list[Place]:
    is_named = bool(location.roads)
    bearing_deg = COMPASS_DEGREES.get(key) if location.bearing_deg is None else location.bearing_deg
    # On a road that has the direction's name, or its opposite, the name decides. On others the bearing does.
    signed_roads = {each.road for each in nearby if each.direction_key in (key, _OPPOSITE.get(key))}
    snaps: list[tuple[Snap, Carriageway]] = []
    is_near = False
    for each in nearby:
        snap = each.course and each.course.snap(samples, bearing_deg, NAMED_ROAD if is_named else ANY_ROAD)
        if not snap or not (is_named or snap.is_whole):
            continue
        is_near = True
        alignment = 1.0 if snap.alignment is None else snap.alignment
        if each.road in signed_roads:
            fits = each.direction_key == key and (is_named or len(samples) == 1 or abs(alignment) >= _ALIGNED)
        elif key == BOTH:
            fits = is_named or abs(alignment) >= _ALIGNED
        else:
            fits = alignment >= _ALIGNED
        snaps += [(snap, each)] if fits else []
    if not snaps:
        far = (
            "it is too far from the detectors of its road"
            if is_named
            else "it is near no road of the network"
        )
        raise OffRoadError("no carriageway there runs in its direction" if is_near else far)
    best, nearest = min(snaps, key=lambda pair: pair[0].gap_km)
    chosen = [
        (snap, each) for snap, each in snaps if each is nearest or (key == BOTH and each.road == nearest.road)
    ]
    rivals = [pair for pair in snaps if pair[0].gap_km < 2 * best.gap_km + _CLEARLY_NEARER_KM]
    if any(pair not in chosen for pair in rivals):
        raise OffRoadError(f"it could be on {' or '.join(str(each) for _, each in rivals)}")
    places = (each.place(round(snap.first_km, 3), round(snap.last_km, 3)) for snap, each in chosen)
    if found := [place for place in places if place]:
        return found
    raise OffRoadError(beyond_detectors(nearest))


def beyond_detectors(carriageway: Carriageway) -> str:
    """Return the cause for a position that lies outside a carriageway's stretch."""
    ends_km = (carriageway.first_km + BEYOND_KM, carriageway.last_km - BEYOND_KM)
    low, high = sorted(round(carriageway.sign * km, 1) + 0.0 for km in ends_km)
    return f"the detectors of {carriageway} reach only from km {low:g} to {high:g}"


def _require_one_road(named: Sequence[Carriageway]) -> None:
    if len(roads := dict.fromkeys(each.road for each in named)) > 1:
        raise OffRoadError(f"the road could be {' or '.join(roads)}")


def _direction_error(named: Sequence[Carriageway], direction: str | None) -> OffRoadError:
    choices = " or ".join(each.direction for each in named)
    return OffRoadError(f"the direction {'must' if direction else 'could'} be {choices}")
