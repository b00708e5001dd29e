"""Where detectors lie along their carriageways, and the order in which traffic passes them.

Places are in km that grow in the direction of travel, except for mileposts.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Floats, Ints
from sections.network.elements import Detector, Junction

DECIMALS = 6
"""Places are rounded to the millimetre, so that a probe ends exactly where the next one starts."""


def start_km(detector: Detector) -> float:
    """Return a probe's start, or the position of any other detector."""
    return round(detector.along_km, DECIMALS)


def end_km(detector: Detector) -> float:
    """Return a probe's end, or the position of any other detector."""
    return round(detector.along_km + _probe_length_km(detector), DECIMALS)


def middle_km(detector: Detector) -> float:
    """Return a probe's midpoint, or the position of any other detector."""
    return detector.along_km + _probe_length_km(detector) / 2


def milepost_km(detector: Detector) -> float:
    """Return the detector's midpoint as a position on the road, which both directions share."""
    return middle_km(detector) if detector.ascending else -middle_km(detector)


def detectors_by_carriageway(detectors: Sequence[Detector]) -> dict[tuple[str, str], list[int]]:
    """Return the indices of each carriageway's loops and probes in driving order, whatever the order of rows."""
    members = defaultdict(list)
    for index, detector in enumerate(detectors):
        if detector.kind != "gate":
            members[detector.carriageway].append((middle_km(detector), detector.detector_id, index))
    return {key: [index for *_, index in sorted(members[key])] for key in sorted(members)}


def detectors_by_road(detectors: Sequence[Detector]) -> dict[str, list[int]]:
    """Return the indices of each road's loops and probes, both directions together, by milepost."""
    members = defaultdict(list)
    for index, detector in enumerate(detectors):
        if detector.kind != "gate":
            members[detector.road].append((milepost_km(detector), detector.detector_id, index))
    return {road: [index for *_, index in sorted(members[road])] for road in sorted(members)}


def junctions_by_road(junctions: Sequence[Junction]) -> defaultdict[str, list[Junction]]:
    """Return each road's junctions, sorted by position."""
    by_road = defaultdict(list)
    for junction in sorted(set(junctions), key=lambda row: (row.position_km, row.junction)):
        by_road[junction.road].append(junction)
    return by_road


def nearest_index(sorted_km: Floats, places_km: Floats) -> Ints:
    """Return for each place the index of the nearest of `sorted_km`; the earlier if two are equally near."""
    return np.searchsorted((sorted_km[:-1] + sorted_km[1:]) / 2, places_km)


@dataclass(frozen=True, eq=False)
class DetectorOrder:
    """Each carriageway as one row of detectors, so that "next downstream" has one meaning.

    The arrays have an entry for each member: carriageway by carriageway, in driving order. A probe with a
    loop on its stretch is not a member, since the loops place a queue more finely.
    """

    carriageways: tuple[tuple[str, str], ...]
    detectors: Ints
    """Index into the network's detectors."""
    carriageway: Ints
    """Index into `carriageways`."""
    start_km: Floats
    end_km: Floats
    length_km: Floats

    @classmethod
    def from_detectors(cls, detectors: Sequence[Detector], stretch_km: Floats) -> Self:
        """Order the loops and probes. `stretch_km` is the length of road that each detector covers."""
        rows = {
            key: _drop_probes_over_loops(detectors, members)
            for key, members in detectors_by_carriageway(detectors).items()
        }
        members = np.array([index for row in rows.values() for index in row], np.int64)
        return cls(
            tuple(rows),
            members,
            np.repeat(np.arange(len(rows)), [len(row) for row in rows.values()]),
            np.array([start_km(detectors[index]) for index in members.tolist()], np.float64),
            np.array([end_km(detectors[index]) for index in members.tolist()], np.float64),
            stretch_km[members],
        )

    @property
    def places(self) -> Ints:
        """Numbers that differ by one for neighbours on a carriageway, and by more for all others."""
        return np.arange(len(self.detectors)) + self.carriageway

    def member_numbers(self, detector_count: int) -> Ints:
        """Return each of the network's detectors' index among the members, or -1 if it is none."""
        numbers = np.full(detector_count, -1)
        numbers[self.detectors] = np.arange(len(self.detectors))
        return numbers

    def members_of(self, carriageway: tuple[str, str]) -> Ints:
        """Return the indices of one carriageway's members, in driving order."""
        return np.flatnonzero(self.carriageway == self.carriageways.index(carriageway))


def _probe_length_km(detector: Detector) -> float:
    return (detector.length_km or 0.0) if detector.kind == "probe" else 0.0


def _drop_probes_over_loops(detectors: Sequence[Detector], members: list[int]) -> list[int]:
    """Return the members without the probes that have a loop on their stretch."""
    loops_km = np.sort([start_km(detectors[index]) for index in members if detectors[index].kind == "loop"])

    def covers_a_loop(detector: Detector) -> bool:
        first, stop = loops_km.searchsorted([start_km(detector), end_km(detector)])
        return bool(stop > first)

    return [index for index in members if not covers_a_loop(detectors[index])]
