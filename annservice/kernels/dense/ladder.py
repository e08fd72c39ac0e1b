"""The search of the ladder."""

import math

import numpy as np

from annservice.core.dense.ladder.build import PILOT_STRIDE
from annservice.kernels.dense.distances import differing_bits
from annservice.kernels.dense.heaps import keyed
from annservice.kernels.dense.hypercube import code_distance, project, query_code, tabulated
from annservice.kernels.dense.metrics import measure
from annservice.kernels.dense.structs import Search, spend
from annservice.kernels.dense.verifier import SCAN_LEAD, is_alive, prefetch_bytes, verify, verify_deferred
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import Ints, Longs, as_bytes, as_ints, float64, prefetch
from annservice.kernels.llvm.popcounts import (
    BATCH_WORDS,
    PLACE_BITS,
    PLACE_MASK,
    has_wide_popcount,
    screen_items,
    screen_next,
)

CHUNK = 1 << PLACE_BITS
"""So many rows go through all the replicas before the threshold is looked at again."""
_PILOT_CHUNK = 128


@inlined
def _in_batches(search: Search, words: int) -> bool:
    return has_wide_popcount() and not search.plan.portable and words <= 8


@inlined
def _screen_range(search: Search, codes: Longs, code: Longs, words: int, rows: int, cutoff: int) -> int:
    """List in `chunk` the rows that pass, as the items of `popcounts`, and return how many."""
    chunk, limit, passing, done = search.chunk, cutoff + 1 << PLACE_BITS, 0, 0
    if _in_batches(search, words):
        while (rows - done) * words >= BATCH_WORDS:
            prefetch_bytes(as_bytes(codes + done * words) + SCAN_LEAD, 8 * BATCH_WORDS)
            passing += screen_next(codes, code, words, done, limit, chunk + passing)
            done += BATCH_WORDS // words
    for place in range(done, rows):
        prefetch(codes + (place * words + SCAN_LEAD // 8))
        item = chunk[passing] = differing_bits(codes + place * words, code, words) << PLACE_BITS | place
        passing += item < limit
    return passing


@inlined
def _screen_listed(search: Search, codes: Longs, code: Longs, words: int, listed: int, cutoff: int) -> int:
    chunk, limit, passing, done = search.chunk, cutoff + 1 << PLACE_BITS, 0, 0
    for i in range(listed):
        prefetch(codes + (chunk[i] & PLACE_MASK) * words)
    if _in_batches(search, words):
        while (listed - done) * words >= BATCH_WORDS:
            passing += screen_items(codes, code, words, chunk + done, limit, chunk + passing)
            done += BATCH_WORDS // words
    for i in range(done, listed):
        count = differing_bits(codes + (chunk[i] & PLACE_MASK) * words, code, words)
        item = chunk[passing] = chunk[i] + (count << PLACE_BITS)
        passing += item < limit
    return passing


@inlined
def _is_beyond(search: Search, distance: float, rung: int) -> bool:
    """Whether the next rung up suits this distance better."""
    data = search.step.data
    return (distance / data.best_ratio) ** 2 > data.ladder_steps[rung] * data.ladder_steps[rung + 1]


@kernel
def _nearest_pilot(search: Search, rung: int) -> int:
    data = search.step.data
    words, pilots = data.code_words, (data.rows + PILOT_STRIDE - 1) // PILOT_STRIDE
    codes, code, least = data.pilot_codes + rung * pilots * words, search.codes, data.bits + 1
    query_code(search, data.replicas, rung, code)
    nearest = 0
    for start in range(0, pilots, _PILOT_CHUNK):
        rows = min(_PILOT_CHUNK, pilots - start)
        for i in range(_screen_range(search, codes + start * words, code, words, rows, least - 1)):
            if search.chunk[i] >> PLACE_BITS < least:
                least, nearest = search.chunk[i] >> PLACE_BITS, start + (search.chunk[i] & PLACE_MASK)
    return nearest * PILOT_STRIDE


@kernel
def _choose_rung(search: Search) -> tuple[int, int]:
    """The rung, by binary search with the pilot unless the threshold is known, and a row near the query."""
    data = search.step.data
    distance, near_row, low, high = code_distance(search, search.threshold), 0, 0, data.rungs - 1
    if distance == np.inf:
        project(search, data.replicas)
        while low < high:
            middle = (low + high) // 2
            row = _nearest_pilot(search, middle)
            found = code_distance(search, measure(search, row))
            if found < distance:
                distance, near_row = found, row
            low, high = (middle + 1, high) if _is_beyond(search, distance, middle) else (low, middle)
    rung = 0
    while rung + 1 < data.rungs and _is_beyond(search, distance, rung):
        rung += 1
    return rung, near_row


@inlined
def _cutoffs(search: Search, rung: int) -> Ints:
    data = search.step.data
    ratio = code_distance(search, search.threshold) / data.ladder_steps[rung]
    return search.step.cutoffs + tabulated(ratio) * data.replicas


@kernel
def _first_replica(search: Search) -> int:
    """Random, and the same for the same query: a keyed hash of its bytes."""
    mixed, words = search.step.data.hash_key, as_ints(search.query)
    for j in range(search.plan.query_bytes >> 2):
        mixed = (mixed ^ words[j]) * 0x5851F42D4C957F2D
        mixed ^= mixed >> 29
    return (mixed >> 8 & 0xFFFFFFFF) % search.step.data.replicas


@inlined
def _screen_chunk(search: Search, rung: int, first: int, start: int, stop: int, words: int) -> int:
    data, cutoffs, listed = search.step.data, _cutoffs(search, rung), 0
    for stage in range(data.replicas):
        replica = (first + stage) % data.replicas
        codes, code = (
            data.ladder_codes + ((replica * data.rungs + rung) * data.rows + start) * words,
            search.codes + replica * words,
        )
        if stage == 0:
            listed = _screen_range(search, codes, code, words, stop - start, cutoffs[0])
        else:
            listed = _screen_listed(search, codes, code, words, listed, cutoffs[stage])
    return listed


@kernel
def search_ladder(search: Search) -> None:
    data, chunk = search.step.data, search.chunk
    if not spend(search, 8 * data.rows * data.code_words * data.replicas):
        return
    rung, near_row = _choose_rung(search)
    words, last = data.code_words, data.replicas - 1
    for replica in range(data.replicas):
        project(search, replica)
        query_code(search, replica, rung, search.codes + replica * words)
    first = _first_replica(search)
    # Rows are in cell order, so the threshold falls soonest from near the pilot's row, in small chunks at first.
    start, left, size = max(near_row - 64, 0), data.rows, 32
    search.screened += left
    while left > 0 and not search.done:
        stop = min(start + min(size, left), data.rows)
        # The usual lengths get loops of their own, fully unrolled.
        if words == 4:
            listed = _screen_chunk(search, rung, first, start, stop, 4)
        elif words == 8:
            listed = _screen_chunk(search, rung, first, start, stop, 8)
        else:
            listed = _screen_chunk(search, rung, first, start, stop, words)
        # A count well inside the cut-off is likely a hit. The others wait for a lower threshold.
        cutoff = _cutoffs(search, rung)[last]
        promising = cutoff - 2.5 * math.sqrt(cutoff)
        for i in range(listed):
            row, count = start + (chunk[i] & PLACE_MASK), chunk[i] >> PLACE_BITS
            if not is_alive(search, row):
                continue
            if count <= promising or search.held < search.plan.k:
                verify(search, row)
            else:
                search.deferred[search.waiting] = keyed(float64(count), row)
                search.waiting += 1
        left, start, size = left - (stop - start), stop % data.rows, min(2 * size, CHUNK)
    verify_deferred(search, float(_cutoffs(search, rung)[last]))
