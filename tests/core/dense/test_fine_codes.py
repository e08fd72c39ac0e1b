"""The finer screen's law, and then the promise of searches that use it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from annservice.core.arrays import in_memory
from annservice.core.dense.builder import DenseCodec
from annservice.core.dense.euclidean import DRIFT, Placed
from annservice.core.dense.fine_codes import FineCodes
from annservice.core.dense.laws import sign_spreads, split_spreads
from annservice.core.dense.numpy_kernels import NumpyKernels
from annservice.core.dense.plan import VERIFIED
from annservice.core.dense.planner import make_plan
from annservice.core.dense.searching import run_plan
from annservice.core.options import NEAR, Settings
from annservice.core.segments.segment import Part, Rows
from annservice.kernels import CompiledKernels
from tests.core.support import all_distances, judge, manifold, most_failures

KERNELS = {"numpy": NumpyKernels(), "compiled": CompiledKernels()}


@pytest.mark.parametrize("width", [64, 96, 160, 416])
def test_the_lower_bound_fails_as_the_law_says_and_the_upper_one_never(width):
    """Residuals and differences lie in single columns, which is hardest for the rotation. Every column has a turn."""
    rng, kernels, budget = np.random.default_rng(width), KERNELS["compiled"], 0.02
    centre, rows = np.full((1, width), 3, np.float32), np.arange(width)
    points, query = centre + 10 * np.eye(width, dtype=np.float32), centre[0].copy()
    failures, trials = 0, 0
    for column in rng.choice(width, 6400 // width):
        fine = FineCodes.draw(centre, np.array([0, width]), rng, kernels, in_memory)
        fine.encode_rows(kernels, 0, points)
        # With the query this far out, the difference is nearly perpendicular to the residual: the law's worst case.
        moved = query + np.float32(100) * (rows == column)
        placed = Placed(moved, 1.0, 0.0, DRIFT * float(np.linalg.norm(moved)))
        least, most = fine.bounds(kernels, placed, rows, sign_spreads(budget))
        true = np.linalg.norm(points.astype(float) - moved, axis=1)
        assert (true <= most).all() and (most < true + 5).all()
        failures, trials = failures + np.count_nonzero(least > true), trials + width
    # A bound that never failed would be too wide to screen.
    assert trials * budget / 4 < failures <= most_failures(trials, budget)


@pytest.mark.parametrize("budget", [0.25, 0.01, 1e-3, 1e-150])
def test_two_screens_share_one_budget(budget):
    coarse, fine = split_spreads(sign_spreads(budget), 0.2)
    assert 0.8 * budget < stats.norm.sf(coarse) + stats.norm.sf(fine) <= budget * (1 + 1e-9)


def on_disk(points, metric="l2", pieces=1, **given):
    settings = Settings.of(points.shape[1], metric, on_disk=True, ladder=False, seed=1, **given)
    codec, stored = DenseCodec(settings, KERNELS["compiled"]), points.astype(settings.dtype)
    groups = np.array_split(np.arange(len(points)), pieces)
    return settings, [
        Part.of(codec.build([Part.of(Rows(stored[rows], rows, rows))], False, in_memory)) for rows in groups
    ]


def searched(settings, parts, queries, kernels="compiled", **options):
    return run_plan(make_plan(settings, parts, settings.search(**options)), KERNELS[kernels], queries)


@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize(("metric", "dtype"), [("l2", "float16"), ("cosine", "float32"), ("dot", "float32")])
def test_the_promise_holds_with_few_rows_read(metric, dtype, kernels):
    rows = manifold(np.random.default_rng(0), 6200, 75, latent=30)
    points, queries = rows[:6000].astype(dtype), rows[6000 : 6010 if kernels == "numpy" else None]
    settings, parts = on_disk(points, metric, pieces=3, dtype=dtype)
    found = searched(settings, parts, queries, kernels, eps=0, delta=0.05)
    broken, recall = judge(found, all_distances(queries, points, metric), eps=0)
    assert broken.sum() <= most_failures(len(queries), 0.05) and recall.mean() >= 0.99
    if kernels == "compiled":
        assert 10 <= found.counts[:, :, VERIFIED].sum(axis=1).mean() < 25


HARD = {
    "far clusters": lambda rng, x: x + 1e4 * rng.integers(0, 3, (len(x), 1)),
    "uneven norms": lambda rng, x: x * 10 ** rng.uniform(-3, 3, (len(x), 1)),
    "copies": lambda rng, x: x[rng.integers(0, 2, len(x))],
    "tiny": lambda rng, x: x * 1e-30,
}


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
@pytest.mark.parametrize("shape", HARD.values(), ids=HARD)
def test_hard_data_is_answered_exactly_at_a_tiny_delta(shape, metric):
    rng = np.random.default_rng(1)
    points = shape(rng, manifold(rng, 3000, 20)).astype(np.float32)
    queries = points[:20] * rng.uniform(0.9, 1.1, (20, 20)).astype(np.float32)
    settings, parts = on_disk(points, metric)
    found = searched(settings, parts, queries, eps=0, delta=1e-9)
    np.testing.assert_array_equal(found.distances, searched(settings, parts, queries, delta=0).distances)


@pytest.mark.parametrize("options", [{"k": 1}, {"k": 2500}, {"k": 4000}, {"k": 50, "radius": 14.0}])
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_postponing_changes_no_answer(options, method):
    rng = np.random.default_rng(2)
    points = manifold(rng, 4005, 40)
    settings, parts = on_disk(points[5:], pieces=2)
    parts = [part.matching(rng.random(len(part.data)) < 0.9) for part in parts]
    in_ram = [part._replace(data=replace(part.data, checksums=None)) for part in parts]
    found = searched(settings, parts, points[:5], eps=0, delta=1e-9, method=method, **options)
    exact = searched(settings, in_ram, points[:5], delta=0, **options)
    assert np.array_equal(found.ids, exact.ids) and np.array_equal(found.distances, exact.distances)


def test_near_finds_a_planted_point_and_no_other():
    points = manifold(np.random.default_rng(3), 3000, 40)
    settings, parts = on_disk(points)
    plan = make_plan(settings, parts, settings.search(NEAR, radius=0.1, delta=1e-6))
    found = run_plan(plan, KERNELS["compiled"], np.vstack([points[:50] + 0.01, points[:5] + 1]))
    assert found.ids[:, 0].tolist() == [*range(50), *[-1] * 5]
