"""The undo journal: what each ingested file replaced, and how that is put back.

The journal has a block for each file, variable and chunk. Its cells hold one of these:

| Cell | Means |
|---|---|
| MISSING | The file had no value here |
| ERASED | The file filled an empty cell |
| REPEATED | The file gave the value that was already stored. This mark compresses better than the value would |
| A packed value | The file replaced this value |

A block without REPEATED cells is therefore also the patch that takes its file back.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sections.arrays import Ints, Packed
from sections.compiling import compiled
from sections.measures import MISSING
from storage.arrays.layout import Variable

ERASED, REPEATED = -2, -3


@dataclass(eq=False)
class Block:
    """A rectangle of one chunk of one variable: consecutive intervals, and any of the detectors."""

    variable: Variable
    chunk: int
    first_row: int
    detectors: Ints
    """The detectors' numbers: database keys in the journal, and indices while readings are staged."""
    cells: Packed
    """(interval, detector)."""

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + len(self.cells))


def swap_in(new: Block, current: Packed) -> Packed:
    """Write a block's values into `current`, a whole chunk as (interval, detector). Return the journal's cells."""
    replaced = np.full_like(new.cells, MISSING)
    _swap_in(new.cells, new.detectors, current[new.rows], replaced)
    return replaced


def hand_over(block: Block, later_blocks: Iterable[Block]) -> None:
    """Turn `block` into the patch that takes its file back, leaving the cells that later files have set.

    Each such cell's former value goes to the first of `later_blocks` that set it, so that undoing that file
    too gives what was there before both. All the blocks are changed in place.
    """
    for later in later_blocks:
        own_cells, later_cells = _shared_cells(block, later)
        own, theirs = block.cells[own_cells], later.cells[later_cells]
        set_again = (own != MISSING) & (theirs != MISSING)
        later.cells[later_cells] = np.where(set_again & (own != REPEATED), own, theirs)
        block.cells[own_cells] = np.where(set_again, MISSING, own)
    block.cells[block.cells == REPEATED] = MISSING


def forget(block: Block, deleted: Block) -> None:
    """Clear the cells of `block` that lie within `deleted`, so that no undo brings deleted readings back."""
    block.cells[_shared_cells(block, deleted)[0]] = MISSING


def _shared_cells(one: Block, other: Block) -> tuple[tuple[slice, Ints], tuple[slice, Ints]]:
    """Return the index, into each block's cells, of the cells that both cover."""
    first = max(one.rows.start, other.rows.start)
    stop = max(min(one.rows.stop, other.rows.stop), first)
    _, own_columns, other_columns = np.intersect1d(one.detectors, other.detectors, return_indices=True)
    return (
        (slice(first - one.first_row, stop - one.first_row), own_columns),
        (slice(first - other.first_row, stop - other.first_row), other_columns),
    )


@compiled
def _swap_in(new: Packed, detectors: Ints, current: Packed, replaced: Packed) -> None:
    for row in range(len(new)):
        for column in range(len(detectors)):
            value, old = new[row, column], current[row, detectors[column]]
            if value != MISSING:
                replaced[row, column] = ERASED if old == MISSING else REPEATED if old == value else old
                current[row, detectors[column]] = value
