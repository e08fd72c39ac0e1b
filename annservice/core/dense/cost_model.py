"""What a segment's geometry says about it: how far neighbours lie, from which each method estimates its cost.

A cost is a time, given as the bytes that a stream of codes would bring in meanwhile. The survey reads no code.
Whatever is chosen from it is therefore independent of the screens' randomness.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np

from annservice.core.arrays import Array, row_slices, squared_norms
from annservice.core.dense.euclidean import EuclideanSpace

_TYPICAL_RANK = 10
_SAMPLE_VALUES = 1 << 18
_HALVINGS = 4
"""Costs are also estimated for radii of a half, a quarter and so on of the usual distance to a neighbour."""
TYPICAL_SPREADS = 3.3
FETCH_BYTES = 64
"""What a row that a screen picks out costs beyond one that is met in sequence."""


class Survey(NamedTuple):
    """Stored points as probes, with squared distances to their tenth neighbour and to a random sample."""

    probes: Array
    neighbours: Array
    others: Array
    sample: Array

    @property
    def squared_ratios(self) -> Array:
        """For each probe, those to the sample over that to its neighbour."""
        return np.minimum(self.others / np.maximum(self.neighbours, 1e-30)[:, None], 1e6)

    @property
    def usual(self) -> float:
        return max(float(np.median(self.neighbours)), 1e-30)

    def by_radius(self, name: str) -> Iterator[tuple[str, Self]]:
        """The names of the costs that `within` reads, each with the survey as a search within that radius sees it."""
        yield name, self
        for halvings in range(1, _HALVINGS + 1):
            neighbours = np.minimum(self.neighbours, self.usual / 4**halvings)
            yield f"{name}/{halvings}", self._replace(neighbours=neighbours)


def within(costs: Mapping[str, float], name: str, square: float) -> float:
    """The most that a search costs within a squared radius. It is infinite where the survey cannot tell."""
    if square > costs.get("usual", -1):
        return math.inf
    halvings = min(math.log(costs["usual"] / max(square, 1e-30), 4), _HALVINGS)
    whole = min(int(halvings), _HALVINGS - 1)
    wider, narrower = costs[f"{name}/{whole}" if whole else name], costs[f"{name}/{whole + 1}"]
    return wider * (narrower / wider) ** (halvings - whole)


def take_survey(
    vectors: Array, space: EuclideanSpace, cell_starts: Array, rng: np.random.Generator
) -> Survey:
    rows, most = len(vectors), max(2 * _TYPICAL_RANK, _SAMPLE_VALUES // space.width)
    chosen = rng.choice(rows, min(rows, max(16, min(128, rows // 512))), replace=False)
    sampled = rng.choice(rows, min(rows, most, 256), replace=False)
    probes, sample = space.embed(vectors[chosen]), space.embed(vectors[sampled])
    others = np.array([squared_norms(sample - probe) for probe in probes], np.float64)
    neighbours, homes = np.zeros(len(probes)), np.searchsorted(cell_starts, chosen, side="right") - 1
    for cell in np.unique(homes):
        (start, stop), residents = cell_starts[cell : cell + 2], np.flatnonzero(homes == cell)
        members, outside = vectors[start:stop], (sampled < start) | (sampled >= stop)
        for i, nearest in zip(residents, _nearest_rows(members, space, probes[residents]), strict=True):
            inside = squared_norms(space.embed(members[nearest]) - probes[i])
            squares = np.sort(np.concatenate([inside, others[i, outside]]))
            neighbours[i] = squares[min(_TYPICAL_RANK, len(squares) - 1)]
    return Survey(probes, neighbours, others, sample)


def _nearest_rows(vectors: Array, space: EuclideanSpace, probes: Array) -> Array:
    """For each probe, among all the rows of its cell. Where k-means finds no clusters, one cell may hold most rows."""
    # Products are taken about a probe, so that they keep their digits in a cluster that lies far out.
    offsets, scores, rows = probes - probes[0], np.empty((len(probes), 0)), np.empty((len(probes), 0), int)
    for some in row_slices(len(vectors), 8 * (space.width + 4 * len(probes))):
        points = space.embed(vectors[some]) - probes[0]
        scores = np.hstack([scores, squared_norms(points) - 2 * offsets @ points.T])
        rows = np.hstack([rows, np.tile(np.arange(some.start, some.stop), (len(probes), 1))])
        best = np.argsort(scores, axis=1)[:, : _TYPICAL_RANK + 1]
        scores, rows = np.take_along_axis(scores, best, 1), np.take_along_axis(rows, best, 1)
    return rows
