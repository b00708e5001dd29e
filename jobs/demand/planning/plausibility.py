"""Warnings about a planning study whose inputs are valid, but unlikely to be what the user means."""

import numpy as np

from demand.planning.assignment_checks import explain_blocking_centroid
from demand.planning.link_names import LinkNames
from demand.planning.what_if import PlanningScenario
from demand.ratios import ratio
from demand.road_graph import RoadGraph
from sections.arrays import Bools, Floats
from sections.wording import and_others, pluralise, printable
from storage.formats.planning.observations import CountTable
from storage.formats.planning.source import Warn

_MAX_COUNT_LOAD = 3
_MAX_ASSIGNED_LOAD = 5
"""Flow over capacity. The equilibria of published networks, whose capacities are low, reach about 2.5."""


def doubt_counts(name: str, table: CountTable, graph: RoadGraph, period_hours: float, warn: Warn) -> None:
    """Warn of counts far above capacity. The graph's capacities are for `period_hours`."""
    limits = np.where(graph.can_congest, graph.capacity, np.inf)
    hours = (table.hours or period_hours) / table.vehicles.shape[1]
    capacity_vph = np.array([limits[list(site)].sum() for site in table.sites]) / period_hours
    count_vph = np.nanmax(table.vehicles, axis=1) / hours
    if len(odd := np.flatnonzero(count_vph > _MAX_COUNT_LOAD * capacity_vph)):
        site = odd[0]
        cure = (
            "If the counts are hourly rates, pass --counts-per-hour."
            if hours < 1
            else "If the counts and the matrix cover a longer period, such as a day, pass --period-hours."
        )
        warn(
            f"{name}: link {printable(LinkNames(graph).label(table.sites[site][0]))} is counted at "
            f"{count_vph[site]:,.0f} vehicles an hour, but can carry {capacity_vph[site]:,.0f}. "
            f"{cure}{and_others(len(odd))}"
        )


def doubt_flows(graph: RoadGraph, flow: Floats, warn: Warn) -> None:
    """Warn of assigned flows that are so far above capacity that the two are probably for different periods."""
    load = np.where(graph.can_congest, ratio(flow, graph.capacity), 0)
    if load.max(initial=0) > _MAX_ASSIGNED_LOAD:
        warn(
            f"Link {printable(LinkNames(graph).label(int(load.argmax())))} gets {load.max():,.1f} times its capacity, "
            "which no road carries. If the matrix covers a longer period, such as a day, pass --period-hours."
        )


def doubt_missing_paths(name: str, graph: RoadGraph, stranded: Bools, warn: Warn) -> None:
    """Warn if a centroid is why some of the `stranded` pairs get no trips."""
    if cause := explain_blocking_centroid(graph, stranded):
        warn(f"{name}: no path was found for {pluralise(int(stranded.sum()), 'pair')} of zones. {cause}")


def doubt_scenario(graph: RoadGraph, trips: Floats, scenario: PlanningScenario, warn: Warn) -> None:
    """Warn of each change that cannot move any traffic."""
    can_congest = graph.can_congest
    if idle := [link for link, factor in scenario.capacity.items() if factor and not can_congest[link]]:
        warn(
            f"--capacity has no effect on the traffic of link {printable(LinkNames(graph).label(idle[0]))}, "
            f"as its time does not depend on its flow.{and_others(len(idle))}"
        )
    for zone in scenario.zone_scales:
        if not (trips[zone].any() or trips[:, zone].any()):
            warn(f"--scale has no effect on zone {printable(graph.zones[zone])}, as it has no trips.")
