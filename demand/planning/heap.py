"""A binary heap of nodes, the least key first, in two arrays that its user owns."""

from sections.arrays import Floats, Ints, compiled


@compiled
def push(keys: Floats, nodes: Ints, size: int, key: float, node: int) -> None:
    """Add an entry to the `size` that are there."""
    place = size
    while place and key < keys[(place - 1) >> 1]:
        parent = (place - 1) >> 1
        keys[place], nodes[place] = keys[parent], nodes[parent]
        place = parent
    keys[place], nodes[place] = key, node


@compiled
def drop_top(keys: Floats, nodes: Ints, size: int) -> None:
    """Remove the least entry, leaving `size` of them."""
    place, child = 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]
        if keys[size] <= keys[child]:
            break
        keys[place], nodes[place] = keys[child], nodes[child]
        place, child = child, 2 * child + 1
    keys[place], nodes[place] = keys[size], nodes[size]
