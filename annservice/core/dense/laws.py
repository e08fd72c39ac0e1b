"""The probability laws that the screens rest on, and the cut-offs that follow from them."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from annservice.core.arrays import Array

RATIOS_PER_OCTAVE = 32
LEAST_RATIO = 2.0**-10
RATIOS = LEAST_RATIO * 2 ** (np.arange(12 * RATIOS_PER_OCTAVE + 1) / RATIOS_PER_OCTAVE)
"""The values of distance / step at which cut-offs are tabulated. A search rounds up to the next one."""


def flip_probability(ratio: ArrayLike, binary: bool) -> Array:
    """The chance that two points differ in one code bit, when their distance is `ratio` times the rung's step.

    Bits: (1 − (1 − 2p)^h) / 2, for a matrix of density p, with the step defined by 1 − 2p = exp(−1/step).
    Real vectors: 1/2 − (4/π²) · Σ over odd j of exp(−(jπ·ratio)²/2) / j².

    >>> float(flip_probability(1 / 3.2, binary=False).round(3))
    0.249
    """
    ratio = np.asarray(ratio, np.float64)
    if binary:
        return -np.expm1(-ratio) / 2
    odd = np.arange(1, 40, 2)
    series = 0.5 - 4 / np.pi**2 * (np.exp(-((odd * np.pi * ratio[..., None]) ** 2) / 2) / odd**2).sum(axis=-1)
    # The series converges slowly near zero. There the projections all but never lie two steps apart.
    return np.where(ratio < 0.15, ratio * np.sqrt(2 / np.pi), series)


def matrix_density(step: float) -> float:
    """The density p of the mod-2 matrix of a rung for bits."""
    return float(flip_probability(1 / step, binary=True))


def binomial_pmf(trials: int, chance: ArrayLike) -> Array:
    """P[X = 0], …, P[X = trials] along a new last axis."""
    chance = np.clip(np.asarray(chance, np.float64), 1e-300, 1 - 1e-16)[..., None]
    counts = np.arange(trials + 1)
    log_ways = np.concatenate([[0.0], np.cumsum(np.log((trials - counts[:-1]) / counts[1:]))])
    return np.exp(log_ways + counts * np.log(chance) + (trials - counts) * np.log1p(-chance))


def binomial_cutoff(trials: int, chance: ArrayLike, budget: float) -> Array:
    """The least c with P[Binomial(trials, chance) > c] ≤ budget.

    >>> int(binomial_cutoff(256, 0.25, 0.001))
    86
    """
    return _cutoff(binomial_pmf(trials, chance), budget)


def _cutoff(pmf: Array, budget: float) -> Array:
    return (np.cumsum(pmf[..., :0:-1], axis=-1) > budget).sum(axis=-1)


@lru_cache(maxsize=256)
def ladder_cutoffs(bits: int, replicas: int, budget: float, binary: bool) -> Array:
    """cutoffs[g, m]: the most differing bits that a point at RATIOS[g] may show in its first m + 1 replicas.

    Each of the tests gets an equal share of the budget. A last row, for all greater ratios, passes everything.
    """
    chances = flip_probability(RATIOS, binary)
    totals = bits * np.arange(1, replicas + 1)
    columns = [binomial_cutoff(int(total), chances, budget / replicas) for total in totals]
    return np.vstack([np.stack(columns, axis=1), totals]).astype(np.int32, order="C")


@lru_cache(maxsize=256)
def sample_cutoffs(dim: int, sampled: int, budget: float) -> Array:
    """cutoffs[g]: the most differing bits, among `sampled` of `dim`, that a point at RATIOS[g] may show.

    The count is hypergeometric. The step is `sample_step`, and a last row passes everything.
    """
    log_factorials = np.concatenate([[0.0], np.cumsum(np.log(np.arange(1, dim + 1)))])

    def log_choose(items: Array, chosen: Array) -> Array:
        possible = (chosen >= 0) & (chosen <= items)
        ways = (
            log_factorials[items]
            - log_factorials[chosen * possible]
            - log_factorials[(items - chosen) * possible]
        )
        return np.where(possible, ways, -np.inf)

    apart = np.minimum(RATIOS * sample_step(dim) + 1e-6, dim).astype(np.int64)[:, None]
    counts, all_ways = np.arange(sampled + 1), log_choose(np.array(dim), np.array(sampled))
    pmf = np.exp(log_choose(apart, counts) + log_choose(dim - apart, sampled - counts) - all_ways)
    return np.append(_cutoff(pmf, budget), sampled).astype(np.int32)


def sample_step(dim: int) -> float:
    """Makes the tabulated ratios reach every distance between vectors of `dim` bits."""
    return dim / float(RATIOS[-1])


@lru_cache(maxsize=256)
def table_reach(key_bits: int, tables: int, radii: int, budget: float, binary: bool) -> Array:
    """reach[s, t]: the greatest ratio that is missed with probability at most `budget`, or 0.

    That is once tables 0 to t have been probed to s flipped bits, and the others to s − 1.
    """
    pmf = binomial_pmf(key_bits, flip_probability(RATIOS, binary))
    beyond = [np.ones(len(RATIOS))] + [pmf[:, s + 1 :].sum(axis=1) for s in range(radii)]
    reach = np.zeros((radii, tables))
    for s, t in np.ndindex(radii, tables):
        missed = beyond[s + 1] ** (t + 1) * beyond[s] ** (tables - t - 1)
        reach[s, t] = RATIOS[missed <= budget].max(initial=0)
    return reach


def rounded_down(budget: float) -> float:
    """A budget, to a quarter of an octave, so that searches share their cut-offs."""
    return 2 ** (math.floor(4 * math.log2(budget)) / 4)


def sign_spreads(budget: float) -> float:
    """How many spreads of a sign code's error are exceeded with probability at most `budget`.

    The error is one coordinate of a random unit vector. Its tail is lighter than the normal one beyond
    two spreads; below that, in 63 dimensions or more, its quantiles are under 2% greater.
    """
    spreads = -NormalDist().inv_cdf(min(budget, 0.25))
    return spreads * 1.02 if spreads < 2 else spreads


def split_spreads(spreads: float, share: float) -> tuple[float, float]:
    """The widths of two screens that together fail no more often than one of this width. The second gets `share`."""
    budget = math.erfc(spreads / math.sqrt(2)) / 2
    return sign_spreads(budget * (1 - share)), sign_spreads(budget * share)


def allowed_failures(queries: int, delta: float, risk: float) -> int:
    """The most failures among `queries` that still show a failure rate below `delta`, or −1.

    >>> allowed_failures(2000, 0.01, risk=0.05)
    12
    """
    return int((np.cumsum(binomial_pmf(queries, delta)) <= risk).sum()) - 1
