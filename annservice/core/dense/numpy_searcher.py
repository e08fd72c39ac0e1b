"""Runs the steps of a plan, one query at a time."""

from dataclasses import replace

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.method import EXACT
from annservice.core.dense.methods import METHODS
from annservice.core.dense.plan import Hits, Plan
from annservice.core.dense.segment import DenseSegment
from annservice.core.dense.tables import TABLES
from annservice.core.dense.tables.search import search_tables, tables_can_reach
from annservice.core.dense.traces import EVENTS, FIRST_EVENT, OFFSET
from annservice.core.dense.verifier import Verifier
from annservice.core.options import METHOD_NAMES
from annservice.core.segments.snapshot import Matches


class NumpySearcher:
    def __init__(self, plan: Plan, kernels: Kernels) -> None:
        # A copy, since the plan holds this searcher, and a cycle would keep its segments in memory.
        self._plan, self._kernels = replace(plan), kernels

    def one(self, query: Array) -> None:
        return None

    def many(
        self, queries: Array, leave_out: Array | None, hits: Hits, matches: Matches | None = None
    ) -> int:
        """It counts no work, and is never hurried."""
        afford()
        if matches:
            return NumpySearcher(self._plan.masked(matches), self._kernels).many(queries, leave_out, hits)
        hits.distances[:], hits.ids[:] = np.inf, -1
        for i, query in enumerate(queries):
            left_out = set() if leave_out is None else set(leave_out[i].tolist()) - {-1}
            verifier = Verifier(self._plan, self._kernels, query, left_out)
            for j, step in enumerate(self._plan.steps):
                verifier.begin(step)
                method = step.method if verifier.done else _run_step(verifier)
                hits.counts[i, j, :EVENTS] = METHOD_NAMES.index(method), verifier.screened, verifier.verified
                if self._plan.trace_events:
                    _write_trace(verifier, hits.counts[i, j])
            found = len(verifier.ids)
            hits.distances[i, :found] = verifier.rdists ** (1 / self._plan.metric.power)
            hits.ids[i, :found] = verifier.ids
        return 0


def _write_trace(verifier: Verifier, counts: Array) -> None:
    events = np.array(verifier.events, "f8, f8, f8, i8").view(np.int64)
    counts[EVENTS], counts.view(np.float64)[OFFSET] = len(verifier.events), verifier.offset
    counts[FIRST_EVENT : FIRST_EVENT + len(events)] = events


def _run_step(verifier: Verifier) -> str:
    """Search one part, and return the method that finished it."""
    segment = verifier.step.part.data
    if not isinstance(segment, DenseSegment) or (placed := segment.space.place(verifier.query)) is None:
        verifier.step = replace(verifier.step, fine_spreads=0.0)
        EXACT.search(verifier, lambda: False)
        return EXACT.name
    outcomes: list[bool] = []

    def by_tables() -> bool:
        if not outcomes and tables_can_reach(verifier):
            outcomes.append(search_tables(verifier))
        return any(outcomes)

    if kind := METHODS[verifier.step.method].structure:
        segment.verify(kind)
    verifier.segment, verifier.placed = segment, placed
    if not by_tables():
        METHODS[verifier.step.method].search(verifier, by_tables)
    return TABLES.name if any(outcomes) else verifier.step.method
