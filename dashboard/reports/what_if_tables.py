"""What a change does to traffic, in sentences and tables for a terminal and for a page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import numpy as np

from dashboard.reports.frame import Table, format_number
from demand.planning.assignment import CostWeights
from demand.planning.link_names import LinkNames
from demand.planning.what_if import NetworkState, PlanningScenario, ScenarioComparison
from sections.arrays import Floats, Ints
from sections.wording import pluralise

FLOW_THRESHOLD_VEHICLES = 0.5
"""Smaller changes of flow are not reported. The next two are the same for trip times and queueing times."""
_TIME_THRESHOLD_MIN = 0.005
_QUEUE_THRESHOLD_MIN = 0.5
_MAX_NAMES = 3


@dataclass(frozen=True, eq=False)
class WhatIfFindings:
    """A scenario and its effect on traffic, with the sentences and tables that describe them."""

    found: ScenarioComparison
    scenario: PlanningScenario
    network: str
    weights: CostWeights
    hours: float = 1.0
    has_converged: bool = True

    @cached_property
    def labels(self) -> list[str]:
        return [*map(LinkNames(self.found.graph).label, range(len(self.found.graph.tail)))]

    @property
    def title(self) -> str:
        scenario, zones = self.scenario, self.found.graph.zones
        closed = [self.labels[link] for link, factor in scenario.capacity.items() if not factor]
        changes = [
            *([f"{_join_names(closed)} {'are' if closed[1:] else 'is'} closed"] if closed else []),
            *(
                f"{self.labels[link]} has {_pct(f)} of its capacity"
                for link, f in scenario.capacity.items()
                if f
            ),
            *([f"demand is {_pct(scenario.scale)}"] if scenario.scale != 1 else []),
            *(f"zone {zones[zone]} has {_pct(f)} of its trips" for zone, f in scenario.zone_scales.items()),
        ]
        return f"What if {_join_names(changes) or 'nothing changes'}?"

    @property
    def extent(self) -> str:
        graph, period = self.found.graph, f" in {self.hours:g} hours" if self.hours != 1 else ""
        return (
            f"On {PurePath(self.network).name or self.network}: "
            f"{len(graph.tail):,} links, {len(graph.zones):,} zones and "
            f"{self.found.before.trips.sum():,.0f} trips{period}. Before and after, each trip takes its best route."
        )

    @property
    def headlines(self) -> Iterator[str]:
        found, before, after = self.found, self.found.before, self.found.after
        if not self.has_converged:
            yield "The assignment did not converge, so small changes may be noise."
        if pairs := int(np.count_nonzero(found.stranded)):
            yield (
                f"{_vehicles(found.stranded.sum())} trips of {pluralise(pairs, 'pair')} of zones are left with "
                "no path. They are not made, so the roads look emptier afterwards."
            )
        change = after.vehicle_hours - before.vehicle_hours
        share = f" ({change / before.vehicle_hours:+z.1%})" if before.vehicle_hours else ""
        yield f"Time on the road changes by {change:+z,.1f} vehicle hours{share}."
        new, gone = after.is_bottleneck & ~before.is_bottleneck, before.is_bottleneck & ~after.is_bottleneck
        yield (
            f"Links over capacity: {before.is_bottleneck.sum():,} before and {after.is_bottleneck.sum():,} after; "
            f"{new.sum():,} new and {gone.sum():,} gone."
        )
        origin, destination = np.unravel_index(found.cost_change.argmax(), found.cost_change.shape)
        if (most := found.cost_change[origin, destination]) > _TIME_THRESHOLD_MIN:
            yield f"The worst hit trips, from zone {self._pair(origin, destination)}, take {most:,.2f} minutes longer."
        yield from self._queue_warning()

    def _queue_warning(self) -> Iterator[str]:
        """Yield a warning about the link whose queue would grow most.

        The BPR function's delay is a multiple of a link's own time, so on a short link it hides a long wait.
        """
        before, after = (np.fmax(traffic.load - 1, 0) for traffic in (self.found.before, self.found.after))
        link = int((after - before).argmax())
        was_min, now_min = (30 * self.hours * excess[link] for excess in (before, after))
        if now_min - was_min >= _QUEUE_THRESHOLD_MIN:
            yield (
                f"These times leave out queueing. If all {_vehicles(self.found.after.flow[link])} vehicles still came "
                f"to {self.labels[link]}, they would wait {now_min:,.1f} minutes on average (before: {was_min:,.1f})."
            )

    def tables(self, max_rows: int) -> list[Table]:
        """Return all the tables, each with at most `max_rows` rows."""
        return [
            self.totals(),
            self.stranded(max_rows),
            self.links(max_rows),
            self.bottlenecks(max_rows),
            self.pairs(max_rows),
        ]

    def totals(self) -> Table:
        def figures(traffic: NetworkState) -> Floats:
            trips, hours = traffic.trips.sum(), traffic.vehicle_hours
            delay_h = hours - traffic.flow @ self.found.graph.free_flow_min / 60
            distance = traffic.flow @ self.found.graph.length
            return np.array([trips, hours, delay_h, 60 * hours / trips if trips else np.nan, distance])

        names = {
            "trips made": 1,
            "vehicle hours": 1,
            "of them delay": 1,
            "minutes a trip": 2,
            "vehicles × length": 0,
        }
        rows = [
            [
                name,
                *_before_after_cells(was, now, decimals),
                format_number(100 * (now / was - 1) if was > 1e-9 else np.nan, 1),
            ]
            for (name, decimals), was, now in zip(
                names.items(), figures(self.found.before), figures(self.found.after), strict=True
            )
        ]
        return Table("The whole network", ["", "before", "after", "change", "%"], rows)

    def stranded(self, max_rows: int) -> Table:
        """Return a table of the trips that are left with no path."""
        trips = self.found.stranded
        cells, title = _largest("Trips left with no path", trips.ravel(), 0, max_rows)
        rows = [[self._pair(*divmod(cell, len(trips))), f"{trips.flat[cell]:,.1f}"] for cell in cells]
        return Table(title, ["zones", "trips"], rows)

    def links(self, max_rows: int) -> Table:
        """Return a table of the links whose flow changes most."""
        before, after = self.found.before, self.found.after
        links, title = _largest(
            "Changes of flow", np.abs(self.found.flow_change), FLOW_THRESHOLD_VEHICLES, max_rows
        )
        rows = [
            [
                self.labels[link],
                *_before_after_cells(before.flow[link], after.flow[link], 0),
                *self._minutes(link),
            ]
            for link in links
        ]
        return Table(title, ["link", "flow before", "after", "change", "minutes before", "after"], rows)

    def bottlenecks(self, max_rows: int) -> Table:
        """Return a table of the links over capacity: new, then gone, then remaining, each sorted by load."""
        before, after = self.found.before, self.found.after
        load, was, now = np.maximum(before.load, after.load), before.is_bottleneck, after.is_bottleneck
        rank = np.select([now & ~was, was & ~now, now], [3, 2, 1]) - 1 / (1 + load)
        links, title = _largest("Bottlenecks", rank, 0, max_rows)
        states = np.select([self.found.is_closed, ~was, ~now], ["closed", "new", "gone"], "remains")
        rows = [
            [
                self.labels[link],
                str(states[link]),
                f"{before.load[link]:.0%}",
                f"{after.load[link]:.0%}",
                *self._minutes(link),
            ]
            for link in links
        ]
        return Table(title, ["link", "state", "load before", "after", "minutes before", "after"], rows)

    def pairs(self, max_rows: int) -> Table:
        """Return a table of the O-D pairs whose total travel time changes most."""
        before, after, change = self.found.before, self.found.after, self.found.cost_change
        costs = np.where(after.trips > 0, before.costs, 0)
        weight = np.abs(change) * (np.abs(change) > _TIME_THRESHOLD_MIN) * after.trips
        weight += np.abs(after.trips - before.trips) * costs
        cells, title = _largest("Changes between zones", weight.ravel(), 0, max_rows)
        rows = [
            [
                self._pair(*divmod(cell, len(change))),
                *_before_after_cells(before.trips.flat[cell], after.trips.flat[cell], 1)[:2],
                *_before_after_cells(before.costs.flat[cell], after.costs.flat[cell], 2),
            ]
            for cell in cells
        ]
        return Table(title, ["zones", "trips before", "after", "minutes before", "after", "change"], rows)

    def _minutes(self, link: int) -> list[str]:
        after = "closed" if self.found.is_closed[link] else f"{self.found.after.minutes[link]:,.2f}"
        return [f"{self.found.before.minutes[link]:,.2f}", after]

    def _pair(self, origin: int | np.integer, destination: int | np.integer) -> str:
        return f"{self.found.graph.zones[origin]} to {self.found.graph.zones[destination]}"


def _largest(title: str, sizes: Floats, above: float, max_rows: int) -> tuple[Ints, str]:
    """Return the indices of the largest `sizes` over `above`, and the title, which says if some were left out."""
    noticed = np.flatnonzero(sizes > above)
    shown = noticed[np.argsort(-sizes[noticed], kind="stable")[:max_rows]]
    return shown, f"{title}: the first {max_rows} of {len(noticed):,}" if len(noticed) > max_rows else title


def _before_after_cells(before: float, after: float, decimals: int) -> list[str]:
    forms = ((before, ""), (after, ""), (after - before, "+"))
    return ["-" if np.isnan(value) else f"{value:{sign}z,.{decimals}f}" for value, sign in forms]


def _join_names(names: Sequence[str]) -> str:
    """Join the first few names in a phrase, such as "a, b, c and 4 more"."""
    shown = [*names[:_MAX_NAMES], *([f"{len(names) - _MAX_NAMES:,} more"] if names[_MAX_NAMES:] else [])]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def _pct(factor: float) -> str:
    return f"{100 * factor:g}%"


def _vehicles(count: float) -> str:
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}"
