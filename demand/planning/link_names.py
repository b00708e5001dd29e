"""Finding links by the names that people give them."""

from collections import defaultdict

from demand.road_graph import RoadGraph


class LinkNames:
    """Looks up a graph's links by id or by their end nodes.

    A name may stand for several links: parallel links, or both directions of an undirected link.
    """

    def __init__(self, graph: RoadGraph) -> None:
        self.ids = graph.link_ids
        self.ends = [(graph.nodes[a], graph.nodes[b]) for a, b in zip(graph.tail, graph.head, strict=True)]
        self._by_id: dict[str, list[int]] = defaultdict(list)
        self._by_ends: dict[tuple[str, str], list[int]] = defaultdict(list)
        for link, (link_id, ends) in enumerate(zip(self.ids, self.ends, strict=True)):
            self._by_id[link_id].append(link)
            self._by_ends[ends].append(link)
        self._is_numbered = self.ids == tuple(map(str, range(1, len(self.ids) + 1)))

    def matching(self, link_id: str, from_node: str, to_node: str) -> tuple[int, ...]:
        """Return the links that agree with every argument that is not empty."""
        if not (from_node or to_node):
            return tuple(self._by_id.get(link_id, ()))
        links = self._by_ends.get((from_node, to_node), ())
        return tuple(link for link in links if link_id in ("", self.ids[link]))

    def named(self, name: str) -> tuple[int, ...]:
        """Return the links with this id, or else those named as FROM-TO. Node names may hold hyphens themselves."""
        splits = ((name[:at].strip(), name[at + 1 :].strip()) for at, char in enumerate(name) if char == "-")
        between = (link for ends in splits for link in self._by_ends.get(ends, ()))
        return tuple(self._by_id.get(name) or between)

    def label(self, link: int) -> str:
        """Return the shortest name that identifies a link. End nodes are preferred to an id that is a row number."""
        link_id, ends = self.ids[link], self.ends[link]
        if self._is_numbered:
            return "-".join(ends) if len(self._by_ends[ends]) == 1 else f"{link_id} ({'-'.join(ends)})"
        return link_id if len(self._by_id[link_id]) == 1 else f"{link_id} ({'-'.join(ends)})"
