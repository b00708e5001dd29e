"""Asking the processor for memory before it is needed, from within compiled code.

Each past date's window lies a day after the last, where the processor does not look ahead by itself.
"""

from functools import cached_property
from typing import Any

from sections.arrays import Packed


def _intrinsic() -> Any:
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils
    from numba.extending import intrinsic

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        for_reading, second_level_cache, data_cache = word(0), word(2), word(1)
        builder.call(function, [address, for_reading, second_level_cache, data_cache])

    def typed(_: Any, array: Any, index: Any) -> Any:
        return types.void(array, index), generate

    return intrinsic(typed)


class _Prefetch:
    """`prefetch(array, index)` is only a hint, so an index beyond the array is harmless."""

    def __call__(self, array: Packed, index: int) -> None:
        """Outside compiled code there is nothing to gain."""

    @cached_property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        self._function = _intrinsic()  # numba keeps only a weak reference
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(self._function)


prefetch = _Prefetch()
