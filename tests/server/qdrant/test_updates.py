"""Writes leave the points that they leave in the client's local mode."""

import numpy as np
import pytest
from qdrant_client import models

from tests.server.qdrant.twins import CONFIG, MAX_SIM, NAMES, id_of, random_point, random_vector, where

IDS = 14


def random_operation(rng, present):
    def pick(options):
        return options[rng.integers(len(options))]

    def some(options):
        return [pick(options) for _ in range(rng.integers(1, 4))]

    filter = pick([where("tags", match={"value": "a"}), where("book.pages", range={"gte": 1, "lt": 3})])
    guard = pick([None, filter, models.Filter(must=[models.HasVectorCondition(has_vector="idf")])])
    chosen = pick([{"points": some(present)}, {"filter": filter}]) if present else {"filter": models.Filter()}
    payload = pick(
        [{"seen": 1, "shelf": None}, {"book": {"pages": 2}}, {"pages": [{"a": 1}, 2], "price": None}]
    )
    kind = pick(
        ["upsert"] * 3
        + ["set_payload"] * 2
        + ["overwrite_payload", "delete_payload", "clear_payload"]
        + ["delete", "delete_vectors"]
        + ["update_vectors"] * 2 * bool(present)
    )
    if kind == "upsert":
        points = [random_point(rng, int(number), 0.5) for number in rng.choice(IDS, 4, replace=False)]
        mode = pick([None, None, "insert_only", "update_only"])
        return kind, {"points": points, "update_filter": guard, "update_mode": mode}
    if kind == "update_vectors":
        ids = dict.fromkeys(some(present))
        points = [
            {"id": id, "vector": {name: random_vector(rng, name) for name in some(NAMES)}} for id in ids
        ]
        return kind, {"points": points, "update_filter": guard}
    return kind, chosen | {
        "set_payload": {
            "payload": payload,
            "key": pick([None, "book", "new.deep", "tags[]", "book.pages[]", "shelf"]),
        },
        "overwrite_payload": {"payload": payload},
        "delete_payload": {"keys": some(["shelf", "book.price", "tags[]", "book.pages[].a", "lost.key"])},
        "delete_vectors": {"vector": some(NAMES)},
    }.get(kind, {})


def by_its_own_route(client, name, kind, given):
    selector = given.get("points") or given.get("filter")
    if kind in ("upsert", "update_vectors"):
        record = models.PointStruct if kind == "upsert" else models.PointVectors
        return getattr(client, kind)(name, **given | {"points": [record(**dict(p)) for p in given["points"]]})
    if kind in ("delete", "clear_payload"):
        return getattr(client, kind)(name, selector)
    what = given.get("payload") or given.get("keys") or given["vector"]
    return getattr(client, kind)(name, what, selector, **{"key": given["key"]} if "key" in given else {})


@pytest.mark.parametrize("seed", range(2))
def test_any_sequence_of_operations(twins, seed):
    rng, present = np.random.default_rng(seed), []
    twins.do("create_collection", **CONFIG)
    for _ in range(50):
        kind, given = random_operation(rng, present)
        if seed % 2:
            twins.do("batch_update_points", models.UpdateOperations(operations=[{kind: given}]).operations)
        else:
            for client in (twins.ours, twins.local):
                assert by_its_own_route(client, twins.name, kind, given).status == "completed"
        present = [point.id for point in twins.hold_the_same()]


@pytest.mark.parametrize(
    ("config", "vectors"),
    [
        (models.VectorParams(size=2, distance="Cosine"), [[3, 4], [0, 2]]),
        (
            models.VectorParams(size=2, distance="Dot", multivector_config=MAX_SIM),
            [[[3, 4]], [[0, 2], [1, 1]]],
        ),
        ({"a": models.VectorParams(size=2, distance="Euclid")}, {"a": [[3, 4], [0, 2]]}),
    ],
)
def test_columns(twins, config, vectors):
    twins.do("create_collection", config)
    twins.do("upsert", models.Batch(ids=[2**63, 2**63 - 1], vectors=vectors, payloads=[None, {"a": 0.1}]))
    twins.do("upsert", [models.PointStruct(id=5, vector={})])
    assert [point.id for point in twins.hold_the_same()] == [5, 2**63 - 1, 2**63]
    twins.do("delete", models.Filter(should=[]))
    assert twins.hold_the_same() == []


def test_wrong_writes_are_refused_alike(twins):
    rng = np.random.default_rng(0)
    twins.do("create_collection", **CONFIG)
    twins.do("upsert", [random_point(rng, number) for number in range(3)])
    good = random_point(rng, 6)
    for id, vector in [
        ("dune", {}),
        (-1, {}),
        (2**64, {}),
        (9, [1.0]),
        (9, {"lost": [1.0]}),
        (9, {"idf": [1.0]}),
    ]:
        twins.refuse(400, "upsert", [good, models.PointStruct(id=id, vector=vector)])
    twice = models.SparseVector(indices=[1, 1], values=[1, 2])
    twins.refuse(400, "upsert", [models.PointStruct(id=9, vector={"idf": twice})])
    twins.refuse(400, "upsert", [])
    twins.refuse(400, "delete_vectors", ["lost"], [0])
    assert "id 999" in twins.refuse(404, "set_payload", {"seen": True}, [id_of(1), 999])
    twins.refuse(404, "clear_payload", [999])
    twins.refuse(404, "delete_vectors", ["idf"], [999, 0])
    twins.refuse(404, "update_vectors", [models.PointVectors(id=999, vector=random_vector(rng, ""))])
    wrong = [{"delete": {"points": [0]}}, {"upsert": {"points": [{"id": 9, "vector": [1.0]}]}}]
    twins.refuse(400, "batch_update_points", models.UpdateOperations(operations=wrong).operations)
    twins.refuse(409, "create_collection", **CONFIG)
    assert len(twins.hold_the_same()) == 3
