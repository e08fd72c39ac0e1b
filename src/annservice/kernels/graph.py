"""The search of the graph: visit the best estimate next, until that is beyond γ·τ²."""

import numpy as np

from annservice.core.graph import FIRST_VISITS
from annservice.core.protocol import LANES
from annservice.kernels.compiling import inlined, kernel
from annservice.kernels.distances import differing_bits
from annservice.kernels.heaps import SPENT, keep_least, key_of, keyed, pop, push, row_of
from annservice.kernels.layout import HAMMING, Search
from annservice.kernels.pointers import Longs, as_ints, as_longs, float32, float64, int64
from annservice.kernels.signs import block_values, estimate_block, prepare_lookup
from annservice.kernels.simd import below, lowest_bit, splat, store
from annservice.kernels.verifier import (
    is_alive,
    is_left_out,
    keep,
    measure,
    prefetch_bytes,
    prefetch_row,
    verify,
)

QUEUE_SLACK = 4096
"""The queue has room for this many items more than there are rows."""


@inlined
def _is_seen(seen: Longs, row: int) -> bool:
    return seen[row >> 6] >> (row & 63) & 1 != 0


@inlined
def _mark(seen: Longs, row: int) -> None:
    seen[row >> 6] |= 1 << (row & 63)


@inlined
def _limit(search: Search, nearest: float) -> float:
    """A later segment meets a low τ at once, so it may at least descend to its own nearest point."""
    return max(nearest, search.step.gamma * (search.slope * search.screen + search.intercept))


@kernel
def _verify_unseen(search: Search) -> None:
    for row in range(search.step.data.rows):
        if is_alive(search, row) and not _is_seen(search.seen, row):
            verify(search, row)


@kernel
def _choose_entries(search: Search) -> int:
    """Queue the entries that seem nearest, and return how many."""
    data, plan, best, lanes = search.step.data, search.plan, search.queue, search.lanes
    for place in range(FIRST_VISITS):
        best[place] = SPENT
    if plan.metric == HAMMING:
        words = plan.row_bytes >> 3
        for cell in range(data.cells):
            distance = differing_bits(
                as_longs(data.graph_entries) + cell * words, as_longs(search.query), words
            )
            keep_least(best, FIRST_VISITS, keyed(float64(distance), cell))
        search.verified += data.cells
    else:
        worst = float32(np.inf)
        for first in range(0, data.cells, LANES):
            block = data.graph_entries + first // LANES * plan.block_bytes
            estimates = estimate_block(search, block) + splat(search.length**2)
            passing = below(estimates, splat(worst))
            store(lanes, estimates)
            while passing:
                keep_least(best, FIRST_VISITS, keyed(lanes[lowest_bit(passing)], first + lowest_bit(passing)))
                passing &= passing - 1
            if best[FIRST_VISITS - 1] != SPENT:
                worst = key_of(best[FIRST_VISITS - 1])
        search.screened += data.cells
    count = min(FIRST_VISITS, data.cells)
    for place in range(count):
        best[place] = keyed(key_of(best[place]), data.cell_starts[row_of(best[place])])
    return count


@kernel
def _walk_bits(search: Search) -> bool:
    """Exact distances are cheaper than codes here, so every neighbour is verified as it is met."""
    data, queue, seen, fresh = search.step.data, search.queue, search.seen, search.chunk
    queued, nearest, limit = _choose_entries(search), np.inf, np.inf
    count, queued = queued, 0
    for place in range(count):
        fresh[place] = row_of(queue[place])
        _mark(seen, int64(fresh[place]))
    while True:
        for place in range(count):
            row = int64(fresh[place])
            energy = measure(search, row)
            if energy <= limit and not is_left_out(search, row):
                if energy < search.bound and is_alive(search, row):
                    keep(search, row, energy)
                nearest = min(nearest, energy)
                limit = _limit(search, nearest)
                push(queue, queued, keyed(energy, row))
                prefetch_bytes(data.graph_blocks + 4 * LANES * row, 4 * LANES)
                queued += 1
            elif energy < search.bound and is_alive(search, row):
                keep(search, row, energy)
        if not queued or search.done or key_of(queue[0]) > limit:
            return search.bound < np.inf
        edges, count = as_ints(data.graph_blocks) + LANES * row_of(pop(queue, queued)), 0
        queued -= 1
        for lane in range(LANES):
            row = int64(edges[lane])
            if row >= 0 and not _is_seen(seen, row):
                _mark(seen, row)
                prefetch_row(search, row)
                fresh[count] = row
                count += 1


@kernel
def _walk_signs(search: Search) -> bool:
    data, queue, seen, lanes, size = (
        search.step.data,
        search.queue,
        search.seen,
        search.lanes,
        search.plan.block_bytes,
    )
    prepare_lookup(search)
    queued, nearest, limit = _choose_entries(search), np.inf, np.inf
    while queued and not search.done and key_of(queue[0]) <= limit:
        row = row_of(pop(queue, queued))
        queued -= 1
        if _is_seen(seen, row) or is_left_out(search, row):
            continue
        if queued + LANES > data.rows + QUEUE_SLACK:
            return False
        _mark(seen, row)
        block = data.graph_blocks + row * size
        prefetch_row(search, row)
        prefetch_bytes(block, size)
        energy = measure(search, row)
        if energy < search.bound and is_alive(search, row):
            keep(search, row, energy)
        square = search.slope * energy + search.intercept
        nearest = min(nearest, square)
        limit = _limit(search, nearest)
        estimates, edges = (
            estimate_block(search, block) + splat(square),
            as_ints(block_values(search, block) + 2 * LANES),
        )
        passing = below(estimates, splat(limit))
        store(lanes, estimates)
        search.screened += LANES
        while passing:
            lane = lowest_bit(passing)
            passing &= passing - 1
            if not _is_seen(seen, int64(edges[lane])):
                push(queue, queued, keyed(lanes[lane], edges[lane]))
                queued += 1
    return search.bound < np.inf


@kernel
def search_graph(search: Search) -> None:
    """A walk that fills its queue, or ends short of k hits, is finished by a scan."""
    seen = search.seen
    for word in range((search.step.data.rows + 63) // 64):
        seen[word] = 0
    if not (_walk_bits(search) if search.plan.metric == HAMMING else _walk_signs(search)):
        _verify_unseen(search)
