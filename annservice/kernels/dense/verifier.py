"""The one verifier: exact distances go into the hits, and tighten the thresholds."""

import math

import numpy as np

from annservice.kernels.dense.distances import differing_bits
from annservice.kernels.dense.heaps import key_of, row_of
from annservice.kernels.dense.hits import keep
from annservice.kernels.dense.metrics import measure
from annservice.kernels.dense.structs import Search, spend
from annservice.kernels.filters import is_selected
from annservice.kernels.llvm.indirect import call
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import Bytes, as_bytes, as_longs, int64, is_null, prefetch
from annservice.kernels.llvm.simd import lowest_bit

SCAN_LEAD = 4096
"""A scan prefetches this many bytes ahead, since the processor does not do so across pages."""
_PREFETCH_BYTES = 2048


@inlined
def prefetch_bytes(start: Bytes, size: int) -> None:
    for offset in range(0, size, 64):
        prefetch(start + offset)


@inlined
def prefetch_row(search: Search, row: int) -> None:
    """What `verify` reads first. The processor follows on by itself in a longer row."""
    size = search.step.first_read_bytes
    prefetch_bytes(search.step.first_read + row * size, min(size, _PREFETCH_BYTES))


@inlined
def is_alive(search: Search, row: int) -> bool:
    """Whether the row may be a hit: it is not deleted, and it matches the filter."""
    if not is_null(search.selection):
        return is_selected(search.selection, row)
    alive = search.step.alive
    return is_null(alive) or alive[row] != 0


@inlined
def is_listed(search: Search) -> bool:
    """Whether the bits of `selection` hold all the rows that may be hits."""
    return not is_null(search.selection) and search.selection.is_lazy == 0


@inlined
def verify(search: Search, row: int) -> None:
    if search.step.postpones:
        call(search.plan.postpone, search, row)
        return
    rdist = measure(search, row)
    if rdist < search.bound:
        keep(search, row, rdist)


@inlined
def radius_of(search: Search, rdist: float) -> float:
    """The distance in the segment's space within which every point of at most this rdist lies."""
    square = max(search.slope * rdist + search.intercept, 0.0)
    return math.sqrt(square) * (1 + search.plan.wide_rounding) + search.slack


@kernel
def verify_deferred(search: Search, most: float) -> None:
    """Verify the rows that were put off, unless their key is by now above `most`."""
    deferred, count = search.deferred, 0
    for i in range(search.waiting):
        deferred[count] = deferred[i]
        count += key_of(deferred[i]) <= most
    search.waiting = 0
    ahead = 2 + _PREFETCH_BYTES // max(search.plan.row_bytes, 128)
    for i in range(-ahead, count):
        if i + ahead < count:
            prefetch_row(search, row_of(deferred[i + ahead]))
        if search.done:
            return
        if i >= 0:
            verify(search, row_of(deferred[i]))


@inlined
def _scan_bits(search: Search, start: int, stop: int, words: int) -> None:
    vectors, query = as_longs(search.step.data.vectors), as_longs(search.query)
    bound = int(np.ceil(min(search.bound, 1e9)))
    if not spend(search, 8 * words * (stop - start)):
        return
    search.verified += stop - start
    for row in range(start, stop):
        prefetch_bytes(as_bytes(vectors + row * words) + SCAN_LEAD, 8 * words)
        rdist = differing_bits(vectors + row * words, query, words)
        if rdist < bound and is_alive(search, row):
            keep(search, row, float(rdist))
            bound = int(np.ceil(min(search.bound, 1e9)))
            if search.done:
                return


@kernel
def scan_rows(search: Search, start: int, stop: int) -> None:
    """Verify every living row of a range."""
    words = search.plan.row_bytes >> 3
    if search.plan.is_binary != 0 and (words <= 16 or is_null(search.step.alive)):
        # The commonest length gets a loop of its own, fully unrolled.
        if words == 4:
            _scan_bits(search, start, stop, 4)
        else:
            _scan_bits(search, start, stop, words)
        return
    for row in range(start, stop):
        if search.done:
            return
        if is_alive(search, row):
            verify(search, row)


@kernel
def scan_living(search: Search) -> None:
    """Verify a whole part. Under a mask, the rows are listed first, so that they can be fetched ahead."""
    alive, rows, deferred, count = search.step.alive, search.step.data.rows, search.deferred, 0
    if not spend(search, rows >> 3 if is_listed(search) else 8 * rows):
        return
    if is_listed(search):
        bits = search.selection.bits
        for word in range((rows + 63) >> 6):
            rest = bits[word]
            while rest:
                deferred[count], rest, count = word << 6 | lowest_bit(rest), rest & rest - 1, count + 1
    elif is_null(alive) and is_null(search.selection):
        scan_rows(search, int64(0), rows)
        return
    else:
        for row in range(rows):
            deferred[count] = row
            count += is_alive(search, row)
    search.waiting = count
    verify_deferred(search, np.inf)
