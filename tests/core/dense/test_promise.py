"""The promise against exact search: over many seeds, and where misses really happen."""

import numpy as np
import pytest

from annservice.core.dense import laws
from tests.core.support import (
    INDEXES,
    METRICS,
    PROVEN_METHODS,
    all_distances,
    built,
    judge,
    manifold,
    most_failures,
)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def near_misses(rng, metric, queries=100):
    """Each query has one neighbour, and 19 decoys so little farther that the screens cannot tell them apart."""
    if metric == "hamming":
        centres = rng.random((queries, 1, 512)) < 0.5
        flips = rng.random((queries, 20, 512)).argsort(axis=2) < np.r_[60, [61] * 19][:, None]
        return centres[:, 0], rng.permutation((centres ^ flips).reshape(-1, 512))
    centres, away = unit(rng.normal(size=(queries, 1, 64))), rng.normal(size=(queries, 20, 64))
    away = unit(away - (away * centres).sum(axis=2, keepdims=True) * centres)
    points = unit(centres + away * np.r_[0.5, [0.501] * 19][:, None])
    return centres[:, 0], rng.permutation(points.reshape(-1, 64))


def count_broken(kernels, metric, methods, delta, seeds):
    """For each method the queries that broke the promise, and the number of queries."""
    broken = {method: [] for method in methods}
    for seed in range(seeds):
        queries, points = near_misses(np.random.default_rng(seed), metric)
        index, distances = built(points, metric, kernels, seed=seed), all_distances(queries, points, metric)
        for method in methods:
            found = index.search(queries, 1, eps=0, delta=delta, method=method)
            broken[method].extend(judge(found, distances, eps=0)[0])
    return {method: sum(each) for method, each in broken.items()}, seeds * len(queries)


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize("metric", METRICS)
def test_every_rank_keeps_the_promise_over_many_seeds(kernels, metric):
    broken, recall = {method: [] for method in PROVEN_METHODS}, []
    for seed in range(2 if kernels == "numpy" else 10):
        rows = manifold(np.random.default_rng(seed), 1530, 48, metric)
        index, distances = (
            built(rows[30:], metric, kernels, seed=seed),
            all_distances(rows[:30], rows[30:], metric),
        )
        for method in PROVEN_METHODS:
            failed, recalled = judge(index.search(rows[:30], method=method), distances)
            broken[method].extend(failed)
            recall.extend(recalled)
    assert all(sum(failed) <= most_failures(len(failed), 0.01) for failed in broken.values())
    assert np.mean(recall) >= 0.99


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize("metric", METRICS)
def test_a_large_delta_misses_some_but_no_more_than_it_says(kernels, metric):
    broken, trials = count_broken(kernels, metric, ["ladder", "cells"], 0.25, 2 if kernels == "numpy" else 6)
    assert all(0 < count <= most_failures(trials, 0.25) for count in broken.values()), broken


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize(("metric", "methods"), [("l2", ["ladder", "cells"]), ("hamming", ["ladder"])])
def test_a_cutoff_that_is_too_tight_is_caught(kernels, metric, methods, monkeypatch):
    broken, trials = count_broken(kernels, metric, methods, 0.01, seeds=2)
    assert max(broken.values()) <= most_failures(trials, 0.01), broken
    honest = laws.ladder_cutoffs
    monkeypatch.setattr(laws, "ladder_cutoffs", lambda *args: (honest(*args) * 0.82).astype(np.int32))
    monkeypatch.setattr(laws, "sign_spreads", lambda budget: 0.5)
    broken, trials = count_broken(kernels, metric, methods, 0.01, seeds=2)
    assert min(broken.values()) > most_failures(trials, 0.01), broken


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize("method", ["ladder", "tables", "cells"])
@pytest.mark.parametrize("delta", [0.01, 0.3])
def test_near_finds_a_point_at_the_very_radius(kernels, method, delta):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(1500, 64))
    queries = points[:600] + 1.5 * unit(rng.normal(size=(600, 64)))
    index, options = built(points, kernels=kernels), {"delta": delta, "method": method}
    ids = index.near(queries, 1.5001, **options).ids[:, 0]
    assert index.explain(queries[0], 1, radius=1.5001, **options)["method"] == method
    assert ((ids == np.arange(600)) | (ids == -1)).all()
    assert (ids == -1).sum() <= most_failures(600, delta)
    assert (index.near(queries, 1.4, **options).ids == -1).all()


@pytest.mark.parametrize("kernels", INDEXES)
def test_tables_really_miss_at_the_edge_of_their_reach(kernels):
    rng = np.random.default_rng(2)
    points = rng.normal(size=(1500, 64))
    queries = points[:600] + 1.5 * unit(rng.normal(size=(600, 64)))
    assert (built(points, kernels=kernels).near(queries, 1.5001, delta=0.9, method="tables").ids == -1).any()


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize("metric", METRICS)
def test_a_radius_gives_the_points_within_it(kernels, metric):
    rows = manifold(np.random.default_rng(3), 1210, 40, metric)
    index, distances = built(rows[10:], metric, kernels), all_distances(rows[:10], rows[10:], metric)
    radius = np.quantile(distances, 0.01, method="lower")
    radius += 1e-9 * abs(radius)
    expected = np.minimum((distances <= radius).sum(axis=1), 15).tolist()
    for method in PROVEN_METHODS:
        found = index.search(rows[:10], 15, radius=radius, delta=1e-6, method=method)
        assert (found.ids >= 0).sum(axis=1).tolist() == expected, method
        assert (found.distances[found.ids >= 0] <= radius).all(), method


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize("metric", METRICS)
def test_delta_zero_is_exact_whatever_eps(kernels, metric):
    queries, points = near_misses(np.random.default_rng(4), metric, queries=30)
    index, distances = built(points, metric, kernels), all_distances(queries, points, metric)
    for method in PROVEN_METHODS:
        found = index.search(queries, 3, eps=0.9, delta=0, method=method)
        assert not judge(found, distances, eps=0)[0].any(), method
        assert (found.promise.eps, found.promise.delta) == (0, 0), method


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_the_screens_follow_the_scale_of_the_data(kernels, scale):
    rows = manifold(np.random.default_rng(5), 3001, 64, latent=6) * np.float32(scale)
    index = built(rows[1:], kernels=kernels)
    for method in ("ladder", "cells"):
        report = index.explain(rows[0], method=method)
        assert report["method"] == method and report["verified"] < 300


@pytest.mark.parametrize("kernels", INDEXES)
def test_the_planner_picks_by_the_work(kernels):
    rows = manifold(np.random.default_rng(6), 4001, 64)
    index = built(rows[1:], kernels=kernels)
    assert index.explain(rows[0])["method"] == "cells"
    assert index.explain(rows[7], 1, radius=0.1)["method"] == "tables"
    assert index.explain(rows[7] + np.float32(1e-3), 1)["screened"] < 300
    assert index.explain(rows[0], 4000)["method"] == "exact"
    forced = index.explain(rows[0], method="graph")
    assert forced["method"] == "cells" and "next best" in forced["notes"][0]
