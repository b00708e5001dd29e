"""Finding the two detectors that a person means, from their ids or their names."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product

from sections.errors import InputError
from sections.network.elements import Detector
from sections.network.place_names import place_name
from sections.routing.road_map import RoadMap

_MAX_PAIRS, _PAIRS_SHOWN = 400, 4


def find_route_ends(
    detectors: Sequence[Detector], road_map: RoadMap, origin: str, destination: str
) -> tuple[str, str]:
    """Return the ids of a trip's ends, each given as an id or as a detector's name.

    Both directions of a road often share a name. The pair that one can drive between is then meant, and one that
    needs no turn comes first. If several such pairs are left, the error lists them.
    """
    origins, destinations = _called(detectors, origin), _called(detectors, destination)
    if not origins or not destinations:
        road_map.require_detector(destination if origins else origin)
    pairs = list(product(origins, destinations))
    if len(pairs) == 1:
        return origins[0].detector_id, destinations[0].detector_id
    if len(pairs) > _MAX_PAIRS:
        raise InputError(f'Too many detectors are called "{origin}" or "{destination}". Give their ids.')
    ahead = [(a, b) for a, b in pairs if a.carriageway == b.carriageway and a.along_km <= b.along_km]
    found = ahead or [(a, b) for a, b in pairs if _has_path(road_map, a, b)]
    if not found:
        raise InputError(f'No way leads from "{origin}" to "{destination}". Check the junctions table.')
    if len(found) > 1:
        choices = "; or ".join(
            f"{a.detector_id} {b.detector_id}, from {place_name(a)} to {place_name(b)}"
            for a, b in found[:_PAIRS_SHOWN]
        )
        raise InputError(
            f'"{origin}" to "{destination}" fits {len(found)} trips. Give the ids of one: {choices}.'
        )
    return found[0][0].detector_id, found[0][1].detector_id


def _called(detectors: Sequence[Detector], typed: str) -> list[Detector]:
    """Return the detector with this id, or else the loops and probes with this name, in any case and spacing."""
    words = typed.casefold().split()
    return [d for d in detectors if d.detector_id == typed] or [
        d for d in detectors if d.kind != "gate" and d.name and d.name.casefold().split() == words
    ]


def _has_path(road_map: RoadMap, origin: Detector, destination: Detector) -> bool:
    with suppress(InputError):
        road_map.path(origin.detector_id, destination.detector_id)
        return True
    return False
