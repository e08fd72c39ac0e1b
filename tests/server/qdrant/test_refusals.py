"""What is not built is refused by name, and no body makes the server fail."""

import copy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qdrant_client import models

import annservice
from annservice.core.options import MAX_K

DENSE = {"size": 2, "distance": "Dot"}
NEAR, SPARSE = {"query": [1, 0]}, {"indices": [1], "values": [1]}
EXAMPLES = {"positive": [1], "negative": [[0, 1]]}
GEO = {"center": {"lat": 0, "lon": 0}, "radius": 1}
MULTI = {**DENSE, "multivector_config": {"comparator": "max_sim"}}
CREATE = {
    "vectors": {"": DENSE, "m": MULTI},
    "sparse_vectors": {"s": {"modifier": "idf"}},
    "hnsw_config": {"m": 4},
}
POINTS = [
    {"id": id, "vector": {"": [id, 1], "s": SPARSE, "m": [[1, id]]}, "payload": {"n": id, "f": 0.5}}
    for id in (1, 2)
]


@pytest.fixture(scope="module")
def send(rest):
    def send(line, body=None):
        method, path = line.replace("~", "/collections/qdrant-refusing").split()
        return rest.request(method, path, json=body)

    send("PUT ~", CREATE).raise_for_status()
    send("PUT ~/points", {"points": POINTS}).raise_for_status()
    yield send
    send("DELETE ~")


def must(condition):
    return {"filter": {"must": [condition]}}


@pytest.mark.parametrize(
    ("line", "body", "named"),
    [
        ("PUT ~-new", {"vectors": DENSE | {"distance": "Manhattan"}}, "Manhattan"),
        ("PUT ~-new", {"vectors": DENSE | {"datatype": "uint8"}}, "uint8"),
        ("PUT ~-new", {"vectors": MULTI | {"distance": "Euclid"}}, "Euclid"),
        ("PUT ~-new", {"vectors": DENSE, "sharding_method": "custom"}, "sharding_method"),
        ("PUT ~-new", {"vectors": DENSE, "strict_mode_config": {"enabled": True}}, "strict_mode_config"),
        ("PATCH ~", {"sparse_vectors": {"s": {"modifier": "none"}}}, "modifier"),
        (
            "PUT ~/index",
            {"field_name": "t", "field_schema": {"type": "text", "tokenizer": "prefix"}},
            "prefix",
        ),
        (
            "PUT ~/index",
            {"field_name": "t", "field_schema": {"type": "text", "stopwords": "english"}},
            "stopwords",
        ),
        ("PUT ~/index", {"field_name": "$t", "field_schema": {"type": "text", "min_token_len": 2}}, "$t"),
        ("PUT ~/points", {"points": POINTS, "shard_key": "a"}, "shard_key"),
        ("PUT ~/points", {"points": [{"id": 1, "vector": {"text": "a", "model": "m"}}]}, "inference"),
        ("POST ~/points/delete", must({"key": "n", "geo_radius": GEO}), "geo_radius"),
        ("POST ~/points/delete", must({"slice": {"total": 2, "index": 0}}), "slice"),
        ("POST ~/points/delete", must({"key": "n[0]", "match": {"value": 1}}), "n[0]"),
        ("POST ~/points/delete", must({"key": "$not", "match": {"any": []}}), "$not"),
        ("POST ~/points/delete", {"filter": {"mustnot": []}}, "mustnot"),
        ("POST ~/points/query", {"query": {"formula": 1}}, "formula"),
        ("POST ~/points/query", {"query": {"sample": "random"}}, "sample"),
        ("POST ~/points/query", {"query": {"discover": {"target": 1, "context": []}}}, "discover"),
        (
            "POST ~/points/query",
            {"query": {"recommend": EXAMPLES | {"strategy": "best_score"}}},
            "best_score",
        ),
        ("POST ~/points/query", {"query": {"nearest": SPARSE, "mmr": {}}, "using": "s"}, "mmr"),
        (
            "POST ~/points/query",
            {"query": {"fusion": "rrf"}, "prefetch": {"query": {"order_by": "n"}}},
            "order_by",
        ),
        ("POST ~/points/query", NEAR | {"params": {"idf": {"corpus": {}}}}, "idf"),
        ("POST ~/points/query/groups", NEAR | {"group_by": "f"}, "0.5"),
    ],
)
def test_what_is_not_built_is_refused_by_name(send, line, body, named):
    answer = send(line, body)
    assert answer.status_code == 400
    assert "does not support" in answer.json()["status"]["error"]
    assert named in answer.json()["status"]["error"]
    assert send("POST ~/points/count").json()["result"] == {"count": 2}
    assert send("GET ~-new/exists").json()["result"] == {"exists": False}


@pytest.mark.parametrize(
    ("line", "body", "named"),
    [
        ("POST ~/points/query", {"prefetch": NEAR}, "needs a query"),
        ("POST ~/points/query", NEAR | {"prefetch": {"prefetch": NEAR}}, "needs a query"),
        ("PATCH ~", {"hnsw_config": {"memory": "hot"}}, "cold, cached, pinned"),
    ],
)
def test_what_qdrant_refuses_is_refused(send, line, body, named):
    answer = send(line, body)
    assert (answer.status_code, named in answer.json()["status"]["error"]) == (400, True)


def test_a_route_that_is_not_built_is_named(send):
    answer = send("POST ~/snapshots")
    assert (answer.status_code, "snapshots" in answer.json()["status"]["error"]) == (404, True)


def test_an_answer_is_never_cut_short(rest, name):
    path, count = f"/collections/{name}", MAX_K + 1
    rest.put(path, json={"vectors": {"size": 1, "distance": "Dot"}})
    rest.put(f"{path}/points", json={"batch": {"ids": list(range(count)), "vectors": [[1]] * count}})
    everything = {"limit": 999_999_999, "with_payload": False}
    assert len(rest.post(f"{path}/points/scroll", json=everything).json()["result"]["points"]) == count
    assert rest.post(f"{path}/points/query", json=everything | {"query": [1]}).status_code == 413
    assert (
        len(rest.post(f"{path}/points/query", json=everything | {"query": 0}).json()["result"]["points"])
        == MAX_K
    )


def test_examples_are_refused_as_soon_as_they_hold_too_many_vectors(send):
    missing = 404
    answer = send("POST ~/points/recommend", {"positive": [[[1, 1]] * 1024, 1, missing], "using": "m"})
    assert (answer.status_code, "1,024 vectors in all" in answer.text) == (413, True)


def test_a_small_body_may_not_grow_past_the_limit_when_it_is_projected_or_embedded(keyless, rest, name):
    def statuses(*requests):
        return {
            rest.request(method, f"/collections/{name}/{path}", json=body).status_code
            for method, path, body in requests
        }

    points = [{"id": id, "vector": {"": SPARSE}} for id in range(1025)]
    halves = [{"upsert": {"points": points[:500]}}, {"update_vectors": {"points": points[500:]}}]
    with annservice.connect(keyless.url) as db:
        db.create_collection(name, dim=1 << 16, projection={"kind": "countsketch", "dim": 1 << 16})
        assert statuses(("PUT", "points", {"points": points[:1]})) == {200}
        assert statuses(
            ("PUT", "points", {"points": points}),
            ("PUT", "points", {"batch": {"ids": [1], "vectors": {"": [SPARSE] * 1025}}}),
            ("PUT", "points/vectors", {"points": points}),
            ("POST", "points/batch", {"operations": halves}),
        ) == {413}
        db.drop_collection(name)
        db.create_collection(name, embed={})
        assert statuses(("PUT", "points", {"batch": {"ids": [1] * 175_000, "vectors": {}}})) == {413}


FILTER = {
    "must": [
        {"key": "n", "range": {"gt": 0, "lt": 9}},
        {"has_id": [1, 2]},
        {"key": "n", "values_count": {"gt": 0}},
    ],
    "should": [
        {"key": "a[].b", "match": {"text": "x"}},
        {"has_vector": "s"},
        {"key": "n", "match": {"except": [3]}},
    ],
    "min_should": {
        "conditions": [{"is_empty": {"key": "e"}}, {"nested": {"key": "a", "filter": {}}}],
        "min_count": 1,
    },
}
SHAPE = {"filter": FILTER, "limit": 2, "with_payload": {"exclude": ["f"]}, "with_vector": ["m"]}
LISTS = [NEAR | {"score_threshold": 0}, {"query": SPARSE, "using": "s"}, {"query": [[1, 2]], "using": "m"}]
VALID = [
    ("PUT ~-new", CREATE | {"metadata": {"a": 1}, "shard_number": 1}),
    ("PATCH ~", {"vectors": {"": {"on_disk": True}}, "params": {"replication_factor": 1}, "wal_config": {}}),
    ("PUT ~/index", {"field_name": "t", "field_schema": {"type": "text", "min_token_len": 1}}),
    ("POST /collections/aliases", {"actions": [{"delete_alias": {"alias_name": "qdrant-none"}}]}),
    ("PUT ~/points", {"points": POINTS, "update_filter": FILTER, "update_mode": "update_only"}),
    ("PUT ~/points", {"batch": {"ids": [3], "vectors": {"": [[1, 2]], "s": [SPARSE]}, "payloads": [{}]}}),
    ("PUT ~/points/vectors", {"points": [{"id": 1, "vector": {"m": [[1, 1]]}}]}),
    (
        "POST ~/points/batch",
        {"operations": [{"set_payload": {"payload": {"a": 1}, "points": [1], "key": "k"}}]},
    ),
    ("POST ~/points/scroll", SHAPE | {"order_by": {"key": "n", "direction": "asc", "start_from": 0}}),
    ("POST ~/points/scroll", {"offset": 1}),
    ("POST ~/facet", {"key": "n", "limit": 1, "exact": True}),
    ("POST ~/points/query", SHAPE | {"query": {"rrf": {"k": 3, "weights": [1, 2, 3]}}, "prefetch": LISTS}),
    (
        "POST ~/points/query",
        {"query": {"nearest": 1, "mmr": {"diversity": 0.2, "candidates_limit": 5}}, "offset": 1},
    ),
    (
        "POST ~/points/query/groups",
        NEAR | {"group_by": "n", "group_size": 2, "with_lookup": "qdrant-refusing"},
    ),
    ("POST ~/points/recommend", EXAMPLES | {"lookup_from": {"collection": "qdrant-refusing", "vector": ""}}),
    ("POST ~/points/recommend", {"positive": [SPARSE, 1], "using": "s"}),
    (
        "POST ~/points/search/batch",
        {"searches": [{"vector": {"name": "s", "vector": SPARSE}, "params": {"exact": True}}]},
    ),
]
ODD = [
    None,
    True,
    -1,
    0,
    2**64 - 1,
    10**400,
    0.5,
    1e308,
    "",
    "é$[",
    [],
    [[]],
    [None],
    ["a", 1],
    {},
    {"a": {}},
    SPARSE,
]


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@pytest.mark.parametrize(("line", "body"), VALID)
def test_the_bodies_that_are_spoilt_below_are_valid(send, line, body):
    assert send(line, body).status_code == 200
    send("DELETE ~-new")


@settings(max_examples=120)
@given(st.sampled_from(VALID), st.randoms(use_true_random=False), st.sampled_from(ODD))
def test_no_spoilt_body_makes_the_server_fail(send, valid, random, odd):
    line, body = copy.deepcopy(valid)
    parent, key = random.choice(list(places(body)))
    parent[key] = odd
    answer = send(line, body)
    assert answer.status_code in (200, 400, 404, 413), answer.text
    assert answer.status_code == 200 or answer.json()["status"]["error"]
    models.CollectionInfo(**send("GET ~").json()["result"])
    if "-new" in line:
        send("DELETE ~-new")
