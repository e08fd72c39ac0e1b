"""Kinds of projection and PCA, measured side by side on one sample of points."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.projections import LINEAR_KINDS, SparseRows, low_rank, projection_bytes
from annservice.core.projections.matrices import add_product
from annservice.core.projections.measures import Distortion, Sample
from annservice.core.projections.projection import generator
from annservice.core.projections.rows import Rows, stacked, take
from annservice.core.scalars import check_integer
from annservice.kernels import readiness
from annservice.kernels.projections import make_projection

PCA = "pca"
_USUAL_KINDS = ("gaussian", "very_sparse", "countsketch", "fjlt", "subspace", PCA)
_USUAL_DIMS = (16, 32, 64, 128, 256)
_USUAL_BYTES = 256 << 20
_TRAINING_FACTOR = 4


@dataclass(frozen=True)
class Trial:
    """One kind at one size. `seconds` covers drawing or fitting it, and projecting the sample."""

    kind: str
    dim: int
    distortion: Distortion
    seconds: float

    def record(self) -> dict[str, Any]:
        quantiles = self.distortion.quantiles
        return {
            "kind": self.kind,
            "dim": self.dim,
            "min": quantiles[0],
            "p5": quantiles[0.05],
            "mean": self.distortion.mean,
            "p95": quantiles[0.95],
            "max": quantiles[1],
            "eps": self.distortion.eps,
            "seconds": self.seconds,
        }


class Comparison:
    """Every kind at every size, or the usual ones where none are named. `notes` tell the user how."""

    def __init__(
        self, points: Rows, kinds: Sequence[str], dims: Sequence[int], sample: int, seed: int | None
    ) -> None:
        count, dim = points.shape
        usual_dims = [k for k in _USUAL_DIMS if k < dim] or [max(1, dim // 2)]
        self._dims = sorted({check_integer("--to", k, 1, dim) for k in dims or usual_dims})
        self._seed = seed
        wanted = min(count, _TRAINING_FACTOR * sample)
        drawn = take(points, generator(seed).choice(count, wanted, replace=False))
        self._sample = Sample(drawn[:sample])
        # PCA would look too good on the rows that it was fitted to.
        self._training = drawn[sample:] if count >= 2 * sample else drawn
        self.notes = [
            f"Ratios of projected to true distance over all pairs of {len(self._sample.points):,} of {count:,} rows; "
            "eps is the largest error of a squared distance."
        ]
        known = (*LINEAR_KINDS, PCA)
        asked = kinds or _USUAL_KINDS
        self._kinds = []
        for kind in known if "all" in asked else dict.fromkeys(asked):
            if kind == PCA:
                which = "other rows" if count >= 2 * sample else "rows, the measured ones among them"
                self.notes.append(f"PCA is fitted to {len(self._training):,} {which}.")
            elif kind not in kinds and (size := projection_bytes(kind, dim, self._dims[-1])) > _USUAL_BYTES:
                self.notes.append(
                    f"{kind} would take {size >> 20:,} MiB, so it runs only with --kind {kind}."
                )
                continue
            self._kinds.append(kind)

    def __len__(self) -> int:
        return len(self._kinds) * len(self._dims)

    def trials(self) -> Iterator[Trial]:
        readiness.prepare()
        for kind, dim in product(self._kinds, self._dims):
            yield run_trial(kind, dim, self._sample, self._training, self._seed)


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
