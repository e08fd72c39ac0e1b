"""The search of cells, for a group of queries at once.

Each query reads its nearest cells first, which brings τ close to its final value. The other cells are then swept in
the order in which they are stored, so that one pass over memory serves the whole group. A query meets the same cells
in the same order whatever its company, and so gets the same answer.
"""

import numpy as np

from annservice.core.dense.cells.build import WALL_CENTRES
from annservice.kernels.dense.distances import squared_distance
from annservice.kernels.dense.heaps import SPENT, keep_least, key_of, keyed, pop, push, row_of
from annservice.kernels.dense.prefixes import UNANCHORED, has_listed_row, screen_signs, sum_in_company
from annservice.kernels.dense.sampled_bits import sample_query, screen_samples
from annservice.kernels.dense.structs import CELLS, TABLES, Search, member, spend
from annservice.kernels.dense.suffixes import refine
from annservice.kernels.dense.tables import search_tables, tables_can_reach
from annservice.kernels.dense.verifier import is_listed, radius_of, scan_rows, verify_deferred
from annservice.kernels.llvm.jit import inlined, kernel, spliced
from annservice.kernels.llvm.pointers import float32, int64, is_null
from annservice.kernels.llvm.simd import lowest_bit, popcount

PENDING = -2
"""The `method` of a search that waits for `search_cells`."""
MOST_MEMBERS = 32
"""So many queries of a batch share one sweep."""
_RETRY = 32
"""Screens that do not pay are still tried, with one part in so many of the time."""


@kernel
def _measure_centres(group: Search, count: int) -> None:
    data, width = group.step.data, group.plan.width
    for cell in range(data.cells):
        for number in range(count):
            search = member(group, number)
            if search.method == PENDING:
                search.squares[cell] = squared_distance(data.centres + cell * width, search.point, width)


@kernel
def _route(search: Search) -> int:
    """Fill `margins`, as `Cells.margins` does, and return the nearest cell."""
    data, squares, margins, nearest = search.step.data, search.squares, search.margins, search.queue
    cells, radii = data.cells, data.cell_radii
    for place in range(WALL_CENTRES):
        nearest[place] = SPENT
    for cell in range(cells):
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
def _update_horizon(search: Search) -> None:
    gamma = search.step.gamma
    horizon = gamma * radius_of(search, search.screen) if gamma else radius_of(search, search.threshold)
    search.horizon = np.nan if search.done else horizon


@inlined
def _wants(search: Search, cell: int) -> bool:
    """A cell that has been read has a margin that is not a number, and a search that is over has such a horizon."""
    return search.margins[cell] <= search.horizon


@kernel
def _read_cell(search: Search, cell: int, next_cell: int, screened: int, at_once: int) -> None:
    """`next_cell` is likely to be read next. Unless it must refine them `at_once`, blocks may be left listed."""
    step, starts = search.step, search.step.data.cell_starts
    if screened != 0 and not is_null(step.cutoffs):
        if spend(search, (starts[cell + 1] - starts[cell]) * step.data.sample_bytes):
            screen_samples(search, starts[cell], starts[cell + 1], starts[next_cell])
    elif screened != 0 and step.spreads != 0:
        screen_signs(search, cell, next_cell)
    elif spend(search, starts[cell + 1] - starts[cell]):
        scan_rows(search, starts[cell], starts[cell + 1])
    if at_once:
        refine(search)
    search.margins[cell] = np.nan
    _update_horizon(search)


@spliced
def _verify_waiting(search: Search) -> None:
    refine(search)
    verify_deferred(search, radius_of(search, search.screen) ** 2)


@spliced
def _read_nearest(search: Search) -> None:
    """Very near neighbours hand the search to the tables. A stopping rule holds for cells in order, so it reads all."""
    step, data = search.step, search.step.data
    nearest, search.anchor, search.listed, search.debt = _route(search), UNANCHORED, 0, 0
    if not is_null(step.cutoffs):
        sample_query(search)
    _update_horizon(search)
    if _wants(search, nearest):
        _read_cell(search, nearest, nearest, int64(True), int64(True))
    queue, wanted, queued, starts = search.cell_queue, 0, 0, data.cell_starts
    # Listing them first spares a branch that no processor could predict.
    for cell in range(data.cells):
        queue[wanted] = cell
        wanted += _wants(search, cell)
    for place in range(wanted):
        cell = queue[place]
        if is_listed(search) and not has_listed_row(search, starts[cell], starts[cell + 1]):
            search.margins[cell] = np.nan
        else:
            push(queue, queued, keyed(search.squares[cell], cell))
            queued += 1
    if queued and not search.tables_tried and tables_can_reach(search):
        if search_tables(search):
            search.method, search.horizon = TABLES, np.nan
            return
        search.anchor = UNANCHORED
        _update_horizon(search)
    left = (data.cells if step.gamma else step.probes or data.near_cells) - 1
    while queued and not search.done and (left > 0 or search.threshold == np.inf):
        cell, queued = row_of(pop(queue, queued)), queued - 1
        if _wants(search, cell):
            while queued and not _wants(search, row_of(queue[0])):
                pop(queue, queued)
                queued -= 1
            _read_cell(search, cell, row_of(queue[0]) if queued else cell, int64(True), int64(True))
            left -= 1
    _verify_waiting(search)
    _update_horizon(search)
    if step.probes or not queued:
        search.horizon = np.nan


@kernel
def _list_sweep(group: Search, count: int) -> int:
    """List the wanted cells in the group's `cell_queue`. Above each is a bit for every member that wants it."""
    items, cells, listed = group.cell_queue, group.step.data.cells, 0
    for cell in range(cells):
        items[cell] = cell
    for number in range(count):
        margins, horizon = member(group, number).margins, member(group, number).horizon
        for cell in range(cells):
            items[cell] |= int64(margins[cell] <= horizon) << 32 + number
    for cell in range(cells):
        items[listed] = items[cell]
        listed += items[cell] != cell
    return listed


@inlined
def _unspent(search: Search) -> int:
    return search.allowance - search.waiting * (search.plan.row_bytes + 64)


@spliced
def _sweep_cell(search: Search, cell: int, next_cell: int) -> None:
    """While the screens have cost more than plain scans would have, cells are scanned. That drops no row."""
    starts, unspent, screened = search.step.data.cell_starts, _unspent(search), int64(search.debt <= 0)
    scan = (starts[cell + 1] - starts[cell]) * search.plan.row_bytes
    _read_cell(search, cell, next_cell, screened, int64(False))
    search.debt += unspent - _unspent(search) - scan if screened else -scan // _RETRY


@kernel
def search_cells(group: Search, count: int) -> None:
    """Finish the step of each of the `count` searches whose method is `PENDING`."""
    _measure_centres(group, count)
    for number in range(count):
        search = member(group, number)
        search.horizon = np.nan
        if search.method == PENDING and spend(search, 4 * search.step.data.cells * search.plan.width):
            _read_nearest(search)
    items, listed = group.cell_queue, _list_sweep(group, count)
    for place in range(listed):
        cell, next_cell = row_of(items[place]), row_of(items[min(place + 1, listed - 1)])
        members = row_of(items[place] >> 32)
        while members:
            search = member(group, lowest_bit(members))
            if search.step.spreads != 0 and popcount(members) >= 3:
                sum_in_company(group, members, cell, next_cell)
            # Its horizon may have fallen since the cells were listed.
            if _wants(search, cell):
                _sweep_cell(search, cell, next_cell)
            members &= members - 1
    for number in range(count):
        search = member(group, number)
        if search.method == PENDING:
            search.method = CELLS
            if not search.done:
                _verify_waiting(search)
