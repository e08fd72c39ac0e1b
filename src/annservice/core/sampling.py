"""The queries that a calibration is measured on.

A query with a copy or a near copy among the points finds that at once, and so says nothing about a new query. But
live queries may have copies too. So the promise is measured twice: on the queries as they are, and on the distinct
ones with their copies left out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from annservice.core.arrays import Array, row_slices
from annservice.core.parts import Snapshot
from annservice.core.planner import Plan, make_plan
from annservice.core.promises import sample_size
from annservice.core.protocol import Hits
from annservice.core.settings import Request, Settings
from annservice.core.space import squared_norms
from annservice.core.vectors import as_written

Run = Callable[[Plan, Array, Array | None], Hits]

_MOST_COPIES = (16, 64, 256, 1024)
"""The search for a query's copies deepens in these steps. A query with still more is no distinct one."""
_REPEAT_REACH = 0.5
"""A query repeats another that is within this share of the distance to the nearest point that is not its copy."""
_SKETCH_DIM = 64
_TRUTH_DELTA = 1e-6
"""The true neighbours come from a search with ε = 0 and this δ, which is far faster than a scan."""


class Sample(NamedTuple):
    """Searches, each with the ids that it leaves out and its true distances, and two masks of them."""

    queries: Array
    leave_out: Array
    truth: Array
    as_they_are: Array
    distinct: Array

    @property
    def size(self) -> int:
        return int(self.distinct.sum())


def proven_plan(settings: Settings, snapshot: Snapshot, k: int) -> Plan:
    return make_plan(
        settings.metric, settings.dim, snapshot.parts, Request(k, 0.0, _TRUTH_DELTA, "proven", 1.0)
    )


def draw_sample(settings: Settings, snapshot: Snapshot, k: int, given: Array | None, run: Run) -> Sample:
    """The given queries, or else stored points, each left out of its own search."""
    rng = np.random.default_rng([settings.seed, snapshot.count])
    if given is None:
        ids = np.sort(np.concatenate([part.data.ids[part.mask()] for part in snapshot.parts]))
        own = rng.choice(ids, sample_size(snapshot), replace=False)
        queries = snapshot.vectors_of(own)
    else:
        queries, own = given, np.full(len(given), -1)
    firsts = list({query.tobytes(): row for row, query in enumerate(queries)}.values())
    queries, own = queries[firsts], own[firsts, None]
    sketches = _sketches(settings, queries, rng)
    # Nearly the greatest distance between two queries, since most of them may be copies of one.
    extent = np.quantile(np.linalg.norm(sketches - rng.permutation(sketches), axis=1), 0.9)

    copies = _Copies(len(queries), k)
    unsettled = np.arange(len(queries))
    for most in _MOST_COPIES:
        plan = proven_plan(settings, snapshot, most + k)
        farthest = np.empty(len(unsettled))
        for some in row_slices(len(unsettled), 16 * plan.k):
            rows = unsettled[some]
            hits = run(plan, queries[rows], own[rows])
            farthest[some] = copies.find(rows, hits, _separations(settings, snapshot, queries[rows], hits))
        # Beyond these neighbours, a gap that is wide enough would reach past all the data.
        unsettled = unsettled[farthest * _least_gap(most + 1) <= extent]

    distinct = ~_repeats(sketches, _REPEAT_REACH * copies.clearance)
    distinct[unsettled] = False
    has_copies = copies.counts > 0
    again = np.flatnonzero(distinct & has_copies)
    leave_out = np.full((len(queries) + len(again), 1 + copies.counts[again].max(initial=0)), -1)
    leave_out[:, :1] = np.concatenate([own, own[again]])
    for searched, row in enumerate(again.tolist(), len(queries)):
        leave_out[searched, 1 : 1 + copies.counts[row]] = copies.ids[row]
    return Sample(
        np.concatenate([queries, queries[again]]),
        leave_out,
        np.concatenate([copies.truth, copies.truth_without[again]]),
        np.arange(len(leave_out)) < len(queries),
        np.concatenate([distinct & ~has_copies, np.ones(len(again), bool)]),
    )


def _least_gap(count: Array | int) -> Array | float:
    """A query's `count` nearest points are its copies if the next one is more than so many times as far.

    The more they are, the likelier they are a cluster that new queries fall into too, so the tighter they must be.
    """
    return 1.3 + count / 10


class _Copies:
    """For each query: its copies, how far the nearest other point is, and its true distances with and without them."""

    def __init__(self, queries: int, k: int) -> None:
        self._k = k
        self.ids: dict[int, Array] = {}
        self.counts, self.clearance = np.zeros(queries, np.int64), np.zeros(queries)
        self.truth, self.truth_without = np.zeros((2, queries, k))

    def find(self, rows: Array, hits: Hits, separations: Array) -> Array:
        """Look among all but k of the hits, and return how far off the first one beyond those is."""
        order = np.argsort(separations, axis=1, kind="stable")[:, : 1 - self._k or None]
        apart = np.take_along_axis(separations, order, axis=1)
        sizes = np.arange(1, order.shape[1])
        gaps = (apart[:, 1:] > _least_gap(sizes) * apart[:, :-1]) & np.isfinite(apart[:, 1:])
        self.counts[rows] = counts = (gaps * sizes).max(axis=1)
        self.clearance[rows] = apart[np.arange(len(rows)), counts]
        self.truth[rows] = hits.distances[:, : self._k]
        for at in np.flatnonzero(counts):
            places = order[at, : counts[at]]
            self.ids[rows[at]] = hits.ids[at, places]
            self.truth_without[rows[at]] = np.delete(hits.distances[at], places)[: self._k]
        return apart[:, -1]


def _coordinates(settings: Settings, stored: Array) -> Array:
    """Where the metric ignores a query's length, a copy is whatever has its direction."""
    points = as_written(stored, settings.dim, settings.metric).astype(np.float64)
    if settings.metric in ("cosine", "dot"):
        points /= np.maximum(np.sqrt(squared_norms(points)), 1e-300)[:, None]
    return points


def _separations(settings: Settings, snapshot: Snapshot, queries: Array, hits: Hits) -> Array:
    """The Euclidean distances between the `_coordinates` of each query and of its hits."""
    if settings.metric == "l2":
        return hits.distances
    if settings.metric != "dot":
        return np.sqrt(hits.distances * (2 if settings.metric == "cosine" else 1))
    found = hits.ids >= 0
    ids, places = np.unique(hits.ids[found], return_inverse=True)
    norms = np.concatenate(
        [_norms(snapshot.vectors_of(ids[some])) for some in row_slices(len(ids), 8 * settings.dim)]
    )
    lengths = norms[places] * _norms(queries)[found.nonzero()[0]]
    separations = np.full(found.shape, np.inf)
    separations[found] = np.sqrt(np.maximum(2 + 2 * hits.distances[found] / np.maximum(lengths, 1e-300), 0))
    return separations


def _norms(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))


def _sketches(settings: Settings, queries: Array, rng: np.random.Generator) -> Array:
    """A Johnson–Lindenstrauss projection, centred, so that comparing all pairs costs little at any width."""
    matrix = rng.normal(size=(settings.dim, _SKETCH_DIM)) / np.sqrt(_SKETCH_DIM)
    blocks = row_slices(len(queries), 8 * settings.dim)
    sketches = np.concatenate([_coordinates(settings, queries[rows]) @ matrix for rows in blocks])
    return sketches - np.median(sketches, axis=0)


def _repeats(sketches: Array, reach: Array) -> Array:
    """Which rows have an earlier one within their reach."""
    squares, repeats = squared_norms(sketches), np.zeros(len(sketches), bool)
    for rows in row_slices(len(sketches), 8 * len(sketches)):
        rest = squares[: rows.stop] - 2 * sketches[rows] @ sketches[: rows.stop].T
        close = rest <= (reach[rows] ** 2 - squares[rows])[:, None]
        repeats[rows] = np.tril(close, rows.start - 1).any(axis=1)
    return repeats
