"""Searches in further fields, alone and together."""

import numpy as np
import pytest

from annservice import InvalidInput, Promise, TooLarge

FIELDS = {
    "image": {"type": "dense", "dim": 1, "eps": 0.25},
    "splade": {"type": "sparse"},
    "tokens": {"type": "multi", "dim": 2, "metric": "dot"},
    "text": {"type": "text", "language": "english"},
}
EXACT_QUERIES = {
    "splade": {"indices": [7], "values": [2]},
    "tokens": np.array([[1, 0], [0, 1]], np.float32),
    "text": "mending gates",
}


def ids(answer):
    return [hit.id for hit in answer.hits]


@pytest.fixture
def notes(db):
    """In each exact field, b is the best hit, and then a. Point d has nothing but a payload."""
    notes = db.create_collection("notes", 2, fields=FIELDS, seed=0)
    texts = ["Paint the gate", "Mend a gate", "Buy tea", None]
    sparse = [{"indices": [index], "values": [value]} for index, value in [(7, 1), (7, 3), (8, 1)]]
    values = {
        "image": [None, [4], [1], None],
        "splade": [*sparse, None],
        "tokens": [[[1, 1]], [[3, 0], [0, 2]], None, None],
    }
    payloads = [{"text": text, "n": n} for n, text in enumerate(texts)]
    notes.upsert(list("abcd"), [[0, 0], None, [0, 2], None], payloads, fields=values)
    return notes


def test_a_further_dense_field_has_its_own_points_and_promise(notes):
    answer = notes.search([0], field="image")
    assert [(hit.id, hit.distance, hit.score) for hit in answer.hits] == [("c", 1, None), ("b", 4, None)]
    assert answer.promise.eps == 0.25
    assert ids(notes.search([0], field="image", filter={"n": {"$lt": 2}})) == ["b"]
    assert ids(notes.search([0, 3], filter={"n": {"$lt": 9}})) == ["c", "a"]
    assert ids(notes.near({"id": "b"}, 1, field="image")) == ["b"]
    assert notes.audit([[0], [5]], field="image", filter={"n": 1}).recall == 1


@pytest.mark.parametrize("field", EXACT_QUERIES)
def test_an_exact_field_scores_its_hits_and_takes_the_options_of_a_search(notes, field):
    query = EXACT_QUERIES[field]
    answer = notes.search(query, field=field, eps=5, delta=0.5, guarantee="calibrated")
    assert (ids(answer), answer.promise) == (["b", "a"], Promise(0, 0, "proven"))
    assert all(hit.score == -hit.distance > 0 for hit in answer.hits)
    assert notes.search_batch([query, query], field=field) == [answer, answer]
    assert notes.search(query, field=field, offset=1).hits == answer.hits[1:]
    assert notes.search(query, field=field, filter={"n": 0}).hits == answer.hits[1:]
    assert notes.search(query, field=field, radius=answer.hits[0].distance).hits == answer.hits[:1]
    assert ids(notes.search({"id": "b"}, field=field)) == ["b", "a"]
    grouped = notes.search(query, field=field, group_by="n")
    assert [(hit.group, hit.score) for hit in grouped.hits] == [
        (1, answer.hits[0].score),
        (0, answer.hits[1].score),
    ]
    assert grouped.promise == answer.promise
    for refused in (
        lambda: notes.near(query, 1, field=field),
        lambda: notes.audit([query], field=field),
        lambda: notes.search(query, field=field, diversity=0.5),
        lambda: notes.query([{"vector": query, "field": field}], diversity=0.5),
    ):
        with pytest.raises(InvalidInput, match=f"needs a dense field, but '{field}'"):
            refused()


def test_words_are_a_string_or_an_object_and_may_hold_no_term(notes):
    assert notes.search({"text": "tea"}, field="text") == notes.search("TEA!", field="text")
    assert notes.search("", field="text").hits == notes.search("…", field="text").hits == []
    with pytest.raises(TooLarge, match="65,536"):
        notes.search("a" * 65_537, field="text")


@pytest.mark.parametrize(
    ("query", "field", "complaint"),
    [
        ("tea", "vector", "is words, .* Pass field='text'"),
        ({"text": "tea"}, "splade", "is words"),
        ("tea", "tokens", "is words"),
        ([1, 2], "text", "is a text field"),
        ([1, 2], "image", "has 2 values"),
        ([1, 2], "sound", "no field 'sound'"),
        ([1, 2], ["text"], "no field"),
    ],
)
def test_a_query_that_does_not_suit_the_field_is_refused(notes, query, field, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        notes.search(query, field=field)
    with pytest.raises(InvalidInput, match=complaint):
        notes.search_batch([query], field=field)


def test_a_query_joins_points_that_have_different_fields(notes):
    searches = [{"vector": [0, 0]}, {"field": "text", "vector": "mend", "weight": 2}]
    answer = notes.query(searches, filter={"n": {"$lt": 9}}, with_vector=True)
    assert [(hit.id, hit.score) for hit in answer.hits] == [("b", 2), ("a", 1), ("c", 0)]
    assert (answer.hits[0].vector, answer.hits[0].fields["image"]) == (None, [4])
    assert [promise.delta for promise in answer.promises] == [0.01, 0]
    assert (
        ids(notes.query(searches, diversity=0.1)) == ids(notes.query(searches, group_by="n")) == ids(answer)
    )


@pytest.mark.parametrize(
    ("field", "vector", "scores"),
    [
        ("image", [0], {"c": -1, "b": -4}),
        ("tokens", EXACT_QUERIES["tokens"], {"b": 5, "a": 2}),
        ("splade", {"indices": [7], "values": [-1]}, {"c": 0, "a": -1, "b": -3}),
        ("text", "coffee", {"a": 0, "b": 0, "c": 0}),
    ],
)
def test_a_rerank_drops_only_the_candidates_that_lack_the_field(notes, field, vector, scores):
    searches = [{"vector": [0, 0]}, {"field": "text", "vector": "mend"}]
    answer = notes.query(searches, rerank={"field": field, "vector": vector})
    assert [(hit.id, hit.score) for hit in answer.hits] == list(scores.items())
