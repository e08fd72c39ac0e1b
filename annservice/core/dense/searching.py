"""Runs a plan over a batch of queries, and reads the result."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.forking import cached_property
from annservice.core.concurrency.hurry import afford
from annservice.core.concurrency.threads import run_all, usable_threads
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.plan import Hits, Plan
from annservice.core.options import METHOD_NAMES
from annservice.core.results import Promise
from annservice.core.segments.segment import Segment
from annservice.core.segments.snapshot import Matches

_MOST_PER_TASK = 32
_WORTH_A_THREAD = 64 << 20
"""Bytes to read. Less work than this gains more from a shared pass than from another core."""
_HEADROOM = 3
"""A hurried thread tries a plan whose usual work fits so many times. A longer one gains from another core."""
_INT64 = np.dtype(np.int64)


@runtime_checkable
class SearchesApart(Protocol):
    """A storage that runs plans where its segments are, and so gives each segment a threshold of its own."""

    def run_plan(
        self,
        plan: Plan,
        kernels: Kernels,
        queries: Array,
        threads: int | None,
        leave_out: Array | None,
        matches: Matches | None = None,
    ) -> Hits: ...


def run_plan(
    plan: Plan,
    kernels: Kernels,
    queries: Array,
    threads: int | None = None,
    leave_out: Array | None = None,
    matches: Matches | None = None,
) -> Hits:
    if plan.searcher is None:
        plan.searcher = kernels.searcher(plan)
    searcher, count = plan.searcher, len(queries)
    shape, steps = (count, plan.k), len(plan.steps)
    hits = Hits(
        np.empty(shape), np.empty(shape, _INT64), np.empty((count, steps, plan.count_columns), _INT64)
    )
    afford(_HEADROOM * plan.usual_work)

    def answer(queries: Array, leave_out: Array | None, hits: Hits) -> None:
        work = searcher.many(queries, leave_out, hits, matches)
        plan.usual_work += (work - plan.usual_work) / 8 if plan.usual_work else work
        afford(work)

    def answer_from(start: int) -> None:
        rows = slice(start, start + step)
        answer(queries[rows], None if leave_out is None else leave_out[rows], Hits(*(a[rows] for a in hits)))

    if count == 1 or count == (step := _queries_a_task(count, plan.usual_work, threads)):
        answer(queries, leave_out, hits)
    else:
        afford()
        run_all(answer_from, range(0, count, step), threads)
    return hits


def _queries_a_task(count: int, usual_work: float, threads: int | None) -> int:
    """Small tasks even out the threads' loads, and the queries of a large one share a pass over the cells."""
    workers = usable_threads(threads)
    even = count if workers == 1 else count // (4 * workers)
    worthwhile = int(_WORTH_A_THREAD / usual_work) if usual_work else 0
    return max(1, min(_MOST_PER_TASK, count, max(even, worthwhile)))


@dataclass
class Result:
    """The answers to a batch, padded with inf and −1, and an account of the work."""

    distances: Array
    ids: Array
    counts: Array
    plan: Plan
    promise: Promise
    seconds: float
    asked_method: str
    matches: Matches | None = None

    @cached_property
    def _points(self) -> list[int]:
        plan = self.plan.masked(self.matches) if self.matches else self.plan
        return [step.part.count for step in plan.steps]

    def explain(self, query: int) -> dict[str, Any]:
        steps: list[dict[str, Any]] = [
            {
                "part": step.part.data.name if isinstance(step.part.data, Segment) else "tail",
                "points": points,
                "method": METHOD_NAMES[method],
                "screened": screened,
                "verified": verified,
            }
            for step, points, (method, screened, verified) in zip(
                self.plan.steps, self._points, self.counts[query].tolist(), strict=True
            )
        ]
        notes = list(self.plan.notes)
        ran = zip(self.plan.steps, steps, strict=True)
        if self.asked_method == "tables" and any(
            s.reach is not None and r["method"] != "tables" for s, r in ran
        ):
            notes.append("The neighbours lie beyond the reach of the tables, so the next best method ran.")
        return {
            "method": steps[0]["method"] if steps else "exact",
            "guarantee": self.promise.guarantee,
            **{total: sum(step[total] for step in steps) for total in ("points", "screened", "verified")},
            "seconds": self.seconds / len(self.ids),
            "steps": steps,
            "notes": notes,
        }
