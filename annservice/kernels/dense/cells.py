"""The search of cells: nearest first, skipped by their walls, screened by sign codes."""

import math

import numpy as np

from annservice.core.dense.cells.build import WALL_CENTRES
from annservice.core.dense.sign_codes import LANES
from annservice.kernels.dense.distances import squared_distance
from annservice.kernels.dense.heaps import SPENT, keep_least, key_of, keyed, pop, push, row_of
from annservice.kernels.dense.sampled_bits import sample_query, screen_samples
from annservice.kernels.dense.signs import block_sums, prepare_lookup
from annservice.kernels.dense.structs import CELLS, TABLES, Search, spend
from annservice.kernels.dense.tables import search_tables, tables_can_reach
from annservice.kernels.dense.verifier import (
    is_alive,
    is_listed,
    prefetch_bytes,
    prefetch_row,
    radius_of,
    scan_rows,
    verify,
    verify_deferred,
)
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import as_floats, float32, is_null
from annservice.kernels.llvm.simd import below, load, lowest_bit, splat, store

_LEAD_BYTES = 1024


@kernel
def _route(search: Search) -> int:
    """Fill `squares` and `margins`, as `Cells.margins` does, and return the nearest cell."""
    data, width, squares, margins, nearest = (
        search.step.data,
        search.plan.width,
        search.squares,
        search.margins,
        search.cell_queue,
    )
    cells, centres, radii, point = data.cells, data.centres, data.cell_radii, search.point
    for place in range(WALL_CENTRES):
        nearest[place] = SPENT
    for cell in range(cells):
        squares[cell] = squared_distance(centres + cell * width, point, width)
        keep_least(nearest, WALL_CENTRES, keyed(squares[cell], cell))
    error = search.plan.wide_rounding
    shorter, smaller = float32(1 - error), float32(1 - 2 * error)
    for cell in range(cells):
        margins[cell] = np.sqrt(squares[cell]) * shorter - radii[cell]
    for place in range(min(WALL_CENTRES, cells)):
        slopes = data.cell_walls + 2 * cells * row_of(nearest[place])
        offsets, near = slopes + cells, float32(key_of(nearest[place]) * (1 + 2 * error))
        for cell in range(cells):
            wall = (squares[cell] * smaller - near) * slopes[cell] + offsets[cell]
            margins[cell] = wall if wall > margins[cell] else margins[cell]
    return row_of(nearest[0])


@inlined
def _skip_beyond(search: Search) -> float:
    gamma = search.step.gamma
    return gamma * radius_of(search, search.screen) if gamma else radius_of(search, search.threshold)


@inlined
def _next_block(search: Search, first: int, stop: int) -> int:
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
def _may_hold_hits(search: Search, cell: int) -> bool:
    starts = search.step.data.cell_starts
    return not is_listed(search) or _next_block(search, starts[cell], starts[cell + 1]) < starts[cell + 1]


@kernel
def _screen_cell(search: Search, cell: int, next_cell: int) -> None:
    """Verify the likely hits now, best first, and put off the other rows that the screen lets through."""
    step, plan, data = search.step, search.plan, search.step.data
    start, stop = data.cell_starts[cell], data.cell_starts[cell + 1]
    if not spend(search, (stop - start) * (plan.block_bytes // LANES)):
        return
    if not is_null(step.cutoffs):
        screen_samples(search, start, stop, data.cell_starts[next_cell])
        return
    if not step.spreads:
        scan_rows(search, start, stop)
        return
    to_centre, tau = math.sqrt(search.squares[cell]), radius_of(search, search.screen)
    # The rounding of the lookup tables, which is uniform in each, and that of float32.
    noise = step.spreads * search.sum_step * math.sqrt(plan.width / 48)
    noise += 2 * plan.wide_rounding * math.sqrt(plan.width) * (search.length + to_centre)
    base = max(to_centre * (1 - plan.wide_rounding) - 2 * search.slack, 0.0) ** 2
    reach, limit = step.spreads * min(to_centre, tau), tau * tau
    queue, queued, lanes, size = search.queue, 0, search.lanes, plan.block_bytes
    deferred, waiting, screened = search.deferred, search.waiting, search.screened
    block = data.cell_blocks + data.cell_block_starts[cell] * size
    # Prefetching runs a few blocks ahead, and on into the cell that is likely to come next.
    lead, count = 1 + _LEAD_BYTES // size, (stop - start + LANES - 1) // LANES
    following = data.cell_blocks + data.cell_block_starts[next_cell] * size
    ahead, ahead_left = (block + lead * size, count - lead) if count > lead else (following, 0)
    # A gain is negative, so the noise added to ⟨s, q⟩ lowers the bound.
    sum_step, sum_start = splat(search.sum_step), splat(noise - search.sum_offset)
    reaches, room, code_bytes = splat(reach), splat(limit - base), plan.width >> 3
    listed, coming, blocks = is_listed(search), start, block
    if listed:
        coming, next_start = _next_block(search, start, stop), data.cell_starts[next_cell]
        following = (
            following
            + (_next_block(search, next_start, data.cell_starts[next_cell + 1]) - next_start) // LANES * size
        )
    while coming < stop:
        first, coming = coming, coming + LANES
        if listed:
            coming = _next_block(search, coming, stop)
            block = blocks + (first - start) // LANES * size
            ahead = blocks + (coming - start) // LANES * size if coming < stop else following
        screened += min(LANES, stop - first)
        values = as_floats(block + LANES * code_bytes)
        prefetch_bytes(ahead + LANES * code_bytes, 12 * LANES)
        along = block_sums(search, block, code_bytes, (ahead,)) * sum_step + sum_start
        estimates = load(values) + load(values + LANES) * along
        lower = estimates - load(values + 2 * LANES) * reaches
        passing = below(lower, room)
        block, ahead, ahead_left = (
            block + size,
            following if ahead_left == 1 else ahead + size,
            ahead_left - 1,
        )
        if not passing:
            continue
        store(lanes, estimates + splat(base))
        store(lanes + LANES, lower + splat(base))
        while passing:
            lane = lowest_bit(passing)
            passing &= passing - 1
            if not is_alive(search, first + lane):
                continue
            if lanes[lane] < limit:
                push(queue, queued, keyed(lanes[lane], waiting))
                queued += 1
            deferred[waiting] = keyed(lanes[LANES + lane], first + lane)
            waiting += 1
    search.waiting, search.screened = waiting, screened
    while queued and not search.done and key_of(queue[0]) <= radius_of(search, search.screen) ** 2:
        place = row_of(pop(queue, queued))
        queued -= 1
        if queued:
            prefetch_row(search, row_of(deferred[row_of(queue[0])]))
        verify(search, row_of(deferred[place]))
        deferred[place] = SPENT


@kernel
def search_cells(search: Search, tables_untried: bool) -> int:
    """Returns the method that finished the search, since very near neighbours hand it to the tables."""
    step, data = search.step, search.step.data
    if not spend(search, 4 * data.cells * search.plan.width):
        return CELLS
    nearest = _route(search)
    if step.spreads:
        prepare_lookup(search)
    if not is_null(step.cutoffs):
        sample_query(search)
    margins, queue, queued = search.margins, search.cell_queue, 0
    if margins[nearest] <= _skip_beyond(search):
        _screen_cell(search, nearest, nearest)
    limit = _skip_beyond(search)
    for cell in range(data.cells):
        if margins[cell] <= limit and cell != nearest and _may_hold_hits(search, cell):
            push(queue, queued, keyed(search.squares[cell], cell))
            queued += 1
    if queued and tables_untried and not search.done and tables_can_reach(search) and search_tables(search):
        return TABLES
    visited = 1
    while queued and not search.done and not (0 < step.probes <= visited and search.bound < np.inf):
        cell = row_of(pop(queue, queued))
        queued -= 1
        limit = _skip_beyond(search)
        if margins[cell] <= limit:
            while queued and margins[row_of(queue[0])] > limit:
                pop(queue, queued)
                queued -= 1
            _screen_cell(search, cell, row_of(queue[0]) if queued else cell)
            visited += 1
    verify_deferred(search, radius_of(search, search.screen) ** 2)
    return CELLS
