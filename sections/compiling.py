"""The decorator that compiles a kernel with numba, and keeps its cache from going stale.

numba checks a cached kernel against the kernel's own file only. But the machine code also holds the
functions, intrinsics and constants that the kernel takes from other files, so an edit to one of those would be
ignored. Each kernel's cache is therefore also keyed on a fingerprint of all that the kernel uses.

A new user waits while the kernels compile, so write them as plain loops. Within a kernel, one `np.median`, or one
assignment of an array to a slice, takes as long to compile as five small kernels.
"""

import hashlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from enum import Enum
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
"""There is no fastmath, because it would delete the tests for NaN."""
_COMPILE_WAIT_S = 20
_PREBUILT = Path(sys.prefix, "share", "roadcast", "kernels")
"""A cache that was filled when the image was built. Only the image has this folder, and it is read-only there."""
_X86_64_V3 = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
"""What the x86-64-v3 level adds. Intel's servers have had it since 2014, and AMD's since 2017."""
_QUICK_LOADING_NUMBA = "0.68."
"""The releases of numba in which a cached kernel is known to run without the compiler's libraries."""
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "scipy"}
"""The packages that a kernel can call but that are not the project's. A fingerprint does not look inside them."""


def compiled(function: _Function) -> _Function:
    """Compile `function` with numba when it is first called. The kernel releases the GIL, and is cached on disk."""
    return cast(_Function, _Compiled(function))


class _Compiled:
    """A kernel that imports numba only when first called, which most commands never do."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._dispatcher(*arguments, **named)

    @property
    def _numba_type_(self) -> Any:
        """Let other compiled functions call this kernel."""
        return self._callee._numba_type_

    @cached_property
    def _callee(self) -> Any:
        """The kernel as others call it. It is cached as part of them, and needs no code to be called from Python."""
        return _numba().njit(no_cpython_wrapper=True, **_OPTIONS)(self._function)

    @cached_property
    def _dispatcher(self) -> Any:
        numba, fingerprint = _numba(), _fingerprint(self._function)
        try:
            dispatcher = numba.njit(cache=True, **_OPTIONS)(self._function)
            # numba discards a cache whose stamp differs. It has no public way to extend the stamp.
            index = dispatcher._cache._cache_file
            index._source_stamp = (index._source_stamp, fingerprint)
            _copy_prebuilt(Path(index._index_path))
            if numba.__version__.startswith(_QUICK_LOADING_NUMBA):
                dispatcher._cache.load_overload = partial(_load_quickly, dispatcher._cache)
            dispatcher.compile = partial(_compile_in_turn, dispatcher.compile, f"{index._index_path}.lock")
        except (RuntimeError, AttributeError):
            # No folder is writable, or this numba keeps its stamp elsewhere. Slow is better than stale.
            return numba.njit(**_OPTIONS)(self._function)
        return dispatcher


@cache
def _numba() -> Any:
    """Import numba. Where there are prebuilt kernels, set it to their processor, since it keys its cache on that."""
    import numba

    if _PREBUILT.is_dir() and "NUMBA_CPU_NAME" not in os.environ and (processor := _portable_processor()):
        os.environ.update(NUMBA_CPU_NAME=processor, NUMBA_CPU_FEATURES="")
        numba.config.reload_config()
    return numba


def _portable_processor() -> str | None:
    """Return LLVM's name for a widespread kind of processor with vector instructions, if this is of that kind."""
    from llvmlite import binding

    architecture = binding.get_process_triple().partition("-")[0]
    if architecture == "aarch64":
        return "generic"  # every 64-bit Arm has NEON
    features = binding.get_host_cpu_features() if architecture == "x86_64" else {}
    return "x86-64-v3" if all(map(features.get, _X86_64_V3)) else None


def _copy_prebuilt(index_path: Path) -> None:
    """Start a kernel's empty cache from the prebuilt one. numba cannot use a folder that it cannot write to."""
    prebuilt = _PREBUILT / index_path.parent.name / index_path.name
    with suppress(OSError):
        if prebuilt.exists() and not index_path.exists():
            # The index comes last, and each file appears whole, as other processes may be doing the same.
            for source in (*prebuilt.parent.glob(f"{prebuilt.stem}.*.nbc"), prebuilt):
                copy = shutil.copyfile(source, index_path.with_name(f"{source.name}.{os.getpid()}"))
                copy.replace(index_path.with_name(source.name))


def _load_quickly(kernel_cache: Any, signature: Any, target_context: Any) -> Any:
    """Load a cached kernel. numba's own method first imports all that it could compile, and much of SciPy."""
    from numba.core.runtime import rtsys

    rtsys.initialize(target_context)
    return kernel_cache._load_overload(signature, target_context)


def _compile_in_turn(compile_kernel: Callable[[Any], Any], lock_path: str, signature: Any) -> Any:
    """Compile or load a kernel, but first wait for any other process that is compiling it.

    All workers need the same kernels at the same moment. This way one compiles each, and the others load it.
    """
    from filelock import FileLock
    from numba.core.compiler_lock import global_compiler_lock

    # numba's own lock comes first, so that two threads cannot each hold what the other waits for.
    with global_compiler_lock, ExitStack() as held:
        # A process that is frozen, or a folder without locks, must cost no more than compiling here.
        with suppress(OSError, NotImplementedError):
            held.enter_context(FileLock(lock_path, timeout=_COMPILE_WAIT_S))
        return compile_kernel(signature)


def _fingerprint(function: Callable[..., Any]) -> str:
    """Hash the code of `function`, and every function, class and constant that it uses, however indirectly.

    This reads the loaded objects and not their files, which may have been edited since they were imported.
    """
    return hashlib.sha256("\0".join(_describe((_OPTIONS, function), set())).encode()).hexdigest()


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    """Yield text that is the same in every process, and changes if `value` would compile differently."""
    yield type(value).__name__
    if isinstance(value, Enum):
        yield from _describe((value.name, value.value), seen)
    elif value is None or isinstance(value, int | float | complex | str | bytes | slice | np.dtype):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield from sorted("\0".join(_describe(member, set(seen))) for member in value)
    elif isinstance(value, tuple | list | dict):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for member in value.items() if isinstance(value, dict) else value:
            yield from _describe(member, seen)
    elif isinstance(value, CodeType):
        yield from _describe((value.co_code, value.co_consts, value.co_names, value.co_varnames), seen)
    elif isinstance(value, FunctionType | type) and _is_library(value.__module__):
        yield f"{value.__module__}.{value.__qualname__}"
    else:
        yield str(getattr(value, "__name__", ""))
        if id(value) not in seen:
            seen.add(id(value))
            yield from _describe(_parts(value), seen)


def _parts(value: Any) -> list[Any]:
    """Return what a function, a class or a wrapper of a function is made of."""
    if isinstance(value, FunctionType):
        names = _names_in(value.__code__)
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        # An annotation leads to the named tuple that a kernel is passed, whose order of fields is compiled in.
        signature = [value.__defaults__, value.__kwdefaults__, value.__annotations__]
        return [value.__code__, *signature, closure, _look_up(names, value.__globals__, ())]
    if isinstance(value, type):
        members = [m for m in vars(value).values() if isinstance(m, FunctionType | Enum)]
        return [members, getattr(value, "_fields", ()), getattr(value, "__annotations__", {})]
    if hasattr(value, "__wrapped__"):  # a kernel or an intrinsic
        return [value.__wrapped__]
    return []


def _names_in(code: CodeType) -> list[str]:
    """Return the global and attribute names in `code`, and in its comprehensions and inner functions."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sorted(set(code.co_names).union(*inner))


def _look_up(names: list[str], namespace: dict[str, Any], parents: tuple[ModuleType, ...]) -> dict[str, Any]:
    """Return the values that `names` have in `namespace`, following `module.name` into the project's modules."""
    found = {name: namespace[name] for name in names if name in namespace}
    for name, value in found.items():
        if isinstance(value, ModuleType) and not _is_library(value.__name__) and value not in parents:
            found[name] = _look_up(names, vars(value), (*parents, value))
    return found


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
