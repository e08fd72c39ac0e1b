"""The search of the graph: visit the best estimate next, until that is beyond γ·τ²."""

import numpy as np

from annservice.core.dense.graph.build import FIRST_VISITS
from annservice.core.dense.sign_codes import LANES
from annservice.kernels.dense.distances import differing_bits
from annservice.kernels.dense.heaps import SPENT, keep_least, key_of, keyed, pop, push, row_of
from annservice.kernels.dense.hits import is_left_out, keep
from annservice.kernels.dense.metrics import measure
from annservice.kernels.dense.signs import block_values, estimate_block, prepare_lookup
from annservice.kernels.dense.structs import Search, spend
from annservice.kernels.dense.tracing import trace_key
from annservice.kernels.dense.verifier import (
    is_alive,
    prefetch_bytes,
    prefetch_row,
    verify,
)
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import Longs, as_bytes, as_ints, as_longs, float32, float64, int64
from annservice.kernels.llvm.simd import Lanes, below, lowest_bit, splat, store

QUEUE_SLACK = 4096
"""The queue has room for this many items more than there are rows."""
_DESCENT = 2
"""The first visits nearly always find a better row than any in the queue, so none is taken early."""


@inlined
def _is_seen(seen: Longs, row: int) -> bool:
    return seen[row >> 6] >> (row & 63) & 1 != 0


@inlined
def _mark(seen: Longs, row: int) -> None:
    seen[row >> 6] |= 1 << (row & 63)


@inlined
def _stand_in(search: Search, row: int) -> int:
    """The chain of last edges closes over rows that are left out, as it would had they never been stored."""
    for _ in range(search.left_out):
        if not is_left_out(search, row):
            break
        row = (row + 1) % search.step.data.rows
    return row


@inlined
def _limit(search: Search, nearest: float) -> float:
    """A later segment meets a low τ at once, so it may at least descend to its own nearest point."""
    return max(nearest, search.step.gamma * (search.slope * search.screen + search.intercept))


@inlined
def _offer(search: Search, row: int, rdist: float) -> None:
    if rdist < search.bound:
        if is_alive(search, row):
            keep(search, row, rdist)
        else:
            search.misses += 1


@inlined
def _is_hopeless(search: Search) -> bool:
    return search.step.fallback != 0 and search.misses > search.step.patience


@kernel
def _verify_unseen(search: Search) -> None:
    # A walk that stops sooner is not finished by a scan, so a trace must not count on what this finds.
    search.trace_room = 0
    for row in range(search.step.data.rows):
        if not spend(search, 8):
            return
        if is_alive(search, row) and not _is_seen(search.seen, row):
            verify(search, row)


@kernel
def _choose_entries(search: Search) -> int:
    """Queue the entries that seem nearest, and return how many."""
    data, plan, best, lanes = search.step.data, search.plan, search.queue, search.lanes
    for place in range(FIRST_VISITS):
        best[place] = SPENT
    if plan.is_binary:
        words = plan.row_bytes >> 3
        for entry in range(data.entries):
            distance = differing_bits(
                as_longs(data.graph_entries) + entry * words, as_longs(search.query), words
            )
            keep_least(best, FIRST_VISITS, keyed(float64(distance), entry))
        search.verified += data.entries
    else:
        worst = float32(np.inf)
        for first in range(0, data.entries, LANES):
            block = data.graph_entries + first // LANES * plan.block_bytes
            estimates = estimate_block(search, block, ()) + splat(search.length**2)
            passing = below(estimates, splat(worst))
            store(lanes, estimates)
            while passing:
                keep_least(best, FIRST_VISITS, keyed(lanes[lowest_bit(passing)], first + lowest_bit(passing)))
                passing &= passing - 1
            if best[FIRST_VISITS - 1] != SPENT:
                worst = key_of(best[FIRST_VISITS - 1])
        search.screened += data.entries
    count = min(FIRST_VISITS, data.entries)
    for place in range(count):
        best[place] = keyed(key_of(best[place]), data.graph_entry_rows[row_of(best[place])])
    return count


@inlined
def _meet(search: Search, row: int, count: int) -> int:
    """List a row in `chunk` if it is new, and return the length of the list."""
    row = _stand_in(search, row)
    if _is_seen(search.seen, row):
        return count
    _mark(search.seen, row)
    prefetch_row(search, row)
    search.chunk[count] = row
    return count + 1


@kernel
def _walk_bits(search: Search) -> bool:
    """Exact distances are cheaper than codes here, so every neighbour is verified as it is met."""
    data, queue, fresh = search.step.data, search.queue, search.chunk
    queued, nearest, limit = _choose_entries(search), np.inf, np.inf
    count = 0
    for place in range(queued):
        count = _meet(search, row_of(queue[place]), count)
    queued = 0
    while True:
        for place in range(count):
            row = int64(fresh[place])
            rdist = measure(search, row)
            _offer(search, row, rdist)
            if rdist <= limit:
                nearest = min(nearest, rdist)
                limit = _limit(search, nearest)
                push(queue, queued, keyed(rdist, row))
                prefetch_bytes(data.graph_blocks + 4 * LANES * row, 4 * LANES)
                queued += 1
        if _is_hopeless(search):
            return False
        if not queued or search.done or key_of(queue[0]) > limit:
            return search.bound < np.inf
        trace_key(search, key_of(queue[0]), nearest)
        edges, count = as_ints(data.graph_blocks) + LANES * row_of(pop(queue, queued)), 0
        queued -= 1
        for lane in range(LANES):
            if edges[lane] >= 0:
                count = _meet(search, int64(edges[lane]), count)


@inlined
def _drop_seen(search: Search, queued: int) -> int:
    """Pop until the best of the queue is a row still to visit, and return its size."""
    queue = search.queue
    while queued and _is_seen(search.seen, _stand_in(search, row_of(queue[0]))):
        pop(queue, queued)
        queued -= 1
    return queued


@inlined
def _take(search: Search, queued: int) -> int:
    item = pop(search.queue, queued)
    row = _stand_in(search, row_of(item))
    _mark(search.seen, row)
    return item - row_of(item) + row


@inlined
def _visit(search: Search, row: int, coming: int) -> tuple[float, Lanes]:
    """Verify a row and estimate its neighbours, as squares in the segment's space, while fetching the next."""
    data, size = search.step.data, search.plan.block_bytes
    next_vector, next_block = data.vectors + coming * search.plan.row_bytes, data.graph_blocks + coming * size
    prefetch_bytes(as_bytes(block_values(search, next_block)), 12 * LANES)
    estimates = estimate_block(search, data.graph_blocks + row * size, (next_vector, next_block))
    rdist = measure(search, row)
    _offer(search, row, rdist)
    search.screened += LANES
    spend(search, size)
    square = search.slope * rdist + search.intercept
    return square, estimates + splat(square)


@kernel
def _walk_signs(search: Search) -> bool:
    """Memory is the cost, so the next row is taken from the queue one visit early, and fetched meanwhile."""
    data, queue, seen, lanes = search.step.data, search.queue, search.seen, search.lanes
    size, row_bytes = search.plan.block_bytes, search.plan.row_bytes
    prepare_lookup(search)
    queued, nearest, limit = _choose_entries(search), np.inf, np.inf
    fetched, visits = SPENT, 0
    # A row that is taken early is passed over at a lower γ, so a trace, which must hold for any γ, takes none.
    descent = data.rows if search.plan.trace_events else _DESCENT
    while not search.done:
        row = row_of(fetched)
        if not key_of(fetched) <= limit:
            queued = _drop_seen(search, queued)
            if not queued or key_of(queue[0]) > limit:
                break
            trace_key(search, key_of(queue[0]), nearest)
            row, queued = row_of(_take(search, queued)), queued - 1
            prefetch_bytes(data.vectors + row * row_bytes, row_bytes)
            prefetch_bytes(data.graph_blocks + row * size, size)
        queued, fetched, visits = _drop_seen(search, queued), SPENT, visits + 1
        if visits > descent and queued and key_of(queue[0]) <= limit:
            fetched, queued = _take(search, queued), queued - 1
        square, estimates = _visit(search, row, row if fetched == SPENT else row_of(fetched))
        if queued + LANES > data.rows + QUEUE_SLACK or _is_hopeless(search):
            if fetched != SPENT:
                _visit(search, row_of(fetched), row)
            return False
        nearest = min(nearest, square)
        limit = _limit(search, nearest)
        edges = as_ints(block_values(search, data.graph_blocks + row * size) + 2 * LANES)
        passing = below(estimates, splat(limit))
        store(lanes, estimates)
        while passing:
            lane = lowest_bit(passing)
            passing &= passing - 1
            if not _is_seen(seen, int64(edges[lane])):
                push(queue, queued, keyed(lanes[lane], edges[lane]))
                queued += 1
    return search.bound < np.inf


@kernel
def search_graph(search: Search) -> bool:
    """A walk that fills its queue, or ends short of k hits, ends in a scan. False leaves that to the fallback."""
    seen = search.seen
    if not spend(search, search.step.data.rows >> 3):
        return True
    for word in range((search.step.data.rows + 63) // 64):
        seen[word] = 0
    if not (_walk_bits(search) if search.plan.is_binary else _walk_signs(search)):
        if search.step.fallback:
            return False
        _verify_unseen(search)
    return True
