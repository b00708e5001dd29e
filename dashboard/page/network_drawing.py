"""The network as the page draws it: each carriageway's pieces, along the road and on the map."""

from collections import defaultdict
from typing import Any

import numpy as np

from sections.arrays import Floats
from sections.network.carriageways import DetectorOrder, detectors_by_carriageway
from sections.network.polylines import carriageway_polyline, line_between
from storage.database.tables.network import StoredNetwork

_LOOP_REACH_KM = 4.0
_OVERHANG_KM = 0.4


def network_drawing(network: StoredNetwork) -> dict[str, Any]:
    """Return the detectors, carriageways and junctions for the page. Detectors are referred to by their index."""
    ways = detectors_by_carriageway(network.detectors)
    return {
        "detectors": [
            {"id": d.detector_id, "name": d.name, "kind": d.kind, "km": d.position_km}
            for d in network.detectors
        ],
        "carriageways": [_carriageway(network, key, members) for key, members in ways.items()],
        "junctions": _junctions(network),
    }


def _carriageway(network: StoredNetwork, key: tuple[str, str], all_members: list[int]) -> dict[str, Any]:
    detector_order, detectors = network.detector_order, [network.detectors[index] for index in all_members]
    edges_km, polyline = _edges_km(detector_order, key), carriageway_polyline(detectors)
    sign = 1 if detectors[0].ascending else -1
    pieces = [
        {"detector": index, "km": (sign * edges).round(3).tolist(), "line": line_between(polyline, *edges)}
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


def _junctions(network: StoredNetwork) -> list[dict[str, Any]]:
    roads = defaultdict(set)
    for row in network.junctions:
        roads[row.junction].add(row.road)
    return [
        {
            "name": j.junction,
            "road": j.road,
            "km": j.position_km,
            "meets": ", ".join(sorted(roads[j.junction] - {j.road})) or j.junction,
        }
        for j in network.junctions
    ]
