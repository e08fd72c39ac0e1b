"""The arithmetic of ordering hits anew: fusion, and maximal marginal relevance. Distances ascend in every list."""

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
