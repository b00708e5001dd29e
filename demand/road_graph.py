"""A road graph: nodes, one-way links with BPR delays, and the zones at which trips begin and end."""

from dataclasses import dataclass, replace

from sections.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class RoadGraph:
    """A planning network, in which parallel links are allowed.

    A link takes free_flow_min × (1 + b × (flow / capacity) ^ power) minutes: the BPR function.
    """

    nodes: tuple[str, ...]
    passable: Bools
    """(node,): whether a path may lead through the node, and not only begin or end there."""
    zones: tuple[str, ...]
    zone_nodes: Ints
    """(zone,): the index of each zone's node."""
    link_ids: tuple[str, ...]
    tail: Ints
    """(link,), like the fields below: the index of the node that the link leaves."""
    head: Ints
    """The index of the node that the link enters."""
    capacity: Floats
    """Vehicles in the period that a matrix is for: usually an hour."""
    free_flow_min: Floats
    b: Floats
    power: Floats
    length: Floats
    """In the unit of the network's source, like the toll. Kilometres for the detector network."""
    toll: Floats
    coordinates: Floats | None = None
    """(node, 2): x east and y north in any unit, and NaN for a node that has none."""

    @property
    def can_congest(self) -> Bools:
        """(link,): whether the link's time depends on its flow, and so on its capacity."""
        return (self.free_flow_min > 0) & (self.b > 0) & (self.power > 0)

    def with_links(self, kept: Bools) -> "RoadGraph":
        """Return the graph with only the `kept` links, and all its nodes and zones."""
        columns = ("tail", "head", "capacity", "free_flow_min", "b", "power", "length", "toll")
        link_ids = tuple(link_id for link_id, keep in zip(self.link_ids, kept, strict=True) if keep)
        return replace(self, link_ids=link_ids, **{name: getattr(self, name)[kept] for name in columns})

    def with_passable_centroids(self) -> "RoadGraph":
        """Return the graph in which a path may lead through any node."""
        return replace(self, passable=self.passable | True)
