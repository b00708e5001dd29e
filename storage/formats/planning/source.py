"""What the readers of road graphs take and return, and the callback through which planning readers warn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from demand.road_graph import RoadGraph
from sections.arrays import Bools

Warn = Callable[[str], None]


def ignore_warning(_: str) -> None:
    """Discard a warning, for a caller that wants none."""


@dataclass(frozen=True)
class GmnsOptions:
    """What the user says of a GMNS network. The units replace those of its config table."""

    length_unit: str | None = None
    speed_unit: str | None = None
    capacity_per: Literal["lane", "link"] | None = None
    """What the column `capacity` is for. The specification says a lane."""
    capacity_hours: float | None = 1.0
    """The hours that the capacities cover, to judge them by. None if the command uses no capacities."""


class ClosedLink(NamedTuple):
    """A link that its file marks as closed, by an infinite time."""

    position: int
    """Its index among the open and the closed links together."""
    from_node: str
    to_node: str


@dataclass(frozen=True, eq=False)
class LoadedGraph:
    """A road graph, with the name of its file or folder and the cost weights that the file states."""

    name: str
    graph: RoadGraph
    toll_weight: float = 0.0
    """Minutes of cost for each unit of toll."""
    distance_weight: float = 0.0
    """Minutes of cost for each unit of length."""
    closed: tuple[ClosedLink, ...] = ()
    """The links that were left out of `graph`."""
    is_gmns: bool = False


def split_off_closed(graph: RoadGraph, is_closed: Bools) -> tuple[RoadGraph, tuple[ClosedLink, ...]]:
    """Return the graph of the open links, and the closed links."""
    closed = tuple(
        ClosedLink(link, graph.nodes[graph.tail[link]], graph.nodes[graph.head[link]])
        for link in is_closed.nonzero()[0].tolist()
    )
    return graph.with_links(~is_closed), closed
