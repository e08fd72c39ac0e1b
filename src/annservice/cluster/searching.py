"""Sends a plan's steps to the holders of their segments, and merges the answers.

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

from annservice.cluster.cluster import Cluster
from annservice.cluster.held import MaskNeeded, Order
from annservice.cluster.link import Link
from annservice.cluster.messages import Key, packed
from annservice.cluster.roster import all_of
from annservice.cluster.shards import shard_of
from annservice.cluster.shelf import Shelf
from annservice.core.arrays import Array
from annservice.core.parts import Segment
from annservice.core.planner import Plan
from annservice.core.protocol import Hits, Kernels
from annservice.core.searching import run_plan
from annservice.core.threads import run_all
from annservice.kernels import CompiledKernels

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
    """A plan's segments as orders for workers, and its tail as a plan for this process."""

    def __init__(self, cluster: Cluster, plan: Plan) -> None:
        self._cluster = cluster
        self._orders: dict[Key, Order] = {}
        self._sizes: dict[Key, int] = {}
        bare = replace(plan, steps=(), notes=())
        for step in plan.steps:
            if isinstance(step.part.data, Segment):
                key, alive = shard_of(step.part.data).key, step.part.alive
                mask = (None, None) if alive is None else _packed_mask(alive)
                self._orders[key] = Order(key, packed((bare, replace(step, part=_NO_PART))), *mask)
                self._sizes[key] = step.part.count
        self._columns = {key: column for column, key in enumerate(self._orders)}
        self._tail = replace(plan, steps=plan.steps[len(self._orders) :])

    def run(self, kernels: Kernels, vectors: Array, threads: int | None, leave_out: Array | None) -> Hits:
        if not self._orders or not len(vectors):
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
        hits = await all_of([self._ask_holders(share) for share in shares])
        return hits[0] if len(hits) == 1 else Hits(*map(np.concatenate, zip(*hits, strict=True)))

    async def _ask_holders(self, queries: _Queries) -> Hits:
        sizes = {key: size * len(queries.vectors) for key, size in self._sizes.items()}
        answers = await self._cluster.roster.ask_holders(sizes, partial(self._ask, queries))
        hits = merged([hits for _, hits in answers])
        columns = [self._columns[key] for keys, _ in answers for key in keys]
        return hits._replace(counts=hits.counts[:, np.argsort(columns)])

    async def _ask(self, queries: _Queries, link: Link, keys: list[Key]) -> Hits:
        orders, is_small = [self._orders[key] for key in keys], len(queries.vectors) == 1
        sent = link.masks_sent
        lean = [order._replace(bits=None) if (order.key, order.mask) in sent else order for order in orders]
        if len(sent) > _MOST_MASKS_NOTED:
            sent.clear()
        sent.update((order.key, order.mask) for order in orders if order.mask)
        try:
            return await link.ask(partial(_search, lean, queries), is_small)
        except MaskNeeded:
            return await link.ask(partial(_search, orders, queries), is_small)


def merged(parts: Sequence[Hits]) -> Hits:
    """The k nearest, with the counts side by side. A collection's ids are in the order of the writes."""
    if len(parts) == 1:
        return parts[0]
    distances, ids, counts = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    nearest = np.arange(len(ids))[:, None], np.lexsort((ids, distances))[:, : parts[0].ids.shape[1]]
    return Hits(distances[nearest], ids[nearest], counts)


def _search(orders: Sequence[Order], queries: _Queries, shelf: Shelf) -> Hits:
    """On a worker. Its threads share the queries of a batch, or the segments for a single query."""
    plans = [shelf.held(order.key).plan(order) for order in orders]
    threads, kernels = min(queries.threads or shelf.threads, shelf.threads), CompiledKernels()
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
