"""What filters mean, and that they never cost a result."""

import numpy as np
import pytest

from annservice import InvalidInput, TooLarge

PAYLOADS = {
    "one": {"v": 1},
    "float": {"v": 1.0, "w": 2},
    "text": {"v": "1"},
    "true": {"v": True},
    "null": {"v": None},
    "missing": {},
    "list": {"v": [3, "b"]},
    "empty": {"v": []},
    "object": {"v": {"x": 5}},
    "objects": {"v": [{"x": 6}, {"x": 7}]},
    "dotted": {"v.x": 8},
    "even": {"v": 2**53},
    "odd": {"v": 2**53 + 1},
    "accent": {"v": "é"},
}
ALL = set(PAYLOADS)
MEANINGS = [
    ({}, ALL),
    ({"v": 1}, {"one", "float"}),
    ({"v": {"$eq": "1"}}, {"text"}),
    ({"v": True}, {"true"}),
    ({"v": None}, {"null"}),
    ({"v": 3}, {"list"}),
    ({"v": 2**53 + 1}, {"odd"}),
    ({"v": {"$ne": 1}}, ALL - {"one", "float"}),
    ({"v": {"$in": [True, "b", 9]}}, {"true", "list"}),
    ({"v": {"$in": []}}, set()),
    ({"v": {"$nin": [3, None]}}, ALL - {"list", "null"}),
    ({"v": {"$exists": False}}, {"missing", "dotted"}),
    ({"v": {"$gte": 1, "$lt": 4}}, {"one", "float", "list"}),
    ({"v": {"$gt": 2**53}}, {"odd"}),
    ({"v": {"$gte": 2**53 + 1}}, {"odd"}),
    ({"v": {"$gt": "a"}}, {"list", "accent"}),
    ({"v": {"$lte": "b"}}, {"text", "list"}),
    ({"v": {"$gte": True}}, set()),
    ({"v.x": {"$gt": 5}}, {"objects", "dotted"}),
    ({"v.x": 5}, {"object"}),
    ({"v": 1, "w": 2}, {"float"}),
    ({"$or": [{"v": "1"}, {"$and": [{"v": 1}, {"$not": {"w": 2}}]}]}, {"text", "one"}),
    ({"never' OR 1=1 --": 1}, set()),
]


def test_what_filters_mean(plane):
    plane.upsert(list(PAYLOADS), np.ones((len(ALL), 2)), list(PAYLOADS.values()))
    for filter, expected in MEANINGS:
        assert {hit.id for hit in plane.search([0, 0], k=20, filter=filter).hits} == expected, filter
        assert {point.id for point in plane.scroll(filter).points} == expected, filter
        assert plane.count(filter) == len(expected), filter


def negated(times):
    return {"$not": negated(times - 1)} if times else {"v": 1}


@pytest.mark.parametrize(
    "filter",
    [
        [],
        "v = 1",
        {"$and": []},
        {"$or": {"v": 1}},
        {"$or": [{}]},
        {"$not": {}},
        {"$not": [{"v": 1}]},
        {"$eq": 1},
        {"v": {}},
        {"v": [1]},
        {"v": {"x": 1}},
        {"v": {"$eq": {"x": 1}}},
        {"v": {"$like": "a"}},
        {"v": {"$in": 1}},
        {"v": {"$exists": 1}},
        {"v": np.nan},
        {"v": {"$gte": ["x"]}},
        {"v": {"$gt": ()}},
        {"v": {"$lt": {"$date": 1}}},
        {"v": {"$lte": np.array([1])}},
        {"v": {"$gte": np.nan}},
        {"v": {"$lt": np.inf}},
        {"v": {"$nin": [[1]]}},
        negated(40),
    ],
)
def test_malformed_filters_are_refused_even_with_no_points(plane, filter):
    with pytest.raises(InvalidInput, match="filter"):
        plane.search([0, 0], filter=filter)
    with pytest.raises(InvalidInput, match="filter"):
        plane.delete(filter={"$not": filter})


@pytest.mark.parametrize("bound", [None, True, False, np.True_])
def test_a_bound_that_orders_nothing_is_refused_in_a_write_only(plane, bound):
    plane.upsert([1, 2, 3], np.ones((3, 2)), [{"at": "x"}, {"at": None}, {"at": True}])
    for operator in ("$gt", "$gte", "$lt", "$lte"):
        nothing = {"at": {operator: bound}}
        for filter, count in ((nothing, 0), ({"$not": nothing}, 3), ({"$or": [{"at": "x"}, nothing]}, 1)):
            with pytest.raises(InvalidInput, match=rf"\['at'\]\['\{operator}'\] is .* a number or a string"):
                plane.delete(filter=filter)
            assert plane.count(filter) == count
    assert plane.delete(filter={"at": {"$in": [None, True]}}) == 2


@pytest.mark.parametrize("has_field", [False, True])
def test_text_needs_all_terms_in_one_string(db, has_field):
    notes = db.create_collection(
        "notes", 1, fields={"words": {"type": "text", "source": "a.b"}} if has_field else {}
    )
    values = ["Mend the GATE!", ["mend it", "a gate"], ["tea", ["gate, mend"]], "gates", "…", 7, None]
    notes.upsert(range(7), np.ones((7, 1)), [{"a": [{"b": value}]} for value in values])

    def found(filter):
        return [point.id for point in notes.scroll(filter).points]

    for _ in "tail", "segment":
        assert found({"a.b": {"$text": "gate mend gate"}}) == [0, 2]
        assert found({"a": {"$elemMatch": {"b": {"$text": "mend gate"}}}}) == [0, 2]
        assert found({"a.b": {"$text": "Gate"}}) == [0, 1, 2]
        assert found({"$not": {"a.b": {"$text": "gate fence"}}}) == [*range(7)]
        assert found({"a.b": {"$text": "?"}}) == [0, 1, 2, 3, 4]
        notes.optimize()
    notes.set_payload([0], {"a": {"b": "Mend the fence"}})
    assert [hit.id for hit in notes.search([0], filter={"a.b": {"$text": "gate mend"}}).hits] == [2]
    with pytest.raises(InvalidInput, match="Pass a string"):
        notes.count({"a.b": {"$text": ["gate"]}})
    with pytest.raises(TooLarge, match="65,536"):
        notes.count({"a.b": {"$text": "a" * 65_537}})


def test_text_is_cut_as_by_the_first_text_field_of_its_key(db):
    fields = {
        "stems": {"type": "text", "source": "a.b", "language": "english"},
        "words": {"type": "text", "source": "a.b"},
    }
    notes = db.create_collection("notes", 1, fields=fields)
    notes.upsert([1, 2], [[1], [2]], [{"a": {"b": ["Mending gates", "tea"]}}, {"a": {"b": ["x", "y"]}}])
    plain, element = {"a.b": {"$text": "mended gate"}}, {"a": {"$elemMatch": {"b": {"$text": "mended gate"}}}}
    assert notes.count(plain) == notes.count(element) == 1
    assert notes.upsert([1], [[1]], where={"$not": plain}) == []
    assert [hit.id for hit in notes.search({"id": 1}, field="stems").hits] == [1]
    notes.drop_field("stems")
    assert notes.count(plain) == notes.count(element) == 0


def test_a_filter_holds_up_to_100_000_values(plane):
    plane.upsert([1], [[1, 1]], [{"v": 99_999}])
    assert plane.count({"v": {"$in": list(range(100_000))}}) == 1
    with pytest.raises(TooLarge, match="100,000"):
        plane.count({"v": {"$in": list(range(100_001))}})


def test_neither_a_narrow_filter_nor_deleting_the_nearest_costs_a_hit(db):
    vectors = np.random.default_rng(0).normal(size=(100_000, 4)).astype(np.float32)
    by_distance = np.argsort(np.linalg.norm(vectors, axis=1))
    far = set(by_distance[-20:].tolist())
    collection = db.create_collection("c", dim=4, seed=0)
    collection.upsert(range(100_000), vectors, [{"far": id in far} for id in range(100_000)])

    hits = collection.search([0] * 4, filter={"far": True}, eps=0).hits
    assert [hit.id for hit in hits] == by_distance[-20:-10].tolist()
    collection.delete(by_distance[:1000])
    hits = collection.search([0] * 4, eps=0, delta=1e-6).hits
    assert [hit.id for hit in hits] == by_distance[1000:1010].tolist()
