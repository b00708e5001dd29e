"""Placing MnDOT's stations along their roads. The config has no mileposts, but its nodes come in travel order."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sections.arrays import Floats
from sections.errors import InputError
from sections.network.elements import KM_PER_DEGREE
from storage.formats.agencies.mndot.config import Node, load_config
from storage.formats.files import InputFile
from storage.formats.report import ReadReport

_OPPOSITES = {"NB": "SB", "SB": "NB", "EB": "WB", "WB": "EB"}
_ASCENDING = ("NB", "EB")
_STRAY_KM = 2.0
_ALONGSIDE_KM, _MAX_DRIFT_KM = 0.2, 5.0


def read_stations(file: InputFile, report: ReadReport) -> pl.DataFrame:
    """Build the plain table of detectors from a config. Kilometres rise northbound and eastbound."""
    config = load_config(file)
    corridors = {
        (road, direction): _located(nodes if direction in _ASCENDING else nodes[::-1])
        for (road, direction), nodes in config.corridors.items()
        if road and direction in _OPPOSITES
    }
    rows = [
        {"detector_id": node.station.station_id, "kind": "loop", "road": road, "direction": direction[0]}
        | {
            "position_km": round(float(km), 3),
            "lanes": node.station.lanes,
            "name": node.station.label or None,
        }
        | {"latitude": node.latitude, "longitude": node.longitude}
        for (road, direction), nodes in corridors.items()
        if any(node.station for node in nodes)
        for node, km in zip(
            nodes,
            _positions_km(nodes, corridors.get((road, _OPPOSITES[direction]), []), direction in _ASCENDING),
            strict=True,
        )
        if node.station
    ]
    if not rows:
        raise InputError(
            f"{file.name}: no active station has a mainline detector, a direction and coordinates in Minnesota. "
            "Download metro_config.xml.gz again."
        )
    report.note("Positions along the road were derived from coordinates. They are not MnDOT's mileposts.")
    if config.unusable_stations:
        report.note(
            f"{config.unusable_stations:,} stations were left out: inactive, or with no working mainline detector."
        )
    if unplaced := len(config.stations) - len(rows):
        report.note(f"{unplaced:,} stations were left out: no direction, or coordinates far from their road.")
    return pl.DataFrame(rows, infer_schema_length=None).with_row_index("row", 1)


def _located(nodes: Sequence[Node]) -> list[Node]:
    """Drop the nodes that lie outside Minnesota's surroundings, or far from two neighbours that are close."""
    inside = [node for node in nodes if 42 < node.latitude < 50 and -99 < node.longitude < -88]
    if len(inside) < 3:
        return inside
    points = _points(inside)
    steps_km = _distances_km(points[:-1], points[1:])
    detours_km = np.minimum(steps_km[:-1], steps_km[1:]) - 2 * _distances_km(points[:-2], points[2:])
    return [node for node, km in zip(inside, np.pad(detours_km, 1), strict=True) if km < _STRAY_KM]


def _positions_km(nodes: Sequence[Node], opposite: Sequence[Node], ascending: bool) -> Floats:
    """Return the nodes' positions on a scale that they share with the opposite carriageway.

    Both come in order of rising position. The longer carriageway sets the scale, and the other takes its
    kilometres wherever the two run side by side.
    """
    points, line = _points(nodes), _points(opposite)
    own_km, line_km = _chained_km(points), _chained_km(line)
    if len(line) < 2 or (own_km[-1], ascending) > (line_km[-1], not ascending):
        return own_km
    across_km, along_km = np.array([_project(point, line, line_km) for point in points]).T
    shifts_km, anchors = along_km - own_km, np.flatnonzero(across_km < _ALONGSIDE_KM)
    if not len(anchors):
        return own_km + float(shifts_km[across_km.argmin()])
    usual_km = np.sort(shifts_km[anchors])[len(anchors) // 2]
    anchors = anchors[np.abs(shifts_km[anchors] - usual_km) < _MAX_DRIFT_KM]
    # An anchor that steps back would swap two stations.
    reached_km = np.maximum.accumulate(along_km[anchors])
    anchors = anchors[np.diff(reached_km, prepend=-np.inf) > 0.01]
    positions_km: Floats = own_km + np.interp(own_km, own_km[anchors], shifts_km[anchors])
    return positions_km


def _project(point: Floats, line: Floats, line_km: Floats) -> tuple[float, float]:
    """Return how far a point is from a line, and the kilometre of the line's nearest place."""
    relative = (line - point) * [1, np.cos(np.radians(point[0]))] * KM_PER_DEGREE
    starts, steps = relative[:-1], np.diff(relative, axis=0)
    shares = -(starts * steps).sum(axis=1) / np.maximum((steps**2).sum(axis=1), 1e-12)
    gaps_km = np.hypot(*(starts + shares.clip(0, 1)[:, None] * steps).T)
    nearest = int(gaps_km.argmin())
    # The line runs on beyond its two ends.
    share = np.clip(shares[nearest], 0 if nearest else -np.inf, 1 if nearest < len(steps) - 1 else np.inf)
    return float(gaps_km[nearest]), float(
        line_km[nearest] + share * (line_km[nearest + 1] - line_km[nearest])
    )


def _points(nodes: Sequence[Node]) -> Floats:
    return np.array([(node.latitude, node.longitude) for node in nodes]).reshape(-1, 2)


def _chained_km(points: Floats) -> Floats:
    return np.concatenate([[0.0], _distances_km(points[:-1], points[1:]).cumsum()])


def _distances_km(starts: Floats, ends: Floats) -> Floats:
    north, east = (ends - starts).T
    distances_km: Floats = np.hypot(north, east * np.cos(np.radians(starts + ends)[:, 0] / 2)) * KM_PER_DEGREE
    return distances_km
