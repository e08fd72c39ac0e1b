"""A projected query gets the same answer, to the last bit, alone and in a batch."""

import numpy as np
import pytest
from scipy import sparse

import annservice

VECTORS = np.random.default_rng(0).standard_normal((60, 48)).astype(np.float32)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("kind", ["gaussian", "very_sparse", "fjlt", "countsketch"])
def test_a_batch_changes_no_answer(kind, metric):
    with annservice.connect(":memory:") as db:
        points = db.create_collection("points", 48, metric, projection={"kind": kind, "dim": 16}, seed=0)
        points.upsert(range(20), VECTORS[:20])
        dense = VECTORS[20:]
        mixed = [*dense[:4], {"indices": [3, 7], "values": [0.3, 0.7]}]
        for queries in (dense, sparse.csr_matrix(dense), mixed):
            together = [answer.hits for answer in points.search_batch(queries)]
            assert together == [points.search(query).hits for query in queries]
