"""What the readers of road graphs give, and how they warn."""

from collections.abc import Callable
from dataclasses import dataclass

from demand.road_graph import RoadGraph

Warn = Callable[[str], None]


def quiet(_: str) -> None:
    """For a caller that wants no warnings."""


@dataclass(frozen=True, eq=False)
class GraphSource:
    name: str
    graph: RoadGraph
    toll_weight: float = 0.0
    """Minutes for a unit of toll, if the file says."""
    distance_weight: float = 0.0
