"""Each carriageway as one row of detectors, so that "next downstream" has one meaning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Floats, Ints
from sections.network.carriageways import carriageways, end_km, start_km
from sections.network.elements import Detector


@dataclass(frozen=True, eq=False)
class Lineup:
    """The arrays have an entry for each member: carriageway by carriageway, in driving order.

    A probe with a loop on its stretch is no member, since the loops place a queue more finely.
    """

    carriageways: tuple[tuple[str, str], ...]
    detectors: Ints
    """Index into the network's detectors."""
    carriageway: Ints
    start_km: Floats
    end_km: Floats
    length_km: Floats

    @classmethod
    def of(cls, detectors: Sequence[Detector], stretch_km: Floats) -> Self:
        rows = {
            key: _without_covering(detectors, members) for key, members in carriageways(detectors).items()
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

    def members_of(self, carriageway: tuple[str, str]) -> Ints:
        return np.flatnonzero(self.carriageway == self.carriageways.index(carriageway))


def _without_covering(detectors: Sequence[Detector], members: list[int]) -> list[int]:
    loops_km = np.sort([start_km(detectors[index]) for index in members if detectors[index].kind == "loop"])

    def covers_a_loop(detector: Detector) -> bool:
        first, stop = loops_km.searchsorted([start_km(detector), end_km(detector)])
        return bool(stop > first)

    return [index for index in members if not covers_a_loop(detectors[index])]
