"""Keeping a long-lived process from holding memory that it has freed. Only glibc needs this.

It gives threads heaps of their own, and each would stay as large as a training once made it.
"""

import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_SPARE_BYTES = 2 << 20


def limit_spare_memory() -> None:
    for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
        _call("mallopt", option, _SPARE_BYTES)


def return_freed_memory() -> None:
    gc.collect()
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
