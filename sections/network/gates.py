"""Giving each gate to a global section."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sections.arrays import Ints
from sections.errors import InputError
from sections.network.carriageways import junctions_by_road, milepost_km, roads
from sections.network.elements import Detector, Junction
from sections.network.junctions import earth_points


def place_gates(detectors: Sequence[Detector], junctions: Sequence[Junction]) -> tuple[Detector, ...]:
    """Fill the gates' global sections from those of the loops and probes, which must have theirs."""
    if all(detector.kind != "gate" for detector in detectors):
        return tuple(detectors)
    hosts = _Hosts(detectors, junctions)
    return tuple(
        replace(d, global_section=hosts.section_for(d)) if d.kind == "gate" else d for d in detectors
    )


class _Hosts:
    """The loops and probes, among which a gate finds its nearest."""

    def __init__(self, detectors: Sequence[Detector], junctions: Sequence[Junction]) -> None:
        self._detectors = detectors
        self._junctions = junctions_by_road(junctions)
        self._roads = {road: np.array(members) for road, members in roads(detectors).items()}
        self._all = np.array([index for members in self._roads.values() for index in members], np.int64)
        self._sections = {detectors[index].global_section for index in self._all}
        self._mileposts_km = np.array([milepost_km(detector) for detector in detectors])
        self._points = earth_points(detectors)
        regions = {d.global_section: d.region for d in detectors if d.global_section and d.region}
        self._regions = np.array([regions.get(d.global_section or "", "") for d in detectors])

    def section_for(self, gate: Detector) -> str | None:
        if gate.global_section is None:
            nearest = self._along_road(gate) if gate.road in self._roads else self._by_coordinates(gate)
            return self._detectors[nearest].global_section
        if gate.global_section not in self._sections:
            raise InputError(
                f'Gate {gate.detector_id} is in global_section "{gate.global_section}", which has no loop '
                "or probe. Name a section that has, or leave the gate's global_section empty."
            )
        return gate.global_section

    def _along_road(self, gate: Detector) -> int:
        """The nearest between the same two junctions, or failing that the nearest."""
        hosts = self._in_region(self._roads[gate.road], gate)
        junctions_km = np.array([junction.position_km for junction in self._junctions[gate.road]])
        spans = junctions_km.searchsorted(self._mileposts_km[hosts], side="right")
        beyond = spans != junctions_km.searchsorted(gate.position_km, side="right")
        return int(hosts[np.lexsort((abs(self._mileposts_km[hosts] - gate.position_km), beyond))[0]])

    def _by_coordinates(self, gate: Detector) -> int:
        hosts = self._in_region(self._all, gate)
        distance_km = np.linalg.norm(self._points[hosts] - earth_points([gate]), axis=1)
        if np.isnan(distance_km).all():
            raise InputError(
                f'Gate {gate.detector_id} is on road "{gate.road}", which has no loop or probe, and none '
                "can be found by coordinates. Correct its road, or give it coordinates or a global_section."
            )
        return int(hosts[np.nanargmin(distance_km)])

    def _in_region(self, hosts: Ints, gate: Detector) -> Ints:
        """Those that the gate's region does not rule out; all, if it rules out all."""
        if gate.region is None:
            return hosts
        allowed = np.isin(self._regions[hosts], ["", gate.region])
        return hosts[allowed] if allowed.any() else hosts
