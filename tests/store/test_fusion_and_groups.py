"""Fusion, reranks, groups and diversity agree with plain Python, whatever has happened to the points."""

import math
import statistics
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import annservice
from tests.store.filter_oracle import matches

WORDS = ["mend", "the", "gate", "tea"]
GROUPS = [*range(12), "a", "b", "2025-03-02", True, None, ["a", 1], [2, "c", 2], [], {"x": 1}]
FIELDS = {"sparse": {"type": "sparse"}, "text": {"type": "text"}}


class Stored(NamedTuple):
    vector: list | None
    sparse: dict | None
    payload: dict


def random_vector(rng):
    """Its distances hardly ever tie, since a dense search may keep any of those that tie with its last hit."""
    return [rng.randint(-(2**15), 2**15) for _ in range(3)]


def random_sparse(rng):
    """Its distances often tie."""
    indices = rng.sample(range(8), rng.randint(1, 3))
    return {"indices": indices, "values": [rng.choice([-2, 1, 2, 3]) for _ in indices]}


def random_payload(rng):
    # One group holds most points, so that a search needs several rounds to fill the others.
    group = "most" if rng.random() < 0.7 else rng.choice(GROUPS)
    return {"group": group, "n": rng.randrange(10), "text": " ".join(rng.sample(WORDS, rng.randrange(4)))}


def random_filter(rng):
    ids, words = rng.sample(range(400), 200), " ".join(rng.sample(WORDS, 2))
    return rng.choice(
        [None, None, {"n": {"$gte": rng.randrange(10)}}, {"$id": ids}, {"text": {"$text": words}}]
    )


def random_search(rng):
    if rng.random() < 0.5:
        return {"vector": random_vector(rng)}
    return {"field": "sparse", "vector": random_sparse(rng)}


def random_query(rng, depth=1):
    searches = [
        (
            random_query(rng, depth + 1)
            if depth < 3 and rng.random() < 0.2
            else random_search(rng) | {"delta": 0}
        )
        | {"k": rng.choice([1, 7, 40]), "weight": rng.choice([0, 1, 2.5]), "filter": random_filter(rng)}
        for _ in range(rng.randint(1, 3))
    ]
    # The rounding of a deviation could break a tie the other way, which an outer query would then magnify.
    fusion = rng.choice(["score", "rrf", "dbsf"] if depth == 1 else ["score", "rrf"])
    return {
        "searches": searches,
        "fusion": fusion,
        "rerank": random_search(rng) if rng.random() < 0.3 else None,
    }


class Model:
    """Points in the order of their last writes, which breaks ties. A list is a dict from ids to distances."""

    def __init__(self):
        self.points = {}

    def distance(self, id, search, unshared=None):
        point, query = self.points[id], search["vector"]
        if "field" not in search:
            return point.vector and math.sqrt(
                sum((a - b) ** 2 for a, b in zip(point.vector, query, strict=True))
            )
        if point.sparse is None:
            return None
        values = dict(zip(*point.sparse.values(), strict=True))
        products = [
            value * values[index] for index, value in zip(*query.values(), strict=True) if index in values
        ]
        return -sum(products) if products else unshared

    def search(self, search, filters):
        filters = [each for each in [*filters, search.get("filter")] if each]
        found = {id: self.distance(id, search) for id in self.points}
        kept = (
            id for id, point in self.points.items() if all(matches(f, point.payload, id) for f in filters)
        )
        return in_order({id: found[id] for id in kept if found[id] is not None})

    def query(self, query, filters):
        totals, filters = defaultdict(float), [*filters, query.get("filter")]
        for each in query["searches"]:
            hits = [*(self.query if "searches" in each else self.search)(each, filters).items()][: each["k"]]
            for (id, _), share in zip(
                hits, shares(query["fusion"], [-d for _, d in hits], each["weight"]), strict=True
            ):
                totals[id] -= share
        fused = in_order({id: totals[id] for id in self.points if id in totals})
        if query["rerank"] is None:
            return fused
        exact = {id: self.distance(id, query["rerank"], unshared=0) for id in fused}
        return in_order({id: distance for id, distance in exact.items() if distance is not None})

    def groups(self, ids, offset, k, group_size):
        found = defaultdict(list)
        for id in ids:
            value = self.points[id].payload.get("group")
            values = [
                each for each in (value if type(value) is list else [value]) if type(each) in (int, str, bool)
            ]
            for kind, each in sorted({(type(each).__name__, each) for each in values}):
                found[kind, each].append(id)
        return [(*group, id) for group in [*found][offset : offset + k] for id in found[group][:group_size]]


def in_order(distances):
    return dict(sorted(distances.items(), key=lambda pair: pair[1]))


def shares(fusion, scores, weight):
    if fusion == "rrf":
        return [weight / (60 + rank) for rank in range(1, len(scores) + 1)]
    if len(set(scores)) < 2:
        return [weight * (1 if fusion == "score" else 0.5) for _ in scores]
    low, high = min(scores), max(scores)
    if fusion == "dbsf":
        low, high = (statistics.mean(scores) + side * statistics.stdev(scores) for side in (-3, 3))
    return [weight * ((score - low) / (high - low)) for score in scores]


def grouped(answer):
    return [(type(hit.group).__name__, hit.group, hit.id) for hit in answer.hits]


def change(rng, collection, model, step):
    ids = rng.sample(range(400), rng.choice([20, 250]) if step == "write" else 60)
    if step == "write":
        new = [
            Stored(
                *(make(rng) if rng.random() < 0.9 else None for make in (random_vector, random_sparse)),
                random_payload(rng),
            )
            for _ in ids
        ]
        vectors, sparse, payloads = map(list, zip(*new, strict=True))
        collection.upsert(ids, vectors, payloads, fields={"sparse": sparse})
        model.points = {id: p for id, p in model.points.items() if id not in ids} | dict(
            zip(ids, new, strict=True)
        )
    elif step == "delete":
        collection.delete(ids)
        model.points = {id: point for id, point in model.points.items() if id not in ids}
    elif step == "edit":
        collection.set_payload(ids, payload := random_payload(rng))
        model.points |= {id: model.points[id]._replace(payload=payload) for id in ids if id in model.points}
    elif step == "merge":
        collection.optimize()


def assert_agrees(rng, collection, model):
    page = {"offset": rng.randrange(3), "k": rng.choice([1, 4, 30]), "group_size": rng.choice([1, 2, 5])}
    search = random_search(rng) | {"filter": random_filter(rng)}
    answer = collection.search(**search, **page, group_by="group", delta=1e-9)
    assert grouped(answer) == model.groups(model.search(search, []), **page)

    query = random_query(rng) | {"filter": random_filter(rng)}
    whole, expected = (
        {hit.id: hit.distance for hit in collection.query(**query, k=400).hits},
        model.query(query, []),
    )
    assert whole == pytest.approx(expected)
    assert all(a <= b for a, b in pairwise(whole.values()))
    assert query["fusion"] == "dbsf" or list(whole) == list(expected)
    assert grouped(collection.query(**query, **page, group_by="group")) == model.groups(whole, **page)


@settings(max_examples=5)
@given(st.randoms(use_true_random=True))
def test_fusion_and_groups_agree_with_plain_python(tmp_path_factory, rng):
    folder, model = tmp_path_factory.mktemp("data"), Model()
    steps = ["write", "merge", "write", "delete", "edit", "write"]
    for session in ["write", *rng.sample(steps, 3)], ["reopen", *rng.sample(steps, 3)]:
        with annservice.connect(folder) as db:
            collection = db.create_collection("points", 3, fields=FIELDS, seed=0, exist_ok=True)
            for step in session:
                change(rng, collection, model, step)
                for _ in range(3):
                    assert_agrees(rng, collection, model)


@settings(max_examples=25)
@given(
    st.integers(0, 2**32), st.sampled_from(["l2", "cosine", "dot"]), st.floats(0, 0.99), st.integers(1, 35)
)
def test_diversity_agrees_with_plain_python(seed, metric, diversity, k):
    query, *vectors = np.random.default_rng(seed).normal(size=(161, 4)).astype(np.float32).tolist()
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("points", 4, metric, delta=0)
        collection.upsert(range(160), vectors)
        pool = {hit.id: hit.distance for hit in collection.search(query, max(100, 4 * k)).hits}
        found = [hit.id for hit in collection.search(query, k, diversity=diversity).hits]

    def cosine(a, b):
        return sum(x * y for x, y in zip(a, b, strict=True)) / math.hypot(*a) / math.hypot(*b)

    relevance = dict(zip(pool, shares("score", [-distance for distance in pool.values()], 1), strict=True))
    taken, redundancy = [next(iter(pool))], dict.fromkeys(pool, -1)
    while len(taken) < k:
        redundancy = {
            id: max(redundancy[id], cosine(vectors[id], vectors[taken[-1]])) for id in pool if id not in taken
        }
        taken.append(
            max(redundancy, key=lambda id: (1 - diversity) * relevance[id] - diversity * redundancy[id])
        )
    assert found == taken
