"""Reading a road graph in the General Modeling Network Specification (GMNS): node, link and config tables.

The config table gives the units. Link lengths are checked against the coordinates, to catch a wrong unit.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from demand.road_graph import RoadGraph
from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError
from sections.network.elements import KM_PER_MILE
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER, MATRIX_ZONES
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import TRUTHS
from storage.formats.planning.rows import PlanningTable, read_planning_table
from storage.formats.planning.source import LoadedGraph, Warn
from storage.formats.report import join_names
from storage.formats.tables.columns import column_name

_NODE = dict.fromkeys(("node_id", "x_coord", "y_coord", "zone_id", "node_type"), ())
_LINK = {
    **dict.fromkeys(("link_id", "from_node_id", "to_node_id", "directed", "length", "free_speed"), ()),
    **dict.fromkeys(("capacity", "lanes", "toll", "allowed_uses", "facility_type"), ()),
    "vdf_alpha": ("vdf_alpha1",),
    "vdf_beta": ("vdf_beta1",),
}
_CARS = r"\b(?:all|auto|autos|car|cars|sov|hov\d?|drive|motor_?vehicles?|vehicles?)\b"
_PATHS = r"bike|cycle|foot|walk|pedestrian|rail|steps"
_LANE_VPH = {"freeway|motorway": 2000.0, "ramp|highway|trunk|expressway": 1500.0}
_STREET_LANE_VPH = 900.0

_KM_PER_UNIT = {"mile": KM_PER_MILE, "kilometer": 1.0, "meter": 0.001, "foot": 0.0003048}
_KMH_PER_UNIT = {"mph": KM_PER_MILE, "kph": 1.0, "mps": 3.6}
_SPELLINGS = {
    "mile": "mi|miles?",
    "kilometer": "km|kilomet(er|re)s?",
    "meter": "m|met(er|re)s?",
    "foot": "ft|foot|feet",
    "mph": "mph|mi_h|miles?_(per_)?hour",
    "kph": "kph|kmh|kmph|km_hr|kilomet(er|re)s?_(per_)?hour",
    "mps": "mps|m_s|met(er|re)s?_(per_)?second",
}
_DEGREES, _METRES = r"\b(4326|4269|4258|wgs ?84|crs84)$", r"\b(32[67]\d\d|269[012]\d|258[23]\d|27700)$"
_KM_PER_DEGREE = 111.195
_MIN_DETOUR, _MAX_DETOUR = 0.7, 1.5


@dataclass(frozen=True)
class _Units:
    """The units of length and speed, and the coordinate reference system, from the config table."""

    file_name: str
    length: str
    speed_kmh: float
    crs: str

    @property
    def length_km(self) -> float:
        return _KM_PER_UNIT[self.length]

    @property
    def has_known_crs(self) -> bool:
        return bool(re.search(f"{_DEGREES}|{_METRES}", self.crs))

    def straight_lengths(self, places: Floats, tail: Ints, head: Ints) -> Floats:
        """Return each link's straight-line length, in the network's unit of length.

        Coordinates of an unknown system are taken to be metres.
        """
        east, north = (places[head] - places[tail]).T
        if re.search(_DEGREES, self.crs) or (not self.crs and not (np.abs(places) > 180).any()):
            km = _KM_PER_DEGREE * np.hypot(east * np.cos(np.radians(places[tail, 1])), north)
        else:
            km = np.hypot(east, north) / 1000
        lengths: Floats = km / self.length_km
        return lengths

    def length_warning(self, detour: float) -> str | None:
        """Return a warning if lengths disagree with the coordinates, or else None.

        `detour` is the median of link length divided by the distance between the link's ends.
        """
        # An unknown projection may be in feet, or stretch distances as Mercator's does.
        min_detour = _MIN_DETOUR * (1 if self.has_known_crs else 0.3)
        if min_detour <= detour <= _MAX_DETOUR:
            return None
        likeliest = min(_KM_PER_UNIT, key=lambda unit: abs(log(detour * _KM_PER_UNIT[unit] / self.length_km)))
        fits = _MIN_DETOUR <= detour * _KM_PER_UNIT[likeliest] / self.length_km <= _MAX_DETOUR
        cure = f'They fit the unit "{likeliest}": if so, write it as' if fits else "Check crs and"
        times = f"{detour:,.0f}" if detour >= 100 else f"{detour:.2g}"
        return (
            f'in the unit "{self.length}", lengths are {times} times the distances between their nodes, so '
            f"travel times may be as far off. {cure} long_length in {self.file_name}."
        )


def read_gmns(folder: str, files: Sequence[InputFile], options: ReadOptions, warn: Warn) -> LoadedGraph:
    """Read a GMNS network, keeping lengths in its own unit.

    An undirected link becomes two consecutive links with the same id.
    """
    units = _read_units(_find_table(folder, files, "config"), options)
    nodes = read_planning_table(_find_table(folder, files, "node"), options, _NODE)
    nodes.require("nodes", "node_id")
    names, places = nodes.unique_ids("node_id"), nodes.amounts("x_coord", "y_coord", lowest=-LARGEST_NUMBER).T
    links = _links_for_cars(read_planning_table(_find_table(folder, files, "link"), options, _LINK), warn)
    ids, unknown = links.unique_ids("link_id"), f"is not in {nodes.name}. Add the node, or remove the link."
    tail, head = (links.indexes(end, names, unknown) for end in ("from_node_id", "to_node_id"))
    length, speed, lane_vph, lanes, toll, b, power = links.amounts(
        "length", "free_speed", "capacity", "lanes", "toll", "vdf_alpha", "vdf_beta"
    )
    length = _lengths(links, length, units.straight_lengths(places, tail, head), units, warn)
    links.refuse(~(speed > 0), "free_speed", "gives no speed. Write one above zero.")
    capacity = _capacities(links, lane_vph, lanes, warn)
    row = np.repeat(np.arange(len(ids)), 2 - _directed(links))
    is_back = np.append(False, row[1:] == row[:-1])
    is_centroid = (nodes.texts("node_type").str.to_lowercase() == "centroid").to_numpy()
    zones = _zones(nodes, is_centroid, np.union1d(tail, head), places, warn)
    graph = RoadGraph(
        nodes=names,
        passable=~is_centroid,
        zones=tuple(zones),
        zone_nodes=np.array([*zones.values()], np.int64),
        link_ids=tuple(ids[index] for index in row),
        tail=np.where(is_back, head[row], tail[row]),
        head=np.where(is_back, tail[row], head[row]),
        capacity=capacity[row],
        free_flow_min=(60 * length * units.length_km / (speed * units.speed_kmh))[row],
        b=np.nan_to_num(b, nan=0.15)[row],
        power=np.nan_to_num(power, nan=4.0)[row],
        length=length[row],
        toll=np.nan_to_num(toll)[row],
        coordinates=places if np.isfinite(places).any() else None,
    )
    return LoadedGraph(folder, graph)


def _read_units(file: InputFile, options: ReadOptions) -> _Units:
    config = read_planning_table(file, options, dict.fromkeys(("long_length", "speed", "crs"), ()))
    config.require("units", "long_length", "speed")
    length, speed = _unit(config, "long_length", _KM_PER_UNIT), _unit(config, "speed", _KMH_PER_UNIT)
    return _Units(file.name, length, _KMH_PER_UNIT[speed], config.texts("crs")[0].lower())


def _unit(config: PlanningTable, column: str, units: Mapping[str, float]) -> str:
    spelling = column_name(config.texts(column)[0])
    found = [unit for unit in units if re.fullmatch(_SPELLINGS[unit], spelling)]
    config.refuse(np.array([not found]), column, f"is no known unit. Write one of: {', '.join(units)}.")
    return found[0]


def _find_table(folder: str, files: Sequence[InputFile], stem: str) -> InputFile:
    found = [file for file in files if file.stem in (stem, f"{stem}s")]
    if not found:
        hint = " It gives the units, in the columns long_length and speed." if stem == "config" else ""
        raise InputError(f"{folder}: has no {stem}.csv, which a GMNS network needs. Add it.{hint}")
    if len(found) > 1:
        raise InputError(
            f"{folder}: holds both {found[0].name} and {found[1].name}. Give a folder with one network."
        )
    return found[0]


def _links_for_cars(links: PlanningTable, warn: Warn) -> PlanningTable:
    links.require("links", "link_id", "from_node_id", "to_node_id", "free_speed")
    uses, kinds = (links.texts(name).str.to_lowercase() for name in ("allowed_uses", "facility_type"))
    kept = (uses.str.contains(_CARS) | ((uses == "") & ~kinds.str.contains(_PATHS))).to_numpy()
    if not kept.any():
        raise InputError(f'{links.name}, column "allowed_uses": no link is open to cars. Write auto or all.')
    if not kept.all():
        warn(f"{links.name}: {(~kept).sum():,} of {len(kept):,} links are not for cars, and were left out.")
    return links.where(kept)


def _directed(links: PlanningTable) -> Bools:
    spelling = links.texts("directed").str.to_lowercase().replace_strict(TRUTHS | {"": True}, default=None)
    links.refuse(spelling.is_null().to_numpy(), "directed", "is neither true nor false. Write 1 or 0.")
    return spelling.to_numpy()


def _lengths(links: PlanningTable, given: Floats, straight: Floats, units: _Units, warn: Warn) -> Floats:
    """Return link lengths, with straight-line lengths where none is given."""
    comparable = (given > 0) & (straight > 0)
    if comparable.any() and (
        length_warning := units.length_warning(float(np.median(given[comparable] / straight[comparable])))
    ):
        warn(f'{links.name}, column "length": {length_warning}')
    absent = np.isnan(given)
    unknown = absent & (np.isnan(straight) | (not units.has_known_crs))
    links.refuse(unknown, "length", "is empty, and the coordinates do not tell. Fill it in.")
    if absent.any():
        warn(f"{links.name}: {absent.sum():,} links have no length, and were taken to be straight.")
    return np.where(absent, straight, given)


def _capacities(links: PlanningTable, lane_vph: Floats, lanes: Floats, warn: Warn) -> Floats:
    """Return link capacities in vehicles an hour, with defaults for missing values."""
    for column, values in (("capacity", lane_vph), ("lanes", lanes)):
        links.refuse(
            values == 0, column, "gives a link for cars zero capacity. Raise it, or remove the link."
        )
    kinds = links.texts("facility_type").str.to_lowercase()
    of_kind = [kinds.str.contains(pattern).to_numpy() for pattern in _LANE_VPH]
    usual_vph = np.select(of_kind, [*_LANE_VPH.values()], _STREET_LANE_VPH)
    if absent := np.isnan(lane_vph).sum():
        freeway, ramp = _LANE_VPH.values()
        warn(
            f"{links.name}: {absent:,} links have no capacity. A lane was taken to carry {freeway:,.0f} vehicles "
            f"an hour on a freeway, {ramp:,.0f} on a ramp or highway, and {_STREET_LANE_VPH:,.0f} elsewhere."
        )
    if absent := np.isnan(lanes).sum():
        warn(f"{links.name}: {absent:,} links do not give their lanes, and were taken to have one.")
    return np.where(np.isnan(lane_vph), usual_vph, lane_vph) * np.nan_to_num(lanes, nan=1)


def _zones(
    nodes: PlanningTable, is_centroid: Bools, on_roads: Ints, places: Floats, warn: Warn
) -> dict[str, int]:
    """Return the node at which each zone's trips begin and end."""
    ids = nodes.texts("zone_id")
    members: dict[str, list[int]] = {}
    for node, zone in enumerate(ids if (ids != "").any() else nodes.texts("node_id")):
        members.setdefault(zone, []).append(node)
    members.pop("", None)
    if len(members) > MATRIX_ZONES:
        raise InputError(
            f'{nodes.name}: makes more than {MATRIX_ZONES:,} zones. Give only the zones\' nodes a "zone_id".'
        )
    is_on_road = np.isin(np.arange(len(ids)), on_roads)
    if ambiguous := [zone for zone, own in members.items() if len(own) > 1 and is_centroid[own].sum() != 1]:
        warn(
            f"{nodes.name}: the trips of a zone with several nodes use the one nearest its middle "
            f'({join_names(ambiguous)}). To choose, give one the node_type "centroid".'
        )

    def choose_node(own: list[int]) -> int:
        known = np.isfinite(places[own]).all(axis=1)
        middle = places[own][known].mean(axis=0) if known.any() else np.zeros(2)
        distance = np.nan_to_num(np.hypot(*(places[own] - middle).T), nan=np.inf)
        return own[int(np.lexsort((distance, ~is_on_road[own], ~is_centroid[own]))[0])]

    return {zone: choose_node(own) for zone, own in members.items()}
