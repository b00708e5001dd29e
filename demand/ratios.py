"""Division and scaling of trips and flows, where the divisor may be zero."""

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Floats


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """Divide elementwise, giving 0 where the denominator is not above 0.

    >>> ratio([1, 3], [2, 0]).tolist()
    [0.5, 0.0]
    """
    denominator = np.asarray(denominator)
    return np.asarray(np.asarray(numerator) / np.where(denominator > 0, denominator, np.inf))


def scale_to_margins(matrix: Floats, target: Floats) -> Floats:
    """Return `matrix` scaled to the row sums (entries) of `target`, and then to its column sums (exits)."""
    for axis in (1, 0):
        matrix = matrix * ratio(target.sum(axis, keepdims=True), matrix.sum(axis, keepdims=True))
    return matrix
