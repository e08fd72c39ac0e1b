"""Vector instructions for Numba: 32 floats as one value, and the table scan of sign codes.

All but `shuffled_sums` is generic LLVM, which compiles for any CPU.
"""

import operator
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

from annservice.core.protocol import LANES
from annservice.kernels.pointers import emit_prefetch, primitive

_F32, _I8, _I16, _I32, _I64 = ir.FloatType(), ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.IntType(64)
_FLOATS = ir.VectorType(_F32, LANES)
_CONTRACT = ("contract",)

Lanes = Any
"""32 float32 values, with +, − and × lane by lane."""


class _LanesType(types.Type):
    pass


_lanes = _LanesType("float32x32")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda context: lambda left, right: _lanes if left == right == _lanes else None)
    lower_builtin(operation, _LanesType, _LanesType)(
        lambda context, builder, signature, args: getattr(builder, instruction)(*args, flags=_CONTRACT)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def has_byte_shuffle() -> bool:
    """Whether the CPU that Numba compiles for has AVX2."""
    return "+avx2" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _shuffle(builder: Any, first: Any, order: list[int], second: Any = None) -> Any:
    return builder.shuffle_vector(first, second or first, ir.VectorType(_I32, len(order))(order))


def _splat(builder: Any, value: Any, count: int) -> Any:
    return _shuffle(
        builder, builder.insert_element(ir.VectorType(value.type, count)(None), value, _I32(0)), [0] * count
    )


def _load(builder: Any, pointer: Any, kind: Any, index: Any = None) -> Any:
    return builder.load(builder.gep(builder.bitcast(pointer, kind.as_pointer()), [index or _I64(0)]), align=1)


def _store(context: Any, builder: Any, pointer: Any, value: Any) -> Any:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=1)
    return context.get_dummy_value()


@primitive
def load(_: Any, pointer: Any) -> Any:
    return _lanes(pointer), lambda context, builder, signature, args: _load(builder, args[0], _FLOATS)


@primitive
def store(_: Any, pointer: Any, values: Any) -> Any:
    return types.void(pointer, values), lambda context, builder, signature, args: _store(
        context, builder, *args
    )


@primitive
def splat(_: Any, value: Any) -> Any:
    return _lanes(types.float32), lambda context, builder, signature, args: _splat(builder, args[0], LANES)


@primitive
def floor(_: Any, values: Any) -> Any:
    return _lanes(values), lambda context, builder, signature, args: _call(
        builder, "llvm.floor.v32f32", _FLOATS, *args
    )


@primitive
def below(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bit i says whether left[i] < right[i]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<", *args), _I32), _I64)

    return types.int64(left, right), emit


@primitive
def hadamard(_: Any, values: Any) -> Any:
    """The unscaled Walsh–Hadamard transform of the 32 lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = args[0]
        for span in (1, 2, 4, 8, 16):
            signed = builder.fmul(
                lanes, _FLOATS([-1 if i & span else 1 for i in range(LANES)]), flags=_CONTRACT
            )
            lanes = builder.fadd(
                _shuffle(builder, lanes, [i ^ span for i in range(LANES)]), signed, flags=_CONTRACT
            )
        return lanes

    return _lanes(values), emit


@primitive
def store_subset_sums(_: Any, table: Any, four: Any, scale: Any, base: Any) -> Any:
    """table[v] = floor(base + scale · the sum of four[t] over the set bits t of v), as 16 bytes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = _splat(builder, args[3], 16)
        for bit in range(4):
            value = _splat(builder, builder.fmul(_load(builder, args[1], _F32, _I64(bit)), args[2]), 16)
            chosen = builder.fmul(value, sums.type([v >> bit & 1 for v in range(16)]), flags=_CONTRACT)
            sums = builder.fadd(sums, chosen, flags=_CONTRACT)
        whole = builder.fptosi(sums, ir.VectorType(_I32, 16))
        return _store(context, builder, args[0], builder.trunc(whole, ir.VectorType(_I8, 16)))

    return types.void(table, four, types.float32, types.float32), emit


@primitive
def popcount(_: Any, word: Any) -> Any:
    """The empty assembly keeps LLVM from vectorising a loop of these, which is slower for short codes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.asm(
            ir.FunctionType(_I64, [_I64]), "", "=r,0", [builder.ctpop(args[0])], side_effect=False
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
        return builder.sext(builder.bitcast(args[0], _I32), _I64)

    return types.int64(types.float32), emit


@primitive
def bits_float(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.trunc(args[0], _I32), _F32)

    return types.float32(types.int64), emit


@primitive
def close_lanes(_: Any, block: Any, code: Any, size: Any, cutoff: Any) -> Any:
    """Bit p says whether the bytes block[j, p], for j < size, differ from code[j] in at most `cutoff` bits.

    Counts are bytes. One that wraps round only lets through a lane that need not have passed.
    """
    counts = ir.VectorType(_I8, LANES)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = cgutils.alloca_once_value(builder, counts(None))
        with cgutils.for_range(builder, args[2]) as loop:
            wanted = _splat(builder, _load(builder, args[1], _I8, loop.index), LANES)
            differing = builder.xor(_load(builder, args[0], counts, loop.index), wanted)
            builder.store(
                builder.add(builder.load(total), _call(builder, "llvm.ctpop.v32i8", counts, differing)), total
            )
        close = builder.icmp_unsigned(
            "<=", builder.load(total), _splat(builder, builder.trunc(args[3], _I8), LANES)
        )
        return builder.zext(builder.bitcast(close, _I32), _I64)

    return types.int64(block, code, types.int64, types.int64), emit


@primitive
def shuffled_sums(_: Any, block: Any, tables: Any, size: Any, ahead: Any) -> Any:
    """Lane p: the sum over j < size of tables[j, 0, low nibble] + tables[j, 1, high nibble] of block[j, p].

    Entries are at most 63 and `size` a multiple of 4 up to 256, so that four fit a byte and a sum 16 bits.
    As many bytes as it reads are prefetched from each pointer in `ahead`, a few at a time, since a burst of
    prefetches would stall the arithmetic. It needs AVX2, and is never called without it.
    """
    bytes16, bytes32, words = ir.VectorType(_I8, 16), ir.VectorType(_I8, 32), ir.VectorType(_I16, 16)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not has_byte_shuffle():
            return _FLOATS(None)

        def look_up(j: Any) -> Any:
            code = _load(builder, args[0], bytes32, j)
            nibbles = builder.and_(code, bytes32([15] * 32)), builder.lshr(code, bytes32([4] * 32))
            entries = []
            for half, nibble in enumerate(nibbles):
                table = _load(builder, args[1], bytes16, builder.add(builder.add(j, j), _I64(half)))
                twice = _shuffle(builder, table, [*range(16)] * 2)
                entries.append(_call(builder, "llvm.x86.avx2.pshuf.b", bytes32, twice, nibble))
            return builder.add(*entries)

        # Widening every step is slow: add the bytes as 16-bit pairs, and separate them at the end.
        mixed, odd = (cgutils.alloca_once_value(builder, words(None)) for _ in range(2))
        with cgutils.for_range(builder, builder.lshr(args[2], _I64(2))) as loop:
            first = builder.shl(loop.index, _I64(2))
            for pointer, line in product(cgutils.unpack_tuple(builder, args[3]), (0, 64)):
                emit_prefetch(
                    builder, builder.gep(pointer, [builder.add(builder.shl(first, _I64(5)), _I64(line))])
                )
            for step in (0, 2):
                two = (look_up(builder.add(first, _I64(step + byte))) for byte in (0, 1))
                pairs = builder.bitcast(builder.add(*two), words)
                builder.store(builder.add(builder.load(mixed), pairs), mixed)
                builder.store(builder.add(builder.load(odd), builder.lshr(pairs, words([8] * 16))), odd)
        odds = builder.load(odd)
        evens = builder.sub(builder.load(mixed), builder.shl(odds, words([8] * 16)))
        in_order = _shuffle(builder, evens, [p // 2 + 16 * (p % 2) for p in range(LANES)], odds)
        return builder.sitofp(builder.zext(in_order, ir.VectorType(_I32, LANES)), _FLOATS)

    return _lanes(block, tables, types.int64, ahead), emit
