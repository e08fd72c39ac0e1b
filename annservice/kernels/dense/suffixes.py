"""The second screen of a cell, as `core.dense.cells.codes` describes it: the whole codes of the listed blocks."""

import math

from annservice.core.dense.sign_codes import LANES
from annservice.kernels.dense.heaps import SPENT, key_of, keyed, pop, push, row_of
from annservice.kernels.dense.signs import block_sums
from annservice.kernels.dense.structs import Search, spend
from annservice.kernels.dense.verifier import (
    SCAN_LEAD,
    is_alive,
    prefetch_bytes,
    prefetch_row,
    radius_of,
    verify,
    verify_deferred,
)
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import Bytes, as_floats
from annservice.kernels.llvm.simd import below, load, load_counts, lowest_bit, splat, sqrt, store

MOST_LISTED = 64
ITEM_WORDS = 4
CELL, BLOCK, FIRST_ROW, PASSING = range(ITEM_WORDS)
"""What `candidates` holds of a listed block."""
SUMS_BYTES = 2 * LANES
"""What `prefix_sums` holds of one."""
MOST_DEFERRED = 2 * LANES * MOST_LISTED


@inlined
def cell_bounds(search: Search, cell: int, root_width: float) -> tuple[float, float, float]:
    """‖q − c‖, the least that its square can be, and the most that float32's rounding takes from ⟨s, q − a⟩."""
    error, to_centre = search.plan.wide_rounding, math.sqrt(search.squares[cell])
    least = max(to_centre * (1 - error) - 2 * search.slack, 0.0) ** 2
    return to_centre, least, 2 * error * root_width * (search.to_anchor + to_centre)


@inlined
def table_spread(search: Search, bits: int) -> float:
    """Of the rounding in the lookup tables. The dither makes it uniform in each, and independent of the rotation."""
    return search.sum_step * math.sqrt(bits / 48)


@inlined
def _suffix_bytes(search: Search) -> int:
    return search.plan.block_bytes - LANES * search.step.data.prefix_size


@inlined
def _suffixes(search: Search, listed: int) -> Bytes:
    block = search.candidates[ITEM_WORDS * listed + BLOCK]
    return search.step.data.cell_suffixes + block * _suffix_bytes(search)


@inlined
def _suffix_lead(search: Search) -> int:
    """So many listed blocks are fetched ahead of the one that is refined."""
    return 1 + (SCAN_LEAD + _suffix_bytes(search) - 1) // _suffix_bytes(search)


@inlined
def prefetch_suffixes(search: Search, first: int) -> None:
    """Of the blocks that are listed from `first` on, those that `refine` will not fetch itself."""
    for i in range(first, min(search.listed, _suffix_lead(search))):
        prefetch_bytes(_suffixes(search, i), _suffix_bytes(search))


@kernel
def refine(search: Search) -> None:
    """Screen the listed blocks by their whole codes. Verify the likely hits now, best first, and put off the rest."""
    count, search.listed = search.listed, 0
    width, prefix_size, spreads = search.plan.width, search.step.data.prefix_size, search.step.spreads
    size, tau = (width >> 3) - prefix_size, radius_of(search, search.screen)
    if not count or not spend(search, count * LANES * (size + 12)):
        return
    queue, queued, deferred, waiting, lanes = search.queue, 0, search.deferred, search.waiting, search.lanes
    lead, root_width, of_rounding = _suffix_lead(search), math.sqrt(width), table_spread(search, width)
    for i in range(count):
        item = search.candidates + ITEM_WORDS * i
        block, ahead = _suffixes(search, i), _suffixes(search, min(i + lead, count - 1))
        prefetch_bytes(ahead + LANES * size, 12 * LANES)
        to_centre, least, noise = cell_bounds(search, item[CELL], root_width)
        sums = block_sums(search, block, search.lookup + 32 * prefix_size, size, (ahead,))
        sums = sums + load_counts(search.prefix_sums + SUMS_BYTES * i)
        # A gain is negative, so the noise added to ⟨s, q − a⟩ lowers the bound.
        along = sums * splat(search.sum_step) + splat(noise - search.sum_offset)
        values = as_floats(block + LANES * size)
        gains = load(values + LANES)
        estimates = load(values) + gains * along
        # The variances of the code and of the tables add. Dividing by `unit` keeps their squares within float32.
        reach = min(to_centre, tau)
        unit = reach + of_rounding
        of_code = load(values + 2 * LANES) * splat(reach / unit)
        of_tables = gains * splat(of_rounding / unit)
        lower = estimates - sqrt(of_code * of_code + of_tables * of_tables) * splat(spreads * unit)
        passing = item[PASSING] & ~below(splat(tau * tau - least), lower)
        store(lanes, estimates + splat(least))
        store(lanes + LANES, lower + splat(least))
        while passing:
            lane, passing = lowest_bit(passing), passing & passing - 1
            if not is_alive(search, item[FIRST_ROW] + lane):
                continue
            if lanes[lane] < tau * tau:
                push(queue, queued, keyed(lanes[lane], waiting))
                queued += 1
            deferred[waiting] = keyed(lanes[LANES + lane], item[FIRST_ROW] + lane)
            waiting += 1
    search.waiting = waiting
    while queued and not search.done and key_of(queue[0]) <= radius_of(search, search.screen) ** 2:
        place, queued = row_of(pop(queue, queued)), queued - 1
        if queued:
            prefetch_row(search, row_of(deferred[row_of(queue[0])]))
        verify(search, row_of(deferred[place]))
        deferred[place] = SPENT
    if 2 * waiting > MOST_DEFERRED:
        verify_deferred(search, radius_of(search, search.screen) ** 2)
