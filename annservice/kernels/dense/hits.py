"""The k best hits of one query so far, and the thresholds that follow from them."""

import numpy as np

from annservice.kernels.dense.heaps import heapify, sink
from annservice.kernels.dense.structs import Search
from annservice.kernels.dense.tracing import trace_hit
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import int64, prefetch

ROW_BITS = 40
"""A handle is the number of a step, shifted by this, and a row."""


@inlined
def is_left_out(search: Search, row: int) -> bool:
    place = 0
    while place < search.left_out and search.leave_out[place] != search.step.data.ids[row]:
        place += 1
    return place < search.left_out


@inlined
def is_held(search: Search, handle: int) -> bool:
    place = 0 if search.revisiting else search.held
    while place < search.held and search.handles[place] != handle:
        place += 1
    return place < search.held


@inlined
def tighten(search: Search, rdist: float) -> None:
    """It is now certain that the answer has k hits of at most this rdist."""
    plan = search.plan
    screen = search.screen = min(search.screen, rdist)
    search.threshold = screen * (plan.shrink if screen > 0 else plan.stretch)
    if plan.is_binary:
        search.threshold = np.ceil(search.threshold) - 1


@kernel
def keep(search: Search, row: int, rdist: float) -> None:
    """Add a living row whose rdist is below the bound."""
    plan, rdists, serials, handles = search.plan, search.rdists, search.serials, search.handles
    handle, held = search.step_number << ROW_BITS | row, search.held
    if search.done or is_left_out(search, row) or is_held(search, handle):
        return
    if search.trace_room:
        trace_hit(search, row, rdist)
    prefetch(search.step.data.ids + row)
    prefetch(search.step.data.serials + row)
    if held == plan.k:
        rdists[0], handles[0] = rdist, handle
        sink(rdists, serials, handles, held, int64(0))
    else:
        rdists[held], serials[held], handles[held] = rdist, 0, handle
        search.held = held + 1
        if held + 1 < plan.k:
            return
        heapify(rdists, serials, handles, plan.k)
    worst = search.bound = rdists[0]
    tighten(search, worst)
    search.done = plan.stop_at_first != 0 or (worst <= 0 and plan.is_signed == 0)
