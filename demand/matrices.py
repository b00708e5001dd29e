"""Sparse O-D matrices, which list only the pairs with trips, since most pairs have none in most intervals."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sections.arrays import Floats, Ints
from sections.compiling import compiled

Zones = NDArray[np.int16]


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """One O-D matrix, as three (pair,) arrays that are sorted by origin and then by destination."""

    origin: Zones
    destination: Zones
    trips: Floats

    def add_to(self, total: Floats, weight: float = 1.0) -> None:
        """Add `weight` times this matrix to a dense (origin, destination) `total`, in place."""
        _add(self.origin, self.destination, self.trips, float(weight), total)


@dataclass(frozen=True, eq=False)
class SparseMatrices:
    """The matrices of consecutive intervals. Matrix i has the pairs from `starts[i]` to `starts[i + 1]`."""

    starts: Ints
    pairs: SparseMatrix

    @classmethod
    def of(cls, dense: Floats) -> Self:
        """Compress a dense (interval, origin, destination) array."""
        starts, origin, destination, trips = _nonzero_pairs(dense)
        return cls(starts, SparseMatrix(origin, destination, trips))

    def __getitem__(self, index: int) -> SparseMatrix:
        own, pairs = slice(self.starts[index], self.starts[index + 1]), self.pairs
        return SparseMatrix(pairs.origin[own], pairs.destination[own], pairs.trips[own])

    @property
    def intervals(self) -> Ints:
        """(pair,): the interval that each listed pair belongs to."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in vars(self.pairs).values())


def zone_totals(dense: Floats) -> Floats:
    """Return each zone's entries and exits, as (..., 2, zone), from (..., origin, destination) trips."""
    return np.stack([dense.sum(axis=-1), dense.sum(axis=-2)], axis=-2)


@compiled
def _add(origin: Zones, destination: Zones, trips: Floats, weight: float, total: Floats) -> None:
    for pair in range(len(trips)):
        total[origin[pair], destination[pair]] += weight * trips[pair]


@compiled
def _nonzero_pairs(dense: Floats) -> tuple[Ints, Zones, Zones, Floats]:
    # With one spare place, every cell can be written without a branch, which is quicker than testing for trips.
    size, starts = np.count_nonzero(dense) + 1, np.zeros(len(dense) + 1, np.int64)
    origin, destination, trips = (
        np.empty(size, np.int16),
        np.empty(size, np.int16),
        np.empty(size, np.float32),
    )
    count = 0
    for interval in range(len(dense)):
        for row in range(dense.shape[1]):
            for column in range(dense.shape[2]):
                origin[count], destination[count], trips[count] = row, column, dense[interval, row, column]
                count += dense[interval, row, column] != 0
        starts[interval + 1] = count
    return starts, origin[:count], destination[:count], trips[:count]
