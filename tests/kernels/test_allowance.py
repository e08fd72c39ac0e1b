"""A hurried search gives up in time, whatever its plan predicted, or else gives its usual answer."""

import numpy as np
import pytest

import annservice
from annservice.core.concurrency import hurry
from annservice.core.dense.calibration import validity
from annservice.core.dense.plan import Hits
from annservice.core.dense.searching import run_plan
from annservice.core.options import CALLS


@pytest.fixture(scope="module", params=["l2", "hamming"])
def built(request):
    points = np.random.default_rng(3).standard_normal((3001, 72), np.float32)
    points = points > 0 if request.param == "hamming" else points
    index = annservice.Index(72, request.param, guarantee="calibrated", delta=0.5, seed=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(validity, "MOST_QUERIES", 600)
        index.add(points)
        index.optimize()
    return index, index._owner.snapshot.vectors_of(np.arange(4))


@pytest.mark.parametrize("method", ["exact", "ladder", "tables", "cells", "graph"])
def test_a_search_stops_at_its_allowance(built, method):
    index, queries = built
    guarantee = "calibrated" if method == "graph" else "proven"
    options = index._settings.search(
        CALLS["search"], k=1 if method == "tables" else 10, method=method, guarantee=guarantee
    )
    plan = index._index.plan(index._owner.snapshot, options)
    together = run_plan(plan, index._kernels, queries)
    longest = max(
        plan.searcher.many(q, None, Hits(*(a[:1].copy() for a in together))) for q in queries[:, None]
    )
    assert plan.searcher.many(queries, None, together) == longest
    assert hurry.hurried(lambda: plan.searcher.many(queries, None, together), longest - 1) >= longest
    assert method != "graph" or plan.steps[0].method == "graph"
    for query in queries[:, None]:
        whole = run_plan(plan, index._kernels, query)
        hits = Hits(*map(np.empty_like, whole))
        needed = plan.searcher.many(query, None, hits)
        for allowance in (needed // 10, needed - 1):
            plan.usual_work = 0
            with pytest.raises(hurry.WouldWait):
                hurry.hurried(lambda query=query: run_plan(plan, index._kernels, query), allowance)
            hurry.hurried(lambda query=query, hits=hits: plan.searcher.many(query, None, hits), allowance)
            # A walk over bits verifies all 32 neighbours of a row before it looks up.
            assert (hits.counts[0, :, 2].sum() - 33) * query.nbytes <= allowance
        plan.usual_work = 0
        assert (
            hurry.hurried(lambda query=query: run_plan(plan, index._kernels, query), needed).ids == whole.ids
        ).all()
