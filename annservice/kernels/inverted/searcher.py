"""Describes a plan to the compiled search, and gives each thread its scratch memory."""

import threading
import weakref
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency import hurry
from annservice.core.inverted.entries import ENTRY
from annservice.core.inverted.plan import Plan, Step
from annservice.core.inverted.scoring import Scoring
from annservice.core.inverted.segment import InvertedSegment
from annservice.core.segments.snapshot import Matches
from annservice.kernels.inverted import search
from annservice.kernels.llvm.pointers import Packed, address

_FLOAT32_SLACK = 1 + 2.0**-22
_BYTE = np.dtype(np.uint8)
_addresses: "weakref.WeakKeyDictionary[InvertedSegment, dict[str, int]]" = weakref.WeakKeyDictionary()


class _Scratch(threading.local):
    query_bytes = k = -1

    def grow(self, query_bytes: int, k: int) -> None:
        self.query_bytes, self.k = max(2 * query_bytes, self.query_bytes), max(k, self.k)
        terms = self.query_bytes // ENTRY.itemsize + 1
        self.search = Packed(
            search.InvertedSearch,
            sums=np.full(search.WINDOW + 1, search.ABSENT),
            candidates=np.empty(search.WINDOW + 1, np.int32),
            queue=np.empty(search.WINDOW, np.int64),
            spare=np.empty(self.k),
            **{name: np.empty(terms) for name in ("weights", "order", "cursors", "ends", "rests")},
        )


_scratch = _Scratch()


class CompiledSearcher:
    """The twin of `NumpySearcher`."""

    def __init__(self, plan: Plan) -> None:
        self._keeps_alive = plan, (steps := [_describe(step, plan) for step in plan.steps])
        k1, b = plan.scoring.bm25 or (-1.0, 0.0)
        self._plan = Packed(
            search.InvertedPlan,
            has_idf=plan.scoring.has_idf,
            count=plan.count,
            gain=k1 + 1,
            base=k1 * (1 - b),
            slope=k1 * b / plan.mean_length,
            step_count=len(steps),
            steps=np.array([step.address for step in steps], np.int64),
        )

    def search(
        self, query: bytes, radius: float, matches: Matches | None, distances: Array, ids: Array
    ) -> int:
        if len(query) > _scratch.query_bytes or len(ids) > _scratch.k:
            _scratch.grow(len(query), len(ids))
        scored = search.run(
            self._plan.address,
            _scratch.search.address,
            np.frombuffer(query, _BYTE),
            radius,
            matches.address if matches else 0,
            hurry.thread.allowance,
            distances,
            ids,
        )
        if scored == search.TOO_LONG:
            raise hurry.WouldWait
        return scored


def _describe(step: Step, plan: Plan) -> Packed:
    segment, place, first, census = step
    arrays: dict[str, Any] | None = _addresses.get(segment)
    if arrays is None:
        stored = segment.stored()[0].items()
        arrays = {
            name: address(array) for name, array in stored if name in search.InvertedStep.__annotations__
        }
        _addresses[segment] = arrays
    boost = 1.0
    if plan.scoring.bm25 and census.count:
        # When the mean length grows by some factor, no impact grows by more.
        boost = max(1.0, plan.mean_length / census.built_length) * _FLOAT32_SLACK
    return Packed(
        search.InvertedStep,
        **arrays,
        count=len(segment),
        term_count=len(segment.terms),
        place=place,
        first=first,
        boost=boost,
        alive=census.alive,
        df=census.df,
    )


def warm_up() -> None:
    CompiledSearcher(Plan(Scoring(False), [], 0, 1.0)).search(
        b"", 0.0, None, np.empty(1), np.empty(1, np.int64)
    )
