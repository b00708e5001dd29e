"""The detector network as a graph to assign trips to."""

from dataclasses import replace

import numpy as np

from demand.road_graph import RoadGraph
from jobs.demand.stored_counts import StoredCounts
from jobs.runtime.snapshot import reading
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import SLOTS_PER_DAY, SLOTS_PER_HOUR

_FREE_FLOW_QUANTILE, _CAPACITY_QUANTILE = 0.85, 0.99


def stored_graph(workspace: Workspace) -> RoadGraph:
    """Free-flow speeds are those of the last week. Capacities go by the lanes, unless they are not known or
    that week's counts were higher."""
    with reading(workspace) as snapshot:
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


def _quantile(values: Floats, level: float) -> Floats:
    """Of each row; NaN for one that has no value."""
    known = (~np.isnan(values)).sum(axis=1)
    return np.asarray(
        np.sort(values, axis=1)[np.arange(len(values)), (known * level).astype(np.int64)], np.float64
    )
