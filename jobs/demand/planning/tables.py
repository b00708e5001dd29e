"""The tables that the planning commands write."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import polars as pl

from demand.planning.adjust import AdjustmentFit
from demand.planning.assignment import Equilibrium
from demand.planning.what_if import ScenarioComparison
from demand.road_graph import RoadGraph
from storage.formats.planning.source import ClosedLink


def flow_rows(graph: RoadGraph, found: Equilibrium, closed: Sequence[ClosedLink]) -> pl.DataFrame:
    """Return each link's end nodes, flow and cost, in the file's order. A closed link costs infinity."""
    rows = pl.DataFrame({**_node_columns(graph), "flow": found.flow, "cost": found.cost})
    if not closed:
        return rows
    unused = pl.DataFrame(
        [(link.from_node, link.to_node, 0.0, np.inf) for link in closed], rows.schema, orient="row"
    )
    positions = [link.position for link in closed]
    open_positions = np.delete(np.arange(rows.height + len(closed)), positions)
    return pl.concat([rows, unused])[np.argsort(np.append(open_positions, positions))]


def iteration_rows(found: Equilibrium) -> pl.DataFrame:
    """Return the log of an assignment, with one row for each iteration."""
    return pl.DataFrame([asdict(each) for each in found.log]).rename({"number": "iteration"})


def round_rows(log: Sequence[AdjustmentFit]) -> pl.DataFrame:
    """Return the log of an adjustment, with one row for each round. Round 0 is the prior."""
    return pl.DataFrame([asdict(each) for each in log]).fill_nan(None).with_row_index("round")


def link_changes(found: ScenarioComparison) -> pl.DataFrame:
    """Return each link's flow, time and capacity, before and after a scenario."""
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
    return pl.DataFrame({"link_id": found.graph.link_ids, **_node_columns(found.graph), **columns}).fill_nan(
        None
    )


def pair_changes(found: ScenarioComparison) -> pl.DataFrame:
    """Return the trips and costs, before and after a scenario, of each pair that has trips.

    A cost is empty where there is no path.
    """
    pairs, zones = np.nonzero(found.before.trips), pl.Series(found.graph.zones, dtype=pl.String)
    columns = {
        "trips_before": found.before.trips[pairs],
        "trips_after": found.after.trips[pairs],
        "trips_stranded": found.stranded[pairs],
        "cost_before": found.before.costs[pairs],
        "cost_after": pl.Series(found.after.costs[pairs]).replace(np.inf, None),
    }
    return pl.DataFrame({"origin": zones.gather(pairs[0]), "destination": zones.gather(pairs[1]), **columns})


def _node_columns(graph: RoadGraph) -> dict[str, pl.Series]:
    nodes = pl.Series(graph.nodes, dtype=pl.String)
    return {"from_node": nodes.gather(graph.tail), "to_node": nodes.gather(graph.head)}
