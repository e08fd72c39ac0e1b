"""Searches over the mod-2 codes: the ladder and the lookup tables."""

import math

import numpy as np

from annservice.core.ladder import PILOT_STRIDE
from annservice.core.laws import LEAST_RATIO, RATIOS, RATIOS_PER_OCTAVE
from annservice.core.rotation import ROUNDS
from annservice.kernels.codes import grid_code, parity_code, rotate
from annservice.kernels.compiling import inlined, kernel
from annservice.kernels.distances import differing_bits
from annservice.kernels.heaps import keyed
from annservice.kernels.layout import HAMMING, Search
from annservice.kernels.pointers import (
    Ints,
    Longs,
    as_ints,
    as_longs,
    float64,
    int64,
    is_null,
    prefetch,
)
from annservice.kernels.simd import popcount
from annservice.kernels.verifier import is_alive, measure, radius_of, verify, verify_deferred

CHUNK = 1024
"""The ladder takes this many rows through all the replicas before it looks at the threshold again."""
_TABULATED = len(RATIOS)


@inlined
def _code_distance(search: Search, energy: float) -> float:
    return max(energy, 0.0) if search.plan.metric == HAMMING else radius_of(search, energy)


@kernel
def _project(search: Search, replica: int) -> None:
    data = search.step.data
    if search.plan.metric != HAMMING:
        signs = data.ladder_signs + replica * ROUNDS * data.ladder_width
        rotate(search.point, search.plan.width, signs, data.ladder_width, search.rotated)


@kernel
def _query_code(search: Search, replica: int, rung: int, code: Longs) -> None:
    """Call `_project` for this replica first."""
    data, plan = search.step.data, search.plan
    if plan.metric == HAMMING:
        matrix = data.ladder_matrices + (replica * data.rungs + rung) * plan.dim * data.code_words
        parity_code(as_longs(search.query), plan.row_bytes >> 3, matrix, data.code_words, code)
        return
    for word in range(data.code_words):
        code[word] = 0
    gain = float64(data.ladder_gains[rung])
    grid_code(search.rotated, gain, data.ladder_dither + replica * data.bits, data.bits, code)


@inlined
def _is_beyond(search: Search, distance: float, rung: int) -> bool:
    """Whether the next rung up suits this distance better."""
    data = search.step.data
    return (distance / data.best_ratio) ** 2 > data.ladder_steps[rung] * data.ladder_steps[rung + 1]


@kernel
def _nearest_pilot(search: Search, rung: int) -> int:
    data = search.step.data
    words, pilots = data.code_words, (data.rows + PILOT_STRIDE - 1) // PILOT_STRIDE
    codes, code, least = data.pilot_codes + rung * pilots * words, search.codes, 1 << 62
    _query_code(search, data.replicas, rung, code)
    for pilot in range(pilots):
        least = min(least, differing_bits(codes + pilot * words, code, words) << 32 | pilot)
    return (least & 0xFFFFFFFF) * PILOT_STRIDE


@kernel
def _choose_rung(search: Search) -> tuple[int, int]:
    """The rung, by binary search with the pilot unless the threshold is known, and a row near the query."""
    data = search.step.data
    distance, near_row, low, high = _code_distance(search, search.threshold), 0, 0, data.rungs - 1
    if distance == np.inf:
        _project(search, data.replicas)
        while low < high:
            middle = (low + high) // 2
            row = _nearest_pilot(search, middle)
            found = _code_distance(search, measure(search, row))
            if found < distance:
                distance, near_row = found, row
            low, high = (middle + 1, high) if _is_beyond(search, distance, middle) else (low, middle)
    rung = 0
    while rung + 1 < data.rungs and _is_beyond(search, distance, rung):
        rung += 1
    return rung, near_row


@kernel
def _cutoffs(search: Search, rung: int) -> Ints:
    data = search.step.data
    ratio = max(_code_distance(search, search.threshold) / data.ladder_steps[rung] / LEAST_RATIO, 1.0)
    return (
        search.step.cutoffs
        + int(min(np.ceil(RATIOS_PER_OCTAVE * math.log2(ratio)), _TABULATED)) * data.replicas
    )


@kernel
def _first_replica(search: Search) -> int:
    """Random, and the same for the same query: a keyed hash of its bytes."""
    mixed, words = search.step.data.hash_key, as_ints(search.query)
    for j in range(search.plan.row_bytes >> 2):
        mixed = (mixed ^ words[j]) * 0x5851F42D4C957F2D
        mixed ^= mixed >> 29
    return (mixed >> 8 & 0xFFFFFFFF) % search.step.data.replicas


@inlined
def _screen_range(
    codes: Longs, code: Longs, words: int, start: int, stop: int, cutoff: int, chunk: Ints
) -> int:
    """List (row, count) for the rows that pass."""
    passing = 0
    for row in range(start, stop):
        count = differing_bits(codes + row * words, code, words)
        chunk[passing], chunk[passing + 1] = row, count
        passing += 2 * (count <= cutoff)
    return passing


@inlined
def _screen_listed(codes: Longs, code: Longs, words: int, listed: int, cutoff: int, chunk: Ints) -> int:
    passing = 0
    for i in range(0, listed, 2):
        prefetch(codes + chunk[min(i + 32, listed - 2)] * words)
        row = chunk[i]
        count = chunk[i + 1] + differing_bits(codes + row * words, code, words)
        chunk[passing], chunk[passing + 1] = row, count
        passing += 2 * (count <= cutoff)
    return passing


@inlined
def _screen_chunk(search: Search, rung: int, first: int, start: int, stop: int, words: int) -> int:
    data, cutoffs, chunk, listed = search.step.data, _cutoffs(search, rung), search.chunk, 0
    for stage in range(data.replicas):
        replica = (first + stage) % data.replicas
        codes, code = (
            data.ladder_codes + (replica * data.rungs + rung) * data.rows * words,
            search.codes + replica * words,
        )
        if stage == 0:
            listed = _screen_range(codes, code, words, start, stop, cutoffs[0], chunk)
        else:
            listed = _screen_listed(codes, code, words, listed, cutoffs[stage], chunk)
    return listed


@kernel
def search_ladder(search: Search) -> None:
    data, chunk = search.step.data, search.chunk
    rung, near_row = _choose_rung(search)
    words, last = data.code_words, data.replicas - 1
    for replica in range(data.replicas):
        _project(search, replica)
        _query_code(search, replica, rung, search.codes + replica * words)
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
        for i in range(0, listed, 2):
            row, count = int64(chunk[i]), chunk[i + 1]
            if not is_alive(search, row):
                continue
            if count <= promising or search.held < search.plan.k:
                verify(search, row)
            else:
                search.deferred[search.waiting] = keyed(float64(count), row)
                search.waiting += 1
        left, start, size = left - (stop - start), stop % data.rows, min(2 * size, CHUNK)
    verify_deferred(search, float(_cutoffs(search, rung)[last]))


@inlined
def _table_ratio(search: Search) -> float:
    data = search.step.data
    return _code_distance(search, search.threshold) / data.ladder_steps[data.table_rung]


@inlined
def tables_can_reach(search: Search) -> bool:
    step = search.step
    return (
        not is_null(step.reach) and _table_ratio(search) < step.reach[step.reach_radii * step.data.tables - 1]
    )


@kernel
def search_tables(search: Search) -> bool:
    """Probe ever wider until the threshold is within reach. False if the buckets proved too full."""
    step, data = search.step, search.step.data
    _project(search, int64(0))
    _query_code(search, int64(0), data.table_rung, search.codes)
    search.revisiting, patience = 1, step.patience
    for radius in range(step.reach_radii):
        for table in range(data.tables):
            key = as_ints(search.codes)[table] & data.key_mask
            starts, entries = (
                data.table_starts + table * (data.buckets + 1),
                data.table_entries + 2 * table * data.rows,
            )
            for flip in range(data.flip_ends[radius]):
                prefetch(entries + 2 * starts[(key ^ data.flips[flip]) & data.buckets - 1])
            for flip in range(data.flip_ends[radius]):
                bucket = (key ^ data.flips[flip]) & data.buckets - 1
                search.screened += starts[bucket + 1] - starts[bucket]
                for place in range(starts[bucket], starts[bucket + 1]):
                    row = int64(entries[2 * place + 1])
                    if popcount(entries[2 * place] ^ key) == radius and is_alive(search, row):
                        patience -= 1
                        if patience < 0:
                            return False
                        verify(search, row)
                        if search.done:
                            return True
            if _table_ratio(search) < step.reach[radius * data.tables + table]:
                return True
    return False
