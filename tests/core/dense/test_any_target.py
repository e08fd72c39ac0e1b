"""One calibration serves every target, with filters and without, and keeps up with writes."""

import copy
import threading

import numpy as np
import pytest

import annservice
from annservice.core.dense import builder, traces
from annservice.core.dense.audit import live
from annservice.core.dense.calibration import calibrator, validity
from annservice.core.dense.calibration.sampling import draw_sample
from annservice.core.dense.calibration.tracing import trace_graphs
from annservice.core.dense.numpy_kernels import NumpyKernels
from annservice.core.dense.plan import StoppingRule
from annservice.core.dense.planner import make_plan
from annservice.core.dense.scoring import score
from annservice.core.dense.searching import run_plan
from annservice.kernels import CompiledKernels
from annservice.store.payload.index import PayloadIndex
from annservice.store.payload.part_index import PartIndex
from annservice.store.payload.selection import Selection
from tests.core.support import METRICS, all_distances, built, eventually, judge, manifold, most_failures

TARGETS = [(0.05, 0.01, 0.99), (0.0, 0.1, 0.5), (0.013, 0.035, 0.9), (0.3, 0.5, 0.95), (0.9, 0.9, 0.777)]
"""ε, δ and recall. Each of them decides γ somewhere, and some lie between the entries of the tables."""


def assert_kept(found, distances, eps=0.05, delta=0.01, recall=0.99):
    broken, recalled = judge(found, distances, eps)
    assert found.promise.guarantee == "calibrated"
    assert broken.sum() <= most_failures(len(broken), delta)
    # Four standard errors of the mean.
    assert recalled.mean() >= recall - 4 * recalled.std() / np.sqrt(len(recalled))


def keeping(parts, ids):
    """An index has no payloads, so this is the selection of a filter on ids."""
    index = PayloadIndex(frozenset(), parts, [PartIndex.of((), 0, {})] * len(parts))
    return Selection.of_serials(index, ids)


@pytest.fixture
def measurements(monkeypatch):
    """The number of points at each calibration."""
    counts, honest = [], calibrator.calibrate
    monkeypatch.setattr(
        calibrator,
        "calibrate",
        lambda snapshot, *rest: counts.append(snapshot.count) or honest(snapshot, *rest),
    )
    return counts


@pytest.fixture(scope="module", params=METRICS)
def calibrated(request):
    rows = manifold(np.random.default_rng(1), 3900, 48, request.param, latent=16)
    queries, points = rows[:500], rows[500:]
    index = built(points, request.param, guarantee="calibrated")
    return index, queries, points, all_distances(queries, points, request.param)


@pytest.mark.parametrize("method", ["graph", "cells"])
def test_one_calibration_keeps_every_promise_on_new_queries(calibrated, method, measurements):
    index, queries, _, distances = calibrated
    for k in (1, 3, 10, 37, 100):
        for eps, delta, recall in TARGETS:
            found = index.search(queries, k, eps=eps, delta=delta, recall=recall, method=method)
            assert_kept(found, distances, eps, delta, recall)
    assert not measurements


@pytest.mark.parametrize("method", ["graph", "cells"])
def test_it_keeps_them_under_filters(calibrated, method, monkeypatch):
    # The planner leaves a margin above the narrowest filter that is measured.
    monkeypatch.setattr("annservice.core.dense.index._LEAST_CALIBRATED_SHARE", validity.LEAST_SHARE)
    index, queries, points, distances = calibrated
    snapshot, lots = index._owner.snapshot, np.random.default_rng(2).random(len(points))
    for matches in (lots < 0.9, lots < 0.5, lots < 0.22, points[:, 0] > 0):
        selection = keeping(snapshot.parts, np.flatnonzero(matches))
        for k, (eps, delta, recall) in zip((10, 1, 3, 20, 10), TARGETS, strict=True):
            options = index._settings.search(k=k, eps=eps, delta=delta, recall=recall, method=method)
            checked = index._rows(queries, "queries")
            found = index._index.search(snapshot, checked, options, selection)
            assert_kept(found, np.where(matches, distances, np.inf), eps, delta, recall)
    assert "k is above 20" in calibrator.look_up(snapshot, index._settings.search(k=21), filtered=True)


def test_it_holds_for_every_k_until_it_lapses_by_removals(calibrated, measurements):
    original, queries, points, distances = calibrated
    index, dead = copy.copy(original), np.random.default_rng(7).random(len(points)) < 0.38
    index._index.scheduler.stop(wait=True)
    index.remove(np.flatnonzero(dead))
    for k in (1, 10, 37, 100):
        assert_kept(index.search(queries, k, method="graph"), np.where(dead, np.inf, distances))
    assert not measurements


def test_a_saved_index_is_ready_for_a_new_target(calibrated, tmp_path, measurements):
    index, queries, _, _ = calibrated
    index.save(tmp_path / "index")
    ours, theirs = (
        each.search(queries, 7, eps=0.02, method="graph")
        for each in (index, annservice.Index.load(tmp_path / "index"))
    )
    assert theirs.promise.guarantee == "calibrated" and (ours.ids == theirs.ids).all() and not measurements


@pytest.mark.parametrize("metric", ["dot", "hamming"])
def test_segments_that_share_a_threshold_are_measured_together(metric, monkeypatch, few_queries):
    monkeypatch.setattr(builder, "_MOST_ROWS", 2100)
    rows = manifold(np.random.default_rng(8), 4600, 48, metric, latent=16)
    index, distances = built(rows[400:], metric, graph=True), all_distances(rows[:400], rows[400:], metric)
    for method in ("graph", "cells"):
        for k, (eps, delta, recall) in zip((10, 1, 3, 37, 100), TARGETS, strict=True):
            options = {
                "eps": eps,
                "delta": delta,
                "recall": recall,
                "method": method,
                "guarantee": "calibrated",
            }
            assert_kept(index.search(rows[:400], k, **options), distances, eps, delta, recall)
        assert [step["method"] for step in index.explain(rows[0], **options)["steps"]] == [method] * 2


def read(kernels, found, truth, excesses, groups):
    needs = traces.Needs(
        np.empty((*truth.shape, len(excesses)), np.int32),
        np.zeros((groups.shape[1], truth.shape[1], traces.NEVER + 1, 2), np.int64),
    )
    kernels.read_traces(found, truth, np.array(excesses), groups, needs)
    return needs


def test_a_trace_foretells_what_searches_find(calibrated):
    index, queries, _, _ = calibrated
    snapshot, settings = index._owner.snapshot, index._settings

    def run(plan, queries, leave_out):
        return run_plan(plan, index._kernels, queries, None, leave_out)

    def walk(k, gamma):
        rule = StoppingRule("graph", gamma, 0.0, snapshot.segment_names)
        return make_plan(settings, snapshot.parts, settings.search(k=k), rule)

    sample = draw_sample(snapshot, validity.DEPTH, index._rows(queries, "queries"), run)
    traced, count = trace_graphs(walk(validity.DEPTH, 1.0), sample, run, False, np.inf), len(sample.queries)
    needs = read(index._kernels, traced.traces, traced.truth, [1e-12], np.ones((count, 1), bool))
    for k in (1, 10, 100):
        code = int(np.median(needs.promise[:, k - 1, 0]))
        hits = run(walk(k, traces.level_of(code)), sample.queries, sample.leave_out)
        recall, broken = score(hits.distances, sample.truth[:, :k], settings.search(k=k, eps=0))
        # A search fetches rows ahead, so now and then it goes another way, and mostly finds more.
        foretold = needs.promise[:, k - 1, 0] > code
        assert (broken & ~foretold).sum() <= most_failures(count, 0.01)
        assert broken.sum() <= foretold.sum() + 2 * np.sqrt((broken != foretold).sum())
        found = needs.gains[0, k - 1, : code + 1, 0].sum() / (k * count)
        assert found == pytest.approx(recall.mean(), abs=4 * recall.std() / np.sqrt(count) + 1e-9)


def test_both_kernels_read_traces_alike():
    rng, shape = np.random.default_rng(3), (12, 150)
    rdists = np.where(rng.random(shape) < 0.1, np.inf, rng.integers(-20, 90, shape))
    marks = rng.choice(3, shape, p=[0.9, 0.09, 0.01]).astype(np.uint8)
    marks[:, 0] = traces.NEW_SEARCH
    found = traces.Traces(
        400 * rng.random(shape) ** 4, rdists, rng.uniform(50, 200, shape), np.full(shape, 100.0), marks
    )
    # One true neighbour is never met.
    truth, groups = (
        np.sort(np.column_stack([rdists, np.full(12, 40.5)]))[:, :100].copy(),
        rng.random((12, 2)) < 0.7,
    )
    ours, theirs = (
        read(each, found, truth, [0, 0.05, 0.5], groups) for each in (NumpyKernels(), CompiledKernels())
    )
    assert len(np.unique(ours.promise)) > 50
    assert (ours.promise == theirs.promise).all() and (ours.gains == theirs.gains).all()


@pytest.mark.parametrize("rewrites", [False, True])
def test_no_answer_is_proven_while_writes_go_on(rewrites, measurements, few_queries):
    """The writes wait for the background, so nothing here depends on how fast that is."""
    rng = np.random.default_rng(4)
    rows = manifold(rng, 6100, 16)
    queries, points, new = rows[:500], rows[500:4000].copy(), np.split(rows[4000:], 21)
    with annservice.connect(":memory:") as db:
        settings = {"guarantee": "calibrated", "audit_share": 0, "seed": 0}
        collection = db.create_collection("c", 16, **settings)
        collection.upsert(range(len(points)), points)
        collection.optimize()
        field, published = db.opened("c").vector, []
        honest, options = field.publish, field.snapshot.settings.search(method="graph")
        field.publish = lambda snapshot: published.append(snapshot) or honest(snapshot)
        for step, vectors in enumerate(new):
            first = 100 * step if rewrites else len(points)
            points = np.vstack([points[:first], vectors, points[first + 100 :]])
            collection.upsert(range(first, first + 100), vectors)
            assert (
                collection.search(queries[step], 1 + step, method="graph").promise.guarantee == "calibrated"
            )
            eventually(lambda: not field.index.calibrator._task.busy)
        collection.optimize()
        assert all(
            isinstance(calibrator.look_up(each, options, False), calibrator.Backed) for each in published
        )
        # Each follows a change of a tenth of the points, or a merge.
        merges = len({snapshot.segment_names[0] for snapshot in published})
        assert 3 <= len(measurements) <= 1 + 6 + merges
        answers = collection.search_batch(queries, method="graph")
        got = np.array([[hit.distance for hit in answer.hits] for answer in answers])
        truth = np.sort(all_distances(queries, points, "l2"))[:, :10]
        assert (got > 1.05 * truth).any(axis=1).sum() <= most_failures(len(queries), 0.01)


def test_it_serves_during_its_renewal_and_lapses_if_that_never_ends(monkeypatch, few_queries):
    rows = manifold(np.random.default_rng(5), 2500, 16)
    queries, points = rows[:400], rows[400:]
    index, honest = built(points, guarantee="calibrated"), calibrator.calibrate
    reached, go_on = threading.Event(), threading.Event()
    monkeypatch.setattr(
        calibrator, "calibrate", lambda *given: (reached.set(), go_on.wait(), honest(*given))[2]
    )
    try:
        index.add(more := queries[::-1] + 1.0), index.add(most := points[:200] + 1.0)
        distances = all_distances(queries, np.vstack([points, more, most]), "l2")
        assert_kept(index.search(queries, method="graph"), distances)
        assert reached.wait(120)
        index.add(points[:400] - 1.0), index.remove(range(800))
        assert calibrator.look_up(index._owner.snapshot, index._settings.usual_search, False) is None
    finally:
        go_on.set()
        index._index.scheduler.stop(wait=True)


def test_an_alarm_on_filtered_answers_makes_those_proven(tmp_path, monkeypatch, caplog, few_queries):
    monkeypatch.setattr(live, "_CPU_SHARE", 1.0)
    rows, even = manifold(np.random.default_rng(6), 2400, 16), {"filter": {"even": True}, "method": "graph"}
    queries, points = rows[:400], rows[400:]

    def guarantees():
        asked = {"method": "graph"}, even
        return [db.collection("c").search(queries[0], **options).promise.guarantee for options in asked]

    with annservice.connect(tmp_path) as db:
        collection = db.create_collection("c", 16, guarantee="calibrated", audit_share=1, seed=0)
        collection.upsert(range(2000), points, [{"even": n % 2 == 0} for n in range(2000)])
        collection.optimize()
        assert guarantees() == ["calibrated", "calibrated"]
        eventually(
            lambda: [seen["filtered"] for seen in collection.info()["audit"]["promises"]] == [False, True]
        )
        with monkeypatch.context() as patch:
            patch.setattr(live, "score", lambda found, truth, options: score(2 * found, truth, options))
            collection.search_batch(queries[1:30], **even)
            eventually(lambda: not db.opened("c").vector.live_audit._task.busy)
        assert [seen["alarm"] for seen in collection.info()["audit"]["promises"]] == [False, True]
        assert "filtered calibrated promise broken" in caplog.text
    with annservice.connect(tmp_path) as db:
        assert db.collection("c").info()["audit"]["alarm"] and guarantees() == ["calibrated", "proven"]
        db.collection("c").audit(queries, recalibrate=True)
        assert not db.collection("c").info()["audit"]["alarm"] and guarantees() == [
            "calibrated",
            "calibrated",
        ]
