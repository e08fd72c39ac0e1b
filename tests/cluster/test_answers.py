"""The promise and the rest of an answer, when segments are searched apart."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.cluster.support import exact_ids, imported, judged, nearest, opened, placement_of
from tests.core.dense.test_promise import near_misses
from tests.core.support import METRICS, PROVEN_METHODS, all_distances, eventually, manifold, most_failures


@pytest.mark.parametrize("metric", METRICS)
def test_the_proven_promise_holds_with_a_tail_deletes_and_filters(db, metric):
    rows = manifold(np.random.default_rng(0), 8400, 32, metric)
    queries, points, ids = rows[:100], rows[100:], np.arange(8300)
    payloads = [{"third": id % 3} for id in range(8300)]
    collection = imported(db, "c", points[:8200], metric, payloads[:8200])
    collection.upsert(ids[8200:].tolist(), points[8200:], payloads[8200:])
    collection.delete(ids[::7].tolist())
    assert len({worker for (worker,) in placement_of(collection)}) == 2
    distances = np.where(ids % 7, all_distances(queries, points, metric), np.inf)
    for filter, truth in ((None, distances), ({"third": 1}, np.where(ids % 3 == 1, distances, np.inf))):
        for method in PROVEN_METHODS:
            broken, recall = judged(collection.search_batch(queries, filter=filter, method=method), truth)
            assert broken.sum() <= most_failures(100, 0.01) and recall.mean() >= 0.98
        assert not judged(collection.search_batch(queries, filter=filter, delta=0), truth, eps=0)[0].any()


@pytest.mark.parametrize("method", ["ladder", "cells"])
def test_a_large_delta_misses_some_but_no_more_than_it_says(db, method):
    queries, points = near_misses(np.random.default_rng(1), "l2", queries=420)
    answers = imported(db, "c", points).search_batch(queries, 1, eps=0, delta=0.25, method=method)
    broken = judged(answers, all_distances(queries, points, "l2"), eps=0)[0].sum()
    assert 0 < broken <= most_failures(420, 0.25)


def test_the_calibrated_promise_holds(db, no_tables_for_filters):
    rows = manifold(np.random.default_rng(2), 9000, 24)
    queries, points = rows[:800], rows[800:]
    collection = imported(db, "c", points, guarantee="calibrated")
    assert collection.info()["index"]["graph"] and len(placement_of(collection)) == 2
    answers = collection.search_batch(queries)
    broken, recall = judged(answers, all_distances(queries, points, "l2"))
    assert answers[0].promise.guarantee == "calibrated"
    assert broken.sum() <= most_failures(800, 0.01)
    assert recall.mean() >= 0.99 - 4 * recall.std() / np.sqrt(800)


def test_a_query_can_leave_itself_out(db):
    points = manifold(np.random.default_rng(3), 8200, 8)
    imported(db, "c", points)
    field = db.opened("c").vector
    snapshot, kernels = field.snapshot, field.storage.codec.kernels
    serials = np.concatenate([part.data.ids[:20] for part in snapshot.parts])
    plan, queries = field.index.plan(snapshot, snapshot.settings.search(k=3)), snapshot.vectors_of(serials)
    assert (field.storage.run_plan(plan, kernels, queries, None, None).ids[:, 0] == serials).all()
    own = serials[:, None]
    assert (field.storage.run_plan(plan, kernels, queries, None, own).ids != own).all()


def test_ties_radii_vectors_and_explanations_span_the_workers_and_the_tail(db):
    points = manifold(np.random.default_rng(4), 8200, 8)
    points[[5, 8000]] = points[4000]
    collection = imported(db, "c", points)
    collection.upsert(["new"], points[[5]])
    answer = collection.search(points[5], radius=0, with_vector=True, explain=True, method="cells")
    assert [hit.id for hit in answer.hits] == [5, 4000, 8000, "new"]
    assert all(hit.vector == points[5].tolist() for hit in answer.hits)
    steps = [(step["points"], step["method"]) for step in answer.explain["steps"]]
    assert steps == [(4100, "cells"), (4100, "cells"), (1, "exact")]
    assert [hit.id for hit in collection.near(points[8100], 0).hits] == [8100]
    assert collection.near(points[0] + 1000, 1).hits == collection.search_batch(points[:0]) == []
    assert len(collection.search(points[0], 9000).hits) == 8201
    assert (np.concatenate([batch.vectors for batch in collection.export_batches()])[:-1] == points).all()


def test_more_filters_than_a_worker_remembers_stay_apart(db):
    points = manifold(np.random.default_rng(5), 8200, 8)
    collection = imported(db, "c", points, payloads=[{"group": id % 20} for id in range(8200)])
    for group in [*range(20)] * 2:
        hits = collection.search(points[0], filter={"group": group}).hits
        assert [hit.id % 20 for hit in hits] == [group] * 10


def test_an_answer_depends_on_neither_copies_nor_company(dask, tmp_path):
    rows = manifold(np.random.default_rng(6), 8400, 24)
    queries, points = rows[:200], rows[200:]
    with opened(tmp_path, dask) as db:
        answers = imported(db, "c", points, eps=0.5, delta=0.3).search_batch(queries)
    with opened(tmp_path, dask, copies=2) as db, ThreadPoolExecutor(16) as pool:
        collection = db.collection("c")
        eventually(lambda: list(map(len, placement_of(collection))) == [2, 2])
        assert collection.search_batch(queries) == list(pool.map(collection.search, queries)) == answers
        assert exact_ids(collection, queries) == nearest(queries, points)
