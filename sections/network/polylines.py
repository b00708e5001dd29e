"""A carriageway's course on the map: straight lines between the coordinates of its detectors."""

from collections.abc import Sequence

import numpy as np

from sections.arrays import Floats
from sections.network.carriageways import start_km
from sections.network.elements import Detector

Line = list[list[float]]
"""Points in driving order, each a longitude and a latitude."""

_BEARING_KM = 0.3
"""Detectors closer together than this do not show which way the road runs."""
_EXTENSION_KM = 100


def carriageway_polyline(detectors: Sequence[Detector]) -> Floats:
    """Return a carriageway's polyline as (point, 3): km along it, longitude and latitude.

    The line is extended straight past both ends.
    """
    placed = {start_km(d): (d.longitude, d.latitude) for d in detectors if d.latitude is not None}
    points = np.array([(km, *placed[km]) for km in sorted(placed)]).reshape(-1, 3)
    if len(points) < 2:
        return points

    def extrapolate(ordered: Floats) -> Floats:
        inner = ordered[min(int((abs(ordered[:, 0] - ordered[0, 0]) < _BEARING_KM).sum()), len(ordered) - 1)]
        return np.asarray(ordered[0] + (ordered[0] - inner) * _EXTENSION_KM / abs(ordered[0, 0] - inner[0]))

    return np.vstack([extrapolate(points), points, extrapolate(points[::-1])])


def line_between(polyline: Floats, from_km: float, to_km: float) -> Line:
    """Return the part of a polyline between two positions; empty if it has no coordinates."""
    if not len(polyline):
        return []
    along = polyline[:, 0]
    places_km = np.concatenate([[from_km], along[(along > from_km) & (along < to_km)], [to_km]])
    line = np.column_stack([np.interp(places_km, along, polyline[:, axis]) for axis in (1, 2)])
    return [list(point) for point in line.round(5).tolist()]


def well_known_text(line: Line) -> str | None:
    """Return a line as WKT, or None if it is empty.

    >>> well_known_text([[121.5, 25.0], [121.6, 25.1]])
    'LINESTRING(121.50000 25.00000, 121.60000 25.10000)'
    """
    return f"LINESTRING({', '.join(f'{x:.5f} {y:.5f}' for x, y in line)})" if line else None
