"""Vectors that stay on disk: asking for their pages ahead of time, and verifying each one that is read."""

import ctypes
import mmap
import zlib
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from annservice.core.segments.array_file import FETCH_BYTES
from annservice.kernels.dense.structs import DAMAGED, Search, as_search, halt
from annservice.kernels.llvm.emitting import I32, I64
from annservice.kernels.llvm.jit import entry, inlined, kernel
from annservice.kernels.llvm.pointers import Bytes, as_ints, as_longs, int64, primitive

_WILL_NEED = getattr(mmap, "MADV_WILLNEED", 0)
_WORD = 0xFFFFFFFF
_CRC_TABLES = np.array(
    [zlib.crc32(bytes([byte]) + bytes(zeros), _WORD) ^ _WORD for zeros in range(8) for byte in range(256)],
    np.uint32,
)
"""Table z holds what each byte adds to a CRC-32 when z more bytes follow it."""


def madvise_address() -> int:
    """It is 0 where the system has no such call."""
    if not hasattr(mmap, "MADV_WILLNEED"):
        return 0
    return ctypes.cast(ctypes.CDLL(None).madvise, ctypes.c_void_p).value or 0


@primitive
def _call_madvise(_: Any, function: Any, start: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        madvise = builder.inttoptr(args[0], ir.FunctionType(I32, [I64, I64, I32]).as_pointer())
        builder.call(madvise, [args[1], args[2], I32(_WILL_NEED)])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), emit


@kernel
def fetch_rows(search: Search, start: int, stop: int) -> None:
    """Have the system begin to read consecutive rows, without waiting for them."""
    plan, vectors_at = search.plan, search.step.data.vectors_at
    if plan.madvise:
        end = vectors_at + stop * plan.row_bytes
        for place in range(vectors_at + start * plan.row_bytes & -plan.page_bytes, end, FETCH_BYTES):
            _call_madvise(plan.madvise, place, min(FETCH_BYTES, end - place))


@inlined
def crc32(data: Bytes, size: int) -> int:
    """As `zlib.crc32`, eight bytes at a time."""
    tables, crc = as_ints(_CRC_TABLES), _WORD
    for word in range(size >> 3):
        mixed, crc = as_longs(data)[word] ^ crc & _WORD, 0
        for byte in range(8):
            crc ^= int64(tables[(7 - byte) << 8 | mixed >> 8 * byte & 255])
    for j in range(size & -8, size):
        crc = int64(tables[(crc ^ int64(data[j])) & 255]) ^ (crc & _WORD) >> 8
    return ~crc & _WORD


@entry
def is_sound(search_at: int, row: int) -> int:
    """A row that fails its checksum halts the search."""
    search = as_search(search_at)
    data, size = search.step.data, search.plan.row_bytes
    if crc32(data.vectors + row * size, size) == data.vector_checksums[row] & _WORD:
        return 1
    data.signals[DAMAGED] = 1
    halt(search)
    return 0
