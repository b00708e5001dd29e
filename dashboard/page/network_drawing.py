"""The network as the page draws it: each carriageway's pieces, along the road and on the map."""

from collections import defaultdict
from typing import Any

import numpy as np

from sections.arrays import Floats
from sections.network.carriageways import DetectorOrder, detectors_by_carriageway, milepost_km, start_km
from sections.network.elements import Detector
from storage.database.tables.network import StoredNetwork

_LOOP_REACH_KM = 4.0
_BEARING_KM, _OVERHANG_KM = 0.3, 0.4


def network_drawing(network: StoredNetwork) -> dict[str, Any]:
    """Return the detectors, carriageways and junctions for the page. Detectors are referred to by their index."""
    ways = detectors_by_carriageway(network.detectors)
    return {
        "detectors": [
            {"id": d.detector_id, "name": d.name, "kind": d.kind, "km": round(milepost_km(d), 3)}
            for d in network.detectors
        ],
        "carriageways": [_carriageway(network, key, members) for key, members in ways.items()],
        "junctions": _junctions(network),
    }


def _carriageway(network: StoredNetwork, key: tuple[str, str], all_members: list[int]) -> dict[str, Any]:
    detector_order, detectors = network.detector_order, [network.detectors[index] for index in all_members]
    edges_km, polyline = _edges_km(detector_order, key), _polyline(detectors)
    sign = 1 if detectors[0].ascending else -1
    pieces = [
        {"detector": index, "km": (sign * edges).round(3).tolist(), "line": _line(polyline, *edges)}
        for index, edges in zip(
            detector_order.detectors[detector_order.members_of(key)].tolist(), edges_km, strict=True
        )
    ]
    return {
        "road": key[0],
        "direction": key[1],
        "ascending": sign > 0,
        "detectors": all_members,
        "pieces": pieces,
    }


def _edges_km(detector_order: DetectorOrder, key: tuple[str, str]) -> Floats:
    """Return where each detector's piece of road starts and ends, as (detector, 2).

    A probe covers its own stretch. A loop reaches to the next probe, or halfway to the next loop.
    """
    members = detector_order.members_of(key)
    starts, ends, lengths = (
        detector_order.start_km[members],
        detector_order.end_km[members],
        detector_order.length_km[members],
    )
    is_probe, overhang = ends > starts, np.minimum(lengths / 2, _OVERHANG_KM)
    between = np.select([is_probe[:-1], is_probe[1:]], [ends[:-1], starts[1:]], (ends[:-1] + starts[1:]) / 2)
    back = np.maximum(np.append(starts[0] - overhang[0], between), starts - _LOOP_REACH_KM)
    on = np.minimum(np.append(between, ends[-1] + overhang[-1]), ends + _LOOP_REACH_KM)
    return np.column_stack([np.where(is_probe, starts, back), np.where(is_probe, ends, on)])


def _polyline(detectors: list[Detector]) -> Floats:
    """Return the carriageway's polyline as (point, 3): km along it, longitude and latitude.

    The line is extended straight past both ends.
    """
    placed = {start_km(d): (d.longitude, d.latitude) for d in detectors if d.latitude is not None}
    points = np.array([(km, *placed[km]) for km in sorted(placed)]).reshape(-1, 3)
    if len(points) < 2:
        return points

    def extrapolate(ordered: Floats) -> Floats:
        inner = ordered[min(int((abs(ordered[:, 0] - ordered[0, 0]) < _BEARING_KM).sum()), len(ordered) - 1)]
        return np.asarray(ordered[0] + (ordered[0] - inner) * 100 / abs(ordered[0, 0] - inner[0]))

    return np.vstack([extrapolate(points), points, extrapolate(points[::-1])])


def _line(polyline: Floats, from_km: float, to_km: float) -> list[list[float]]:
    """Return the polyline's longitudes and latitudes between two positions; empty if it has no coordinates."""
    if not len(polyline):
        return []
    along = polyline[:, 0]
    places_km = np.concatenate([[from_km], along[(along > from_km) & (along < to_km)], [to_km]])
    line = np.column_stack([np.interp(places_km, along, polyline[:, axis]) for axis in (1, 2)])
    return [list(point) for point in line.round(5).tolist()]


def _junctions(network: StoredNetwork) -> list[dict[str, Any]]:
    roads = defaultdict(set)
    for row in network.junctions:
        roads[row.junction].add(row.road)
    return [
        {
            "road": j.road,
            "km": j.position_km,
            "meets": ", ".join(sorted(roads[j.junction] - {j.road})) or j.junction,
        }
        for j in network.junctions
    ]
