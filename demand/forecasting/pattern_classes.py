"""Classes of like matrices. Matrices are rows here: (matrix, pair), oldest first."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled

MOST_CLASSES = 200
_SCANNED, _HALVINGS = 40, 14


@dataclass(frozen=True, eq=False)
class Classes:
    delta: float
    labels: Ints
    """From 0, which is the newest matrix's."""
    centres: Floats

    def nearest(self, matrices: Floats) -> Ints:
        """For later matrices, which change no class."""
        centres = standardised(self.centres)
        return np.asarray(((centres**2).sum(axis=1) - 2 * standardised(matrices) @ centres.T).argmin(axis=1))


def standardised(matrices: Floats) -> Floats:
    spread = matrices.std(axis=1, keepdims=True)
    return np.asarray((matrices - matrices.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1))


class Classifier:
    """From the newest back, a matrix joins the class with the nearest centre if that is within δ, or opens one."""

    def __init__(self, matrices: Floats) -> None:
        centred = matrices - matrices.mean(axis=1, keepdims=True, dtype=np.float64)
        # Every distance follows from these products, so trying another δ does not go over the pairs again.
        self._matrices, self._products = matrices, centred @ centred.T
        self._pairs = matrices.shape[1]

    def count(self, delta: float, most: int = MOST_CLASSES) -> int:
        """`most` + 1 stands for more."""
        return int(_labels(self._products, delta**2 / self._pairs, most).max()) + 1

    def at(self, delta: float) -> Classes:
        labels = _labels(self._products, delta**2 / self._pairs, len(self._matrices))
        centres = [self._matrices[labels == label].mean(axis=0) for label in range(labels.max() + 1)]
        return Classes(delta, labels, np.array(centres))

    def deltas(self) -> Floats:
        """From almost alike to opposite."""
        return np.linspace(0, 2.001 * np.sqrt(self._pairs), _SCANNED + 1)[1:]

    def delta_for(self, wanted: int) -> float:
        """The smallest found that gives so many classes, or else the most below that."""
        low, high = 0.0, next(delta for delta in self.deltas() if self.count(delta, wanted) <= wanted)
        tried = {high: self.count(high, wanted)}
        for _ in range(_HALVINGS):
            middle = (max(low, high - self.deltas()[0]) + high) / 2
            tried[middle] = self.count(middle, wanted)
            low, high = (low, middle) if tried[middle] <= wanted else (middle, high)
        # The count does not fall steadily with δ, so the last one tried need not be the best.
        for delta in np.linspace(0.9, 1.1, _SCANNED) * high if wanted not in tried.values() else ():
            tried[delta] = self.count(delta, wanted)
        return float(
            min(
                (delta for delta in tried if tried[delta] <= wanted), key=lambda delta: (-tried[delta], delta)
            )
        )


@compiled
def _labels(products: Floats, limit: float, most: int) -> Ints:
    """Between standardised matrices, the squared distance for each pair is 2 − 2 × their correlation."""
    labels, count = np.zeros(len(products), np.int64), 0
    with_members, squared = np.zeros((most, len(products))), np.zeros(most)
    for matrix in range(len(products) - 1, -1, -1):
        own, label, least = products[matrix, matrix], count, limit
        for other in range(count):
            norms = np.sqrt(own * squared[other])
            distance = (
                2 - 2 * with_members[other, matrix] / norms if norms > 0 else 1.0 * (own + squared[other] > 0)
            )
            if distance < least:
                label, least = other, distance
        labels[matrix], count = label, max(count, label + 1)
        if label == most:
            break
        squared[label] += 2 * with_members[label, matrix] + own
        with_members[label, :matrix] += products[matrix, :matrix]
    return labels
