"""The two screens of a cell of real vectors, which `core.dense.cells.codes` describes."""

import math

from annservice.core.dense.cells.codes import LEAST_PREFIX_REACH, LEAST_PREFIX_SPREADS, ORIGIN, SLOPE_ROUNDING
from annservice.core.dense.sign_codes import LANES
from annservice.kernels.dense.codes import rotate
from annservice.kernels.dense.heaps import SPENT, key_of, keyed, pop, push, row_of
from annservice.kernels.dense.signs import block_sums, tabulate
from annservice.kernels.dense.structs import Search, spend
from annservice.kernels.dense.verifier import (
    is_alive,
    is_listed,
    prefetch_bytes,
    prefetch_row,
    radius_of,
    verify,
    verify_deferred,
)
from annservice.kernels.llvm.jit import inlined, kernel, spliced
from annservice.kernels.llvm.pointers import Bytes, as_floats, float32, prefetch
from annservice.kernels.llvm.simd import below, load, load_halves, lowest_bit, splat, store

UNANCHORED = -2
MOST_LISTED = 48
"""Once so many blocks are listed, they are refined."""
ITEM_WORDS = 4
_CELL, _BLOCK, _FIRST_ROW, _PASSING = range(ITEM_WORDS)
"""What `candidates` holds of a listed block."""
MOST_DEFERRED = 2 * LANES * MOST_LISTED
_LEAD_BYTES = 2048
_LEAD_BLOCKS = 2


@inlined
def next_block(search: Search, first: int, stop: int) -> int:
    """The first row of the next block from `first` on that holds a listed row, or else `stop` or more."""
    bits, word = search.selection.bits, first >> 6
    if first >= stop:
        return first
    rest = bits[word] & -1 << (first & 63)
    while not rest and (word + 1) << 6 < stop:
        word += 1
        rest = bits[word]
    row = word << 6 | lowest_bit(rest) if rest else stop
    return first + (row - first & -LANES) if row < stop else stop


@inlined
def _matching_lanes(search: Search, first: int, rows: int) -> int:
    """Of a listed filter, the bits of so many rows from `first` on. Any higher ones mean nothing."""
    words, shift = search.selection.bits + (first >> 6), first & 63
    if shift + rows <= 64:
        return words[0] >> shift
    return words[0] >> shift & (1 << 64 - shift) - 1 | words[1] << 64 - shift


@kernel
def _anchor_query(search: Search, anchor: int) -> None:
    data, width, rotated = search.step.data, search.plan.width, search.rotated
    square = total = dithered = float32(0)
    for j in range(width):
        rotated[j] = (
            search.point[j] if anchor == ORIGIN else search.point[j] - data.centres[anchor * width + j]
        )
        square += rotated[j] * rotated[j]
    search.anchor, search.to_anchor = anchor, math.sqrt(square)
    rotate(rotated, width, data.cell_rotation, width, rotated, search.spare)
    tabulate(search)
    for j in range(8 * data.prefix_size):
        total += abs(rotated[j])
    for j in range(2 * data.prefix_size):
        dithered += data.sign_dither[j] - float32(0.5)
    search.prefix_offset = total + search.sum_step * dithered
    spend(search, 64 * width)


@inlined
def _bounds(search: Search, cell: int, spreads: float, bits: int) -> tuple[float, float, float]:
    """‖q − c‖, the least that its square can be, and what rounding can take from ⟨s, q − a⟩ over so many bits."""
    error, to_centre = search.plan.wide_rounding, math.sqrt(search.squares[cell])
    least = max(to_centre * (1 - error) - 2 * search.slack, 0.0) ** 2
    # The rounding of the lookup tables, which is uniform in each, and that of float32.
    noise = spreads * search.sum_step * math.sqrt(bits / 48)
    return to_centre, least, noise + 2 * error * math.sqrt(search.plan.width) * (search.to_anchor + to_centre)


@inlined
def _suffixes(search: Search, block: int) -> Bytes:
    data = search.step.data
    return data.cell_suffixes + block * (search.plan.block_bytes - LANES * data.prefix_size)


@kernel
def refine(search: Search) -> None:
    """Screen the listed blocks by their whole codes. Verify the likely hits now, best first, and put off the rest."""
    count, search.listed = search.listed, 0
    width, prefix_size, spreads = search.plan.width, search.step.data.prefix_size, search.step.spreads
    size, tau = (width >> 3) - prefix_size, radius_of(search, search.screen)
    if not count or not spend(search, count * LANES * (size + 12)):
        return
    queue, queued, deferred, waiting, lanes = search.queue, 0, search.deferred, search.waiting, search.lanes
    for i in range(count):
        item = search.candidates + ITEM_WORDS * i
        block = _suffixes(search, item[_BLOCK])
        ahead = _suffixes(search, search.candidates[ITEM_WORDS * min(i + _LEAD_BLOCKS, count - 1) + _BLOCK])
        prefetch_bytes(ahead + LANES * size, 12 * LANES)
        to_centre, least, noise = _bounds(search, item[_CELL], spreads, width)
        sums = block_sums(search, block, search.lookup + 32 * prefix_size, size, (ahead,))
        # A gain is negative, so the noise added to ⟨s, q − a⟩ lowers the bound.
        along = (sums + load(search.prefix_sums + LANES * i)) * splat(search.sum_step) + splat(
            noise - search.sum_offset
        )
        values = as_floats(block + LANES * size)
        estimates = load(values) + load(values + LANES) * along
        lower = estimates - load(values + 2 * LANES) * splat(spreads * min(to_centre, tau))
        passing = item[_PASSING] & ~below(splat(tau * tau - least), lower)
        store(lanes, estimates + splat(least))
        store(lanes + LANES, lower + splat(least))
        while passing:
            lane, passing = lowest_bit(passing), passing & passing - 1
            if not is_alive(search, item[_FIRST_ROW] + lane):
                continue
            if lanes[lane] < tau * tau:
                push(queue, queued, keyed(lanes[lane], waiting))
                queued += 1
            deferred[waiting] = keyed(lanes[LANES + lane], item[_FIRST_ROW] + lane)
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


@kernel
def _list_blocks(search: Search, cell: int, first: int, next_cell: int) -> int:
    """Screen prefixes from the row `first` on, until the cell ends or the list is full, and return the next row."""
    data, size, lookup, filtered = (
        search.step.data,
        search.step.data.prefix_size,
        search.lookup,
        is_listed(search),
    )
    start, stop, block_bytes = data.cell_starts[cell], data.cell_starts[cell + 1], LANES * (size + 4)
    threshold = max(
        radius_of(search, search.threshold), LEAST_PREFIX_REACH * radius_of(search, search.screen)
    )
    spreads = max(search.step.spreads, LEAST_PREFIX_SPREADS)
    to_centre, least, noise = _bounds(search, cell, spreads, 8 * size)
    noise += spreads * data.cell_spreads[cell] * min(to_centre, threshold)
    excess = least - threshold * threshold
    excesses = splat(excess if excess > 0 else excess * (1 + SLOPE_ROUNDING))
    sum_step, sum_start = splat(search.sum_step), splat(noise - search.prefix_offset)
    blocks, first_block, count, screened = data.cell_blocks, data.cell_block_starts[cell], search.listed, 0
    end = data.cell_block_starts[cell + 1] * block_bytes
    gap = data.cell_block_starts[next_cell] * block_bytes - end
    if filtered:
        first = next_block(search, first, stop)
    while first < stop and count < MOST_LISTED:
        block, rows = first_block + (first - start) // LANES, min(LANES, stop - first)
        wanted, coming, at, lead = (1 << rows) - 1, first + LANES, block * block_bytes, _LEAD_BYTES
        if filtered:
            wanted, coming = wanted & _matching_lanes(search, first, rows), next_block(search, coming, stop)
            if coming > first + LANES:
                lead = (coming - first) // LANES * block_bytes
        # Prefetching runs a few blocks ahead, and on into the next cell.
        ahead = blocks + (at + lead + (gap if at + lead >= end else 0))
        prefetch(ahead + LANES * size)
        prefetch(ahead + (LANES * size + 64))
        sums = block_sums(search, blocks + at, lookup, size, (ahead,))
        floors, slopes = load_halves(blocks + (at + LANES * size))
        # A bound that is not a number drops nothing.
        passing = wanted & ~below(sums * sum_step + sum_start, excesses * slopes + floors)
        # The block is written to the list in any case, since a branch here would often be mispredicted.
        item = search.candidates + ITEM_WORDS * count
        item[_CELL], item[_BLOCK], item[_FIRST_ROW], item[_PASSING] = cell, block, first, passing
        store(search.prefix_sums + LANES * count, sums)
        count, screened, first = count + (passing != 0), screened + rows, coming
    for i in range(search.listed, min(count, _LEAD_BLOCKS)):
        prefetch_bytes(
            _suffixes(search, search.candidates[ITEM_WORDS * i + _BLOCK]),
            search.plan.block_bytes - LANES * size,
        )
    search.listed, search.screened = count, search.screened + screened
    return first


@spliced
def screen_signs(search: Search, cell: int, next_cell: int) -> None:
    """List the blocks of a cell in which some prefix passes."""
    data = search.step.data
    if data.cell_anchors[cell] != search.anchor:
        refine(search)
        _anchor_query(search, data.cell_anchors[cell])
    first, stop = data.cell_starts[cell], data.cell_starts[cell + 1]
    spend(search, (stop - first) * (data.prefix_size + 4))
    while first < stop and not search.done:
        first = _list_blocks(search, cell, first, next_cell)
        if search.listed == MOST_LISTED:
            refine(search)
