"""Groups similar matrices into classes, for `od-patterns`. Matrices are rows here: (matrix, pair), oldest first."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled

MAX_CLASSES = 200
_DELTAS_SCANNED, _BISECTIONS = 40, 14


@dataclass(frozen=True, eq=False)
class Classes:
    """The classes that one threshold δ gives."""

    delta: float
    labels: Ints
    """(matrix,): each matrix's class. Class 0 is that of the newest matrix."""
    centres: Floats
    """(class, pair): each class's mean matrix."""

    def nearest(self, matrices: Floats) -> Ints:
        """Return the nearest class of each later matrix, without changing the classes."""
        centres = standardise(self.centres)
        return np.asarray(((centres**2).sum(axis=1) - 2 * standardise(matrices) @ centres.T).argmin(axis=1))


def standardise(matrices: Floats) -> Floats:
    """Scale each matrix to a mean of 0 and a standard deviation of 1."""
    spread = matrices.std(axis=1, keepdims=True)
    return np.asarray((matrices - matrices.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1))


class MatrixClassifier:
    """Classifies matrices, from the newest back.

    A matrix joins the class with the nearest centre if that centre is within δ, and otherwise opens a new
    class.
    """

    def __init__(self, matrices: Floats) -> None:
        centred = matrices - matrices.mean(axis=1, keepdims=True, dtype=np.float64)
        # Every distance follows from these products, so trying another δ does not go over the pairs again.
        self._matrices, self._products = matrices, centred @ centred.T
        self._pairs = matrices.shape[1]

    def count(self, delta: float, max_classes: int = MAX_CLASSES) -> int:
        """Return the number of classes that `delta` gives. `max_classes` + 1 stands for any larger number."""
        return int(_assign_labels(self._products, delta**2 / self._pairs, max_classes).max()) + 1

    def at(self, delta: float) -> Classes:
        """Return the classes that `delta` gives."""
        labels = _assign_labels(self._products, delta**2 / self._pairs, len(self._matrices))
        centres = [self._matrices[labels == label].mean(axis=0) for label in range(labels.max() + 1)]
        return Classes(delta, labels, np.array(centres))

    def deltas(self) -> Floats:
        """Return evenly spaced values of δ, from the distance of almost equal matrices to that of opposite ones."""
        return np.linspace(0, 2.001 * np.sqrt(self._pairs), _DELTAS_SCANNED + 1)[1:]

    def delta_for(self, wanted: int) -> float:
        """Return the smallest δ found that gives `wanted` classes, or else the most classes below that number."""
        low, high = 0.0, next(delta for delta in self.deltas() if self.count(delta, wanted) <= wanted)
        tried = {high: self.count(high, wanted)}
        for _ in range(_BISECTIONS):
            middle = (max(low, high - self.deltas()[0]) + high) / 2
            tried[middle] = self.count(middle, wanted)
            low, high = (low, middle) if tried[middle] <= wanted else (middle, high)
        # The count does not fall steadily with δ, so the last one tried need not be the best.
        for delta in np.linspace(0.9, 1.1, _DELTAS_SCANNED) * high if wanted not in tried.values() else ():
            tried[delta] = self.count(delta, wanted)
        return float(
            min(
                (delta for delta in tried if tried[delta] <= wanted), key=lambda delta: (-tried[delta], delta)
            )
        )


@compiled
def _assign_labels(products: Floats, limit: float, max_classes: int) -> Ints:
    """Classify matrices from the inner products of their centred rows. `limit` is δ² over the number of pairs.

    Between standardised matrices, the mean squared difference of a pair is 2 − 2 × their correlation.
    """
    labels, count = np.zeros(len(products), np.int64), 0
    with_members, squared = np.zeros((max_classes, len(products))), np.zeros(max_classes)
    for matrix in range(len(products) - 1, -1, -1):
        own, label, min_distance = products[matrix, matrix], count, limit
        for other in range(count):
            norms = np.sqrt(own * squared[other])
            distance = (
                2 - 2 * with_members[other, matrix] / norms if norms > 0 else 1.0 * (own + squared[other] > 0)
            )
            if distance < min_distance:
                label, min_distance = other, distance
        labels[matrix], count = label, max(count, label + 1)
        if label == max_classes:
            break
        squared[label] += 2 * with_members[label, matrix] + own
        for earlier in range(matrix):
            with_members[label, earlier] += products[matrix, earlier]
    return labels
