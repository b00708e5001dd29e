"""Type aliases for the NumPy arrays that all packages pass around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Packed = NDArray[np.int16]
"""Readings as scaled 16-bit integers, negative where missing."""
