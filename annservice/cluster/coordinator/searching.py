"""Sends a plan's steps to the workers of their segments, and merges the answers.

Every segment is searched with a threshold of its own, even beside another on one worker. So an answer does
not depend on the placement, and neither does a calibration. The promise holds for the merged hits: a true
neighbour lies in one segment, where its rank is no worse and its budget is the same δ/k.
"""

import hashlib
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from annservice.cluster.coordinator.cluster import Cluster
from annservice.cluster.coordinator.link import Link
from annservice.cluster.coordinator.membership import all_of
from annservice.cluster.coordinator.remote_vectors import remote_vectors
from annservice.cluster.messages import SegmentKey, packed
from annservice.cluster.worker.loaded_segment import MaskNeeded, SegmentSearch
from annservice.cluster.worker.server import SegmentServer
from annservice.core.arrays import Array
from annservice.core.concurrency.threads import run_all
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.plan import Hits, Plan
from annservice.core.dense.searching import run_plan
from annservice.core.dense.segment import DenseSegment
from annservice.kernels.twins import DenseKernels

_QUERIES_PER_TIMEOUT = 64
_LEAST_QUERIES_PER_COPY = 8
_MOST_MASKS_NOTED = 4096
_NO_PART: Any = None
_packed_masks: dict[int, tuple[bytes, bytes]] = {}


class _Queries(NamedTuple):
    vectors: Array
    leave_out: Array | None
    threads: int | None

    def part(self, rows: slice) -> "_Queries":
        leave_out = None if self.leave_out is None else self.leave_out[rows]
        return _Queries(self.vectors[rows], leave_out, self.threads)


class SpreadPlan:
    """A plan's segments as searches for workers, and its tail as a plan for this process."""

    def __init__(self, cluster: Cluster, plan: Plan) -> None:
        self._cluster = cluster
        self._searches: dict[SegmentKey, SegmentSearch] = {}
        self._sizes: dict[SegmentKey, int] = {}
        bare = replace(plan, steps=(), notes=())
        for step in plan.steps:
            if isinstance(step.part.data, DenseSegment):
                key, alive = remote_vectors(step.part.data).key, step.part.alive
                mask = (None, None) if alive is None else _packed_mask(alive)
                self._searches[key] = SegmentSearch(key, packed((bare, replace(step, part=_NO_PART))), *mask)
                self._sizes[key] = step.part.count
        self._columns = {key: column for column, key in enumerate(self._searches)}
        self._tail = replace(plan, steps=plan.steps[len(self._searches) :])

    def run(self, kernels: Kernels, vectors: Array, threads: int | None, leave_out: Array | None) -> Hits:
        if not self._searches or not len(vectors):
            return run_plan(self._tail, kernels, vectors, threads, leave_out)
        work = partial(self._ask_copies, _Queries(vectors, leave_out, threads))
        timeouts = -(-len(vectors) // _QUERIES_PER_TIMEOUT)
        if not self._tail.steps:
            return self._cluster.run(self._cluster.in_time(work, timeouts))
        started = [self._cluster.start(self._cluster.in_time(work, timeouts))]
        newest = run_plan(self._tail, kernels, vectors, threads, leave_out)
        return merged([self._cluster.finish(started.pop()), newest])

    async def _ask_copies(self, queries: _Queries) -> Hits:
        """A batch is shared out among the copies."""
        count = len(queries.vectors)
        step = max(_LEAST_QUERIES_PER_COPY, -(-count // self._cluster.options.copies))
        shares = [queries.part(slice(start, start + step)) for start in range(0, count, step)]
        hits = await all_of([self._ask_workers(share) for share in shares])
        return hits[0] if len(hits) == 1 else Hits(*map(np.concatenate, zip(*hits, strict=True)))

    async def _ask_workers(self, queries: _Queries) -> Hits:
        sizes = {key: size * len(queries.vectors) for key, size in self._sizes.items()}
        answers = await self._cluster.membership.ask_workers(sizes, partial(self._ask, queries))
        hits = merged([hits for _, hits in answers])
        columns = [self._columns[key] for keys, _ in answers for key in keys]
        return hits._replace(counts=hits.counts[:, np.argsort(columns)])

    async def _ask(self, queries: _Queries, link: Link, keys: list[SegmentKey]) -> Hits:
        searches, is_small = [self._searches[key] for key in keys], len(queries.vectors) == 1
        sent = link.masks_sent
        lean = [
            search._replace(bits=None) if (search.key, search.mask) in sent else search for search in searches
        ]
        if len(sent) > _MOST_MASKS_NOTED:
            sent.clear()
        sent.update((search.key, search.mask) for search in searches if search.mask)
        try:
            return await link.ask(partial(_search, lean, queries), is_small)
        except MaskNeeded:
            return await link.ask(partial(_search, searches, queries), is_small)


def merged(parts: Sequence[Hits]) -> Hits:
    """The k nearest, with the counts side by side. A collection's ids are in the order of the writes."""
    if len(parts) == 1:
        return parts[0]
    distances, ids, counts = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    nearest = np.arange(len(ids))[:, None], np.lexsort((ids, distances))[:, : parts[0].ids.shape[1]]
    return Hits(distances[nearest], ids[nearest], counts)


def _search(searches: Sequence[SegmentSearch], queries: _Queries, server: SegmentServer) -> Hits:
    """On a worker. Its threads share the queries of a batch, or the segments for a single query."""
    plans = [server.loaded(search.key).plan(search) for search in searches]
    threads, kernels = min(queries.threads or server.threads, server.threads), DenseKernels()
    hits: list[Any] = [None] * len(plans)

    def search(at: int) -> None:
        hits[at] = run_plan(plans[at], kernels, queries.vectors, threads, queries.leave_out)

    run_all(search, range(len(plans)), threads if len(queries.vectors) == 1 else 1)
    return merged(hits)


def _packed_mask(alive: Array) -> tuple[bytes, bytes]:
    """The digest and the bits. A mask never changes, and outlives many plans."""
    if (known := _packed_masks.get(id(alive))) is None:
        bits = np.packbits(alive).tobytes()
        known = _packed_masks[id(alive)] = hashlib.sha256(bits).digest(), bits
        weakref.finalize(alive, _packed_masks.pop, id(alive), None)
    return known
