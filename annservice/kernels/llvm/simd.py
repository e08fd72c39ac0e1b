"""Vector instructions for Numba: 32 floats as one value. It is all generic LLVM, which compiles for any CPU."""

import operator
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from annservice.core.dense.sign_codes import LANES
from annservice.kernels.llvm.emitting import (
    F32,
    I8,
    I16,
    I32,
    I64,
    cpu_has,
    emit_call,
    emit_load,
    emit_shuffle,
    emit_splat,
    emit_store,
)
from annservice.kernels.llvm.pointers import primitive

FLOATS = ir.VectorType(F32, LANES)
_COUNTS = ir.VectorType(I16, LANES)
_CONTRACT = ("contract",)

Lanes = Any
"""32 float32 values, with +, − and × lane by lane."""


class _LanesType(types.Type):
    pass


LANES_TYPE = _LanesType("float32x32")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, FLOATS)


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(
        lambda context: lambda left, right: LANES_TYPE if left == right == LANES_TYPE else None
    )
    lower_builtin(operation, _LanesType, _LanesType)(
        lambda context, builder, signature, args: getattr(builder, instruction)(*args, flags=_CONTRACT)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@primitive
def load(_: Any, pointer: Any) -> Any:
    return LANES_TYPE(pointer), lambda context, builder, signature, args: emit_load(builder, args[0], FLOATS)


@primitive
def store(_: Any, pointer: Any, values: Any) -> Any:
    return types.void(pointer, values), lambda context, builder, signature, args: emit_store(
        context, builder, *args
    )


@primitive
def load_counts(_: Any, pointer: Any) -> Any:
    """From unsigned 16-bit integers."""
    return LANES_TYPE(pointer), lambda context, builder, signature, args: builder.uitofp(
        emit_load(builder, args[0], _COUNTS), FLOATS
    )


@primitive
def store_counts(_: Any, pointer: Any, values: Any) -> Any:
    """As unsigned 16-bit integers, which they must fit. If they came from such, LLVM drops both conversions."""
    return types.void(pointer, values), lambda context, builder, signature, args: emit_store(
        context, builder, args[0], builder.fptoui(args[1], _COUNTS)
    )


@primitive
def splat(_: Any, value: Any) -> Any:
    return LANES_TYPE(types.float32), lambda context, builder, signature, args: emit_splat(
        builder, args[0], LANES
    )


@primitive
def floor(_: Any, values: Any) -> Any:
    return LANES_TYPE(values), lambda context, builder, signature, args: emit_call(
        builder, "llvm.floor.v32f32", FLOATS, *args
    )


@primitive
def sqrt(_: Any, values: Any) -> Any:
    return LANES_TYPE(values), lambda context, builder, signature, args: emit_call(
        builder, "llvm.sqrt.v32f32", FLOATS, *args
    )


@primitive
def below(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bit i says whether left[i] < right[i]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<", *args), I32), I64)

    return types.int64(left, right), emit


@primitive
def all_below(_: Any, left: Any, right: Any) -> Any:
    """Far quicker than `below`, which must bring the lanes' bits into order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        holds = []
        for first in range(0, LANES, 8):
            low, high = (emit_shuffle(builder, side, [*range(first, first + 8)]) for side in args)
            if cpu_has("avx2"):
                # The empty assembly keeps LLVM from joining the four comparisons, and ordering their bits after all.
                low = builder.asm(ir.FunctionType(low.type, [low.type]), "", "=x,0", [low], side_effect=False)
            holds.append(builder.fcmp_ordered("<", low, high))
        return builder.icmp_unsigned("==", builder.bitcast(reduce(builder.and_, holds), I8), I8(-1))

    return types.boolean(left, right), emit


@primitive
def gather(_: Any, values: Any, words: Any, shift: Any) -> Any:
    """Lane i is values[words[i] >> shift]. Plain loads, since the gather instructions are often slower."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = FLOATS(None)
        for i in range(LANES):
            place = builder.lshr(builder.zext(emit_load(builder, args[1], I32, I64(i)), I64), args[2])
            lanes = builder.insert_element(lanes, emit_load(builder, args[0], F32, place), I32(i))
        return lanes

    return LANES_TYPE(values, words, types.int64), emit


@primitive
def negated(_: Any, values: Any, words: Any, bit: Any) -> Any:
    """Lane i changes its sign if this bit of the 32-bit words[i] is set."""
    integers = ir.VectorType(I32, LANES)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shift = emit_splat(builder, builder.sub(I32(31), builder.trunc(args[2], I32)), LANES)
        signs = builder.and_(builder.shl(emit_load(builder, args[1], integers), shift), integers(-(1 << 31)))
        return builder.bitcast(builder.xor(builder.bitcast(args[0], integers), signs), FLOATS)

    return LANES_TYPE(values, words, types.int64), emit


@primitive
def load_halves(_: Any, pointer: Any) -> Any:
    """The high halves of 32 words, and their low halves, each as the high 16 bits of a float."""
    integers, pair = ir.VectorType(I32, LANES), types.UniTuple(LANES_TYPE, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = emit_load(builder, args[0], integers)
        halves = builder.and_(words, integers(-1 << 16)), builder.shl(words, integers(16))
        return context.make_tuple(builder, pair, [builder.bitcast(half, FLOATS) for half in halves])

    return pair(pointer), emit


@primitive
def hadamard(_: Any, values: Any) -> Any:
    """The unscaled Walsh–Hadamard transform of the 32 lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = args[0]
        for span in (1, 2, 4, 8, 16):
            signed = builder.fmul(
                lanes, FLOATS([-1 if i & span else 1 for i in range(LANES)]), flags=_CONTRACT
            )
            lanes = builder.fadd(
                emit_shuffle(builder, lanes, [i ^ span for i in range(LANES)]), signed, flags=_CONTRACT
            )
        return lanes

    return LANES_TYPE(values), emit


@primitive
def store_subset_sums(_: Any, table: Any, four: Any, scale: Any, base: Any) -> Any:
    """table[v] = floor(base + scale · the sum of four[t] over the set bits t of v), as 16 bytes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = emit_splat(builder, args[3], 16)
        for bit in range(4):
            value = emit_splat(builder, builder.fmul(emit_load(builder, args[1], F32, I64(bit)), args[2]), 16)
            chosen = builder.fmul(value, sums.type([v >> bit & 1 for v in range(16)]), flags=_CONTRACT)
            sums = builder.fadd(sums, chosen, flags=_CONTRACT)
        whole = builder.fptosi(sums, ir.VectorType(I32, 16))
        return emit_store(context, builder, args[0], builder.trunc(whole, ir.VectorType(I8, 16)))

    return types.void(table, four, types.float32, types.float32), emit


@primitive
def popcount(_: Any, word: Any) -> Any:
    """The empty assembly keeps LLVM from vectorising a loop of these, which is slower for short codes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.asm(
            ir.FunctionType(I64, [I64]), "", "=r,0", [builder.ctpop(args[0])], side_effect=False
        )

    return types.int64(types.int64), emit


@primitive
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.cttz(
        args[0], cgutils.true_bit
    )


@primitive
def float_bits(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sext(builder.bitcast(args[0], I32), I64)

    return types.int64(types.float32), emit


@primitive
def bits_float(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.trunc(args[0], I32), F32)

    return types.float32(types.int64), emit


@primitive
def close_lanes(_: Any, block: Any, code: Any, size: Any, cutoff: Any) -> Any:
    """Bit p says whether the bytes block[j, p], for j < size, differ from code[j] in at most `cutoff` bits.

    Counts are bytes. One that wraps round only lets through a lane that need not have passed.
    """
    counts = ir.VectorType(I8, LANES)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = cgutils.alloca_once_value(builder, counts(None))
        with cgutils.for_range(builder, args[2]) as loop:
            wanted = emit_splat(builder, emit_load(builder, args[1], I8, loop.index), LANES)
            differing = builder.xor(emit_load(builder, args[0], counts, loop.index), wanted)
            builder.store(
                builder.add(builder.load(total), emit_call(builder, "llvm.ctpop.v32i8", counts, differing)),
                total,
            )
        close = builder.icmp_unsigned(
            "<=", builder.load(total), emit_splat(builder, builder.trunc(args[3], I8), LANES)
        )
        return builder.zext(builder.bitcast(close, I32), I64)

    return types.int64(block, code, types.int64, types.int64), emit
