"""What the readers of road graphs return, and the callback through which planning readers warn."""

from collections.abc import Callable
from dataclasses import dataclass

from demand.road_graph import RoadGraph

Warn = Callable[[str], None]


def ignore_warning(_: str) -> None:
    """Discard a warning, for a caller that wants none."""


@dataclass(frozen=True, eq=False)
class LoadedGraph:
    """A road graph, with the name of its file or folder and the cost weights that the file states."""

    name: str
    graph: RoadGraph
    toll_weight: float = 0.0
    """Minutes of cost for each unit of toll."""
    distance_weight: float = 0.0
    """Minutes of cost for each unit of length."""
