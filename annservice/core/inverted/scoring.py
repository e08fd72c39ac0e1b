"""A row's score is the sum, over the terms that it shares with the query, of the query's weight times an impact."""

from typing import NamedTuple

import numpy as np

from annservice.core.arrays import Array


class Bm25(NamedTuple):
    k1: float
    b: float

    def impacts(self, counts: Array, lengths: Array, mean_length: float) -> Array:
        tf = counts.astype(np.float64)
        return tf * (self.k1 + 1) / (tf + self.k1 * (1 - self.b + self.b * lengths / mean_length))


class Scoring(NamedTuple):
    """Without `bm25`, an impact is the row's own weight. With `has_idf`, the query's is multiplied by the idf."""

    has_idf: bool
    bm25: Bm25 | None = None


def idf(df: Array, count: int) -> Array:
    """Of terms that `df` of `count` rows have."""
    return np.log1p((count - df + 0.5) / (df + 0.5))
