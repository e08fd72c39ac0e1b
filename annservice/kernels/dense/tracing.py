"""Records a search as `core.dense.traces` describes. An ordinary search has no room for events."""

from annservice.core.dense.traces import CAP, EVENT_COLUMNS, EVENTS, FIRST_EVENT, ID, KEY, OFFSET, RDIST
from annservice.kernels.dense.structs import Search
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import Longs, as_doubles


@inlined
def begin_trace(search: Search, counts: Longs) -> None:
    """`counts` is the step's row of `Hits.counts`."""
    search.trace, search.trace_room = counts, search.plan.trace_events
    if search.trace_room:
        search.greatest_key, search.slope, search.intercept = 0.0, 1.0, 0.0
        counts[EVENTS] = counts[OFFSET] = 0


@inlined
def trace_key(search: Search, key: float, nearest: float) -> None:
    """A walk follows a key up to the nearest point so far at any γ."""
    if search.trace_room and key > nearest:
        search.greatest_key = max(search.greatest_key, key)


@kernel
def trace_hit(search: Search, row: int, rdist: float) -> None:
    trace = search.trace
    event = trace + FIRST_EVENT + EVENT_COLUMNS * trace[EVENTS]
    values = as_doubles(event)
    values[KEY], values[RDIST], values[CAP] = search.greatest_key / search.slope, rdist, search.screen
    event[ID] = search.step.data.ids[row]
    as_doubles(trace)[OFFSET] = search.intercept / search.slope
    trace[EVENTS] += 1
    search.trace_room, search.greatest_key = search.trace_room - 1, 0.0
