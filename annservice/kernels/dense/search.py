"""The compiled search: one call runs every step of a plan, for one query or many."""

import math

import numpy as np

from annservice.core.arrays import Array
from annservice.kernels.dense.cells import PENDING, search_cells
from annservice.kernels.dense.graph import search_graph
from annservice.kernels.dense.heaps import sort_hits
from annservice.kernels.dense.hits import ROW_BITS
from annservice.kernels.dense.ladder import search_ladder
from annservice.kernels.dense.metrics import place_query, prepare_query
from annservice.kernels.dense.structs import (
    CELLS,
    EXACT,
    GRAPH,
    LADDER,
    TABLES,
    Search,
    as_plan,
    as_search,
    as_step,
    member,
)
from annservice.kernels.dense.tables import search_tables, tables_can_reach
from annservice.kernels.dense.tracing import begin_trace
from annservice.kernels.dense.verifier import scan_living
from annservice.kernels.filters import SELECTION_BYTES, as_selection
from annservice.kernels.llvm.indirect import call
from annservice.kernels.llvm.jit import entry, kernel, spliced
from annservice.kernels.llvm.pointers import (
    Longs,
    as_bytes,
    as_doubles,
    as_floats,
    as_longs,
    is_null,
    size_of,
)

REFUSED = _GAVE_UP = -1
BUFFERS = 24
_FIRST_BUFFER = size_of(Search) // 8 - BUFFERS


@kernel
def _run_step(search: Search) -> int:
    """Search one part, and return the method that finished it. The cells wait for the rest of the group."""
    step = search.step
    if (step.method != EXACT or not is_null(step.reach)) and place_query(search):
        search.tables_tried = tables_can_reach(search)
        if search.tables_tried and search_tables(search):
            return TABLES
        if step.method == CELLS:
            return PENDING
        if step.method == LADDER:
            search_ladder(search)
            return LADDER
        if step.method == GRAPH:
            return GRAPH if search_graph(search) else _GAVE_UP
    scan_living(search)
    return EXACT


@spliced
def _run_steps(group: Search, count: int, selections: int, counts: Longs, counted: bool) -> None:
    """`counts` begins at the row of the group's first query."""
    plan = group.plan
    for number in range(plan.step_count):
        is_pending = False
        for i in range(count):
            search = member(group, i)
            search.step, search.step_number = as_step(plan.steps[number]), number
            search.screened = search.verified = search.waiting = search.revisiting = search.misses = 0
            search.selection = as_selection(
                selections + search.step.place * SELECTION_BYTES if selections else 0
            )
            begin_trace(search, counts + plan.count_columns * (i * plan.step_count + number))
            search.method = search.step.method if search.done else _run_step(search)
            if search.method == _GAVE_UP:
                search.step, search.revisiting = as_step(search.step.fallback), 1
                search.method = _run_step(search)
            is_pending |= search.method == PENDING
        if is_pending:
            search_cells(group, count)
        for i in range(count if counted else 0):
            search, row = member(group, i), counts + plan.count_columns * (i * plan.step_count + number)
            row[0], row[1], row[2] = search.method, search.screened, search.verified


@kernel
def _finish(search: Search) -> None:
    """Turn the heap into ids and distances, nearest first."""
    plan, rdists, handles = search.plan, search.rdists, search.handles
    if search.postponed_count:
        call(plan.settle, search, 0)
    for place in range(search.held):
        data, row = as_step(plan.steps[handles[place] >> ROW_BITS]).data, handles[place] & (1 << ROW_BITS) - 1
        search.serials[place], handles[place] = data.serials[row], data.ids[row]
    sort_hits(rdists, search.serials, handles, search.held)
    for place in range(search.held):
        if plan.power == 2:
            rdists[place] = math.sqrt(rdists[place])
        # Reordered sums may end as −0.
        if rdists[place] == 0:
            as_longs(rdists)[place] = 0
    for place in range(search.held, plan.k):
        rdists[place], handles[place] = np.inf, -1


@entry
def run(
    plan_at: int,
    scratch_at: int,
    queries: Array,
    distances: Array,
    ids: Array,
    leave_out: int,
    selections: int,
    counts: Array,
    allowance: int,
) -> int:
    """Returns the most bytes that one query read, or `REFUSED`. If that exceeds `allowance`, the hits are void.

    `leave_out` is 0, or the address of each query's number of ids to leave out, followed by those ids.
    `selections` is 0, or the address of a filter's `Selection` for each part. `counts` may be empty.
    """
    plan, group, total = as_plan(plan_at), as_search(scratch_at), len(ids) // as_plan(plan_at).k
    group.plan, left_out, work = plan, as_longs(leave_out), 0
    for i in range(min(plan.group, total)):
        for buffer in range(BUFFERS):
            offset = plan.scratch_offsets[i * BUFFERS + buffer]
            as_longs(member(group, i))[_FIRST_BUFFER + buffer] = scratch_at + offset
    for first in range(0, total, plan.group):
        count = min(plan.group, total - first)
        for i in range(first, first + count):
            search = member(group, i - first)
            search.plan, search.allowance = plan, allowance
            search.query = as_floats(as_bytes(queries) + i * plan.query_bytes)
            search.rdists, search.handles = as_doubles(distances) + i * plan.k, as_longs(ids) + i * plan.k
            search.left_out, search.leave_out = left_out[0] if leave_out else 0, left_out + 1
            left_out = search.leave_out + search.left_out
            search.held = search.done = 0
            search.bound, search.screen, search.threshold = plan.bound, plan.radius, plan.radius
            if not prepare_query(search):
                return REFUSED
        rows = as_longs(counts) + plan.count_columns * first * plan.step_count
        _run_steps(group, count, selections, rows, len(counts) > 0)
        for i in range(count):
            _finish(member(group, i))
            work = max(work, allowance - member(group, i).allowance)
            if work > allowance:
                return work
    return work
