"""Data sets in the ann-benchmarks HDF5 layout, and the score of answers to their queries."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from annservice.core.arrays import Array

METRICS = {"euclidean": "l2", "angular": "cosine", "dot": "dot", "hamming": "hamming"}
"""ann-benchmarks' name of each metric, and ours."""
_ROUNDING = 1e-9
"""The relative difference below which two float64 distances are a tie."""


@dataclass(frozen=True)
class Dataset:
    """`neighbors` holds the rows of `train` nearest to each row of `test`. Bits are booleans, one per bit."""

    name: str
    metric: str
    train: Array
    test: Array
    neighbors: Array

    @cached_property
    def true_distances(self) -> Array:
        return self.hit_distances(self.neighbors)

    def hit_distances(self, ids: Array) -> Array:
        """The distances from the first queries to their hits, ascending. A missing or repeated hit is at infinity."""
        ids = np.sort(np.asarray(ids).astype(np.int64), axis=1)
        missing = (ids < 0) | (np.diff(ids, axis=1, prepend=-1) == 0)
        pairs = zip(self.test[: len(ids)], ids, strict=True)
        found = np.array([distances(self.metric, query, self.train[rows]) for query, rows in pairs])
        return np.sort(np.where(missing, np.inf, found), axis=1)


def distances(metric: str, query: Array, points: Array) -> Array:
    """From one query to each point, in float64."""
    if metric == "hamming":
        return (points != query).sum(axis=1, dtype=np.float64)
    points, query = points.astype(np.float64), query.astype(np.float64)
    if metric == "dot":
        return -np.einsum("ij,j->i", points, query)
    if metric == "cosine":
        points, query = unit_rows(points), unit_rows(query)
    points -= query
    squares = np.einsum("ij,ij->i", points, points)
    return squares / 2 if metric == "cosine" else np.sqrt(squares)


def unit_rows(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("...j,...j->...", vectors, vectors))[..., None]


def load(path: str | os.PathLike[str], limit: int | None = None) -> Dataset:
    """With `limit`, only so many points and a twentieth as many queries, with their neighbours found afresh."""
    name = Path(path).stem
    with h5py.File(Path(path).expanduser()) as file:
        distance = file.attrs.get("distance")
        if distance not in METRICS:
            raise ValueError(
                f"{path} has the distance {distance!r}. Use a set with one of: {', '.join(METRICS)}."
            )
        metric, dtype = METRICS[distance], bool if distance == "hamming" else np.float32
        train, test = (np.asarray(file[part][:limit], dtype) for part in ("train", "test"))
        if len(train) == len(file["train"]):
            return Dataset(name, metric, train, file["test"][:].astype(dtype), file["neighbors"][:])
    return with_neighbors(f"{name}-first-{limit}", metric, train, test[: 1 + len(train) // 20])


def with_neighbors(name: str, metric: str, train: Array, test: Array) -> Dataset:
    """A set whose 100 true neighbours are found by brute force, which suits small sets only."""
    neighbors = [np.argsort(distances(metric, query, train), kind="stable")[:100] for query in test]
    return Dataset(name, metric, train, test, np.array(neighbors))


def score(dataset: Dataset, ids: Array, k: int, eps: float) -> tuple[float, float]:
    """Recall@k and the broken share of `ids`, the answers to the first queries, from the vectors themselves.

    A hit counts if it is no farther than the true k-th neighbour, so ties count. A query is broken if at any
    rank its hit is farther than d + ε|d|, where d is the true distance at that rank.
    """
    found = dataset.hit_distances(np.asarray(ids)[:, :k])
    true = dataset.true_distances[: len(found), :k]
    recall = np.mean(found <= (true + _ROUNDING * np.abs(true))[:, -1:])
    broken = np.mean((found > true + (eps + _ROUNDING) * np.abs(true)).any(axis=1))
    return float(recall), float(broken)
