"""A small request cannot ask for an answer of any size."""

import numpy as np
import pytest

import annservice


@pytest.fixture
def wide():
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("wide", dim=65_536, metric="hamming")
        collection.upsert(
            range(257), np.zeros((257, 65_536), bool), [{"text": "x" * 1_000_000}] + [None] * 256
        )
        yield collection


def test_too_many_coordinates_are_refused(wide):
    query = np.zeros(65_536, bool)
    for ask in (
        lambda: wide.search(query, 257, with_vector=True),
        lambda: wide.get(range(257)),
        lambda: wide.scroll(limit=300),
    ):
        with pytest.raises(annservice.TooLarge, match="at most 256 points"):
            ask()
    assert len(wide.search(query, 257).hits) == len(wide.scroll(limit=300, with_vector=False).points) == 257


def test_too_many_bytes_of_payloads_are_refused(wide):
    queries, only_large = np.zeros((300, 65_536), bool), {"text": {"$exists": True}}
    with pytest.raises(annservice.TooLarge, match="256 MiB"):
        wide.search_batch(queries, filter=only_large)
    assert len(wide.search_batch(queries, filter=only_large, with_payload=False)) == 300


def test_a_repeated_id_counts_each_time(wide):
    with pytest.raises(annservice.TooLarge, match="at most 256 points"):
        wide.get([1] * 257)
    first, missing, again = wide.get([1, "absent", "1"])
    assert (missing, first == again, first.payload is again.payload) == (None, True, False)
