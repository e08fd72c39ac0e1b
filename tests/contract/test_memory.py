"""The settings that trade memory: `dtype`, `ladder` and `on_disk`."""

import numpy as np
import pytest

from annservice import Conflict, InvalidInput
from tests.core.support import eventually, manifold

POINTS = manifold(np.random.default_rng(0), 1200, 16)


def nearest(collection, query, **options):
    return [hit.id for hit in collection.search(query, **options).hits]


def test_float16_rounds_stored_vectors_and_not_queries(db):
    line = db.create_collection("line", dim=1, dtype="float16")
    line.upsert([1, 2], [[2049], [0.1]])
    for _ in range(2):
        assert line.get([1])[0].vector == [2048]
        assert line.search([2049], k=1).hits[0].distance == 1
        assert line.search_batch([[2049], [70_000]], k=1)[1].hits[0].distance == 70_000 - 2048
        assert line.search({"id": 2}, k=1).hits[0].distance == 0
        line.optimize()
    assert line.info()["settings"]["dtype"] == "float16"


def test_what_float16_cannot_hold_is_refused(db):
    angles = db.create_collection("angles", dim=2, metric="cosine", dtype="float16")
    with pytest.raises(InvalidInput, match=r"\[1\] has 70000.* position 0.*float16"):
        angles.upsert([1, 2], [[1, 1], [70_000, 1]])
    with pytest.raises(InvalidInput, match="rounds to zero"):
        angles.upsert([1], [[1e-9, 0]])
    assert angles.count() == 0
    with pytest.raises(InvalidInput, match="hamming stores bits"):
        db.create_collection("bits", dim=8, metric="hamming", dtype="float16")
    with pytest.raises(InvalidInput, match="dtype"):
        angles.configure(dtype="float32")


def test_fields_take_the_settings(db):
    docs = db.create_collection(
        "docs",
        fields={
            "tokens": {"type": "multi", "dim": 2, "metric": "dot", "dtype": "float16"},
            "image": {"type": "dense", "dim": 2, "dtype": "float16", "ladder": False},
        },
    )
    docs.upsert([1], None, fields={"tokens": [[[2049, 0], [0, 1]]], "image": [[2049, 0]]})
    assert docs.configure(field="image", on_disk=True)["settings"]["fields"]["image"]["on_disk"]
    for _ in range(2):
        assert docs.search([[2049, 0]], field="tokens").hits[0].distance == -2049 * 2048
        assert docs.search({"id": 1}, field="tokens").hits[0].distance == -(2048**2 + 1)
        assert docs.search([2049, 0], field="image").hits[0].distance == 1
        assert docs.get([1])[0].fields["tokens"] == [[2048, 0], [0, 1]]
        docs.optimize()
    with pytest.raises(InvalidInput, match="float16"):
        docs.set_fields([1], {"tokens": [[[1e5, 0]]]})


def test_configure_rebuilds_in_the_background(db):
    c = db.create_collection("c", dim=16, seed=0, delta=1e-9, eps=0)
    c.upsert(range(len(POINTS)), POINTS, [{"odd": n % 2} for n in range(len(POINTS))])
    c.optimize()
    query, with_ladder = POINTS[0] + 1, c.info()["vector"]["bytes"]
    expected = nearest(c, query), nearest(c, query, filter={"odd": 1})

    def settled(**settings):
        c.configure(**settings)
        eventually(lambda: c.info()["index"]["state"] == "ready")
        assert (nearest(c, query), nearest(c, query, filter={"odd": 1})) == expected
        return c.search(query, method="ladder", explain=True).explain

    assert "the setting ladder" in settled(ladder=False, on_disk=True)["notes"][0]
    assert c.info()["vector"]["bytes"] < with_ladder / 2
    answers = c.search_batch(POINTS[:20] + 1, explain=True)
    assert np.mean([answer.explain["verified"] for answer in answers]) < 30  # In memory, about 200.
    assert np.array_equal(c.get([7])[0].vector, POINTS[7])
    assert settled(ladder=True, on_disk=False)["method"] == "ladder"


def test_on_disk_turns_off_the_audit_and_the_graph_unless_they_are_asked_for(db):
    def shown(info):
        return info["settings"]["audit_share"], info["settings"]["graph"]

    c = db.create_collection("c", dim=2, on_disk=True)
    assert shown(c.info()) == (0, False)
    assert shown(c.configure(guarantee="calibrated")) == (0.01, False)
    assert shown(c.configure(on_disk=False)) == (0.01, True)
    assert shown(c.configure(on_disk=True, guarantee="proven")) == (0, False)
    c.configure(on_disk=False, audit_share=0.01)
    assert shown(c.configure(on_disk=True, graph=True)) == (0.01, True)


def test_exist_ok_compares_the_settings_only_where_they_are_named(db):
    db.create_collection("c", dim=2, on_disk=True, ladder=False, dtype="float16", guarantee="calibrated")
    db.create_collection("c", dim=2, guarantee="calibrated", exist_ok=True)
    with pytest.raises(Conflict, match="ladder=False, not True"):
        db.create_collection("c", dim=2, guarantee="calibrated", ladder=True, exist_ok=True)
