"""Reading a road graph in the General Modeling Network Specification (GMNS): its tables, nodes and zones."""

import re
from collections.abc import Sequence

import numpy as np

from demand.road_graph import RoadGraph
from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError
from sections.wording import join_names
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER, MATRIX_ZONES
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import TRUTHS
from storage.formats.planning import gmns_links
from storage.formats.planning.gmns_units import read_units
from storage.formats.planning.rows import PlanningTable, read_planning_table
from storage.formats.planning.source import GmnsOptions, LoadedGraph, Warn, split_off_closed

_NODE = dict.fromkeys(("node_id", "x_coord", "y_coord", "zone_id", "node_type", "is_centroid"), ())
_UNREAD_TABLES = {
    "movement": "every turn is allowed, at no cost",
    "link_tod": "links are the same at all times of day",
    "segment": "links are the same along their length",
}


def read_gmns(
    folder: str, files: Sequence[InputFile], options: ReadOptions, warn: Warn, given: GmnsOptions
) -> LoadedGraph:
    """Read a GMNS network, keeping lengths in its own unit.

    An undirected link becomes two consecutive links with the same id.
    """
    units = read_units(folder, _find_table(folder, files, "config"), options, given)
    nodes = read_planning_table(_require_table(folder, files, "node"), options, _NODE)
    nodes.require("nodes", "node_id")
    names, places = nodes.unique_ids("node_id"), nodes.amounts("x_coord", "y_coord", lowest=-LARGEST_NUMBER).T
    links = gmns_links.read_links_for_cars(
        _require_table(folder, files, "link"), options, _car_uses(folder, files, options), warn
    )
    unknown = f"is not in {nodes.name}. Add the node, or remove the link."
    tail, head = (links.indexes(end, names, unknown) for end in ("from_node_id", "to_node_id"))
    ids, is_directed = gmns_links.ids_and_directions(links, tail, head, warn)
    values = gmns_links.link_values(links, units.straight_lengths(places, tail, head), units, given, warn)
    row = np.repeat(np.arange(len(ids)), 2 - is_directed)
    is_back = np.append(False, row[1:] == row[:-1])
    is_centroid = (
        (nodes.texts("node_type").str.to_lowercase() == "centroid")
        | nodes.texts("is_centroid").str.to_lowercase().replace_strict(TRUTHS, default=False)
    ).to_numpy()
    zones = _zones(nodes, is_centroid, np.union1d(tail, head), places, warn)
    for stem, consequence in _UNREAD_TABLES.items():
        if unread := [file.name for file in files if file.stem in (stem, f"{stem}s")]:
            warn(f"{unread[0]}: was not read, so {consequence}.")
    graph = RoadGraph(
        nodes=names,
        passable=~is_centroid,
        zones=tuple(zones),
        zone_nodes=np.array([*zones.values()], np.int64),
        link_ids=tuple(ids[index] for index in row),
        tail=np.where(is_back, head[row], tail[row]),
        head=np.where(is_back, tail[row], head[row]),
        capacity=values.capacity[row],
        free_flow_min=values.free_flow_min[row],
        b=values.b[row],
        power=values.power[row],
        length=values.length[row],
        toll=values.toll[row],
        coordinates=places if np.isfinite(places).any() else None,
    )
    graph, closed = split_off_closed(graph, np.isinf(graph.free_flow_min))
    return LoadedGraph(folder, graph, closed=closed, is_gmns=True)


def _find_table(folder: str, files: Sequence[InputFile], stem: str) -> InputFile | None:
    found = [file for file in files if file.stem in (stem, f"{stem}s")]
    if len(found) > 1:
        raise InputError(
            f"{folder}: holds both {found[0].name} and {found[1].name}. Give a folder with one network."
        )
    return found[0] if found else None


def _require_table(folder: str, files: Sequence[InputFile], stem: str) -> InputFile:
    if (file := _find_table(folder, files, stem)) is None:
        raise InputError(f"{folder}: has no {stem}.csv, which a GMNS network needs. Add it.")
    return file


def _car_uses(folder: str, files: Sequence[InputFile], options: ReadOptions) -> str:
    """Return a pattern that matches the `allowed_uses`, in lower case, of a link that cars may take.

    Beside the usual words, it knows the network's own groups of uses, and AequilibraE's letters for modes.
    """
    pattern = gmns_links.CAR_USES
    if file := _find_table(folder, files, "use_group"):
        table = read_planning_table(file, options, {"use_group": (), "uses": ()})
        groups = dict(
            zip(*(table.texts(name).str.to_lowercase() for name in ("use_group", "uses")), strict=True)
        )
        # A group may hold other groups.
        while found := [name for name, uses in groups.items() if name and re.search(pattern, uses)]:
            pattern += "".join(rf"|\b{re.escape(name)}\b" for name in found)
            groups = {name: uses for name, uses in groups.items() if name not in found}
    if file := _find_table(folder, files, "use_definition"):
        table = read_planning_table(file, options, {"use": (), "mode_id": ()})
        uses, letters = (table.texts(name).str.to_lowercase() for name in ("use", "mode_id"))
        modes = {
            letter: use for letter, use in zip(letters, uses, strict=True) if re.fullmatch("[a-z]", letter)
        }
        if cars := "".join(letter for letter, use in modes.items() if re.search(pattern, use)):
            pattern += "|^[{0}]*[{1}][{0}]*$".format("".join(modes), cars)
    return pattern


def _zones(
    nodes: PlanningTable, is_centroid: Bools, on_roads: Ints, places: Floats, warn: Warn
) -> dict[str, int]:
    """Return the node at which each zone's trips begin and end."""
    ids = nodes.texts("zone_id")
    members: dict[str, list[int]] = {}
    for node, zone in enumerate(ids if (ids != "").any() else nodes.texts("node_id")):
        members.setdefault(zone, []).append(node)
    members.pop("", None)
    if len(members) > MATRIX_ZONES and is_centroid.any() and not (ids != "").any():
        members = {zone: own for zone, own in members.items() if is_centroid[own[0]]}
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
