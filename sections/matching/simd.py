"""The distance kernels' inner loops, written in LLVM's portable vector instructions.

numba cannot be made to keep a strip of columns' sums in registers, nor to ask for memory ahead:
each past date's window lies a day after the last, where the processor does not look by itself.

Each takes a strip of LANES columns. `today` is (row, LANES). Row r of `past` is the LANES cells from
`first` + r × `stride` on, and is not checked against its bounds. The cells from `ahead` on are asked for,
and may lie anywhere. Sums are over the rows in which both have a reading.
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

LANES = 32
"""Columns at a time: the readings in one line of the processor's cache."""


class _Intrinsic:
    def __init__(self, generate: Callable[..., None]) -> None:
        update_wrapper(self, generate)  # which also shows the generator to the kernels' cache
        self._generate = generate

    def __call__(self, *arguments: Any) -> None:
        raise TypeError("only compiled code can call this")

    @cached_property
    def _numba_type_(self) -> Any:
        from numba import types
        from numba.core.registry import cpu_target
        from numba.extending import intrinsic

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            arguments = [
                context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            self._generate(_Strip(builder, *arguments[:5]), *arguments[5:])

        def typed(_: Any, past: Any, first: Any, stride: Any, today: Any, ahead: Any, a: Any, b: Any) -> Any:
            return types.void(past, first, stride, today, ahead, a, b), generate

        self._function = intrinsic(typed)  # numba keeps only a weak reference
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(self._function)


class _Strip:
    """The instructions that both loops are made of."""

    def __init__(self, builder: Any, past: Any, first: Any, stride: Any, today: Any, ahead: Any) -> None:
        from llvmlite import ir
        from numba.core import cgutils

        self.builder, self._past, self._first, self._stride = builder, past, first, stride
        self._today, self._ahead, self._ir, self._helpers = today, ahead, ir, cgutils
        self.index, self.word = stride.type, ir.IntType(32)
        self.readings, self.floats = (ir.VectorType(t, LANES) for t in (ir.IntType(16), ir.FloatType()))

    def words(self, count: int) -> Any:
        return self._ir.VectorType(self.word, count)

    def loop(self, rows_at_once: int) -> Any:
        count = self.builder.udiv(self._today.nitems, self.index(rows_at_once * LANES))
        return self._helpers.for_range(self.builder, count)

    def total(self, kind: Any) -> Any:
        return self._helpers.alloca_once_value(self.builder, kind(None))

    def at(self, array: Any, index: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array.data, [index]), kind.as_pointer())

    def gaps(self, row: Any) -> tuple[Any, Any]:
        """Past less today, and where both are known."""
        builder, ir, word = self.builder, self._ir, self.word
        line = builder.mul(row, self.index(LANES))
        declared = ir.FunctionType(ir.VoidType(), [self._helpers.voidptr_t, word, word, word])
        prefetch = self._helpers.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        for_reading, nearest_cache, data_cache = word(0), word(3), word(1)
        coming = self.at(self._past, builder.add(self._ahead, line), ir.IntType(8))
        builder.call(prefetch, [coming, for_reading, nearest_cache, data_cache])
        place = builder.add(self._first, builder.mul(row, self._stride))
        then = builder.load(self.at(self._past, place, self.readings), align=2)
        now = builder.load(self.at(self._today, line, self.readings), align=2)
        return builder.sub(then, now), builder.icmp_signed(">=", builder.or_(then, now), self.readings(None))

    def shuffled(self, left: Any, right: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(left, right, self.words(len(order))(order))


@_Intrinsic
def weighted_sums(strip: _Strip, row_weights: Any, sums: Any) -> None:
    """(past, first, stride, today, ahead, row_weights, sums): fills (2, LANES) with Σ w (X − D)² and Σ w."""
    builder, zeros = strip.builder, strip.floats(None)
    totals = [strip.total(strip.floats) for _ in range(2)]
    with strip.loop(1) as loop:
        gap, both_known = strip.gaps(loop.index)
        weight = builder.insert_element(
            zeros, builder.load(builder.gep(row_weights.data, [loop.index])), strip.word(0)
        )
        weight = builder.select(both_known, strip.shuffled(weight, zeros, [0] * LANES), zeros)
        gap = builder.sitofp(gap, strip.floats)
        for total, term in zip(totals, (builder.fmul(builder.fmul(weight, gap), gap), weight), strict=True):
            builder.store(builder.fadd(builder.load(total), term), total)
    for row, total in enumerate(totals):
        builder.store(builder.load(total), strip.at(sums, strip.index(row * LANES), strip.floats), align=4)


@_Intrinsic
def plain_sums(strip: _Strip, squared: Any, shared: Any) -> None:
    """(past, first, stride, today, ahead, squared, shared): fills float32 Σ (X − D)² and the int16 count.

    It takes two rows at a time, which processors square and add as integers in one instruction.
    """
    builder, nothing = strip.builder, strip.readings(None)
    total, count = strip.total(strip.floats), strip.total(strip.readings)
    # The order in which processors interleave two vectors at no cost.
    columns = [block + half + i for half in (0, 4) for block in range(0, LANES, 8) for i in range(4)]
    with strip.loop(2) as loop:
        rows = []
        for offset in (0, 1):
            gap, both_known = strip.gaps(
                builder.add(builder.add(loop.index, loop.index), strip.index(offset))
            )
            rows.append(builder.select(both_known, gap, nothing))
            builder.store(builder.sub(builder.load(count), builder.sext(both_known, strip.readings)), count)
        pairs = strip.shuffled(rows[0], rows[1], [column + row for column in columns for row in (0, LANES)])
        pairs = builder.sext(pairs, strip.words(2 * LANES))
        squares = builder.mul(pairs, pairs)
        halves = [strip.shuffled(squares, squares, list(range(row, 2 * LANES, 2))) for row in (0, 1)]
        builder.store(
            builder.fadd(builder.load(total), builder.sitofp(builder.add(*halves), strip.floats)), total
        )
    in_order = strip.shuffled(
        builder.load(total), strip.floats(None), [columns.index(i) for i in range(LANES)]
    )
    builder.store(in_order, strip.at(squared, strip.index(0), strip.floats), align=4)
    builder.store(builder.load(count), strip.at(shared, strip.index(0), strip.readings), align=2)
