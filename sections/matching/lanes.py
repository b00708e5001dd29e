"""The distance kernel's inner loop, written in LLVM's portable vector instructions.

numba cannot be made to keep a strip of columns' sums in registers, nor to ask for memory ahead:
each past date's window lies a day after the last, where the processor does not look by itself.
"""

from functools import cached_property
from typing import Any

from sections.arrays import Floats, Packed

LANES = 32
"""Columns at a time: the readings in one line of the processor's cache."""


class _StripSums:
    def __call__(
        self, past: Packed, stride: int, today: Packed, row_weights: Floats, ahead: int, sums: Floats
    ) -> None:
        """Fill `sums`, (2, LANES), with Σ w (X − D)² and Σ w over the rows in which both have a reading.

        `today` is (row, LANES). Row r of `past` is the LANES cells from r × `stride` on, and is not
        checked against its bounds. The cells from `ahead` on are asked for, and may lie anywhere.
        """
        raise TypeError("only compiled code can call this")

    @cached_property
    def _numba_type_(self) -> Any:
        from numba import types
        from numba.core.registry import cpu_target
        from numba.extending import intrinsic

        def typed(_: Any, past: Any, stride: Any, today: Any, weights: Any, ahead: Any, sums: Any) -> Any:
            return types.void(past, stride, today, weights, ahead, sums), _generate

        self._function = intrinsic(typed)  # numba keeps only a weak reference
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(self._function)


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    from llvmlite import ir
    from numba.core import cgutils

    past, today, weights, sums = (
        context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 3, 5)
    )
    stride, ahead = arguments[1], arguments[4]
    word, lanes = ir.IntType(32), stride.type(LANES)
    readings, floats, words = (ir.VectorType(t, LANES) for t in (ir.IntType(16), ir.FloatType(), word))
    declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    prefetch = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
    for_reading, nearest_cache, data_cache = word(0), word(3), word(1)

    def at(array: Any, index: Any, kind: Any) -> Any:
        return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())

    zeros = floats(None)
    totals = [cgutils.alloca_once_value(builder, zeros) for _ in range(2)]
    with cgutils.for_range(builder, weights.nitems) as loop:
        line = builder.mul(loop.index, lanes)
        coming = at(past, builder.add(ahead, line), ir.IntType(8))
        builder.call(prefetch, [coming, for_reading, nearest_cache, data_cache])
        then = builder.load(at(past, builder.mul(loop.index, stride), readings), align=2)
        now = builder.load(at(today, line, readings), align=2)
        weight = builder.insert_element(zeros, builder.load(builder.gep(weights.data, [loop.index])), word(0))
        both_known = builder.icmp_signed(">=", builder.or_(then, now), readings(None))
        weight = builder.select(both_known, builder.shuffle_vector(weight, zeros, words(None)), zeros)
        gap = builder.sitofp(builder.sub(then, now), floats)
        for total, term in zip(totals, (builder.fmul(builder.fmul(weight, gap), gap), weight), strict=True):
            builder.store(builder.fadd(builder.load(total), term), total)
    for row, total in enumerate(totals):
        builder.store(builder.load(total), at(sums, stride.type(row * LANES), floats), align=4)


strip_sums = _StripSums()
