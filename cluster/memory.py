"""Tune how a process frees memory.

glibc gives each thread its own heap, and each heap would stay as large as training once made it. Other C
libraries need no help, and get none.
"""

import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_SPARE_BYTES = 2 << 20
_OBJECTS_BETWEEN_COLLECTIONS = 30_000


def collect_garbage_less_often() -> None:
    """Look for reference cycles rarely. At Python's own rate, that slows importing and compiling."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def dask_setup(worker: object) -> None:
    """Prepare a local worker's process. Dask calls this, by name, in a module that it is told to preload."""
    collect_garbage_less_often()
    # A collection writes to every object that it visits, which would copy the pages shared with the fork server.
    gc.freeze()


def limit_spare_memory() -> None:
    """Make the allocator hand back free memory above 2 MiB from now on."""
    for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
        _call_libc("mallopt", option, _SPARE_BYTES)


def return_freed_memory() -> None:
    """Collect garbage, and hand the free heap back to the operating system."""
    gc.collect()
    trim_heap()


def trim_heap() -> None:
    """Hand the free heap back to the operating system."""
    _call_libc("malloc_trim", 0)


def _call_libc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
