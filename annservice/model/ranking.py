"""The arithmetic of ordering hits anew: fusion, and maximal marginal relevance. Distances ascend in every list."""

import math
from collections.abc import Callable

import numpy as np

from annservice.core.arrays import Array


def scaled(distances: Array) -> Array:
    """From 1 at the first to 0 at the last, or all 1 if they are equal.

    >>> scaled(np.array([1.0, 2.0, 5.0])).tolist()
    [1.0, 0.75, 0.0]
    """
    first, last = distances.item(0), distances.item(-1)
    return (last - distances) / (last - first) if first < last else np.ones(len(distances))


def by_marginal_relevance(
    relevance: Array, similarities: Callable[[int], Array], weight: float, count: int
) -> list[int]:
    """Take the first, and then always the best by weight · relevance − (1 − weight) · redundancy.

    A candidate's redundancy is its greatest similarity to one that is taken.
    """
    taken, gain, redundancy = [0], weight * relevance, np.full(len(relevance), -np.inf)
    while len(taken) < min(count, len(relevance)):
        gain[taken[-1]] = -np.inf
        redundancy = np.maximum(redundancy, similarities(taken[-1]))
        taken.append(int((gain - (1 - weight) * redundancy).argmax()))
    return taken


def by_score(weight: float, rrf_k: float, distances: Array) -> Array:
    return weight * scaled(distances)


def by_reciprocal_rank(weight: float, rrf_k: float, distances: Array) -> Array:
    return weight / (rrf_k + np.arange(1, len(distances) + 1))


def by_distribution(weight: float, rrf_k: float, distances: Array) -> Array:
    """From 0 at three sample deviations below the mean score to 1 at three above, and on beyond those."""
    # Scaling changes nothing here, and keeps the squares of tiny or huge distances in range.
    scores = scaled(distances)
    if scores.item(-1):
        return weight * scores / 2
    scores -= scores.sum() / len(scores)
    return weight * (0.5 + scores / (6 * math.sqrt(np.vdot(scores, scores) / (len(scores) - 1))))


FUSIONS = {"score": by_score, "rrf": by_reciprocal_rank, "dbsf": by_distribution}
"""What each hit of one list, which is not empty, adds to its point's score."""
