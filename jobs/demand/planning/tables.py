"""The tables that the planning commands write."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import polars as pl

from demand.planning.adjust import Fit
from demand.planning.assignment import Equilibrium
from demand.planning.what_if import Comparison
from demand.road_graph import RoadGraph


def flow_rows(graph: RoadGraph, found: Equilibrium) -> pl.DataFrame:
    return pl.DataFrame({**_ends(graph), "flow": found.flow, "cost": found.cost})


def iteration_rows(found: Equilibrium) -> pl.DataFrame:
    return pl.DataFrame([asdict(each) for each in found.log]).rename({"number": "iteration"})


def round_rows(log: Sequence[Fit]) -> pl.DataFrame:
    return pl.DataFrame([asdict(each) for each in log]).fill_nan(None).with_row_index("round")


def link_changes(found: Comparison) -> pl.DataFrame:
    before, after = found.before, found.after
    columns = {
        "flow_before": before.flow,
        "flow_after": after.flow,
        "flow_change": found.flow_change,
        "minutes_before": before.minutes,
        "minutes_after": after.minutes,
        "capacity_before": before.capacity,
        "capacity_after": after.capacity,
        "bottleneck_before": before.is_bottleneck,
        "bottleneck_after": after.is_bottleneck,
    }
    return pl.DataFrame({"link_id": found.graph.link_ids, **_ends(found.graph), **columns}).fill_nan(None)


def pair_changes(found: Comparison) -> pl.DataFrame:
    """Of the pairs that have trips. A cost is empty where there is no path."""
    pairs, zones = np.nonzero(found.before.trips), pl.Series(found.graph.zones, dtype=pl.String)
    columns = {
        "trips_before": found.before.trips[pairs],
        "trips_after": found.after.trips[pairs],
        "trips_stranded": found.stranded[pairs],
        "cost_before": found.before.costs[pairs],
        "cost_after": pl.Series(found.after.costs[pairs]).replace(np.inf, None),
    }
    return pl.DataFrame({"origin": zones.gather(pairs[0]), "destination": zones.gather(pairs[1]), **columns})


def _ends(graph: RoadGraph) -> dict[str, pl.Series]:
    nodes = pl.Series(graph.nodes, dtype=pl.String)
    return {"from_node": nodes.gather(graph.tail), "to_node": nodes.gather(graph.head)}
