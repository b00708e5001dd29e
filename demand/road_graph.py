"""A road graph: nodes, one-way links with BPR delays, and the zones at which trips begin and end."""

from dataclasses import dataclass

from sections.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class RoadGraph:
    """A link takes free_flow_min × (1 + b × (flow / capacity) ^ power) minutes. Parallel links are allowed."""

    nodes: tuple[str, ...]
    passable: Bools
    """(node,): a path may lead through it, and not only begin or end there."""
    zones: tuple[str, ...]
    zone_nodes: Ints
    """(zone,)"""
    link_ids: tuple[str, ...]
    tail: Ints
    """(link,) like the rest: the index of the node that it leaves."""
    head: Ints
    capacity: Floats
    """Vehicles in the period that a matrix is for: usually an hour."""
    free_flow_min: Floats
    b: Floats
    power: Floats
    length: Floats
    """In its source's own unit, like the toll. Kilometres for the detector network."""
    toll: Floats
    coordinates: Floats | None = None
    """(node, 2): x east and y north in any unit, and NaN for a node that has none."""
