"""Grouping global sections into regions that are contiguous and about equally large."""

from bisect import bisect
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations, pairwise

from sections.errors import InputError
from sections.network.carriageways import detectors_by_road, milepost_km
from sections.network.elements import Detector, Junction

DETECTORS_PER_REGION = 1000
_MIN_REGION_SHARE = 0.25
"""A detached part of the network with less than this of a region's fair share gets no region to itself."""

_Neighbours = Mapping[str, Sequence[str]]
_Sizes = Mapping[str, int]


def group_regions(
    detectors: Sequence[Detector], junctions: Sequence[Junction], count: int | None = None
) -> dict[str, str]:
    """Return the region of each global section of partitioned detectors.

    Regions that the user gave are kept, unless `count` asks for a number of regions.
    """
    sizes = Counter(sorted(d.global_section for d in detectors if d.global_section is not None))
    neighbours = _neighbours(detectors, junctions, sizes)
    if count is None:
        given = {d.global_section: d.region for d in detectors if d.global_section and d.region}
        if given:
            return _extend_given_regions(given, neighbours, sizes)
        count = min(len(sizes), max(2, round(sizes.total() / DETECTORS_PER_REGION)))
    elif not 1 <= count <= len(sizes):
        raise InputError(
            f"Cannot make {count} regions of {len(sizes)} global sections. Choose from 1 to {len(sizes)}."
        )
    groups = sorted(_pack(_contiguous_parts(neighbours, sizes, count), sizes, count), key=min)
    return {
        section: f"region-{number}" for number, group in enumerate(groups, 1) for section in sorted(group)
    }


def _neighbours(
    detectors: Sequence[Detector], junctions: Sequence[Junction], sections: Collection[str]
) -> _Neighbours:
    """Return each section's neighbours: the sections next to it on a road, or at a junction."""
    by_road = {
        road: [detectors[index] for index in members]
        for road, members in detectors_by_road(detectors).items()
    }
    meeting: dict[str, list[Detector]] = defaultdict(list)
    for junction in junctions:
        on_road = by_road.get(junction.road, [])
        place = bisect(on_road, junction.position_km, key=milepost_km)
        meeting[junction.junction] += on_road[max(place - 1, 0) : place + 1]
    pairs = [pair for on_road in by_road.values() for pair in pairwise(on_road)]
    pairs += [pair for around in meeting.values() for pair in combinations(around, 2)]
    linked = defaultdict(set)
    for one, other in ((a.global_section, b.global_section) for a, b in pairs):
        if one and other and one != other:
            linked[one].add(other)
            linked[other].add(one)
    return {section: sorted(linked[section]) for section in sections}


def _extend_given_regions(given: Mapping[str, str], neighbours: _Neighbours, sizes: _Sizes) -> dict[str, str]:
    """Give each section without a region the region of the nearest section that has one.

    A detached part of the network joins the smallest region.
    """
    regions = dict(sorted(given.items()))
    queue = deque(regions)
    while queue:
        section = queue.popleft()
        for neighbour in neighbours[section]:
            if neighbour not in regions:
                regions[neighbour] = regions[section]
                queue.append(neighbour)
    loads: Counter[str] = Counter()
    for section, region in regions.items():
        loads[region] += sizes[section]
    for part in _connected_components([section for section in sizes if section not in regions], neighbours):
        smallest = min(loads, key=loads.__getitem__)
        regions.update(dict.fromkeys(part, smallest))
        loads[smallest] += _detector_count(part, sizes)
    return regions


def _contiguous_parts(neighbours: _Neighbours, sizes: _Sizes, count: int) -> list[list[str]]:
    """Split the network into at least `count` connected parts.

    There are more where the network has more components than can have a region each.
    """
    pieces = _connected_components(sizes, neighbours)
    total = sum(sizes.values())
    fair_shares = [_detector_count(piece, sizes) * count / total for piece in pieces]
    large = [share for share in fair_shares if share >= _MIN_REGION_SHARE]
    shares = [1] * len(pieces)
    for _ in range(round(sum(large)) - len(large)):
        divisible = [number for number, piece in enumerate(pieces) if shares[number] < len(piece)]
        if divisible:
            shares[max(divisible, key=lambda number: fair_shares[number] / shares[number])] += 1
    return [
        part
        for piece, share in zip(pieces, shares, strict=True)
        for part in _divide(piece, share, neighbours, sizes)
    ]


def _divide(piece: list[str], count: int, neighbours: _Neighbours, sizes: _Sizes) -> list[list[str]]:
    """Split connected sections into `count` connected parts."""
    parts, pending = [], [(piece, count)]
    while pending:
        sections, share = pending.pop()
        if share in (1, len(sections)):
            parts += [sections] if share == 1 else [[section] for section in sections]
            continue
        roots = {sections[0], sections[len(sections) // 2], sections[-1]}
        trees = [_spanning_tree(root, set(sections), neighbours) for root in roots]
        *_, branch, branch_share = min(_best_branch(tree, share, sizes) for tree in trees)
        cut_off = set(branch)
        pending += [(branch, branch_share), ([s for s in sections if s not in cut_off], share - branch_share)]
    return parts


def _best_branch(parents: Mapping[str, str], count: int, sizes: _Sizes) -> tuple[float, list[str], int]:
    """Choose the branch of a spanning tree whose removal best balances `count` parts.

    Returns the larger of the two sides' mean part sizes, the branch's sections, and its share of `count`.
    """
    order = list(parents)
    weight, members = {section: sizes[section] for section in order}, dict.fromkeys(order, 1)
    for section in reversed(order[1:]):
        weight[parents[section]] += weight[section]
        members[parents[section]] += members[section]
    total = weight[order[0]]
    cuts = []
    for place, section in enumerate(order[1:], 1):
        min_share, max_share = (
            max(1, count - (len(order) - members[section])),
            min(count - 1, members[section]),
        )
        share = min(max(round(weight[section] * count / total), min_share), max_share)
        largest = max(weight[section] / share, (total - weight[section]) / (count - share))
        cuts.append((largest, abs(count - 2 * share), place, share))
    largest, _, place, share = min(cuts)
    return largest, order[place : place + members[order[place]]], share


def _spanning_tree(root: str, within: Collection[str], neighbours: _Neighbours) -> dict[str, str]:
    """Return each section's parent in a depth-first tree, which is long and thin and easy to cut evenly."""
    parents: dict[str, str] = {}
    stack = [(root, root)]
    while stack:
        section, parent = stack.pop()
        if section not in parents:
            parents[section] = parent
            # Dead ends go last, so that the trunk runs on through the rest of the network.
            onward = sorted(neighbours[section], key=lambda neighbour: len(neighbours[neighbour]))
            stack += [(neighbour, section) for neighbour in onward if neighbour in within]
    return parents


def _connected_components(sections: Collection[str], neighbours: _Neighbours) -> list[list[str]]:
    pieces = []
    left = set(sections)
    for section in sections:
        if section in left:
            pieces.append(list(_spanning_tree(section, left, neighbours)))
            left.difference_update(pieces[-1])
    return pieces


def _pack(parts: Sequence[list[str]], sizes: _Sizes, count: int) -> list[list[str]]:
    """Pack the parts into `count` groups: largest first, each into the group that is smallest so far."""
    groups: list[list[str]] = [[] for _ in range(count)]
    loads = [0] * count
    for part in sorted(parts, key=lambda part: -_detector_count(part, sizes)):
        smallest = loads.index(min(loads))
        groups[smallest] += part
        loads[smallest] += _detector_count(part, sizes)
    return groups


def _detector_count(sections: Collection[str], sizes: _Sizes) -> int:
    return sum(sizes[section] for section in sections)
