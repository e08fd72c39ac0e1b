"""The search of the ladder."""

import math

import numpy as np

from annservice.core.ladder import PILOT_STRIDE
from annservice.kernels.compiling import inlined, kernel
from annservice.kernels.distances import differing_bits
from annservice.kernels.heaps import keyed
from annservice.kernels.hypercube import code_distance, project, query_code, tabulated
from annservice.kernels.layout import Search
from annservice.kernels.pointers import (
    Ints,
    Longs,
    as_ints,
    float64,
    int64,
    prefetch,
)
from annservice.kernels.verifier import SCAN_LEAD, is_alive, measure, verify, verify_deferred

CHUNK = 1024
"""So many rows go through all the replicas before the threshold is looked at again."""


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
    query_code(search, data.replicas, rung, code)
    for pilot in range(pilots):
        least = min(least, differing_bits(codes + pilot * words, code, words) << 32 | pilot)
    return (least & 0xFFFFFFFF) * PILOT_STRIDE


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
        prefetch(codes + (row * words + SCAN_LEAD // 8))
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
