"""The laws of the screens, and then the promise, at every kind of width and in every part of a vector.

A trial is a pair of orthogonal unit vectors. The trials of one draw are orthogonal to each other too, so under a
uniform rotation they are all but independent, and their failures are binomial.
"""

import numpy as np
import pytest
from scipy import stats

from annservice.core.arrays import in_memory
from annservice.core.dense import laws
from annservice.core.dense.ladder import build
from annservice.core.dense.rotation import draw_rotation, padded_width
from annservice.core.options import Settings
from annservice.kernels import CompiledKernels
from tests.core.support import INDEXES, all_distances, built, judge, manifold, most_failures

AROUND_POWERS = {
    round(factor * power) + more
    for power in (64, 256, 1024, 4096)
    for factor, more in ((1, 0), (1, 1), (1.4, 0), (1.5, 0), (1.9, 0))
}
EMBEDDING_MODELS = {100, 128, 300, 384, 512, 768, 1024, 1536, 2048, 3072, 3584, 4096}
DIMS = sorted(AROUND_POWERS | EMBEDDING_MODELS | {784, 4000, 8000})
TRIALS = 400
KERNELS = CompiledKernels()


def one_hot(columns, dim):
    rows = np.zeros((len(columns), dim), np.float32)
    rows[np.arange(len(columns)), columns] = 1
    return rows


def shapes(dim, most, rng):
    """Each shape's name, and up to `most` trials as two arrays. Single columns are all tried, however many."""
    columns = rng.permutation(np.arange(dim + dim % 2) % dim)
    yield "columns", one_hot(columns[::2], dim), one_hot(columns[1::2], dim)
    for offset in 2 ** np.arange((dim - 1).bit_length()):
        lows = rng.permutation(np.flatnonzero(np.arange(dim - offset) & offset == 0))[:most]
        low, high = (one_hot(columns, dim) * np.float32(0.5**0.5) for columns in (lows, lows + offset))
        yield f"pairs {offset} apart", low + high, low - high
    for block in np.array_split(np.arange(dim), 8):
        count = min(most, len(block) // 2)
        trials = np.zeros((2 * count, dim), np.float32)
        trials[:, block] = np.linalg.qr(rng.normal(size=(len(block), 2 * count)))[0].T
        yield f"the block from {block[0]}", trials[:count], trials[count:]


def outcomes(dim, measure):
    """For each shape, at least `TRIALS` values of `measure`, which draws its randomness anew at each call."""
    rng = np.random.default_rng(dim)
    for name, first, second in shapes(dim, TRIALS // 4, rng):
        yield name, np.concatenate([measure(first, second, rng) for _ in range(-(-TRIALS // len(first)))])


def too_many(failures, trials, chance):
    """The sweep makes some thousands of these checks, so a true rate of `chance` may fail one only very rarely."""
    return failures > stats.binom.isf(1e-7, trials, chance)


@pytest.mark.parametrize("dim", DIMS)
def test_sign_codes_err_by_their_spread(dim):
    width = padded_width(dim)

    def errors_in_spreads(residuals, offsets, rng):
        rotation = draw_rotation(width, rng)
        residuals, offsets = KERNELS.rotate(residuals, rotation), KERNELS.rotate(offsets, rotation)
        alignments = np.abs(residuals).sum(axis=1) / np.sqrt(width)
        estimates = np.where(residuals > 0, offsets, -offsets).sum(axis=1) / np.sqrt(width)
        return estimates * np.sqrt((width - 1) / (1 - alignments**2))

    pooled = []
    for shape, errors in outcomes(dim, errors_in_spreads):
        assert (errors**2).sum() <= stats.chi2.isf(1e-7, len(errors)), shape
        assert not too_many((np.abs(errors) > laws.sign_spreads(0.01)).sum(), len(errors), 0.02), shape
        pooled.extend(errors)
    for budget in (0.1, 0.01, 0.001):
        assert not too_many((np.array(pooled) > laws.sign_spreads(budget)).sum(), len(pooled), budget)


@pytest.mark.parametrize("dim", DIMS)
def test_rungs_follow_the_collision_law(dim):
    settings, steps = Settings.of(dim, replicas=1, bits=256), np.array([3.2])
    chance = float(laws.flip_probability(1 / 3.2, binary=False))

    def differing_bits(first, second, rng):
        """Each vector is a difference once. Its start is far off, where no two share a place on the grid."""
        ladder = build.draw_ladder(settings, steps, 2 * len(first), padded_width(dim), rng, in_memory)
        codes, counts = ladder.codes[0], []
        for start, difference in (50 * first, second), (50 * second, first):
            pairs = np.vstack([start, start + difference])
            ladder.encode(KERNELS, 0, pairs, pairs, codes)
            counts.append(np.bitwise_count(codes[0, : len(first)] ^ codes[0, len(first) :]).sum(axis=1))
        return np.concatenate(counts)

    pooled = []
    for shape, counts in outcomes(dim, differing_bits):
        low, high = stats.binom.interval(1 - 1e-7, 256 * len(counts), chance)
        assert low <= counts.sum() <= high, shape
        assert not too_many((counts > laws.binomial_cutoff(256, chance, 0.01)).sum(), len(counts), 0.01), (
            shape
        )
        pooled.extend(counts)
    beyond = (np.array(pooled) > laws.binomial_cutoff(256, chance, 0.001)).sum()
    assert not too_many(beyond, len(pooled), 0.001)


@pytest.mark.parametrize("dim", DIMS)
def test_a_neighbour_at_the_very_radius_is_found_wherever_it_differs(dim):
    rng = np.random.default_rng(dim)
    names, points, steps = zip(
        *((name, first[:64], second[:64]) for name, first, second in shapes(dim, 64, rng)), strict=True
    )
    shape_of = np.repeat(names, [len(some) for some in points])
    points, steps = np.vstack(points), np.vstack(steps)
    # The crowd keeps the centres near the origin, so that the residuals have the shapes too.
    index = built(np.vstack([points, rng.normal(size=(500, dim)) / dim**0.5]))
    for method, radius in ("cells", 0.4), ("ladder", 0.4), ("tables", 0.15), ("auto", 0.4):
        missed = index.near(points + radius * steps, 1.001 * radius, eps=0, method=method).ids[:, 0] < 0
        assert missed.sum() <= most_failures(len(missed), 0.01), method
        for name in names:
            assert not too_many(missed[shape_of == name].sum(), (shape_of == name).sum(), 0.01), (
                method,
                name,
            )


@pytest.mark.parametrize("dim", [384, 768, 1536, 3072])
@pytest.mark.parametrize("kernels", INDEXES)
def test_columns_at_opposite_ends_are_mixed(dim, kernels):
    low, high = (one_hot(first + np.arange(128), dim) for first in (0, 2 * dim // 3))
    crowd = np.random.default_rng(dim).normal(size=(1000, dim)) * 1.4 / dim**0.5
    index = built(np.vstack([low + high, crowd]), kernels=kernels)
    assert (index.near(0.5 * low + 1.5 * high, 0.71, method="cells").ids < 0).sum() <= most_failures(
        128, 0.01
    )


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
@pytest.mark.parametrize("dim", [383, 768])
def test_the_graph_keeps_the_promise_on_data_in_one_block(dim, metric, no_tables_for_filters):
    rows = np.zeros((2600, dim), np.float32)
    rows[:, -64:] = manifold(np.random.default_rng(dim), 2600, 64)
    found = built(rows[600:], metric, guarantee="calibrated").search(rows[:600], method="graph")
    assert found.promise.guarantee == "calibrated"
    assert judge(found, all_distances(rows[:600], rows[600:], metric))[0].sum() <= most_failures(600, 0.01)
