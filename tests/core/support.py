"""Indexes on each set of kernels, and an oracle that shares no code with them."""

import time

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import annservice
from annservice import core
from annservice.kernels import CompiledKernels


class PortableIndex(core.Index):
    _kernels = CompiledKernels(portable=True)


INDEXES = {"numpy": core.Index, "compiled": annservice.Index, "portable": PortableIndex}
METRICS = ("l2", "cosine", "dot", "hamming")
PROVEN_METHODS = ("auto", "exact", "ladder", "tables", "cells")


def built(points, metric="l2", kernels="compiled", **settings):
    index = INDEXES[kernels](np.shape(points)[1], metric, **{"seed": 0, **settings})
    index.add(points)
    index.optimize()
    return index


def manifold(rng, rows, dim, metric="l2", latent=10):
    """Points with few degrees of freedom, as real data has."""
    points = (rng.normal(size=(rows, latent)) @ rng.normal(size=(latent, dim))).astype(np.float32)
    return points > 0 if metric == "hamming" else points


def all_distances(queries, points, metric):
    queries, points = (np.asarray(rows, np.float32).astype(np.float64) for rows in (queries, points))
    if metric == "dot":
        return -queries @ points.T
    if metric == "cosine":
        queries, points = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (queries, points))
        return squared_distances(queries, points) / 2
    squares = squared_distances(queries, points)
    return squares if metric == "hamming" else np.sqrt(squares)


def squared_distances(queries, points):
    """By one product, which is quick, but term by term for any query where that would cancel three digits."""
    lengths = (queries**2).sum(axis=1)[:, None] + (points**2).sum(axis=1)
    squares = lengths - 2 * queries @ points.T
    close = (squares < 1e-3 * lengths).any(axis=1)
    squares[close] = cdist(queries[close], points, "sqeuclidean")
    return squares


def judge(found, distances, eps=0.05):
    """Which queries broke the promise, and each one's recall. Ids are columns of `distances`; inf is absent."""
    present = int(np.isfinite(distances[0]).sum())
    k = min(found.ids.shape[1], present)
    assert (found.ids[:, :k] >= 0).all() and (found.ids[:, k:] == -1).all()
    assert all(len(set(row)) == k for row in found.ids[:, :k])
    got = np.take_along_axis(distances, found.ids[:, :k], axis=1)
    best, is_signed = np.sort(np.partition(distances, k - 1)[:, :k]), distances.min() < 0
    # Only an inner product can cancel, and then its error follows the size of the terms.
    noise = 1e-13 * np.abs(distances[np.isfinite(distances)]).max() if is_signed else 1e-28
    np.testing.assert_allclose(
        found.distances[:, :k], got, rtol=1e-7, atol=noise * (is_signed or got.max() > 1e-20)
    )
    assert (np.diff(found.distances[:, :k]) >= 0).all()
    slack = 1e-9 * np.abs(best) + noise * is_signed
    return (got > best + eps * np.abs(best) + slack).any(axis=1), (got <= best[:, -1:] + slack[:, -1:]).mean(
        axis=1
    )


def most_failures(trials, chance):
    """A true rate of `chance` exceeds this count on one seed in 10,000."""
    return stats.binom.isf(1e-4, trials, chance)


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the background work never finished"
        time.sleep(0.02)


def refuse_thread(thread):
    """Stands in for `Thread.start` at the system's limit, which the superuser could not be held to."""
    raise RuntimeError("can't start new thread")
