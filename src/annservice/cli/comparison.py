"""Kinds of projection and PCA, measured side by side on one sample of points."""

import time
from dataclasses import dataclass

import numpy as np

from annservice.core.arrays import Array
from annservice.core.projections import SparseRows, low_rank
from annservice.core.projections.matrices import add_product
from annservice.core.projections.measures import Distortion, Sample
from annservice.core.projections.rows import Rows, stacked
from annservice.kernels.projections import make_projection

PCA = "pca"


@dataclass(frozen=True)
class Trial:
    """One kind at one size. `seconds` covers drawing or fitting it, and projecting the sample."""

    kind: str
    dim: int
    distortion: Distortion
    seconds: float


def run_trial(kind: str, dim: int, sample: Sample, training: Rows, seed: int | None) -> Trial:
    """PCA and `stratified` learn from `training`."""
    start = time.perf_counter()
    if kind == PCA:
        projected = _principal_components(sample.points, training, dim, seed)
    else:
        projected = make_projection(kind, training.shape[1], dim, seed, training).transform(sample.points)
    seconds = time.perf_counter() - start
    return Trial(kind, dim, sample.measure(projected), seconds)


def _principal_components(points: Rows, training: Rows, dim: int, seed: int | None) -> Array:
    if isinstance(training, SparseRows):
        # Centring would make sparse rows dense, so they get a truncated SVD, over the columns in use.
        both = stacked([points, training]).compacted()
        points, training = both[: len(points)], both[len(points) :]
    else:
        mean = training.mean(axis=0)
        points, training = np.asarray(points) - mean, training - mean
    axes = low_rank(training, min(dim, *training.shape), seed=seed, iterations=2)[2]
    projected = np.zeros((len(points), len(axes)), axes.dtype)
    add_product(points, np.ascontiguousarray(axes.T), projected)
    return projected
