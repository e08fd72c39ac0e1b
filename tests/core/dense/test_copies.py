"""Calibration on data with copies, on queries with repeats, and beside segments that it never saw."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import annservice
from annservice.core.dense import laws
from annservice.core.dense.audit import live
from annservice.core.dense.calibration import sampling
from annservice.core.dense.planner import PROVEN_SHARE
from annservice.core.dense.searching import run_plan
from tests.core.support import (
    INDEXES,
    METRICS,
    all_distances,
    built,
    eventually,
    judge,
    manifold,
    most_failures,
)

pytestmark = pytest.mark.usefixtures("no_tables_for_filters")


def data(metric="l2", points=2500, seed=0):
    """Rows of equal length, so that under `dot` too a point's copy is its best match."""
    rows = manifold(np.random.default_rng(seed), 1000 + points, 96, latent=20)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows > 0 if metric == "hamming" else rows
    return rows[:1000], rows[1000:]


def copied(points, times, noise, seed=1):
    """`noise` is the length of each copy's error, or the share of its bits that flip."""
    rng, rows = np.random.default_rng(seed), np.tile(points, (times, 1))
    if rows.dtype == bool:
        return rows ^ (rng.random(rows.shape) < noise)
    return rows + noise * rng.normal(size=rows.shape) / np.sqrt(rows.shape[1])


def assert_kept(index, queries, points, k, **options):
    found = index.search(queries, k, **options)
    broken, recall = judge(found, all_distances(queries, points, index.metric))
    assert broken.sum() <= most_failures(len(queries), 0.01)
    # Only a calibration aims at a recall. The proof may return any copy within ε.
    if found.promise.guarantee == "calibrated":
        assert recall.mean() >= 0.99 - 4 * recall.std() / np.sqrt(len(queries))
    return found.promise.guarantee


def sample_of(index, k, given=None):
    def run(plan, queries, leave_out):
        return run_plan(plan, index._kernels, queries, None, leave_out)

    return sampling.draw_sample(index._owner.snapshot, k, given, run)


@pytest.mark.parametrize("kernels", INDEXES)
def test_a_point_is_searched_with_its_copies_and_again_without(kernels):
    index = built(np.array([[10], [10], [10.5], [19], [20]]), kernels=kernels)
    sample = sample_of(index, 1, given=np.float32([[10], [10], [10.25], [19.5]]))
    assert sample.queries[:, 0].tolist() == [10, 10.25, 19.5, 10, 19.5]
    assert [sorted(row[row >= 0]) for row in sample.leave_out] == [[], [], [], [0, 1, 2], [3, 4]]
    assert sample.truth[:, 0].tolist() == [0, 0.25, 0.5, 9, 9]
    assert sample.as_they_are.tolist() == [True, True, True, False, False] == (~sample.distinct).tolist()


@pytest.mark.parametrize("metric", METRICS)
def test_data_without_copies_is_its_own_sample(metric):
    sample = sample_of(built(data(metric)[1], metric), 10)
    assert (sample.distinct & sample.as_they_are).sum() >= 0.9 * 2500


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_file_loaded_twice_is_calibrated_as_if_once(metric, noise):
    queries, points = data(metric)
    points = copied(points, 2, noise)
    index = built(points, metric, guarantee="calibrated")
    for method in ("graph", "cells"):
        assert assert_kept(index, queries, points, 1, method=method) == "calibrated"


@pytest.mark.parametrize(
    ("distinct", "times", "noise", "k"),
    [(2500, 2, 0.3, 1), (1000, 12, 0, 10), (1000, 12, 0.3, 10), (400, 40, 0.2, 1), (40, 150, 0.001, 1)],
)
def test_many_or_loose_copies_fool_nothing(distinct, times, noise, k):
    queries, points = data(points=distinct)
    near, points = copied(points, 1, noise, seed=2), copied(points, times, noise)
    index = built(points, guarantee="calibrated")
    assert_kept(index, queries, points, k)
    assert_kept(index, near[:1000], points, k)


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_one_point_stored_thousands_of_times_hides_no_other(noise):
    queries, points = data(points=1500)
    points = np.vstack([points, copied(points[:1], 6000, noise)])
    index = built(points, guarantee="calibrated")
    assert sample_of(index, 1).size <= 1500
    assert_kept(index, queries, points, 1)


def test_too_few_distinct_points_are_searched_with_the_proof():
    queries, points = data(points=100)
    index = built(copied(points, 30, 0), guarantee="calibrated")
    assert index.search(queries[0]).promise.guarantee == "proven"
    assert "100 distinct queries" in index.explain(queries[0])["notes"][0]


@pytest.mark.parametrize("metric", METRICS)
def test_repeats_of_a_few_queries_are_refused_and_change_nothing(metric, few_queries):
    queries, points = data(metric)
    index = built(points, metric, guarantee="calibrated")
    before = index._owner.snapshot.calibrations
    for few, noise in product((points[:1], queries[:5]), (0, 0.01)):
        with pytest.raises(annservice.InvalidInput, match=r"distinct queries\. Pass 300 or more"):
            index.audit(copied(few, 400, noise), recalibrate=True)
    assert index._owner.snapshot.calibrations == before


def test_stored_points_and_a_favourite_among_the_audited_queries_fool_nothing():
    queries, points = data()
    index = built(points, graph=True)
    assert index.audit(np.vstack([points[:1000], copied(points[:1], 5000, 0.001)]), True, k=1).recalibrated
    assert assert_kept(index, queries, points, 1, guarantee="calibrated") == "calibrated"


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
def test_a_cloud_of_queries_far_from_the_points_is_no_repeat(metric):
    rng = np.random.default_rng(3)
    points, queries = rng.normal(size=(2500, 32)), 0.5 + 0.5 * rng.random((2000, 32))
    index = built(points, metric, graph=True)
    assert sample_of(index, 10, queries[:1000].astype(np.float32)).size == 1000
    assert index.audit(queries[:1000], recalibrate=True).recalibrated
    assert_kept(index, queries[1000:], points, 10, guarantee="calibrated")


@pytest.mark.parametrize("centres", [[[0, 0]], [[-90, 0], [90, 0], [0, 90], [0, -90]]])
def test_queries_that_lie_close_by_chance_are_distinct(centres):
    rng = np.random.default_rng(4)
    rows = rng.choice(centres, 12_300) + 0.1 * rng.normal(size=(12_300, 2))
    assert built(rows[300:], graph=True).audit(rows[:300], recalibrate=True).recalibrated


def test_the_live_audit_counts_a_repeated_query_once(monkeypatch, few_queries):
    monkeypatch.setattr(live, "_CPU_SHARE", 1.0)
    queries, points = data()
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("c", 96, guarantee="calibrated", audit_share=1, seed=0)
        collection.upsert(range(len(points)), points)
        collection.optimize()
        audit = db.opened("c").vector.live_audit
        collection.search_batch(np.tile(queries[:3], (50, 1)))
        eventually(lambda: not audit._task.busy)
        assert [seen["queries"] for seen in collection.info()["audit"]["promises"]] == [3]

        collection.upsert(range(len(points)), points[::-1])
        collection.optimize()
        collection.search_batch(np.tile(queries[:3], (50, 1)))
        eventually(lambda: not audit._task.busy)
        assert [seen["queries"] for seen in collection.info()["audit"]["promises"]] == [6]

        db.opened("c").vector.index.calibrator.suspend()
        for noise in (0, 1e-4):
            collection.search_batch(copied(queries[:3], 400, noise))
            eventually(lambda: not audit._task.busy)
            assert collection.info()["audit"]["alarm"]
        collection.search_batch(queries)
        eventually(lambda: collection.search(queries[0]).promise.guarantee == "calibrated")


def test_calibrated_and_proven_segments_split_delta(monkeypatch):
    measured_at, honest = [], laws.allowed_failures
    monkeypatch.setattr(
        "annservice.core.dense.calibration.tables.allowed_failures",
        lambda queries, delta, risk: measured_at.append(delta) or honest(queries, delta, risk),
    )
    queries, points = data(points=13_100)
    index = built(points[:12_000], guarantee="calibrated", graph=False)
    index.search(queries[0], method="cells")
    index.add(points[12_000:])
    assert assert_kept(index, queries, points, 10, method="cells") == "calibrated"
    old, new = index._index.plan(index._owner.snapshot, index._settings.search(method="cells")).steps
    assert old.gamma and not new.gamma and new.method == "cells"
    # The walls are measured at less than δ. The screen inside the cells and the new segment share the rest.
    dropped = [10 * stats.norm.sf(step.spreads) for step in (old, new)]
    assert max(delta for delta in measured_at if delta <= 0.01) + sum(dropped) <= 0.01 * 1.000001


@pytest.mark.parametrize("delta", [0.5, 0.1, 0.01, 0.00075])
def test_the_split_leaves_enough_to_measure_on_three_over_delta_queries(delta):
    assert laws.allowed_failures(round(3 / delta), delta * (1 - PROVEN_SHARE), 0.05) >= 0
