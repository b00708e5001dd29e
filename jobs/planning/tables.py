"""The tables that the planning commands write."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import polars as pl

from demand.graph import RoadGraph
from demand.planning.adjust import Fit
from demand.planning.assignment import Equilibrium
from demand.planning.what_if import Comparison
from sections.errors import InputError


def require_outputs(
    outputs: Mapping[str, tuple[str | None, Sequence[str]]], inputs: Sequence[str | None]
) -> None:
    """Before the long work. By flag: the path, and the endings that it may have, if only some."""
    taken = {Path(path).expanduser().resolve(): "an input" for path in inputs if path}
    for flag, (path, kinds) in outputs.items():
        if path is None:
            continue
        if kinds and not path.lower().endswith(tuple(kinds)):
            raise InputError(
                f"{path}: unknown kind of file for {flag}. End the name with {', '.join(kinds)}."
            )
        target = Path(path).expanduser().resolve()
        if target in taken:
            raise InputError(f"{path}: is both {flag} and {taken[target]}. Give each a file of its own.")
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise InputError(f"{path}: cannot be written. Name a file in a folder that you may write to.")
        taken[target] = flag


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
