"""`query`, on points whose scores can be worked out on paper."""

import pytest

from annservice import InvalidInput

LEFT, RIGHT = {"vector": [0, 0], "k": 3}, {"vector": [8, 0], "k": 3}


def scores(answer):
    assert all(hit.score == -hit.distance for hit in answer.hits)
    return [(hit.id, pytest.approx(hit.score)) for hit in answer.hits]


@pytest.fixture
def line(plane):
    """`LEFT` finds a, b and c at 0, 1 and 4. `RIGHT` finds e, d and c at 0, 2 and 4."""
    payloads = [{"side": side, "n": n} for n, side in enumerate("llmrr")]
    plane.upsert(list("abcde"), [[x, 0] for x in (0, 1, 4, 6, 8)], payloads)
    return plane


def test_scores_are_scaled_in_each_list_and_added_by_weight(line):
    answer = line.query([LEFT, RIGHT | {"weight": 2, "eps": 0.5}])
    assert scores(answer) == [("e", 2), ("a", 1), ("d", 1), ("b", 0.75), ("c", 0)]
    assert answer.hits[0].payload == {"side": "r", "n": 4}
    assert (answer.promise, [promise.eps for promise in answer.promises]) == (None, [0.05, 0.5])


def test_fusion_by_rank_and_by_distribution(line):
    assert scores(line.query([LEFT, RIGHT], k=2, fusion="rrf")) == [("c", 2 / 63), ("a", 1 / 61)]
    assert scores(line.query([LEFT, RIGHT], k=3, fusion="rrf", rrf_k=0)) == [("a", 1), ("e", 1), ("c", 2 / 3)]
    assert scores(line.query([RIGHT], fusion="dbsf")) == [("e", 2 / 3), ("d", 1 / 2), ("c", 1 / 3)]


@pytest.mark.parametrize(("fusion", "score"), [("score", 1), ("dbsf", 0.5)])
def test_lists_of_equal_scores_and_empty_ones(line, fusion, score):
    tied, nothing = {"vector": [5, 0], "k": 2}, {"vector": [0, 0], "filter": {"n": 9}}
    assert scores(line.query([tied, nothing], fusion=fusion)) == [("c", score), ("d", score)]
    assert line.query([nothing], fusion=fusion, rerank={"vector": [0, 0]}, diversity=0.5).hits == []


def test_filters_add_up_down_the_tree(line):
    inner = {"searches": [LEFT | {"filter": {"$id": ["a", "b", "d", "e"]}}], "filter": {"n": {"$lt": 4}}}
    answer = line.query([inner, RIGHT | {"k": 1}], filter={"n": {"$gt": 0}})
    assert scores(answer) == [("b", 1), ("e", 1), ("d", 0)]
    assert [promise is None for promise in answer.promises] == [True, False]


def test_a_rerank_orders_all_candidates_and_no_others(line):
    answer = line.query([LEFT | {"k": 2}, RIGHT | {"k": 1}], k=2, rerank={"vector": {"id": "d"}})
    assert scores(answer) == [("e", -2), ("b", -5)]
    inner = {"searches": [LEFT], "rerank": {"vector": [8, 0]}, "k": 2}
    assert scores(line.query([inner])) == [("c", 1), ("b", 0)]


def test_the_answer_is_arranged_among_the_candidates(line):
    answer = line.query([LEFT, RIGHT], k=2, offset=1, with_payload=["n"], with_vector=True)
    assert [(hit.payload, hit.vector) for hit in answer.hits] == [({"n": 4}, [8, 0]), ({"n": 1}, [1, 0])]
    answer = line.query([LEFT, RIGHT | {"k": 1}], k=2, group_by="side", group_size=2)
    assert [(hit.group, hit.id) for hit in answer.hits] == [("l", "a"), ("l", "b"), ("r", "e")]
    line.upsert(["up"], [[0, 20]])
    answer = line.query([{"vector": [8, 0], "filter": {"$not": {"$id": ["a"]}}}], k=2, diversity=0.6)
    assert scores(answer) == [("e", 1), ("up", 0)]


def test_a_search_has_100_hits_unless_the_query_needs_more(plane):
    plane.upsert(range(300), [[n, 0] for n in range(300)])

    def candidates(**options):
        return plane.query([{"vector": [0, 0]}], explain=True, **options).explain["candidates"]

    assert (candidates(), candidates(k=50, offset=150)) == (100, 200)


def test_explain_has_an_account_of_each_search(line):
    explain = line.query([LEFT | {"explain": True}, {"searches": [RIGHT | {"filter": {"m": 1}}]}]).explain
    left, inner = explain["searches"]
    assert (explain["candidates"], left["points"], inner["candidates"]) == (3, 5, 0)
    assert "No point has the key 'm', which the filter names." in inner["searches"][0]["notes"]
    assert line.query([LEFT]).explain is None


def nested(depth):
    return [LEFT] if depth == 1 else [{"searches": nested(depth - 1)}]


@pytest.mark.parametrize(
    ("searches", "options", "complaint"),
    [
        ([], {}, "searches is \\[\\]"),
        ([LEFT] * 9, {}, "1 to 8"),
        (LEFT, {}, "Pass a list"),
        ([[0, 0]], {}, "searches\\[0\\] is"),
        ([{"k": 1}], {}, "either"),
        ([LEFT | {"searches": [LEFT]}], {}, "either"),
        (nested(4), {}, "more than 3 deep"),
        ([LEFT, {"vector": [1]}], {}, "searches\\[1\\]: vector has 1"),
        ([LEFT | {"weight": -1}], {}, "weight is -1"),
        ([LEFT | {"k": 0}], {}, "k is 0"),
        ([LEFT | {"group_by": "n"}], {}, "no option 'group_by'"),
        ([LEFT | {"field": "image"}], {}, "'image'"),
        ([{"searches": [LEFT], "offset": 1}], {}, "no option 'offset'"),
        ([LEFT], {"eps": 0}, "'eps'"),
        ([LEFT], {"fusion": "sum"}, "fusion is 'sum'"),
        ([LEFT], {"rrf_k": -1}, "rrf_k is -1"),
        ([LEFT], {"rerank": {"field": "vector"}}, "rerank is"),
        ([LEFT], {"rerank": {"vector": [1]}}, "rerank: vector has 1"),
        ([LEFT], {"filter": {"n": {"$near": 1}}}, "\\$near"),
    ],
)
def test_a_wrong_query_is_refused_with_the_place_of_its_fault(plane, searches, options, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        plane.query(searches, **options)


def test_queries_nest_three_deep(line):
    assert line.query(nested(3)).hits == line.query([LEFT]).hits
