"""Finds each query's true neighbours, and among them its copies: those that stand apart from all farther points."""

from collections.abc import Callable

import numpy as np

from annservice.core.arrays import Array, row_slices
from annservice.core.dense.plan import Hits, Plan
from annservice.core.dense.planner import make_plan
from annservice.core.dense.scoring import TRUTH_DELTA
from annservice.core.dense.snapshot import DenseSnapshot

Run = Callable[[Plan, Array, Array | None], Hits]

_MOST_COPIES = (16, 128, 1024)
"""The search for a query's copies deepens in these steps."""
_PILOT_QUERIES = 128
_CROWD_RADIUS = 1e-4
"""As a share of the queries' extent. If the deepest search ends within it, the query has copies beyond counting."""


def proven_plan(snapshot: DenseSnapshot, k: int) -> Plan:
    settings = snapshot.settings
    return make_plan(
        settings, snapshot.parts, settings.search(k=k, eps=0, delta=TRUTH_DELTA, guarantee="proven")
    )


def _least_gap(count: Array | int) -> Array | float:
    """A query's `count` nearest points are its copies if the next one is more than so many times as far.

    The more they are, the likelier they are a cluster that new queries fall into too, so the tighter they must be.
    """
    return 1.4 + (count / 50) ** 2


class Copies:
    """What lies around each query, once the stored id `own[i]` is left out. Distances are between `Metric.coordinates`.

    ids, counts: the copies. radius: the farthest of them. clearance: the nearest other point.
    truth, truth_without: the k true distances in the index's metric, with the copies and without them.
    neighbours, neighbours_without: their ids.
    """

    def __init__(
        self, snapshot: DenseSnapshot, k: int, queries: Array, own: Array, extent: float, run: Run
    ) -> None:
        self._snapshot, self._k, self._run = snapshot, k, run
        self._queries, self._own, self._extent = queries, own, extent
        self.ids: dict[int, Array] = {}
        self.counts = np.zeros(len(queries), np.int64)
        self.radius, self.clearance = np.zeros((2, len(queries)))
        self.truth, self.truth_without = np.zeros((2, len(queries), k))
        self.neighbours, self.neighbours_without = np.zeros((2, len(queries), k), np.int64)
        self.uncountable, self._searched_to = np.zeros(len(queries), bool), np.zeros(len(queries))

    def find(self, rng: np.random.Generator) -> None:
        """Deep searches are slow, and large groups that a pilot misses are too rare to sway a calibration."""
        pilot, others = np.split(rng.permutation(len(self._queries)), [_PILOT_QUERIES])
        self._deepen(pilot, _MOST_COPIES)
        has_large_groups = self.counts.max() > _MOST_COPIES[0] or self.uncountable.any()
        self._deepen(others, _MOST_COPIES if has_large_groups else _MOST_COPIES[:1])

    def _deepen(self, rows: Array, steps: tuple[int, ...]) -> None:
        for most in steps:
            plan = proven_plan(self._snapshot, most + self._k)
            for some in row_slices(len(rows), 16 * plan.k):
                self._look(rows[some], plan, most)
            # For the other rows, a gap that is wide enough would reach past all the data.
            rows = rows[self._searched_to[rows] * _least_gap(most + 1) <= self._extent]
        if steps == _MOST_COPIES:
            self.uncountable[rows] = self._searched_to[rows] <= _CROWD_RADIUS * self._extent

    def _look(self, rows: Array, plan: Plan, most: int) -> None:
        hits = self._run(plan, self._queries[rows], self._own[rows])
        separations = _separations(self._snapshot, self._queries[rows], hits)
        order = np.argsort(separations, axis=1, kind="stable")[:, : most + 1]
        apart, sizes = np.take_along_axis(separations, order, axis=1), np.arange(1, most + 1)
        gaps = (apart[:, 1:] > _least_gap(sizes) * apart[:, :-1]) & np.isfinite(apart[:, 1:])
        self.counts[rows] = counts = (gaps * sizes).max(axis=1)
        self.clearance[rows], self._searched_to[rows] = apart[np.arange(len(rows)), counts], apart[:, -1]
        self.truth[rows], self.neighbours[rows] = hits.distances[:, : self._k], hits.ids[:, : self._k]
        for at in np.flatnonzero(counts):
            row, places = rows[at], order[at, : counts[at]]
            self.ids[row], self.radius[row] = hits.ids[at, places], apart[at, counts[at] - 1]
            self.truth_without[row] = np.delete(hits.distances[at], places)[: self._k]
            self.neighbours_without[row] = np.delete(hits.ids[at], places)[: self._k]


def _separations(snapshot: DenseSnapshot, queries: Array, hits: Hits) -> Array:
    found = hits.ids >= 0

    def lengths() -> Array:
        ids, places = np.unique(hits.ids[found], return_inverse=True)
        slices = row_slices(len(ids), 8 * snapshot.settings.dim)
        norms = np.concatenate([_norms(snapshot.vectors_of(ids[some])) for some in slices])
        return norms[places] * _norms(queries)[found.nonzero()[0]]

    separations = np.full(found.shape, np.inf)
    separations[found] = snapshot.settings.metric.separations(hits.distances[found], lengths)
    return separations


def _norms(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))
