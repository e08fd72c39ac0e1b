"""How rows on disk are verified: they are postponed, so that few are read, and those all at once.

A row's fine code bounds its rdist from both sides. The k least upper bounds stand in for the hits that have not
been read yet, and lower the threshold as those would. The lower bounds say which rows must be read in the end.
"""

import math
import mmap
from functools import cache

import numpy as np

from annservice.core.concurrency.hurry import afford
from annservice.core.dense.euclidean import DRIFT
from annservice.core.dense.fine_codes import MIDDLE_LEVEL
from annservice.core.dense.plan import VERIFIED
from annservice.kernels.dense.codes import rotate
from annservice.kernels.dense.disk import fetch_rows, is_sound, madvise_address
from annservice.kernels.dense.heaps import heapify, sink, sort_hits
from annservice.kernels.dense.hits import ROW_BITS, is_held, is_left_out, keep, tighten
from annservice.kernels.dense.metrics import measure
from annservice.kernels.dense.structs import PLACED, ROTATED, UNPLACED, Search, as_search, as_step
from annservice.kernels.llvm.indirect import address_of, call
from annservice.kernels.llvm.jit import entry, inlined, kernel
from annservice.kernels.llvm.pointers import as_floats, as_longs, float32, float64, int64

MOST_POSTPONED = 1024
"""Beyond twice k. When so many rows wait, they are read."""
_ROW_MASK = (1 << ROW_BITS) - 1


@inlined
def _cell_of(search: Search, row: int) -> int:
    starts, low, high = search.step.data.fine_starts, 0, search.step.data.cells
    while high - low > 1:
        middle = low + high >> 1
        low, high = (middle, high) if starts[middle] <= row else (low, middle)
    return low


@inlined
def _fine_bounds(search: Search, row: int) -> tuple[float, float]:
    """As `FineCodes.bounds`, but on the rdist."""
    data, width, query = search.step.data, search.plan.width, search.fine_query
    if search.placing == PLACED:
        rotate(search.point, width, data.fine_rotation, width, query, query + width)
        search.placing = ROTATED
    code, half = data.fine_codes + row * data.fine_bytes, width >> 1
    centre = data.fine_centres + _cell_of(search, row) * width
    step, error = as_floats(code + half)[0], float64(as_floats(code + half)[1])
    middle, square = float32(MIDDLE_LEVEL), float32(0)
    for j in range(half):
        low = query[j] - centre[j] - step * (float32(np.int32(code[j] & 15)) - middle)
        high = query[half + j] - centre[half + j] - step * (float32(np.int32(code[j] >> 4)) - middle)
        square += low * low + high * high
    measured, rounding = math.sqrt(float64(square)), search.plan.wide_rounding
    doubt = 3 * search.slack + (rounding + DRIFT) * (measured + error)
    reach = search.step.fine_spreads * error / math.sqrt(width - 1)
    least = math.sqrt(reach**2 + max(max(measured - doubt, 0.0) ** 2 - error**2, 0.0)) - reach
    least, most = max(least - search.slack, 0.0) / (1 + rounding), measured + error + doubt + search.slack
    return (least**2 - search.intercept) / search.slope, (most**2 - search.intercept) / search.slope


@inlined
def _note_upper_bound(search: Search, upper: float) -> None:
    k, uppers, count = search.plan.k, search.uppers, search.bounded
    # Nothing depends on how ties are broken here, so the heap gets spare words for its other columns.
    spare = as_longs(uppers + k)
    if count < k:
        uppers[count], search.bounded = upper, count + 1
        if count + 1 < k:
            return
        heapify(uppers, spare, spare, k)
    else:
        uppers[0] = upper
        sink(uppers, spare, spare, k, int64(0))
    tighten(search, uppers[0])


@inlined
def _drop_hopeless(search: Search) -> None:
    lowers, handles, count = search.lowers, search.postponed, 0
    for i in range(search.postponed_count):
        lowers[count], handles[count] = lowers[i], handles[i]
        count += lowers[i] <= search.screen
    search.postponed_count = count


@inlined
def _turn_to(search: Search, handle: int) -> int:
    """Make the handle's step the present one, and return its row."""
    search.step_number = handle >> ROW_BITS
    search.step = as_step(search.plan.steps[search.step_number])
    return handle & _ROW_MASK


@kernel
def _read_together(search: Search, start: int, stop: int) -> None:
    """Ask for all of these postponed rows before waiting for the first."""
    lowers, handles, first = search.lowers, search.postponed, start
    step, number, verified = search.step, search.step_number, search.verified
    while stop > start and lowers[stop - 1] > search.screen:
        stop -= 1
    for i in range(start, stop):
        if i + 1 == stop or handles[i + 1] != handles[i] + 1:
            row = _turn_to(search, handles[first])
            fetch_rows(search, row, row + i + 1 - first)
            first = i + 1
    for i in range(start, stop):
        if search.done:
            break
        row = _turn_to(search, handles[i])
        rdist = measure(search, row)
        if rdist < search.bound:
            keep(search, row, rdist)
        # The row counts for its own step, whose counts may have been written already.
        search.trace[(search.step_number - number) * search.plan.count_columns + VERIFIED] += 1
        verified += search.step_number == number
    search.step, search.step_number, search.verified = step, number, verified


@entry
def settle(search_at: int, _: int) -> int:
    """Read the k most promising of the postponed rows, and then those that can still beat them."""
    search = as_search(search_at)
    _drop_hopeless(search)
    count, search.postponed_count = search.postponed_count, 0
    if count and not search.done:
        # Ties go by handle, so that rows with no bound are read in the order in which they lie.
        handles, ties = search.postponed, search.postponed + count
        for i in range(count):
            ties[i] = handles[i]
        sort_hits(search.lowers, ties, handles, count)
        _read_together(search, int64(0), min(count, search.plan.k))
        _read_together(search, min(count, search.plan.k), count)
    return 0


@entry
def postpone(search_at: int, row: int) -> int:
    search, lower, upper = as_search(search_at), -np.inf, np.inf
    plan, handle = search.plan, search.step_number << ROW_BITS | row
    if search.step.fine_spreads and search.placing != UNPLACED:
        lower, upper = _fine_bounds(search, row)
    if lower > search.screen or is_left_out(search, row) or is_held(search, handle):
        return 0
    count, is_likely = search.postponed_count, upper < search.screen
    search.lowers[count], search.postponed[count], search.postponed_count = lower, handle, count + 1
    if is_likely:
        _note_upper_bound(search, upper)
    is_due = is_likely and plan.stop_at_first != 0
    if count + 1 == 2 * plan.k + MOST_POSTPONED:
        _drop_hopeless(search)
        is_due |= 2 * search.postponed_count > count
    return call(plan.settle, search, 0) if is_due else 0


@cache
def disk_calls() -> dict[str, int]:
    """What a `Plan` needs for vectors on disk. The first call may compile."""
    afford()
    kernels = {each.__name__: address_of(each) for each in (is_sound, postpone, settle)}
    return kernels | {"madvise": madvise_address(), "page_bytes": mmap.PAGESIZE}
