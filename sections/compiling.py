"""The decorator that compiles a kernel with numba."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with numba, releasing the GIL. No fastmath: it would delete the tests for NaN."""
    return cast(_Function, _Compiled(function))


class _Compiled:
    """Imports numba only when first called, which most commands never do."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._dispatcher(*arguments, **named)

    @property
    def _numba_type_(self) -> Any:
        """Lets other compiled functions call this one."""
        return self._dispatcher._numba_type_

    @cached_property
    def _dispatcher(self) -> Any:
        from numba import njit

        try:
            return njit(cache=True, nogil=True, error_model="numpy")(self._function)
        except RuntimeError:  # numba found no writable folder for its cache
            return njit(nogil=True, error_model="numpy")(self._function)
