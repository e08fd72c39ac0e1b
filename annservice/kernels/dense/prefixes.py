"""The first screen of a cell, as `core.dense.cells.codes` describes it. It lists the blocks in which a prefix passes.

A cell is screened in runs, whose blocks each have a bit in one word. Summing, testing and listing a run are loops of
their own. In one loop each block would wait for the last, and queries could not share the summing.
"""

import math

from annservice.core.dense.cells.codes import LEAST_PREFIX_REACH, LEAST_PREFIX_SPREADS, ORIGIN, SLOPE_ROUNDING
from annservice.core.dense.sign_codes import LANES
from annservice.kernels.dense.codes import rotate
from annservice.kernels.dense.signs import block_sums, tabulate
from annservice.kernels.dense.structs import Search, member, spend
from annservice.kernels.dense.suffixes import (
    BLOCK,
    CELL,
    FIRST_ROW,
    ITEM_WORDS,
    MOST_LISTED,
    PASSING,
    SUMS_BYTES,
    cell_bounds,
    prefetch_suffixes,
    refine,
    table_spread,
)
from annservice.kernels.dense.verifier import is_listed, prefetch_bytes, radius_of
from annservice.kernels.llvm.jit import inlined, kernel, spliced
from annservice.kernels.llvm.pointers import Bytes, float32, int64, prefetch
from annservice.kernels.llvm.shuffles import shuffled_sums
from annservice.kernels.llvm.simd import (
    Lanes,
    all_below,
    below,
    load_counts,
    load_halves,
    lowest_bit,
    popcount,
    splat,
    store_counts,
)

UNANCHORED = -2
_REFINED_TOGETHER = 16
"""Once so many blocks are listed, they are refined. Until then their suffixes are being fetched."""
_RUN_ROWS = LANES * (MOST_LISTED - _REFINED_TOGETHER)
_LEAD_BYTES = 2048


@inlined
def has_listed_row(search: Search, start: int, stop: int) -> bool:
    """Of a listed filter, and a range that is not empty."""
    bits, word = search.selection.bits, start >> 6
    rest = bits[word] & -1 << (start & 63)
    while not rest and (word + 1) << 6 < stop:
        word += 1
        rest = bits[word]
    return rest != 0 and (word << 6 | lowest_bit(rest)) < stop


@inlined
def _wanted_lanes(search: Search, first: int, stop: int) -> int:
    """Of the block that begins at the row `first`: those before `stop` that a listed filter keeps."""
    rows, shift = min(LANES, stop - first), first & 63
    if not is_listed(search):
        return (1 << rows) - 1
    words = search.selection.bits + (first >> 6)
    # The next word is read only if the block reaches into it. Otherwise what is shifted in is masked off.
    following = words[shift + rows - 1 >> 6] << 1 << 63 - shift
    return (words[0] >> shift & ~(-2 << 63 - shift) | following) & (1 << rows) - 1


@inlined
def _wanted_blocks(search: Search, first: int, stop: int) -> int:
    """Of a run, a bit for each block that has a wanted lane."""
    count = (stop - first + LANES - 1) // LANES
    if not is_listed(search):
        return (1 << count) - 1
    blocks = 0
    for place in range(count):
        blocks |= int64(_wanted_lanes(search, first + LANES * place, stop) != 0) << place
    return blocks


@kernel
def _anchor_query(search: Search, anchor: int) -> None:
    data, width, rotated = search.step.data, search.plan.width, search.rotated
    square = total = dithered = float32(0)
    for j in range(width):
        rotated[j] = (
            search.point[j] if anchor == ORIGIN else search.point[j] - data.centres[anchor * width + j]
        )
        square += rotated[j] * rotated[j]
    search.anchor, search.to_anchor, search.summed = anchor, math.sqrt(square), -1
    rotate(rotated, width, data.cell_rotation, width, rotated, search.spare)
    tabulate(search)
    for j in range(8 * data.prefix_size):
        total += abs(rotated[j])
    for j in range(2 * data.prefix_size):
        dithered += data.sign_dither[j] - float32(0.5)
    search.prefix_offset = total + search.sum_step * dithered
    spend(search, 64 * width)


@inlined
def _prefixes(search: Search, block: int) -> Bytes:
    data = search.step.data
    return data.cell_blocks + block * LANES * (data.prefix_size + 4)


@inlined
def _free_sums(search: Search) -> Bytes:
    """A run's sums are written behind those of the listed blocks."""
    return search.prefix_sums + SUMS_BYTES * search.listed


@inlined
def _sum_prefixes(
    search: Search,
    lookups: tuple[Bytes, ...],
    sums: tuple[Bytes, ...],
    first_block: int,
    blocks: int,
    cell: int,
    next_cell: int,
    lead: int,
) -> None:
    """Look up a run's `blocks` for one query or several. Prefetching runs `lead` bytes ahead, into the next cell."""
    data, size, start = search.step.data, search.step.data.prefix_size, _prefixes(search, first_block)
    block_bytes, starts = LANES * (size + 4), data.cell_block_starts
    end = (starts[cell + 1] - first_block) * block_bytes
    gap = (starts[next_cell] - starts[cell + 1]) * block_bytes
    while blocks and search.plan.portable:
        place, blocks = lowest_bit(blocks), blocks & blocks - 1
        block = start + place * block_bytes
        for i in range(len(lookups)):
            store_counts(sums[i] + SUMS_BYTES * place, block_sums(search, block, lookups[i], size, ()))
    while blocks:
        place, blocks = lowest_bit(blocks), blocks & blocks - 1
        at = place * block_bytes
        ahead = start + (at + lead + (gap if at + lead >= end else 0))
        prefetch(ahead + LANES * size)
        prefetch(ahead + (LANES * size + 64))
        found = shuffled_sums(start + at, lookups, size, (ahead,))
        for i in range(len(lookups)):
            store_counts(sums[i] + SUMS_BYTES * place, found[i])


@kernel
def sum_in_company(group: Search, members: int, cell: int, next_cell: int) -> None:
    """Sum a cell's first run for the first four of three or more `members`, which share the reading of its codes."""
    data, search = group.step.data, member(group, lowest_bit(members))
    if search.summed == cell or search.anchor != data.cell_anchors[cell] or is_listed(search):
        return
    members &= members - 1
    second, members = member(group, lowest_bit(members)), members & members - 1
    third, rest = member(group, lowest_bit(members)), members & members - 1
    fourth = member(group, lowest_bit(rest if rest else members))
    lookups = search.lookup, second.lookup, third.lookup, fourth.lookup
    sums = _free_sums(search), _free_sums(second), _free_sums(third), _free_sums(fourth)
    first = data.cell_starts[cell]
    blocks = _wanted_blocks(search, first, min(first + _RUN_ROWS, data.cell_starts[cell + 1]))
    _sum_prefixes(search, lookups, sums, data.cell_block_starts[cell], blocks, cell, next_cell, _LEAD_BYTES)
    search.summed = second.summed = third.summed = fourth.summed = cell


@inlined
def _terms(search: Search, cell: int) -> tuple[Lanes, Lanes, Lanes]:
    """A row passes unless step · its sum + start < excess · its slope + its floor. These are step, start and excess."""
    data = search.step.data
    threshold = max(
        radius_of(search, search.threshold), LEAST_PREFIX_REACH * radius_of(search, search.screen)
    )
    to_centre, least, noise = cell_bounds(search, cell, math.sqrt(search.plan.width))
    of_code = data.cell_spreads[cell] * min(to_centre, threshold)
    spread = math.sqrt(of_code**2 + table_spread(search, 8 * data.prefix_size) ** 2)
    start = noise + max(search.step.spreads, LEAST_PREFIX_SPREADS) * spread - search.prefix_offset
    excess = least - threshold * threshold
    excess *= 1.0 if excess > 0 else 1 + SLOPE_ROUNDING
    return splat(search.sum_step), splat(start), splat(excess)


@inlined
def _sides(terms: tuple[Lanes, Lanes, Lanes], sums: Bytes, words: Bytes) -> tuple[Lanes, Lanes]:
    """Of that inequality, for one block. A side that is not a number drops nothing."""
    (step, start, excess), (floors, slopes) = terms, load_halves(words)
    return load_counts(sums) * step + start, excess * slopes + floors


@kernel
def _list_blocks(search: Search, cell: int, first: int, stop: int, next_cell: int) -> None:
    """Screen the run from the row `first` on."""
    data, blocks, sums = search.step.data, _wanted_blocks(search, first, stop), _free_sums(search)
    first_block = data.cell_block_starts[cell] + (first - data.cell_starts[cell]) // LANES
    terms, start = _terms(search, cell), _prefixes(search, first_block)
    block_bytes = LANES * (data.prefix_size + 4)
    rows, lead = min(LANES * popcount(blocks), stop - first), _LEAD_BYTES
    # Under a narrow filter, the blocks ahead are unlikely to be wanted.
    if 2 * rows < stop - first:
        rest, lead = blocks, 0
        while rest:
            prefetch_bytes(start + block_bytes * lowest_bit(rest), block_bytes)
            rest &= rest - 1
    if search.summed != cell:
        _sum_prefixes(search, (search.lookup,), (sums,), first_block, blocks, cell, next_cell, lead)
    search.summed, search.screened = -1, search.screened + rows
    coming = _prefixes(search, data.cell_block_starts[next_cell]) + lead if lead else sums
    words, kept, listed = start + LANES * data.prefix_size, 0, search.listed
    while blocks:
        # Memory is the limit, so it must not stand idle meanwhile.
        prefetch_bytes(coming, 128)
        place, blocks, coming = lowest_bit(blocks), blocks & blocks - 1, coming + 128
        shown, needed = _sides(terms, sums + SUMS_BYTES * place, words + block_bytes * place)
        kept |= int64(not all_below(shown, needed)) << place
    while kept:
        place, kept = lowest_bit(kept), kept & kept - 1
        shown, needed = _sides(terms, sums + SUMS_BYTES * place, words + block_bytes * place)
        item, row = search.candidates + ITEM_WORDS * search.listed, first + LANES * place
        passing = _wanted_lanes(search, row, stop) & ~below(shown, needed)
        item[CELL], item[BLOCK], item[FIRST_ROW], item[PASSING] = cell, first_block + place, row, passing
        store_counts(_free_sums(search), load_counts(sums + SUMS_BYTES * place))
        search.listed += passing != 0
    prefetch_suffixes(search, listed)


@spliced
def screen_signs(search: Search, cell: int, next_cell: int) -> None:
    """List the blocks of a cell in which some prefix passes. Fewer than `_REFINED_TOGETHER` are left listed."""
    data = search.step.data
    if data.cell_anchors[cell] != search.anchor:
        refine(search)
        _anchor_query(search, data.cell_anchors[cell])
    first, stop = data.cell_starts[cell], data.cell_starts[cell + 1]
    spend(search, (stop - first) * (data.prefix_size + 4))
    while first < stop and not search.done:
        _list_blocks(search, cell, first, min(first + _RUN_ROWS, stop), next_cell)
        first += _RUN_ROWS
        if search.listed >= _REFINED_TOGETHER:
            refine(search)
