"""Any filter keeps the points that it keeps in the client's local mode."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qdrant_client import models

from tests.server.qdrant.twins import Twins, id_of, where

WORDS = ["red", "Red fox", "fox, red!", "the quick fox", "redder", ""]
TIMES = ["2025-03-01T12:00:00Z", "2025-03-01T23:30:00-05:00", "2025-03-02 04:30:00.5", "2025-03-02"]
SCALARS = [None, True, False, 0, 1, 2, 5, 2.5, -(2**63), *WORDS, *TIMES]
POINTS = 80


def random_value(rng, depth):
    """No list holds a list, where we differ on purpose."""

    def item():
        return (
            random_object(rng, depth - 1)
            if depth and rng.random() < 0.5
            else SCALARS[rng.integers(len(SCALARS))]
        )

    return [item() for _ in range(rng.integers(4))] if rng.random() < 0.45 else item()


def random_object(rng, depth):
    return {key: random_value(rng, depth) for key in "ab" if rng.random() < 0.85}


@pytest.fixture(scope="module")
def things(client):
    rng, twins = np.random.default_rng(2), Twins(client, "qdrant-things")
    twins.do("create_collection", {"v": models.VectorParams(size=1, distance="Dot")})
    vectors = [{"v": [1.0]} if number % 4 else {} for number in range(POINTS)]
    points = [
        models.PointStruct(id=id_of(n), vector=vectors[n], payload=random_object(rng, 2))
        for n in range(POINTS)
    ]
    twins.do("upsert", points)
    yield twins
    twins.do("delete_collection")


def bounds(values):
    return st.dictionaries(st.sampled_from(["gt", "gte", "lt", "lte"]), values, min_size=1, max_size=2)


KEYS = ["a", "b", "a.b", "a[].b", "b[].a", "a[].b.a", "a.a[].b", "a[].b[].a", '"a"', "lost"]
keys, words = st.sampled_from(KEYS), st.sampled_from([*WORDS, "RED", "fox red", "quick fox", "ed"])
listed = st.lists(words, max_size=3) | st.lists(st.integers(0, 5), max_size=3)
matches = st.one_of(
    st.fixed_dictionaries({"value": st.booleans() | st.integers(0, 5) | words}),
    *(st.fixed_dictionaries({name: listed}) for name in ("any", "except")),
    *(st.fixed_dictionaries({name: words}) for name in ("text", "text_any", "phrase", "prefix", "substring")),
)
ranges = bounds(st.sampled_from([0, 1, 1.5, 2.5, 5])) | bounds(st.sampled_from(TIMES))
on_payloads = st.one_of(
    st.fixed_dictionaries({"key": keys | st.just("a[]"), "match": matches}),
    st.fixed_dictionaries({"key": keys | st.just("a[]"), "range": ranges}),
    st.fixed_dictionaries({"key": keys, "values_count": bounds(st.integers(0, 3))}),
    *(st.fixed_dictionaries({"key": keys, name: st.booleans()}) for name in ("is_empty", "is_null")),
    *(
        st.fixed_dictionaries({name: st.fixed_dictionaries({"key": keys})})
        for name in ("is_empty", "is_null")
    ),
)
on_points = st.fixed_dictionaries(
    {"has_id": st.lists(st.integers(0, 200).map(id_of), max_size=9)}
) | st.fixed_dictionaries({"has_vector": st.sampled_from(["v", "", "lost"])})


def filters_of(conditions):
    some = st.lists(conditions, max_size=2) | conditions
    rule = st.fixed_dictionaries(
        {"conditions": st.lists(conditions, max_size=5), "min_count": st.integers(1, 3)}
    )
    clauses = {"must": some, "should": some, "must_not": some, "min_should": rule}
    return st.lists(st.sampled_from(list(clauses)), max_size=2).flatmap(
        lambda names: st.fixed_dictionaries({name: clauses[name] for name in names})
    )


nested = st.fixed_dictionaries(
    {
        "nested": st.fixed_dictionaries(
            {"key": st.sampled_from(["a", "b[]", "a[].b", "a.b"]), "filter": filters_of(on_payloads)}
        )
    }
)
conditions = on_payloads | on_points | nested


def kept(things, filter):
    return things.agree("scroll", models.Filter(**filter), limit=POINTS, with_payload=False)[0]


@settings(max_examples=160)
@given(conditions)
def test_any_condition(things, condition):
    kept(things, {"must": [condition]})


@settings(max_examples=40)
@given(filters_of(conditions | filters_of(conditions)))
def test_any_filter(things, filter):
    kept(things, filter)


@settings(max_examples=25)
@given(st.lists(st.sampled_from([*KEYS, "a[]"]), max_size=3), st.booleans())
def test_any_choice_of_keys(things, chosen, is_excluded):
    selector = models.PayloadSelectorExclude(exclude=chosen) if is_excluded else chosen
    things.agree("scroll", limit=30, with_payload=selector)


def test_many_of_many_conditions(things, rest):
    some = [{"key": key, "is_empty": False} for key in KEYS]
    assert 0 < len(kept(things, {"min_should": {"conditions": some, "min_count": 4}})) < POINTS
    hopeless = {"filter": {"min_should": {"conditions": some * 100, "min_count": 500}}}
    assert rest.post(f"/collections/{things.name}/points/count", json=hopeless).status_code == 413


WIDE = {"must": [{"key": "a", "match": {"value": 1}}] * 2000}


@pytest.mark.parametrize(
    "filter",
    [
        {"must": [{}] * 100_001},
        {"must": {"key": "a", "match": {"text_any": "a " * 100_001}}},
        {"min_should": {"conditions": [WIDE, *WIDE["must"][:23]], "min_count": 12}},
    ],
    ids=["conditions", "words", "copies"],
)
def test_a_filter_past_the_limit_is_refused_before_it_is_built(things, rest, filter):
    answer = rest.post(f"/collections/{things.name}/points/count", json={"filter": filter})
    assert (answer.status_code, "100,000 conditions" in answer.text) == (413, True)


def test_a_text_index_leaves_out_words_of_other_lengths(client, name):
    client.create_collection(name, {})
    client.upsert(name, [models.PointStruct(id=1, vector={}, payload={"title": "Red fox"})])
    asked = where("title", match={"text": "a fox"})
    assert client.count(name, asked).count == 0
    client.create_payload_index(name, "title", models.TextIndexParams(type="text", min_token_len=2))
    assert client.count(name, asked).count == 1
