"""Scaling trips and flows, where either side may be nothing."""

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Floats


def ratio(above: ArrayLike, below: ArrayLike) -> Floats:
    """0 where there is nothing to scale.

    >>> ratio([1, 3], [2, 0]).tolist()
    [0.5, 0.0]
    """
    below = np.asarray(below)
    return np.asarray(np.asarray(above) / np.where(below > 0, below, np.inf))


def with_margins(matrix: Floats, model: Floats) -> Floats:
    """Scaled to another's entries, and then to its exits."""
    for axis in (1, 0):
        matrix = matrix * ratio(model.sum(axis, keepdims=True), matrix.sum(axis, keepdims=True))
    return matrix
