"""Splitting the network into local and global sections, and giving each gate to a global section.

Sections that the user named are kept, and the rest are formed around them.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from sections.arrays import Ints
from sections.errors import InputError
from sections.network.carriageways import (
    detectors_by_carriageway,
    detectors_by_road,
    junctions_by_road,
    middle_km,
    milepost_km,
    nearest_index,
)
from sections.network.cuts import split_evenly
from sections.network.elements import Detector, Junction
from sections.network.junctions import earth_points
from sections.network.section_ids import SectionIds, section_stem
from sections.parameters import require_above_zero

_Item = TypeVar("_Item")
_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Partitioning:
    """[partition] in roadcast.toml: the limits beyond which a section is cut.

    A section may run a little over, to take in a detector that would be left alone.
    """

    max_local_km: float = 40.0
    """The length of a local section: one carriageway's run of detectors."""
    max_local_detectors: int = 120
    """The number of loops and probes in a local section."""
    max_global_km: float = 200.0
    """The length of a global section: both directions of a road between junctions."""
    max_global_detectors: int = 400
    """The number of loops and probes in a global section."""

    def __post_init__(self) -> None:
        require_above_zero(self, *vars(self))


class _RunKey(NamedTuple):
    """What the detectors of one run share. The names are those that the user gave, or empty."""

    road: str
    span: int
    """How many of the road's junctions lie at lower positions."""
    region: str
    global_section: str
    local_section: str
    piece: int = 0
    """Which piece, if the span is too long for one global section."""


class _Unit(NamedTuple):
    """Detectors that stay together: a local section that the user named, or a single detector."""

    milepost_km: float
    key: _RunKey
    members: list[int]


def partition(
    detectors: Sequence[Detector], junctions: Sequence[Junction], settings: Partitioning
) -> tuple[Detector, ...]:
    """Return the detectors in the same order, each with its global section and, unless a gate, its local one."""
    detectors = [replace(d, local_section=None) if d.kind == "gate" else d for d in detectors]
    _check_agreement(detectors)
    by_road = junctions_by_road(junctions)
    keys = _run_keys(detectors, by_road, settings)
    runs = [
        run
        for members in detectors_by_carriageway(detectors).values()
        for run in _split_carriageway(detectors, members, keys, settings)
    ]
    ids = SectionIds(name for d in detectors for name in (d.local_section, d.global_section) if name)
    global_ids = _global_ids([key for key, _ in runs], by_road, ids)
    for key, members in runs:
        local_ids = _local_ids([detectors[index] for index in members], key, by_road, ids, settings)
        for index, local_id in zip(members, local_ids, strict=True):
            detectors[index] = replace(
                detectors[index], local_section=local_id, global_section=global_ids[key]
            )
    placed = _place_gates(detectors, junctions)
    _require_same(placed, "global_section", "region")
    return placed


def _check_agreement(detectors: Sequence[Detector]) -> None:
    """Refuse detectors whose given sections, regions or directions contradict each other."""
    on_road = [detector for detector in detectors if detector.kind != "gate"]
    _require_same(on_road, "carriageway", "ascending")
    _require_same(on_road, "local_section", "carriageway")
    _require_same(on_road, "local_section", "global_section")
    _require_same(on_road, "local_section", "region")
    _require_same(detectors, "global_section", "region")


def _require_same(detectors: Sequence[Detector], group: str, field: str) -> None:
    """Require detectors that agree in `group` to agree in `field`, where both are given."""

    def shown(detector: Detector, attribute: str) -> str:
        value = getattr(detector, attribute)
        return f'{attribute} "{" ".join(value) if isinstance(value, tuple) else value}"'

    firsts: dict[object, Detector] = {}
    for detector in detectors:
        if getattr(detector, group) is None or getattr(detector, field) is None:
            continue
        first = firsts.setdefault(getattr(detector, group), detector)
        if getattr(first, field) != getattr(detector, field):
            cure = (
                f"Give each {field} its own {group}" if field == "carriageway" else f"Give them one {field}"
            )
            raise InputError(
                f"Detectors {first.detector_id} and {detector.detector_id} share {shown(first, group)}, "
                f"but one has {shown(first, field)} and the other {shown(detector, field)}. {cure}."
            )


def _run_keys(
    detectors: Sequence[Detector], junctions: dict[str, list[Junction]], settings: Partitioning
) -> dict[int, _RunKey]:
    """Return the key of each loop and probe, by index. A local section that the user named moves as one."""
    keys = {}
    for road, members in detectors_by_road(detectors).items():
        junctions_km = [junction.position_km for junction in junctions[road]]
        spans = defaultdict(list)
        for unit in _group_by(members, lambda index: detectors[index].local_section or index).values():
            middle = detectors[unit[len(unit) // 2]]
            key = _RunKey(
                road,
                span=bisect(junctions_km, milepost_km(middle)),
                region=max(detectors[index].region or "" for index in unit),
                global_section=max(detectors[index].global_section or "" for index in unit),
                local_section=middle.local_section or "",
            )
            if key.global_section:
                keys.update(dict.fromkeys(unit, key._replace(region="")))
            else:
                spans[key.span].append(_Unit(milepost_km(middle), key, unit))
        for units in spans.values():
            keys.update(_split_span(sorted(units, key=lambda unit: unit.milepost_km), settings))
    return keys


def _split_span(units: Sequence[_Unit], settings: Partitioning) -> dict[int, _RunKey]:
    """Divide the road between two junctions into global sections: by the user's regions, then evenly."""
    regions = _nearest_regions(units)
    keys = {}
    for region, numbers in _group_by(range(len(units)), lambda number: regions[number]).items():
        chosen = [units[number] for number in numbers]
        sizes = np.array([len(unit.members) for unit in chosen])
        places_km = np.repeat([unit.milepost_km for unit in chosen], sizes)
        pieces = split_evenly(places_km, settings.max_global_km, settings.max_global_detectors)
        for unit, piece in zip(chosen, pieces[sizes.cumsum() - (sizes + 1) // 2].tolist(), strict=True):
            keys.update(dict.fromkeys(unit.members, unit.key._replace(region=region, piece=piece)))
    return keys


def _nearest_regions(units: Sequence[_Unit]) -> list[str]:
    """Return each unit's own region, or else that of the nearest unit that has one."""
    given = [unit for unit in units if unit.key.region]
    if not given:
        return [""] * len(units)
    closest = nearest_index(
        np.array([u.milepost_km for u in given]), np.array([u.milepost_km for u in units])
    )
    return [unit.key.region or given[near].key.region for unit, near in zip(units, closest, strict=True)]


def _split_carriageway(
    detectors: Sequence[Detector], members: Sequence[int], keys: dict[int, _RunKey], settings: Partitioning
) -> list[tuple[_RunKey, list[int]]]:
    """Split one carriageway into runs of detectors that share a key.

    A detector that would be alone joins its nearer neighbour.
    """
    shared = [keys[index] for index in members]
    for place, index in enumerate(members):
        sides = [side for side in (place - 1, place + 1) if 0 <= side < len(members)]
        if any(shared[side] == shared[place] for side in sides):
            continue
        hosts = [
            (abs(middle_km(detectors[members[side]]) - middle_km(detectors[index])), side)
            for side in sides
            if _may_join(detectors[index], shared[place], shared[side])
        ]
        if hosts and min(hosts)[0] <= settings.max_local_km:
            shared[place] = shared[min(hosts)[1]]
    places = groupby(range(len(members)), lambda place: shared[place])
    return [(key, [members[place] for place in run]) for key, run in places]


def _may_join(detector: Detector, own: _RunKey, host: _RunKey) -> bool:
    """Return whether a lone detector can join a neighbour's run without overriding what the user named."""
    if own.local_section or host.local_section or own.global_section != host.global_section:
        return False
    return detector.region is None or own.region == host.region


def _global_ids(
    keys: Sequence[_RunKey], junctions: dict[str, list[Junction]], ids: SectionIds
) -> dict[_RunKey, str]:
    """Return the id of each key's global section: the user's name, or else a new id."""
    global_ids = {key: key.global_section for key in keys}
    unnamed = sorted(key for key in global_ids if not key.global_section)
    for (road, span, _), group in _group_by(unnamed, lambda key: (key.road, key.span, key.region)).items():
        pieces = sorted({key.piece for key in group})
        names = ids.claim(section_stem(road, None, *_span_ends(junctions[road], span)), len(pieces))
        global_ids.update({key: names[pieces.index(key.piece)] for key in group})
    return global_ids


def _local_ids(
    run: Sequence[Detector],
    key: _RunKey,
    junctions: dict[str, list[Junction]],
    ids: SectionIds,
    settings: Partitioning,
) -> list[str]:
    """Cut a run into local sections, and return the id of each detector's section."""
    if key.local_section:
        return [key.local_section] * len(run)
    places_km = np.array([middle_km(detector) for detector in run])
    pieces = split_evenly(places_km, settings.max_local_km, settings.max_local_detectors)
    lower, higher = _span_ends(junctions[key.road], key.span)
    behind, ahead = (lower, higher) if run[0].ascending else (higher, lower)
    stem = section_stem(key.road, run[0].direction, behind, ahead)
    names = ids.claim(f"{stem}.{key.piece + 1}" if key.piece else stem, int(pieces[-1]) + 1)
    return [names[piece] for piece in pieces]


def _span_ends(junctions: Sequence[Junction], span: int) -> tuple[Junction | None, Junction | None]:
    """Return the junctions at the lower and the higher end of a span; None where the road ends."""
    return junctions[span - 1] if span else None, junctions[span] if span < len(junctions) else None


def _group_by(items: Sequence[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _place_gates(detectors: Sequence[Detector], junctions: Sequence[Junction]) -> tuple[Detector, ...]:
    """Give each gate a global section. The loops and probes must already have theirs."""
    if all(detector.kind != "gate" for detector in detectors):
        return tuple(detectors)
    locator = _GateLocator(detectors, junctions)
    return tuple(
        replace(d, global_section=locator.section_for(d)) if d.kind == "gate" else d for d in detectors
    )


class _GateLocator:
    """Finds a gate's global section, from the nearest loop or probe (its host)."""

    def __init__(self, detectors: Sequence[Detector], junctions: Sequence[Junction]) -> None:
        self._detectors = detectors
        self._junctions = junctions_by_road(junctions)
        self._roads = {road: np.array(members) for road, members in detectors_by_road(detectors).items()}
        self._all = np.array([index for members in self._roads.values() for index in members], np.int64)
        self._sections = {detectors[index].global_section for index in self._all}
        self._mileposts_km = np.array([milepost_km(detector) for detector in detectors])
        self._points = earth_points(detectors)
        regions = {d.global_section: d.region for d in detectors if d.global_section and d.region}
        self._regions = np.array([regions.get(d.global_section or "", "") for d in detectors])

    def section_for(self, gate: Detector) -> str | None:
        if gate.global_section is None:
            nearest = (
                self._nearest_on_road(gate)
                if gate.road in self._roads
                else self._nearest_by_coordinates(gate)
            )
            return self._detectors[nearest].global_section
        if gate.global_section not in self._sections:
            raise InputError(
                f'Gate {gate.detector_id} is in global_section "{gate.global_section}", which has no loop '
                "or probe. Name a section that has, or leave the gate's global_section empty."
            )
        return gate.global_section

    def _nearest_on_road(self, gate: Detector) -> int:
        """Return the nearest host between the same two junctions, or failing that the nearest on the road."""
        hosts = self._in_region(self._roads[gate.road], gate)
        junctions_km = np.array([junction.position_km for junction in self._junctions[gate.road]])
        spans = junctions_km.searchsorted(self._mileposts_km[hosts], side="right")
        beyond = spans != junctions_km.searchsorted(gate.position_km, side="right")
        return int(hosts[np.lexsort((abs(self._mileposts_km[hosts] - gate.position_km), beyond))[0]])

    def _nearest_by_coordinates(self, gate: Detector) -> int:
        hosts = self._in_region(self._all, gate)
        distance_km = np.linalg.norm(self._points[hosts] - earth_points([gate]), axis=1)
        if np.isnan(distance_km).all():
            raise InputError(
                f'Gate {gate.detector_id} is on road "{gate.road}", which has no loop or probe, and none '
                "can be found by coordinates. Correct its road, or give it coordinates or a global_section."
            )
        return int(hosts[np.nanargmin(distance_km)])

    def _in_region(self, hosts: Ints, gate: Detector) -> Ints:
        """Return the hosts that the gate's region allows; all of them if it allows none."""
        if gate.region is None:
            return hosts
        allowed = np.isin(self._regions[hosts], ["", gate.region])
        return hosts[allowed] if allowed.any() else hosts
