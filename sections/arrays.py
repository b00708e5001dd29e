"""Array types, and the decorator that compiles loops over them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Packed = NDArray[np.int16]
"""Readings as scaled 16-bit integers, negative where missing."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with numba, releasing the GIL. No fastmath: it would delete the tests for NaN."""
    from numba import njit

    try:
        return cast(_Function, njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # numba found no writable folder for its cache
        return cast(_Function, njit(nogil=True, error_model="numpy")(function))
