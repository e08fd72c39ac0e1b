"""Further fields, float16 and vectors on disk, when the dense segments are on workers."""

import numpy as np

import annservice
from annservice.model.records import Batch
from tests.cluster.support import exact_ids, imported, judged, nearest, opened
from tests.core.support import all_distances, manifold, most_failures


def test_rounded_vectors_on_disk_keep_the_promise_through_changes(db):
    rows = manifold(np.random.default_rng(0), 4300, 24)
    queries, points = rows[:100], rows[100:].astype(np.float16).astype(np.float32)
    collection = imported(db, "c", rows[100:4200], dtype="float16", on_disk=True)
    collection.upsert(range(4100, 4200), rows[4200:])
    for on_disk in True, False:
        collection.configure(on_disk=on_disk, ladder=not on_disk)
        collection.optimize()
        broken, _ = judged(collection.search_batch(queries), all_distances(queries, points, "l2"))
        assert broken.sum() <= most_failures(100, 0.01)
        assert exact_ids(collection, queries) == nearest(queries, points)
        assert collection.get([7])[0].vector == points[7].tolist()
    assert collection.audit(queries).recall > 0.95 and db.check()["ok"]


def test_every_type_of_field_answers_as_on_one_machine(dask, tmp_path):
    rng, count = np.random.default_rng(1), 1200
    fields = {
        "image": {"type": "dense", "dim": 8, "dtype": "float16", "on_disk": True},
        "sparse": {"type": "sparse"},
        "tokens": {"type": "multi", "dim": 4},
        "text": {"type": "text"},
    }
    points, images, tokens = (rng.normal(size=(count, *shape)) for shape in [(6,), (8,), (2, 4)])
    payloads = [{"text": f"w{id % 7} w{id % 11}", "third": id % 3} for id in range(count)]
    values = {
        "image": [image if id % 5 else None for id, image in enumerate(images)],
        "sparse": [{"indices": [id % 9], "values": [id]} for id in range(count)],
        "tokens": list(tokens),
    }

    def answers(collection):
        image = {"field": "image", "vector": images[1], "delta": 0}
        searches = [{"vector": points[0], "delta": 0}, image, {"field": "text", "vector": "w3"}]
        return [
            collection.search(**image, filter={"third": 1}, with_vector=True).hits,
            collection.search(**image, group_by="third", group_size=2).hits,
            collection.search({"indices": [3], "values": [1]}, field="sparse").hits,
            collection.query(searches, diversity=0.5).hits,
            collection.query(searches, rerank={"field": "tokens", "vector": tokens[2]}).hits,
            collection.query(searches[::2], rerank={"field": "image", "vector": images[3]}).hits,
        ]

    with opened(tmp_path, dask) as db:
        db.import_batches("c", [Batch(points, None, payloads, fields=values)], {"dim": 6, "fields": fields})
        db["c"].set_fields([0, 1], {"image": [images[0], None]})
        assert db["c"].info()["fields"]["image"]["cluster"]["placement"]
        found = answers(db["c"])
    with annservice.connect(tmp_path) as db:
        assert all(found) and found == answers(db["c"])
    with opened(tmp_path, dask) as db:
        assert answers(db["c"]) == found
        db["c"].drop_field("image")
        assert db.check()["ok"] and db.status()["can_search"]
