"""The road graph: paths between detectors, as the stretches that a vehicle passes."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError
from sections.network.carriageways import (
    DECIMALS,
    detectors_by_carriageway,
    end_km,
    junctions_by_road,
    start_km,
)
from sections.network.elements import Detector, Junction, Route
from sections.network.place_names import span_name
from sections.network.polylines import Line, carriageway_polyline, line_between
from sections.routing.stretches import divide_carriageway

_MAX_FALLBACK_KM = 10.0
"""A detector without speeds may borrow those of a neighbour up to this far away."""
_MAX_SUGGESTIONS = 3


@dataclass(frozen=True)
class Path:
    """Stretches in driving order: the index of each one's detector, and its length."""

    detectors: Ints
    length_km: Floats


class _Place(NamedTuple):
    carriageway: tuple[str, str]
    along_km: float


class _Leg(NamedTuple):
    carriageway: tuple[str, str]
    from_km: float
    to_km: float


class RoadMap:
    """The loops and probes as a graph of roads. Indices refer to `detectors` as given, gates included."""

    def __init__(self, detectors: Sequence[Detector], junctions: Sequence[Junction]) -> None:
        self._detectors = detectors
        self._junctions = junctions
        self._index = {detector.detector_id: index for index, detector in enumerate(detectors)}
        self._members = {
            key: np.array(members) for key, members in detectors_by_carriageway(detectors).items()
        }
        self._stretches = {
            key: divide_carriageway([detectors[index] for index in members.tolist()])
            for key, members in self._members.items()
        }
        self.stretch_km: Floats = np.zeros(len(detectors))
        """Each detector's own length; zero for a gate."""
        self.covered_km: Floats = np.zeros((len(detectors), 2))
        """Where that length starts and ends, in km that grow in the direction of travel."""
        for key, members in self._members.items():
            self.stretch_km[members] = self._stretches[key].own_km
            self.covered_km[members] = self._stretches[key].covered_km

    def path(self, from_detector: str, to_detector: str) -> Path:
        """Return the path from a loop or a probe's start to a loop or a probe's end.

        The path keeps to the carriageway if that leads there, and is otherwise the shortest. From a detector
        to itself, the path is that detector's stretch.
        """
        if from_detector == to_detector:
            own = np.array([self._index[self.require_detector(from_detector).detector_id]])
            return Path(own, self.stretch_km[own])
        paths = [self._leg_path(leg) for leg in self._legs(from_detector, to_detector)]
        return paths[0] if len(paths) == 1 else _join_paths(paths)

    def line(self, from_detector: str, to_detector: str) -> Line:
        """Return the course of a `path` on the map; empty if its roads lack coordinates."""
        if from_detector == to_detector:
            legs = [
                _Leg(
                    self.require_detector(from_detector).carriageway,
                    *self.covered_km[self._index[from_detector]],
                )
            ]
        else:
            legs = self._legs(from_detector, to_detector)
        parts = [line_between(self._polylines[leg.carriageway], leg.from_km, leg.to_km) for leg in legs]
        points = [point for point, _ in groupby(chain.from_iterable(parts))]
        return points if all(parts) and len(points) > 1 else []

    def fallback_detectors(self, has_forecast: Bools) -> Ints:
        """Return for each detector the index of the detector whose speeds it uses.

        That is the detector itself if it has a forecast, else the nearest on its carriageway that has one, or
        -1 if none is near enough.
        """
        fallbacks = np.where(has_forecast, np.arange(len(has_forecast)), -1)
        for members in self._members.values():
            with_forecast, without_forecast = members[has_forecast[members]], members[~has_forecast[members]]
            if not (len(with_forecast) and len(without_forecast)):
                continue
            starts_km = np.array([start_km(self._detectors[index]) for index in with_forecast])
            ends_km = np.array([end_km(self._detectors[index]) for index in with_forecast])
            for index in without_forecast:
                detector = self._detectors[index]
                gap_km = np.maximum(starts_km - end_km(detector), start_km(detector) - ends_km)
                if gap_km.min() <= _MAX_FALLBACK_KM:
                    fallbacks[index] = with_forecast[gap_km.argmin()]
        return fallbacks

    def require_detector(self, detector_id: str) -> Detector:
        """Return the loop or probe with this id, or raise an error that suggests ids by prefix, name or likeness."""
        if detector_id not in self._index:
            typed, on_road = detector_id.casefold(), [each for each in self._detectors if each.kind != "gate"]
            found = [each for each in on_road if each.detector_id.casefold().startswith(typed)]
            found = found or [each for each in on_road if typed in (each.name or "").casefold()]
            near = [each.detector_id for each in found[:_MAX_SUGGESTIONS]]
            near = near or get_close_matches(detector_id, self._index, _MAX_SUGGESTIONS)
            hint = f", such as {' or '.join(near)}" if near else ""
            raise InputError(f'No detector "{detector_id}". Use a detector_id of the detectors table{hint}.')
        detector = self._detectors[self._index[detector_id]]
        if detector.kind == "gate":
            raise InputError(f"{detector_id} is a gate, which measures no speed. Use a loop or a probe.")
        return detector

    def _legs(self, from_detector: str, to_detector: str) -> list[_Leg]:
        origin, destination = self.require_detector(from_detector), self.require_detector(to_detector)
        start = _Place(origin.carriageway, start_km(origin))
        end = _Place(destination.carriageway, end_km(destination))
        if _leads_to(start, end):
            return [_Leg(start.carriageway, start.along_km, end.along_km)]
        legs = self._shortest_legs(start, end)
        if legs is None:
            raise InputError(_no_path_message(origin, destination))
        if not legs:
            raise InputError(
                f"The way from {from_detector} to {to_detector} ends where it starts. "
                "Choose an end further downstream."
            )
        return legs

    @cached_property
    def _polylines(self) -> dict[tuple[str, str], Floats]:
        return {
            key: carriageway_polyline([self._detectors[index] for index in members.tolist()])
            for key, members in self._members.items()
        }

    def _leg_path(self, leg: _Leg) -> Path:
        owners, length_km = self._stretches[leg.carriageway].between(leg.from_km, leg.to_km)
        return Path(self._members[leg.carriageway][owners], length_km)

    @cached_property
    def _turns(self) -> dict[tuple[str, str], list[tuple[float, _Place]]]:
        """For each carriageway, the km of each turn off it and the place that the turn leads to."""
        by_road = junctions_by_road(self._junctions)
        arms = defaultdict(list)
        for key, members in self._members.items():
            detector = self._detectors[members[0]]
            for row in by_road[detector.road]:
                along_km = row.position_km if detector.ascending else -row.position_km
                arms[row.junction].append(_Place(key, round(along_km, DECIMALS)))
        turns: dict[tuple[str, str], list[tuple[float, _Place]]] = {key: [] for key in self._members}
        for places in arms.values():
            for off in places:
                turns[off.carriageway] += [(off.along_km, on) for on in places if _may_turn(off, on)]
        return turns

    def _shortest_legs(self, start: _Place, end: _Place) -> list[_Leg] | None:
        """Run Dijkstra's search over the places where a carriageway is entered.

        Return None if there is no way.
        """
        queue: list[tuple[float, _Place, list[_Leg]]] = [(0.0, start, [])]
        reached = set()
        while queue:
            driven_km, place, legs = heapq.heappop(queue)
            if place == end:
                return [leg for leg in legs if leg.to_km > leg.from_km]
            if place in reached:
                continue
            reached.add(place)
            for off_km, onto in self._next_places(place, end, has_turned=bool(legs)):
                if onto not in reached:
                    leg = _Leg(place.carriageway, place.along_km, off_km)
                    heapq.heappush(queue, (driven_km + off_km - place.along_km, onto, [*legs, leg]))
        return None

    def _next_places(self, place: _Place, end: _Place, has_turned: bool) -> Iterator[tuple[float, _Place]]:
        """Yield each km at which a leg from `place` can end, and the place that comes next."""
        if _leads_to(place, end):
            yield end.along_km, end
        for off_km, onto in self._turns[place.carriageway]:
            # Two turns on one spot would add up to a U-turn.
            if off_km > place.along_km or (off_km == place.along_km and not has_turned):
                yield off_km, onto


def default_routes(detectors: Sequence[Detector]) -> tuple[Route, ...]:
    """Return a route for each carriageway end to end, then one for each local section under its own id."""
    whole = {
        key: [detectors[index] for index in members]
        for key, members in detectors_by_carriageway(detectors).items()
    }
    sections = defaultdict(list)
    for members in whole.values():
        for detector in members:
            if detector.local_section is not None:
                sections[detector.local_section].append(detector)
    routes = []
    taken = set(sections)
    for (road, direction), members in whole.items():
        route_id = f"{road}_{direction}"
        while route_id in taken:
            route_id += "_all"
        taken.add(route_id)
        routes.append(_end_to_end(route_id, members, f"{road} {direction}, end to end"))
    return (
        *routes,
        *(_end_to_end(section, members, span_name(members)) for section, members in sections.items()),
    )


def _end_to_end(route_id: str, members: Sequence[Detector], name: str) -> Route:
    first, last = min(members, key=start_km), max(members, key=end_km)
    return Route(route_id, first.detector_id, last.detector_id, name)


def _leads_to(start: _Place, end: _Place) -> bool:
    return start.carriageway == end.carriageway and start.along_km < end.along_km


def _may_turn(off: _Place, on: _Place) -> bool:
    """Return whether a turn leads onto another road, or on round a ring road whose ends are one junction."""
    return off.carriageway[0] != on.carriageway[0] or (off.carriageway == on.carriageway and off != on)


def _join_paths(paths: Sequence[Path]) -> Path:
    """Concatenate paths, merging consecutive stretches of the same detector."""
    detectors = np.concatenate([path.detectors for path in paths])
    firsts = np.flatnonzero(np.diff(detectors, prepend=-1))
    return Path(detectors[firsts], np.add.reduceat(np.concatenate([p.length_km for p in paths]), firsts))


def _no_path_message(origin: Detector, destination: Detector) -> str:
    start, end = origin.detector_id, destination.detector_id
    here, there = " ".join(origin.carriageway), " ".join(destination.carriageway)
    if origin.carriageway == destination.carriageway:
        return f"{end} is upstream of {start} on {here}. Swap them, or use detectors of the other direction."
    if origin.road == destination.road:
        return f"{start} is on {here} and {end} on {there}, with no way to turn. Keep to one direction."
    return (
        f"No way leads from {start} on {here} to {end} on {there}. "
        "Check their directions, or add the junction between them to the junctions table."
    )
