"""A global section as arrays: the unit that is stored, matched and forecast on its own."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.network.elements import Detector, Junction


@dataclass(frozen=True, eq=False)
class GlobalSection:
    """One global section's detectors, in the order of its columns.

    The columns are the loops and probes of each carriageway in driving order, then the gates. The arrays have
    one entry for each loop and probe.
    """

    section_id: str
    detector_ids: tuple[str, ...]
    local_sections: tuple[str, ...]
    carriageways: tuple[tuple[str, str], ...]
    local: Ints
    """Index into `local_sections`."""
    carriageway: Ints
    """Index into `carriageways`."""
    position_km: Floats
    along_km: Floats
    is_probe: Bools
    near_junction: Bools

    @cached_property
    def _fingerprint(self) -> bytes:
        arrays = (
            self.local,
            self.carriageway,
            self.position_km,
            self.along_km,
            self.is_probe,
            self.near_junction,
        )
        names = repr((self.section_id, self.detector_ids, self.local_sections, self.carriageways))
        return blake2b(b"".join([names.encode(), *(array.tobytes() for array in arrays)])).digest()

    def __eq__(self, other: object) -> bool:
        """Compare by value, so that a worker's caches for a section last from task to task."""
        return isinstance(other, GlobalSection) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    @property
    def road_columns(self) -> Ints:
        """The columns of the loops and probes."""
        return np.arange(len(self.local))

    @property
    def gate_columns(self) -> Ints:
        return np.arange(len(self.local), len(self.detector_ids))

    @property
    def roads(self) -> frozenset[str]:
        return frozenset(road for road, _ in self.carriageways)


def in_column_order(detectors: Iterable[Detector]) -> list[Detector]:
    """Sort detectors as a section's columns: by carriageway and driving order, with the gates last."""
    return sorted(detectors, key=lambda d: (d.kind == "gate", d.carriageway, d.along_km, d.detector_id))


def global_sections(detectors: Iterable[Detector], junctions: Sequence[Junction]) -> list[GlobalSection]:
    """Build the global sections of partitioned detectors, in the order of their ids."""
    members: defaultdict[str, list[Detector]] = defaultdict(list)
    for detector in in_column_order(detectors):
        members[str(detector.global_section)].append(detector)
    return [_build_section(section_id, members[section_id], junctions) for section_id in sorted(members)]


def _build_section(
    section_id: str, detectors: list[Detector], junctions: Sequence[Junction]
) -> GlobalSection:
    on_road = [d for d in detectors if d.kind != "gate"]
    local_sections = tuple(dict.fromkeys(str(d.local_section) for d in on_road))
    carriageways = tuple(dict.fromkeys(d.carriageway for d in on_road))
    return GlobalSection(
        section_id=section_id,
        detector_ids=tuple(d.detector_id for d in detectors),
        local_sections=local_sections,
        carriageways=carriageways,
        local=np.array([local_sections.index(str(d.local_section)) for d in on_road], np.int64),
        carriageway=np.array([carriageways.index(d.carriageway) for d in on_road], np.int64),
        position_km=np.array([d.position_km for d in on_road], np.float64),
        along_km=np.array([d.along_km for d in on_road], np.float64),
        is_probe=np.array([d.kind == "probe" for d in on_road], np.bool_),
        near_junction=_near_junction(on_road, junctions),
    )


def _near_junction(detectors: list[Detector], junctions: Sequence[Junction]) -> Bools:
    """Mark the detectors that are next to a junction or to the end of the section.

    For each kind of detector on each carriageway, these are the first, the last, and the two around each
    junction between them.
    """
    runs: defaultdict[tuple[str, str, str], list[int]] = defaultdict(list)
    for column, detector in enumerate(detectors):
        runs[*detector.carriageway, detector.kind].append(column)
    near = np.zeros(len(detectors), np.bool_)
    for (road, _, _), columns in runs.items():
        junction_km = sorted(j.position_km for j in junctions if j.road == road)
        stretch = np.searchsorted(junction_km, [detectors[column].position_km for column in columns])
        crossings = np.flatnonzero(np.diff(stretch))
        near[np.array(columns)[[0, -1, *crossings, *(crossings + 1)]]] = True
    return near
