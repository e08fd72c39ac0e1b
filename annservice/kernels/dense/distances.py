"""Distances between two vectors."""

import math
from typing import Annotated, Any

from llvmlite import ir
from numba import types

from annservice.kernels.llvm.emitting import F32, I32, cpu_has
from annservice.kernels.llvm.jit import inlined
from annservice.kernels.llvm.pointers import Floats, Longs, PointerType, caster, float32, float64, primitive
from annservice.kernels.llvm.simd import popcount

Halves = Annotated[Any, PointerType(types.uint16)]
as_halves = caster(Halves)


@primitive
def _from_half(_: Any, bits: Any) -> Any:
    """A finite float16. Where the CPU cannot convert it, LLVM would call a library that is not there."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if cpu_has("f16c"):
            return builder.fpext(builder.bitcast(args[0], ir.HalfType()), F32)
        # Moved into a float32 as they are, the bits stand for the value over 2¹¹².
        moved = builder.and_(builder.shl(builder.sext(args[0], I32), I32(13)), I32(-0x70000001))
        return builder.fmul(builder.bitcast(moved, F32), F32(2.0**112))

    return types.float32(types.uint16), emit


@inlined
def widen(halves: Halves, size: int, floats: Floats) -> None:
    for j in range(size):
        floats[j] = _from_half(halves[j])


@inlined
def squared_distance(a: Floats, b: Floats, size: int) -> Any:
    total = float32(0)
    for j in range(size):
        difference = a[j] - b[j]
        total += difference * difference
    return total


@inlined
def product_and_square(x: Floats, query: Floats, size: int) -> tuple[Any, Any]:
    """⟨x, query⟩ and ‖x‖². Reading x takes the time, so the second comes free."""
    product = square = float32(0)
    for j in range(size):
        product += x[j] * query[j]
        square += x[j] * x[j]
    return product, square


@inlined
def differing_bits(a: Longs, b: Longs, words: int) -> int:
    total, j = 0, 0
    while j + 4 <= words:
        total += popcount(a[j] ^ b[j]) + popcount(a[j + 1] ^ b[j + 1])
        total += popcount(a[j + 2] ^ b[j + 2]) + popcount(a[j + 3] ^ b[j + 3])
        j += 4
    if words & 2:
        total += popcount(a[j] ^ b[j]) + popcount(a[j + 1] ^ b[j + 1])
    if words & 1:
        total += popcount(a[words - 1] ^ b[words - 1])
    return total


@inlined
def exact_norm(x: Floats, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += float64(x[j]) * float64(x[j])
    return math.sqrt(total)
