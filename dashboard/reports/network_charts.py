"""Draw a road graph and its labels, as JSON for plotly.js, which reads labels as markup, so all are escaped."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dashboard.charts import TEXT_COLOUR, Figure, base_layout, escape_label, json_numbers, line_chart
from demand.road_graph import RoadGraph
from sections.arrays import Bools, Floats, Ints

_STEP_PX, _MAX_STEPS = 5, 250
_DIRECTIONS = np.array([(0, 1), (0, -1), (-1, 0), (1, 0), (-1, 1), (1, 1), (-1, -1), (1, -1)])
_CLEARANCE_PX = 6
_MAX_NAMED_NODES, _MAX_HOVERED_LINKS, _MAX_TICKS = 60, 20_000, 14
_WIDE_PX, _HALF_PX, _MAX_HEIGHT_PX = 1150, 570, 620
_ARROWS_APART_PX, _NAMES_APART_PX = 36, (130, 70)
_LETTER_PX, _MAX_TICK_CHARS = 6.4, 16
_MAX_CORRIDOR_LINKS_PER_NODE = 1.15


class LabelPlacer:
    """Finds free places for labels on a picture of roads. All coordinates are in pixels, with y upward.

    `corners` are the picture's lower left and upper right. `starts` and `ends` are the roads' end points,
    each as (road, 2).
    """

    def __init__(self, corners: Floats, starts: Floats, ends: Floats) -> None:
        steps = np.clip(np.hypot(*(ends - starts).T) // _STEP_PX + 1, 1, _MAX_STEPS).astype(int)
        road = np.repeat(np.arange(len(steps)), steps)
        share = (np.arange(len(road)) - (steps.cumsum() - steps)[road] + 0.5) / steps[road]
        points = starts[road] + (ends - starts)[road] * share[:, None]
        self._corners = corners
        self._roads = points[((corners[0] <= points) & (points <= corners[1])).all(axis=1)]
        self._taken: list[tuple[Floats, Floats]] = []

    def place_label(
        self, point: Floats, size: Floats, gaps: tuple[int, ...], may_cover: bool = False
    ) -> Floats | None:
        """Reserve a place for a label, and return the offset from `point` to its middle, or None if there is no
        room.

        The label goes at the first of `gaps` that leaves it clear of the roads. With `may_cover` it may lie
        on roads, on as few as possible. It never overlaps another label or the picture's edge.
        """
        half = size / 2
        shifts = [direction * (half + gap) for gap in gaps for direction in _DIRECTIONS]
        free = [shift for shift in shifts if self._is_free(point + shift, half)]
        covered = [
            (abs(self._roads - point - shift) < half + _CLEARANCE_PX).all(axis=1).sum() for shift in free
        ]
        if not free or (min(covered) and not may_cover):
            return None
        best: Floats = free[int(np.argmin(covered))]
        self._taken.append((point + best, half))
        return best

    def _is_free(self, middle: Floats, half: Floats) -> bool:
        is_inside = (self._corners[0] <= middle - half).all() and (middle + half <= self._corners[1]).all()
        return bool(is_inside) and all(
            (abs(middle - other) >= half + reach + _CLEARANCE_PX).any() for other, reach in self._taken
        )


@dataclass(frozen=True, eq=False)
class LinkStyle:
    """A set of links and their line style. Later styles are drawn on top."""

    name: str
    links: Bools
    colour: str
    width_px: float
    symbol: str | None = "arrow"
    dash: str = "solid"


@dataclass(frozen=True, eq=False)
class NetworkMap:
    """A road graph, the positions of its nodes, and the window that is shown."""

    graph: RoadGraph
    places: Floats
    hovers: Sequence[Sequence[str]]
    """For each link, some lines of plain text."""
    window: Floats
    """The lower left and upper right corners of what is shown at first."""

    @property
    def is_wide(self) -> bool:
        width, height = np.ptp(self.window, axis=0)
        return bool(width > 1.7 * height)

    @cached_property
    def is_corridor(self) -> bool:
        """Whether the roads have few junctions, so that there is room to show names and directions."""
        roads = np.unique(np.sort([self.graph.tail, self.graph.head], axis=0), axis=1)
        return bool(roads.shape[1] <= _MAX_CORRIDOR_LINKS_PER_NODE * len(np.unique(roads)))

    def draw(self, title: str, strokes: Sequence[LinkStyle], marked: Mapping[int, str]) -> Figure:
        """Return the map, with each link to the right of its road as its traffic sees it. `marked` links get a
        label.
        """
        size, width_px = np.ptp(self.window, axis=0), _WIDE_PX if self.is_wide else _HALF_PX
        px = max(size[0] / width_px, size[1] / _MAX_HEIGHT_PX)
        height_px = int(max(size[1] / px, 120))
        corners = self.window.mean(axis=0) / px + np.outer((-0.5, 0.5), (width_px, height_px))
        placer = LabelPlacer(corners, self.places[self.graph.tail] / px, self.places[self.graph.head] / px)
        labels, discs = list(self._link_labels(marked, placer, px)), self._discs()
        if self.is_corridor and not discs:
            labels += self._node_labels(placer, px)
        traces = [trace for stroke in strokes if stroke.links.any() for trace in self._traces(stroke, px)]
        axis = {"visible": False}
        layout = base_layout(title, height_px + 120) | {
            "margin": {"l": 4, "r": 4, "t": 36, "b": 70},
            "xaxis": axis | {"range": self.window[:, 0].tolist()},
            "yaxis": axis | {"range": self.window[:, 1].tolist(), "scaleanchor": "x"},
            "plot_bgcolor": "#f8fafb",
            "hovermode": "closest",
            "showlegend": True,
            "legend": {
                "orientation": "h",
                "y": 0,
                "yanchor": "top",
                "traceorder": "reversed",
                "itemwidth": 30,
            },
            "annotations": labels,
        }
        return {"data": [*traces, *discs], "layout": layout}

    def _offset_ends(self, links: Ints, offset: float) -> tuple[Floats, Floats]:
        """Return the links' start and end points, shifted to their right by `offset`."""
        start, end = self.places[self.graph.tail[links]], self.places[self.graph.head[links]]
        right = (end - start)[:, ::-1] * (1, -1)
        right /= np.maximum(np.hypot(*right.T), 1e-300)[:, None]
        return start + offset * right, end + offset * right

    def _traces(self, stroke: LinkStyle, px: float) -> list[Figure]:
        links = np.flatnonzero(stroke.links)
        start, end = self._offset_ends(links, (stroke.width_px / 2 + (2.8 if self.is_corridor else 0.8)) * px)
        path, decimals = np.stack([start, end, start * np.nan], axis=1).reshape(-1, 2), 2 - int(np.log10(px))
        line = {"color": stroke.colour, "width": stroke.width_px, "dash": stroke.dash}
        common = {"legendgroup": stroke.name, "name": escape_label(stroke.name)}
        road = common | _points(path, decimals) | {"mode": "lines", "line": line, "hoverinfo": "skip"}
        if len(links) > _MAX_HOVERED_LINKS:
            return [road]
        along = end - start
        heading = np.round(np.arctan2(*along.T) / np.pi * 2) % 4
        symbol = stroke.symbol or ("arrow" if self.is_corridor else None)
        apart = _ARROWS_APART_PX * px * (1 if stroke.symbol else 3)
        is_seen = _first_in_cell(np.column_stack([(start + end) / 2 / apart, heading])) | (symbol == "x")
        marker = {
            "symbol": "x" if symbol == "x" else "triangle-up",
            "angle": json_numbers(np.degrees(np.arctan2(*along.T)) * (symbol == "arrow"), 0),
            "size": 8 + stroke.width_px * 1.3,
            "opacity": (is_seen & (symbol is not None)).astype(int).tolist(),
            "color": stroke.colour,
            "line": {"width": 0.7, "color": "#fff"},
        }
        texts = ["<br>".join(map(escape_label, self.hovers[link])) for link in links.tolist()]
        middle = _points(start + along * (0.5 if stroke.symbol == "x" else 0.62), decimals)
        hover = {"mode": "markers", "marker": marker, "text": texts, "hoverinfo": "text", "showlegend": False}
        return [road, common | middle | hover]

    @cached_property
    def _nodes_shown(self) -> Ints:
        return np.flatnonzero(((self.places >= self.window[0]) & (self.places <= self.window[1])).all(axis=1))

    def _discs(self) -> list[Figure]:
        """Return a trace of the nodes as discs with their names inside, if the names are few and short."""
        names = [self.graph.nodes[node] for node in self._nodes_shown]
        if len(names) > _MAX_NAMED_NODES or max(map(len, names), default=0) > 3:
            return []
        disc = {"size": 19, "color": "#fff", "line": {"width": 1, "color": "#7b8794"}}
        style = {"mode": "markers+text", "marker": disc, "textfont": {"size": 10}, "hoverinfo": "skip"}
        places = _points(self.places[self._nodes_shown], 9)
        return [places | style | {"text": [*map(escape_label, names)], "showlegend": False}]

    def _link_labels(self, marked: Mapping[int, str], placer: LabelPlacer, px: float) -> Iterator[Figure]:
        for link, text in marked.items():
            start, end = self._offset_ends(np.array([link]), 4 * px)
            place, size = (start[0] + end[0]) / 2, np.array([_LETTER_PX * len(text) + 12, 20])
            if (shift := placer.place_label(place / px, size, (16, 36, 64), may_cover=True)) is not None:
                yield _label(text, place, shift, 11, TEXT_COLOUR) | {
                    "bgcolor": "#fff",
                    "bordercolor": TEXT_COLOUR,
                }

    def _node_labels(self, placer: LabelPlacer, px: float) -> Iterator[Figure]:
        """Yield labels for some nodes, well apart, and only where there is room."""
        named: list[int] = []
        for node in self._nodes_shown.tolist():
            name, place = self.graph.nodes[node], self.places[node]
            if (np.abs(self.places[named] - place) / px > _NAMES_APART_PX).any(axis=1).all():
                shift = placer.place_label(place / px, np.array([_LETTER_PX * len(name), 14]), (12,))
                if shift is not None:
                    named.append(node)
                    yield _label(name, place, shift, 10, "#52606d")


def window_around(places: Floats, min_size: float = 0) -> Floats:
    """Return the corners of a window around `places`, with a margin, and at least `min_size` wide and high."""
    low, high = np.nanmin(places, axis=0), np.nanmax(places, axis=0)
    half = np.maximum(high - low, min_size) / 2 + 0.06 * (max(*(high - low), min_size) or 1)
    return np.array([(low + high) / 2 - half, (low + high) / 2 + half])


def route_profile_chart(
    title: str, links: Sequence[str], series: Mapping[str, Floats], unit: str, seed: int
) -> Figure:
    """Return a step chart of values along a chain of links, with the link at index `seed` shaded.

    `series` holds the values before, after and perhaps a limit, by link in driving order.
    """
    figure = line_chart(title, range(len(links)), series, "", unit)
    looks = (("#9aa5b1", 5, "solid"), ("#0072b2", 2, "solid"), (TEXT_COLOUR, 1, "dot"))
    for trace, (colour, width, dash) in zip(figure["data"], looks, strict=False):
        trace["line"] = {"color": colour, "width": width, "dash": dash}
        trace["x"] = [x + side for x in trace["x"] for side in (-0.499, 0.499)]
        trace["y"] = [y for y in trace["y"] for _ in range(2)]
        trace["mode"] = "lines"
    names, every = [*map(escape_label, links)], -(-len(links) // _MAX_TICKS)
    figure["data"][0] |= {"text": np.repeat(names, 2).tolist(), "hovertemplate": "%{y} on %{text}"}
    ticks = list(range(seed % every, len(links), every))
    layout = figure["layout"]
    layout["xaxis"] |= {
        "tickvals": ticks,
        "ticktext": [escape_label(_shortened(links[i])) for i in ticks],
        "tickangle": -40,
        "showgrid": False,
    }
    layout["xaxis"] |= {"hoverformat": ".0f", "unifiedhovertitle": {"text": " "}}
    span = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "x0": seed - 0.5, "x1": seed + 0.5}
    layout["shapes"] = [span | {"fillcolor": "#fdf0d5", "layer": "below", "line": {"width": 0}}]
    return figure


def _label(text: str, place: Floats, shift_px: Floats, size: int, colour: str) -> Figure:
    (x, y), (right, up) = place.tolist(), shift_px.tolist()
    line = {"x": x, "y": y, "ax": right, "ay": -up, "arrowhead": 0, "arrowwidth": 1, "arrowcolor": colour}
    return line | {"text": escape_label(text), "font": {"size": size, "color": colour}}


def _shortened(name: str) -> str:
    return name if len(name) <= _MAX_TICK_CHARS else f"{name[: _MAX_TICK_CHARS - 1]}…"


def _first_in_cell(places: Floats) -> Bools:
    """Return a mask of the first point in each unit cell, which thins out crowded markers."""
    _, first = np.unique(np.floor(np.nan_to_num(places)), axis=0, return_index=True)
    return np.isin(np.arange(len(places)), first)


def _points(places: Floats, decimals: int) -> Figure:
    return {"x": json_numbers(places[:, 0], decimals), "y": json_numbers(places[:, 1], decimals)}
