"""Text, sparse and multi fields: cases that can be checked on paper, and what each refuses."""

import math

import numpy as np
import pytest
from scipy import sparse

from annservice import InvalidInput, Promise, TooLarge

ONE = {"indices": [1], "values": [1.0]}


@pytest.fixture
def docs(db):
    fields = {
        "text": {"type": "text", "language": "english"},
        "sparse": {"type": "sparse"},
        "multi": {"type": "multi", "dim": 2},
    }
    return db.create_collection("docs", fields=fields)


def scores(answer):
    return [(hit.id, pytest.approx(hit.score)) for hit in answer.hits]


def test_bm25_counts_only_the_points_that_have_words(docs):
    texts = ["Gates, gates!", ["the", "café"], "?", 7, None]
    docs.upsert(range(5), None, [{"text": text} for text in texts])
    answer = docs.search("a gate, a CAFE, a gate", field="text", eps=0.5, delta=0.5)
    assert scores(answer) == [(0, math.log(2) * 2 * 2.2 / 3.2), (1, math.log(2))]
    assert answer.promise == Promise(0, 0, "proven")
    assert scores(docs.search({"text": "gate cafe"}, field="text", radius=-0.9)) == scores(answer)[:1]
    assert docs.search({"id": 0}, field="text").hits == answer.hits[:1]
    assert docs.count({"$has": "text"}) == 2


def test_a_text_field_takes_a_nested_source_and_its_own_constants(docs):
    docs.upsert([1, 2], None, [{"book": [{"title": "x x"}, {"title": "y"}]}, {"book": {"title": "x"}}])
    docs.add_field("titles", {"type": "text", "source": "book.title", "k1": 1, "b": 0})
    assert scores(docs.search("x", field="titles")) == [(1, math.log(1.2) * 4 / 3), (2, math.log(1.2))]


def test_equal_scores_come_in_the_order_of_writing(docs):
    for id in 3, 1, 2:
        docs.upsert([id], None, [{"text": "gate"}], fields={"sparse": [ONE], "multi": [[[1, 0]]]})
    for field, query in {"text": "gate", "sparse": ONE, "multi": [[1, 1]]}.items():
        answers = docs.search_batch([query, query], 2, field=field)
        assert [[hit.id for hit in answer.hits] for answer in answers] == [[3, 1], [3, 1]]


def test_sparse_hits_share_an_index_whatever_their_sign(docs):
    last = 2**32 - 1
    vectors = [([last, 1], [2, 1]), ([1], [-3]), ([1], [0]), ([2], [9]), ([], [])]
    docs.upsert(range(5), None, fields={"sparse": [{"indices": i, "values": v} for i, v in vectors]})
    query = {"indices": [1, last], "values": [1, 0.5]}
    assert scores(docs.search(query, field="sparse")) == [(0, 2), (2, 0), (1, -3)]
    first, empty = docs.get([0, 4])
    assert first.fields["sparse"] == {"indices": [1, last], "values": [1, 2]}
    assert empty.fields["sparse"] == {"indices": [], "values": []}


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csr_array, sparse.coo_array, sparse.dok_array])
def test_scipy_rows_are_values_and_queries(docs, form):
    matrix = np.array([[0, 2, 0], [1, 1, 0]])
    docs.upsert([0, 1], None, fields={"sparse": form(matrix)})
    docs.upsert([2], None, fields={"sparse": [form(3 * matrix[:1])]})
    assert scores(docs.search(form(matrix[1:]), field="sparse")) == [(2, 6), (0, 2), (1, 2)]
    assert len(docs.search_batch(form(matrix), field="sparse")) == 2


def test_scipy_adds_up_a_repeated_index(docs):
    docs.upsert([0], None, fields={"sparse": sparse.csr_array(([1, 5, 2], [1, 0, 1], [0, 3]), shape=(1, 4))})
    assert docs.get([0])[0].fields["sparse"] == {"indices": [0, 1], "values": [5, 3]}


def test_maxsim_adds_the_best_match_of_each_query_vector(docs):
    docs.upsert([0, 1], None, fields={"multi": [[[2, 0], [0, -1]], np.tile([3, 4], (1024, 1))]})
    assert scores(docs.search([[1, 0], [0, 5]], field="multi")) == [(1, 1.4), (0, 1)]
    assert docs.get([0])[0].fields["multi"] == [[2, 0], [0, -1]]


@pytest.mark.parametrize(
    ("field", "query"),
    [("text", ""), ("text", " ?! "), ("text", "fence"), ("sparse", {"indices": [], "values": []})],
)
def test_a_query_that_shares_nothing_finds_nothing(docs, field, query):
    assert docs.search(query, field=field).hits == []
    docs.upsert([1], None, [{"text": "gate"}], fields={"sparse": [ONE]})
    assert docs.search(query, field=field).hits == []


@pytest.mark.parametrize(
    ("field", "value", "error", "says"),
    [
        ("sparse", {"indices": [4, 4], "values": [1, 2]}, InvalidInput, "index 4 repeated"),
        ("sparse", {"indices": [2**32], "values": [1]}, InvalidInput, "from 0 to 4,294,967,295"),
        ("sparse", {"indices": [-1], "values": [1]}, InvalidInput, "index -1"),
        ("sparse", {"indices": [1.5], "values": [1]}, InvalidInput, "integers"),
        ("sparse", {"indices": [1], "values": [1, 2]}, InvalidInput, "one value for each index"),
        ("sparse", {"indices": [1], "values": [1e30]}, InvalidInput, "1e15"),
        ("sparse", [1.0, 2.0], InvalidInput, "is a sparse field"),
        ("sparse", "gate", InvalidInput, "sparse"),
        ("multi", [], InvalidInput, "1 to 1,024 rows"),
        ("multi", [1.0, 2.0], InvalidInput, "2 numbers"),
        ("multi", [[1.0, 2.0, 3.0]], InvalidInput, "dim is 2"),
        ("multi", [[1.0, 2.0], [0.0, 0.0]], InvalidInput, "zero vector"),
        ("multi", [[1.0, 2.0]] * 1025, TooLarge, "1,025 vectors"),
        ("multi", ONE, InvalidInput, "is a multi field"),
        ("text", [1.0, 2.0], InvalidInput, "text field|takes no values"),
    ],
)
def test_a_wrong_value_is_refused_and_nothing_is_stored(docs, field, value, error, says):
    good = {"sparse": ONE, "multi": [[1, 0]], "text": "gate"}[field]
    with pytest.raises(error, match=says):
        docs.upsert([1, 2], None, [{"text": "gate"}] * 2, fields={field: [good, value]})
    with pytest.raises(error, match=says):
        docs.search(value, field=field)
    assert docs.count() == 0 and not docs.search("gate", field="text").hits


def test_a_text_may_fill_a_payload_but_not_a_query(docs):
    marks = "a" + "\u0301\u0316" * 100_000
    docs.upsert([1], None, [{"text": f"{marks} {'gate ' * 100_000}"}])
    assert len(docs.search("gate".ljust(65_536), field="text").hits) == 1
    with pytest.raises(TooLarge, match="65,537 characters"):
        docs.search("gate".ljust(65_537), field="text")


@pytest.mark.parametrize(
    ("definition", "says"),
    [
        ({"type": "text", "language": "klingon"}, "english"),
        ({"type": "text", "b": 2}, "b is 2"),
        ({"type": "sparse", "dim": 5}, "no option 'dim'"),
        ({"type": "multi"}, "dim"),
        ({"type": "multi", "dim": 2, "metric": "l2"}, "cosine"),
    ],
)
def test_a_wrong_definition_is_refused(docs, definition, says):
    with pytest.raises(InvalidInput, match=says):
        docs.add_field("other", definition)
