"""The HTML report of a what-if: where traffic goes, where it jams, and which trips take longer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dashboard.reports.frame import ChartRow, ReportSection, Table, render_page
from dashboard.reports.network_charts import LinkStyle, NetworkMap, route_profile_chart, window_around
from dashboard.reports.what_if_tables import FLOW_THRESHOLD_VEHICLES, WhatIfFindings
from demand.planning.drawing import map_positions, route_through, schematic_positions
from demand.planning.what_if import ScenarioComparison

# Orange against blue reads without colour vision, and the width repeats the shade.
_INCREASE_COLOURS, _DECREASE_COLOURS = ("#f3c178", "#e68a00", "#a84300"), ("#9ccbe8", "#3d94c9", "#08467a")
_WIDTHS_PX = (1.8, 3.5, 6.0)
_GREY, _BLACK = "#b8c0c9", "#111111"
_MAX_ROWS, _MAX_MARKED_LINKS, _MAX_ROUTES, _ROUTE_REACH = 15, 6, 3, 40
_CLOSE_UP_BELOW = 0.4
"""A close-up is drawn if the changes span less than this share of the whole network's extent."""


def what_if_page(findings: WhatIfFindings) -> str:
    """Return the report as HTML."""
    found, places = findings.found, map_positions(findings.found.graph)
    kind = "Without coordinates this is a schematic, which shows what joins what. " if places is None else ""
    places = schematic_positions(found.graph) if places is None else places
    on_roads = places[np.union1d(found.graph.tail, found.graph.head)]
    sheet = NetworkMap(found.graph, places, _hover_texts(findings), window_around(on_roads))
    weighted = findings.weights.toll_weight or findings.weights.distance_weight
    parts = [
        ReportSection(
            "The change",
            f"{kind}Each direction is drawn on its own right-hand side. Point at a link for its figures, drag "
            "to zoom in, and double-click to go back.",
            list(_maps(findings, sheet)),
            [findings.totals()],
        ),
        ReportSection(
            "Along the road",
            "From each shaded link, the busiest next link at every node, both ways. Traffic runs from left to "
            "right, but no trip need follow the whole chain.",
            list(_route_charts(findings)),
        ),
        ReportSection(
            "Links",
            "The load is the flow as a share of capacity, and a bottleneck has more than 100%. Queues that reach "
            "back onto other links are not modelled.",
            tables=_non_empty(findings.links(_MAX_ROWS), findings.bottlenecks(_MAX_ROWS)),
        ),
        ReportSection(
            "Between zones",
            "By the change in the time of all a pair's trips together. Nobody changes destination or time of day."
            + " These minutes include the weights of tolls and distance." * bool(weighted),
            tables=_non_empty(findings.stranded(_MAX_ROWS), findings.pairs(_MAX_ROWS)),
        ),
    ]
    shown = [part for part in parts if part.charts or part.tables]
    return render_page(findings.title, findings.extent, list(findings.headlines), shown)


def _non_empty(*tables: Table) -> list[Table]:
    return [table for table in tables if table.rows]


def _maps(findings: WhatIfFindings, sheet: NetworkMap) -> Iterator[ChartRow]:
    found, changed = findings.found, list(findings.scenario.capacity.items())[:_MAX_MARKED_LINKS]
    marked = {
        link: f"{findings.labels[link]} {f'× {factor:g}' if factor else 'closed'}" for link, factor in changed
    }
    close_up = _close_up(found, sheet)
    for title, each in (
        {"": sheet} if close_up is None else {"Close up": close_up, "All of it": sheet}
    ).items():
        figures = [
            each.draw("Change of flow, in vehicles", _flow_styles(found), marked),
            each.draw("Bottlenecks: links over capacity", _load_styles(found), {}),
        ]
        if each.is_wide:
            yield from (ChartRow(figures[:1], title), ChartRow(figures[1:]))
        else:
            yield ChartRow(figures, title)


def _close_up(found: ScenarioComparison, sheet: NetworkMap) -> NetworkMap | None:
    """Return a square map around the largest changes, or None if the network is small or they are widespread."""
    size, graph = np.abs(found.flow_change), found.graph
    links = (found.factors != 1) | (size > max(0.2 * size.max(), FLOW_THRESHOLD_VEHICLES))
    if not links.any() or len(size) < 200:
        return None
    extent = np.ptp(sheet.window, axis=0).max()
    window = window_around(sheet.places[np.union1d(graph.tail[links], graph.head[links])], extent / 10)
    side = np.ptp(window, axis=0).max()
    if not side < _CLOSE_UP_BELOW * extent:
        return None
    return replace(sheet, window=window.mean(axis=0) + np.array([[-side], [side]]) / 2)


def _flow_styles(found: ScenarioComparison) -> list[LinkStyle]:
    change, is_open = found.flow_change, ~found.is_closed
    edges = _legend_edges(float(np.abs(change[is_open]).max(initial=0)))
    grade = np.searchsorted(edges, np.abs(change), "right") - 1
    spans = [f"{edges[0]:,g} to {edges[1]:,g}", f"{edges[1]:,g} to {edges[2]:,g}", f"over {edges[2]:,g}"]
    strokes = [LinkStyle("about the same", is_open & (grade < 0), _GREY, 1, None)]
    for index, (span, width_px) in enumerate(zip(spans, _WIDTHS_PX, strict=True)):
        own, symbol = is_open & (grade == index), "arrow" if index else None
        strokes.append(
            LinkStyle(f"{span} fewer", own & (change < 0), _DECREASE_COLOURS[index], width_px, symbol)
        )
        strokes.append(
            LinkStyle(f"{span} more", own & (change > 0), _INCREASE_COLOURS[index], width_px, symbol)
        )
    return [*strokes, _closed_style(found)]


def _load_styles(found: ScenarioComparison) -> list[LinkStyle]:
    was, now, is_open = found.before.is_bottleneck, found.after.is_bottleneck, ~found.is_closed
    return [
        LinkStyle("within capacity", is_open & ~was & ~now, _GREY, 1, None),
        LinkStyle("remains", was & now, "#616e7c", 2.2, None),
        LinkStyle("gone", is_open & was & ~now, _DECREASE_COLOURS[1], 4),
        LinkStyle("new", now & ~was, "#d55e00", 6),
        _closed_style(found),
    ]


def _closed_style(found: ScenarioComparison) -> LinkStyle:
    return LinkStyle("closed", found.is_closed, _BLACK, 2.5, "x", "dot")


def _legend_edges(largest: float) -> list[float]:
    """Return the edges of the legend's classes: three round numbers, each several times the one before.

    >>> _legend_edges(4300)
    [100.0, 500.0, 2000.0]
    """
    rounds = [step * 10.0**power for power in range(20) for step in (1, 2, 5)]
    top = max(int(np.searchsorted(rounds, 0.6 * largest, "right")) - 1, 4)
    return rounds[top - 4 : top + 1 : 2]


def _route_charts(findings: WhatIfFindings) -> Iterator[ChartRow]:
    """Yield charts of flow and time along the roads through the changed links and the most affected link."""
    found, before, after = findings.found, findings.found.before, findings.found.after
    extremes = [int(found.flow_change.argmax()), int(found.flow_change.argmin())]
    moved = [link for link in extremes if abs(found.flow_change[link]) > FLOW_THRESHOLD_VEHICLES]
    seeds = [*list(findings.scenario.capacity)[: _MAX_ROUTES - 1], *moved[:1]] or moved
    shown = set[int]()
    for seed in (seed for seed in seeds if seed not in shown):
        was_changed = seed in findings.scenario.capacity
        route = route_through(found.graph, seed, (before if was_changed else after).flow, _ROUTE_REACH)
        shown.update(route)
        names, at = [findings.labels[link] for link in route], route.index(seed)
        flows = {"before": before.flow[route], "after": after.flow[route]}
        # A connector's capacity is often so large that it would flatten the flows.
        limit = after.capacity[route]
        flows["capacity after"] = np.where(limit <= 3 * np.max([*flows.values()]), limit, np.nan)
        minutes = {"before": before.minutes[route], "after": after.minutes[route]}
        figures = [
            route_profile_chart("Flow", names, flows, "vehicles", at),
            route_profile_chart("Time on each link", names, minutes, "minutes", at),
        ]
        why = (
            "which is changed" if was_changed else f"which {'gains' if seed == extremes[0] else 'loses'} most"
        )
        yield ChartRow(figures, f"Through {findings.labels[seed]}, {why}")


def _hover_texts(findings: WhatIfFindings) -> list[list[str]]:
    before, after = findings.found.before, findings.found.after
    return [
        [label, f"closed; had {before.flow[link]:,.0f} vehicles"]
        if is_closed
        else [
            label,
            f"{before.flow[link]:,.0f} → {after.flow[link]:,.0f} vehicles",
            f"{before.minutes[link]:,.2f} → {after.minutes[link]:,.2f} minutes",
            f"{before.load[link]:.0%} → {after.load[link]:.0%} of capacity",
        ]
        for link, (label, is_closed) in enumerate(zip(findings.labels, findings.found.is_closed, strict=True))
    ]
