"""Table look-ups for 32 sign codes at once, by x86's byte shuffles. The widest that the CPU has is compiled."""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from annservice.core.dense.sign_codes import LANES
from annservice.kernels.llvm.emitting import I8, I16, I64, cpu_has, emit_call, emit_load, emit_shuffle
from annservice.kernels.llvm.pointers import emit_prefetch, primitive
from annservice.kernels.llvm.simd import FLOATS, LANES_TYPE

MOST_BYTES = 256
_BYTES16, _BYTES32, _BYTES64 = (ir.VectorType(I8, count) for count in (16, 32, 64))


def shuffle_bytes() -> int:
    """How many bytes one shuffle looks up, or 0 if the CPU has none."""
    return 64 if cpu_has("avx512vbmi") else 32 if cpu_has("avx2") else 0


def _look_up_32(builder: Any, block: Any, tables: Any, j: Any) -> Any:
    """Both entries of byte j of every code, added."""
    code = emit_load(builder, block, _BYTES32, j)
    nibbles = builder.and_(code, _BYTES32([15] * 32)), builder.lshr(code, _BYTES32([4] * 32))
    entries = []
    for half, nibble in enumerate(nibbles):
        table = emit_load(builder, tables, _BYTES16, builder.add(builder.add(j, j), I64(half)))
        twice = emit_shuffle(builder, table, [*range(16)] * 2)
        entries.append(emit_call(builder, "llvm.x86.avx2.pshuf.b", _BYTES32, twice, nibble))
    return builder.add(*entries)


def _look_up_64(builder: Any, block: Any, tables: Any, j: Any) -> Any:
    """The same for bytes 2j and 2j + 1, side by side. Their four tables fill one register."""
    code, four_tables = (emit_load(builder, pointer, _BYTES64, j) for pointer in (block, tables))
    nibbles = builder.and_(code, _BYTES64([15] * 64)), builder.lshr(code, _BYTES64([4] * 64))
    entries = []
    for half, nibble in enumerate(nibbles):
        place = builder.or_(nibble, _BYTES64([16 * half] * 32 + [32 + 16 * half] * 32))
        entries.append(emit_call(builder, "llvm.x86.avx512.permvar.qi.512", _BYTES64, four_tables, place))
    return builder.add(*entries)


def _folded(builder: Any, words: Any) -> Any:
    """Sums that lie side by side, added."""
    if words.type.count == 16:
        return words
    return builder.add(*(emit_shuffle(builder, words, [*range(start, start + 16)]) for start in (0, 16)))


def _in_order(builder: Any, mixed: Any, odd: Any) -> Any:
    """The lanes' sums as floats, from those of the 16-bit pairs and those of their high bytes."""
    both, odds = (_folded(builder, builder.load(total)) for total in (mixed, odd))
    evens = builder.sub(both, builder.shl(odds, odds.type([8] * 16)))
    in_order = emit_shuffle(builder, evens, [p // 2 + 16 * (p % 2) for p in range(LANES)], odds)
    return builder.uitofp(in_order, FLOATS)


@primitive
def shuffled_sums(_: Any, block: Any, lookups: Any, size: Any, ahead: Any) -> Any:
    """For each of the `lookups`, in lane p: the sum over j < size of its entries for the nibbles of block[j, p].

    Those are lookup[j, 0, low nibble] and lookup[j, 1, high nibble]. Entries are at most 63 and `size` a multiple
    of 4 up to `MOST_BYTES`, so that four fit a byte and a sum 16 bits. As many bytes as it reads are prefetched
    from each pointer in `ahead`, a few at a time, since a burst of prefetches would stall the arithmetic. It is
    never called on a CPU without shuffles.
    """
    results = types.UniTuple(LANES_TYPE, len(lookups))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not (width := shuffle_bytes()):
            return context.get_constant_null(results)
        look_up, words = _look_up_64 if width == 64 else _look_up_32, ir.VectorType(I16, width // 2)
        per_round, all_tables = 4 * LANES // width, cgutils.unpack_tuple(builder, args[1])

        # Widening every step is slow: add the bytes as 16-bit pairs, and separate them at the end.
        totals = [[cgutils.alloca_once_value(builder, words(None)) for _ in range(2)] for _ in all_tables]
        with cgutils.for_range(builder, builder.lshr(args[2], I64(2))) as loop:
            for pointer, line in product(cgutils.unpack_tuple(builder, args[3]), (0, 64)):
                offset = builder.add(builder.mul(loop.index, I64(4 * LANES)), I64(line))
                emit_prefetch(builder, builder.gep(pointer, [offset]))
            first = builder.mul(loop.index, I64(per_round))
            # LLVM sees that the lookups share the loading and splitting of the codes.
            for step, (tables, (mixed, odd)) in product(
                range(0, per_round, 2), zip(all_tables, totals, strict=True)
            ):
                two = (look_up(builder, args[0], tables, builder.add(first, I64(step + j))) for j in (0, 1))
                pairs = builder.bitcast(builder.add(*two), words)
                high = builder.lshr(pairs, words([8] * words.count))
                builder.store(builder.add(builder.load(mixed), pairs), mixed)
                builder.store(builder.add(builder.load(odd), high), odd)
        return context.make_tuple(builder, results, [_in_order(builder, *each) for each in totals])

    return results(block, lookups, types.int64, ahead), emit
