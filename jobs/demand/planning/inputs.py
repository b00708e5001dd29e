"""A planning study's inputs: the scenario that the user typed, and the stored detector network as a graph."""

from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from demand.planning.link_names import LinkNames
from demand.planning.what_if import PlanningScenario
from demand.road_graph import RoadGraph
from jobs.demand.stored_counts import StoredCounts
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import InputError
from sections.wording import join_names
from storage.formats.planning.matrices import Zones
from storage.formats.planning.source import LoadedGraph

_FREE_FLOW_QUANTILE, _CAPACITY_QUANTILE = 0.85, 0.99


Factors = Sequence[tuple[str, float]]
"""Names of links or zones, each with its factor."""


def build_scenario(
    source: LoadedGraph, close: Sequence[str], capacity: Factors, scale: Factors
) -> PlanningScenario:
    """Build a scenario from the names of links and zones that the user typed.

    Several factors for one link or zone multiply. A factor in `scale` without a name applies to all trips.
    """
    if not (close or capacity or scale):
        raise InputError("Nothing is changed. Give --close LINK, --capacity LINK=FACTOR or --scale FACTOR.")
    names, zones = LinkNames(source.graph), source.graph.zones
    by_link, by_zone, overall = dict[int, float](), dict[int, float](), 1.0
    for flag, factors in (("--close", [(name.strip(), 0.0) for name in close]), ("--capacity", capacity)):
        for name, factor in factors:
            for link in _find_links(source, names, flag, name):
                by_link[link] = by_link.get(link, 1.0) * factor
    for name, factor in scale:
        if not name:
            overall *= factor
        elif name in zones:
            by_zone[zones.index(name)] = by_zone.get(zones.index(name), 1.0) * factor
        else:
            raise InputError(
                f'--scale: "{join_names([name])}" {Zones(zones, source.name).unknown_zone_message}'
            )
    return PlanningScenario(by_link, overall, by_zone)


def load_stored_graph(workspace: Workspace) -> RoadGraph:
    """Return the detector network as a graph to assign trips to.

    Free-flow speeds are those of the last week of readings. A capacity follows from the lanes, unless the
    lanes are not known or that week's counts were higher.
    """
    with locked_snapshot(workspace) as snapshot:
        stored, end = StoredCounts(workspace, snapshot), workspace.data_until() or 0
        network, week = stored.network, stored.observed(range(end - 7 * SLOTS_PER_DAY, end))
    graph, detectors = network.graph, snapshot.network.detectors
    free_flow_min = 60 * graph.length / _quantile(week.speed_kmh, _FREE_FLOW_QUANTILE)
    highest_vph = SLOTS_PER_HOUR * _quantile(week.counts, _CAPACITY_QUANTILE)
    lacks_lanes = np.array([index >= 0 and detectors[index].lanes is None for index in network.detector]) & (
        graph.length > 0
    )
    return replace(
        graph,
        free_flow_min=np.where(np.isnan(free_flow_min), graph.free_flow_min, free_flow_min),
        capacity=np.where(lacks_lanes & (highest_vph > 0), highest_vph, np.fmax(graph.capacity, highest_vph)),
    )


def _find_links(source: LoadedGraph, names: LinkNames, flag: str, name: str) -> tuple[int, ...]:
    if links := names.named(name):
        return links
    near = get_close_matches(name, [*map("-".join, names.ends), *source.graph.link_ids], n=3)
    examples = near or [source.graph.link_ids[0], "-".join(names.ends[0])]
    raise InputError(
        f'{flag}: {source.name} has no link "{join_names([name])}". '
        f"Give its id or FROM-TO, such as {join_names(examples)}."
    )


def _quantile(values: Floats, level: float) -> Floats:
    """Return a quantile of each row, ignoring NaN. The result is NaN for a row that has no value."""
    known = (~np.isnan(values)).sum(axis=1)
    return np.asarray(
        np.sort(values, axis=1)[np.arange(len(values)), (known * level).astype(np.int64)], np.float64
    )
