"""Wrote the folder `format_2` and its answers, with release 0.2.0. Later releases must read it, and never remake it.

It runs as `python -m tests.store.make_format_2`, and needs the extra `embed`.
"""

import json
import shutil
from pathlib import Path

import httpx
import numpy as np

import annservice
from annservice.kernels import warm_up
from tests.servers import running_server

FOLDER = Path(__file__).with_name("format_2")
SMALL = {"seed": 0, "replicas": 1, "bits": 32}
WORDS = ["mending", "gates", "the", "garden", "tea", "café", "東京", "fences", "old"]
FIELDS = {
    "half": {"type": "dense", "dim": 6, "metric": "cosine", "dtype": "float16", "ladder": False},
    "disk": {"type": "dense", "dim": 6, "metric": "dot", "on_disk": True, **SMALL},
    "bits": {"type": "dense", "dim": 70, "metric": "hamming", **SMALL},
    "wide": {"type": "dense", "dim": 40, "projection": {"kind": "countsketch", "dim": 8}, **SMALL},
    "sparse": {"type": "sparse", "idf": True},
    "multi": {"type": "multi", "dim": 3, "metric": "cosine"},
    "text": {"type": "text", "language": "english"},
}
FILTERS = [
    {"n": {"$gte": 30}},
    {"tags": "tea"},
    {"at.time": {"$lt": "2025-01-15T00:00:00Z"}},
    {"$has": "half", "text": {"$text": "gate"}},
]
rng = np.random.default_rng(0)


def vectors(*shape):
    return rng.normal(size=shape).round(2).tolist()


def payload(n):
    tags, words = rng.choice(WORDS, n % 3).tolist(), " ".join(rng.choice(WORDS, 1 + n % 5))
    return {"n": n, "tags": tags, "text": words, "at": {"time": f"2025-01-{1 + n % 28:02}T09:00:00+01:00"}}


def values(count):
    """Of each further field that is given values."""
    return {
        "half": vectors(count, 6),
        "disk": vectors(count, 6),
        "bits": rng.integers(2, size=(count, 70)).tolist(),
        "wide": vectors(count, 40),
        "sparse": [{"indices": [n % 4, 2**32 - 1 - n % 3], "values": vectors(2)} for n in range(count)],
        "multi": [vectors(1 + n % 3, 3) for n in range(count)],
    }


def write_fields(db):
    """Each field has a segment, a tail and dead rows, and the payload indexes have edits to catch up with."""
    fields = db.create_collection("Fields", 4, fields=FIELDS, metadata={"owner": "é", "tries": [1]}, **SMALL)
    ids = [*range(56), "a", "56", "東京", 2**63 - 1]
    fields.upsert(ids, [None, *vectors(59, 4)], [*map(payload, range(60))], fields=values(60))
    fields.add_field("dropped", {"type": "text", "source": "tags"})
    fields.drop_field("dropped")
    fields.optimize()
    queries = {name: given[0] for name, given in values(1).items()} | {
        "vector": vectors(4),
        "text": "mend gate",
    }
    searches = [
        {"vector": query, "field": name, "k": 5, "delta": 0, "filter": filter}
        for name, query in queries.items()
        for filter in (None, *FILTERS)
    ]
    for search in searches:  # A key is indexed from its first filter on.
        fields.search(**search)
    fields.upsert([5, "tail", 61], [*vectors(2, 4), None], [*map(payload, range(60, 63))], fields=values(3))
    fields.set_fields([7], values(1))
    fields.set_fields([8], {"half": [None], "vector": [None]})
    fields.set_payload([9], {"n": 99, "text": "mend the gate"})
    fields.delete([10, "a"])
    db.set_alias("live", "Fields")
    return searches


def write_graph(db):
    settings = {"guarantee": "calibrated", "delta": 0.5, "recall": 0.9, "ladder": False, "seed": 0}
    graph = db.create_collection("graph", 12, **settings)
    graph.upsert(range(2100), vectors(2100, 12))
    graph.optimize()
    graph.audit(vectors(300, 12), recalibrate=True)
    return [{"vector": vectors(12), "delta": 0}]


def write_embedded(db):
    notes = db.create_collection("notes", embed={"source": "text"}, ladder=False)
    texts = [{"text": text} for text in ("Mend the gate", "Make some tea", "Given a vector")]
    notes.upsert(["gate", "tea", "given"], [None, None, vectors(384)], texts)
    return [{"vector": notes.get(["tea"])[0].vector, "delta": 0}]


def write_through_qdrant(rest):
    dense, point = {"image": {"size": 2, "distance": "Euclid"}}, "/collections/qdrant/points"
    ids = [1, 2**64 - 1, "550e8400-e29b-41d4-a716-446655440000"]
    points = [
        {
            "id": id,
            "vector": {"image": vectors(2), "words": {"indices": [n], "values": [1]}},
            "payload": {"n": n},
        }
        for n, id in enumerate(ids)
    ]
    for path, body in (
        ("/collections/qdrant", {"vectors": dense, "sparse_vectors": {"words": {"modifier": "idf"}}}),
        ("/collections/qdrant/index", {"field_name": "n", "field_schema": "integer"}),
        (point, {"points": points}),
    ):
        rest.put(path, json=body).raise_for_status()


def write_index(path):
    index = annservice.Index(4, **SMALL)
    index.add([[n, 0, 0, 0] for n in range(40)])
    index.optimize()
    index.add([[10.5, 0, 0, 0]])
    index.remove([10])
    index.save(path)


def answers_of(collection, searches):
    """What later releases must say too. The vectors of a large collection are left to its checksums."""
    info, page = collection.info(), collection.scroll(limit=70, with_vector=True)
    return {
        "info": {name: info[name] for name in ("count", "settings", "metadata")},
        "points": [[p.id, p.vector, p.payload, p.fields, p.embedded] for p in page.points],
        "counts": [collection.count(filter) for filter in FILTERS[:3]],
        "facets": collection.facets("tags"),
        "hits": [[[hit.id, hit.distance] for hit in collection.search(**each).hits] for each in searches],
    }


def qdrant_answers(rest):
    def result(path, body):
        return rest.post(f"/collections/qdrant/points/{path}", json=body).json()["result"]["points"]

    described = rest.get("/collections/qdrant").json()["result"]
    return {
        "params": described["config"]["params"],
        "payload_schema": described["payload_schema"],
        "points": result("scroll", {"with_vector": True}),
        "hits": result("query", {"query": [0, 0], "using": "image"}),
    }


if __name__ == "__main__":
    warm_up()
    shutil.rmtree(FOLDER, ignore_errors=True)
    with annservice.connect(FOLDER) as db:
        asked = {"live": write_fields(db), "graph": write_graph(db), "notes": write_embedded(db)}
        answers = {name: answers_of(db.collection(name), searches) for name, searches in asked.items()}
    with (
        running_server(FOLDER, "--qdrant-port", "0") as server,
        httpx.Client(base_url=server.qdrant_url) as rest,
    ):
        write_through_qdrant(rest)
        answers["qdrant"] = qdrant_answers(rest)
    write_index(FOLDER / "line.index")
    (FOLDER / "answers.json").write_text(json.dumps({"searches": asked, "answers": answers}) + "\n")
    (FOLDER / "annservice.lock").unlink(missing_ok=True)
    shutil.rmtree(FOLDER / "annservice.scratch", ignore_errors=True)
