"""Keep a long-lived process from holding on to memory that it has freed. Only glibc needs this.

glibc gives each thread its own heap, and each heap would stay as large as training once made it.
"""

import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_SPARE_BYTES = 2 << 20


def limit_spare_memory() -> None:
    """Make the allocator hand back free memory above 2 MiB from now on."""
    for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
        _call_libc("mallopt", option, _SPARE_BYTES)


def return_freed_memory() -> None:
    """Collect garbage, and hand the free heap back to the operating system."""
    gc.collect()
    _call_libc("malloc_trim", 0)


def _call_libc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
