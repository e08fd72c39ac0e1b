"""The exact search of rows that hold several vectors each, by the MaxSim of Khattab and Zaharia's ColBERT.

A row's score is the sum, over the query's vectors, of the best similarity with any of its own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from annservice.core.arrays import Array, concatenated, squared_norms
from annservice.core.segments.ragged import RaggedSegment, batches, joined, offsets_of, sizes_of
from annservice.core.segments.segment import Part
from annservice.core.segments.snapshot import Matches

_BATCH_NUMBERS = 1 << 19
_LEAST_NORM = 1e-15
"""Below it, a norm in float32 may have lost its digits to underflow."""


class MaxSimSearcher:
    """Bounds in float32 rule rows out. The rest are scored one by one in float64, and so alike in any segment."""

    def __init__(
        self, parts: Sequence[Part[RaggedSegment]], dim: int, normalizes: bool, dtype: np.dtype[Any]
    ) -> None:
        """`dtype` is that of the rows. Queries are float32."""
        self._parts, self._dim, self._normalizes, self._dtype = parts, dim, normalizes, dtype

    def search(
        self, query: bytes, radius: float, matches: Matches | None, distances: Array, ids: Array
    ) -> int:
        """Fill `distances` and `ids` with the best hits, and return how many rows were scored in full."""
        asked = np.frombuffer(query, np.float32).reshape(-1, self._dim).astype(np.float64)
        if self._normalizes:
            asked /= np.sqrt(squared_norms(asked))[:, None]
        chosen = list(map(np.flatnonzero, matches.masks() if matches else [p.mask() for p in self._parts]))
        if sum(map(len, chosen)) > len(ids):
            bounds = [self._bounds(part, rows, asked) for part, rows in zip(self._parts, chosen, strict=True)]
            least = max(-radius, np.sort(concatenated(lower for lower, _ in bounds))[-len(ids)])
            chosen = [rows[upper >= least] for rows, (_, upper) in zip(chosen, bounds, strict=True)]
        hits = [
            (0.0 - self._score(joined(part.data, row), asked), part.data.ids[row].item())
            for part, rows in zip(self._parts, chosen, strict=True)
            for row in rows[:, None]
        ]
        distances[:], ids[:] = np.inf, -1
        for rank, hit in enumerate(sorted(hit for hit in hits if hit[0] <= radius)[: len(ids)]):
            distances[rank], ids[rank] = hit
        return len(hits)

    def _vectors(self, values: Array) -> Array:
        return np.frombuffer(values, self._dtype).reshape(-1, self._dim).astype(np.float32, copy=False)

    def _score(self, values: Array, query: Array) -> float:
        vectors = self._vectors(values).astype(np.float64)
        similarities = query @ vectors.T
        if self._normalizes:
            similarities /= np.sqrt(squared_norms(vectors))
        return float(similarities.max(axis=1).sum())

    def _bounds(self, part: Part[RaggedSegment], rows: Array, query: Array) -> Array:
        """Two rows: the least and the most that each of these can score."""
        weights = np.sqrt(squared_norms(query))
        directions = (query / np.where(weights, weights, 1)[:, None]).astype(np.float32)
        offsets = offsets_of(sizes_of(part.data, rows)) // (self._dtype.itemsize * self._dim)
        rounding = (self._dim + 8) * 2.0**-22 * weights.sum()
        bounds = np.empty((2, len(rows)))
        for batch in batches(offsets, _BATCH_NUMBERS // max(self._dim, len(directions))):
            vectors = self._vectors(joined(part.data, rows[batch]))
            similarities, starts = directions @ vectors.T, offsets[batch] - offsets[batch.start]
            norms = np.maximum(np.sqrt(squared_norms(vectors)), _LEAST_NORM)
            if self._normalizes:
                similarities /= norms
                errors = np.where(np.minimum.reduceat(norms, starts) > 2 * _LEAST_NORM, rounding, np.inf)
            else:
                errors = rounding * np.maximum.reduceat(norms, starts)
            scores = weights @ np.maximum.reduceat(similarities, starts, axis=1)
            bounds[:, batch] = scores - errors, scores + errors
        return bounds
