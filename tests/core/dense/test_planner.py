"""The planner's choices, judged by counts of the work that they lead to."""

import numpy as np
import pytest

from tests.core.support import built, manifold, most_failures


@pytest.fixture(scope="module")
def noise():
    points = np.random.default_rng(0).random((20_000, 64), np.float32)
    return points, built(points)


@pytest.mark.parametrize("metric", ["l2", "cosine", "hamming"])
def test_near_duplicates_are_looked_up_where_other_searches_scan(metric):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(6000, 512))
    queries = points[:300] + 0.01 * rng.normal(size=(300, 512))
    points, queries = (points > 0, queries > 0) if metric == "hamming" else (points, queries)
    index, radius = built(points, metric), {"l2": 0.4, "cosine": 2e-4, "hamming": 8}[metric]
    report = index.explain(queries[0], radius=radius)
    assert report["method"] == "tables" and report["verified"] < len(points) / 10
    assert (index.near(queries, radius).ids[:, 0] != np.arange(300)).sum() <= most_failures(300, 0.01)
    assert index.explain(queries[0])["method"] != "tables"


def test_a_radius_beyond_the_tables_still_spares_the_scan(noise):
    points, index = noise
    report = index.explain(points[0] + 0.1, radius=1.2)
    assert report["method"] == "cells" and report["verified"] < 100


def test_a_near_neighbour_spares_the_scan_without_a_radius(noise):
    points, index = noise
    assert index.explain(points[0] + 0.01, k=1)["verified"] < 100


@pytest.mark.parametrize("radius", [0, 1e-30, 1e30])
def test_any_radius_can_be_planned(noise, radius):
    points, index = noise
    assert index.search(points[7], 1, radius=radius).ids.tolist() == [7]


def families_of_bits(share):
    """An index of 20,000 long bit vectors, in families that are too many for k-means to divide, and ten queries."""
    rng = np.random.default_rng(1)
    ancestors = rng.random((1000, 4096), np.float32) < share
    rows = ancestors[rng.integers(1000, size=20_010)] ^ (rng.random((20_010, 4096), np.float32) < share / 5)
    return built(rows[10:], "hamming"), rows[:10]


def test_the_ladder_is_chosen_for_long_sparse_bits():
    index, queries = families_of_bits(0.015)
    chosen, cells = ([index.explain(query, method=m) for query in queries] for m in ("auto", "cells"))
    assert chosen[0]["method"] == "ladder"
    assert sum(report["verified"] for report in chosen) < sum(report["verified"] for report in cells)


def test_cells_are_chosen_for_long_dense_bits():
    index, queries = families_of_bits(0.5)
    assert index.explain(queries[0])["method"] == "cells"


def test_a_walk_that_reads_more_than_the_proof_is_not_chosen(no_tables_for_filters):
    rng = np.random.default_rng(2)
    rows = manifold(rng, 3020, 768, latent=60)
    index = built(rows[20:], guarantee="calibrated")
    walks, chosen, proofs = (
        [index.explain(query, delta=0.5, **options) for query in rows[:20]]
        for options in ({"method": "graph"}, {}, {"guarantee": "proven"})
    )
    assert walks[0]["method"] == "graph" and chosen[0]["method"] != "graph"
    walk, choice, proof = (
        sum(report["verified"] for report in reports) for reports in (walks, chosen, proofs)
    )
    assert choice < 1.3 * proof < walk
