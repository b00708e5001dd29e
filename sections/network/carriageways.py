"""Where detectors lie along their carriageways, in km that grow in the direction of travel."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sections.arrays import Floats, Ints
from sections.network.elements import Detector, Junction

DECIMALS = 6
"""Places are rounded to the millimetre, so that a probe ends exactly where the next one starts."""


def start_km(detector: Detector) -> float:
    return round(detector.along_km, DECIMALS)


def end_km(detector: Detector) -> float:
    """A probe's end; the position of anything else."""
    return round(detector.along_km + _timed_km(detector), DECIMALS)


def middle_km(detector: Detector) -> float:
    return detector.along_km + _timed_km(detector) / 2


def milepost_km(detector: Detector) -> float:
    """The middle as a position on the road, which both directions share."""
    return middle_km(detector) if detector.ascending else -middle_km(detector)


def carriageways(detectors: Sequence[Detector]) -> dict[tuple[str, str], list[int]]:
    """The indices of each carriageway's loops and probes in driving order, whatever the order of rows."""
    members = defaultdict(list)
    for index, detector in enumerate(detectors):
        if detector.kind != "gate":
            members[detector.carriageway].append((middle_km(detector), detector.detector_id, index))
    return {key: [index for *_, index in sorted(members[key])] for key in sorted(members)}


def roads(detectors: Sequence[Detector]) -> dict[str, list[int]]:
    """The indices of each road's loops and probes, both directions together, by milepost."""
    members = defaultdict(list)
    for index, detector in enumerate(detectors):
        if detector.kind != "gate":
            members[detector.road].append((milepost_km(detector), detector.detector_id, index))
    return {road: [index for *_, index in sorted(members[road])] for road in sorted(members)}


def junctions_by_road(junctions: Sequence[Junction]) -> defaultdict[str, list[Junction]]:
    """Each road's junctions by position."""
    by_road = defaultdict(list)
    for junction in sorted(set(junctions), key=lambda row: (row.position_km, row.junction)):
        by_road[junction.road].append(junction)
    return by_road


def nearest(sorted_km: Floats, places_km: Floats) -> Ints:
    """For each place, the index of the nearest of `sorted_km`; the earlier of two equally near."""
    return np.searchsorted((sorted_km[:-1] + sorted_km[1:]) / 2, places_km)


def _timed_km(detector: Detector) -> float:
    return (detector.length_km or 0.0) if detector.kind == "probe" else 0.0
