"""Further fields: their definitions, their values, and points that lack some."""

import numpy as np
import pytest
import scipy.sparse

from annservice import Conflict, InvalidInput, NotFound, Point

FIELDS = {
    "image": {"type": "dense", "dim": 3, "metric": "dot"},
    "splade": {"type": "sparse"},
    "tokens": {"type": "multi", "dim": 2},
    "text": {"type": "text"},
}
SEVEN = {"indices": [7], "values": [0.5]}


@pytest.fixture
def docs(db):
    """The point 1 has every field, 2 only a vector, 3 all but a vector, and 4 none."""
    docs = db.create_collection("docs", dim=2, fields=FIELDS, seed=0)
    values = {
        "image": [[1, 0, 0], None, [2, 0, 0], None],
        "splade": [SEVEN, None, {"indices": [2**32 - 1, 7], "values": [1, 2]}, None],
        "tokens": [[[1, 0], [0, 1]], None, [[1, 0]], None],
    }
    payloads = [{"text": "mend the gate", "n": 1}, {"n": 2}, {"text": ["a gate", "ajar"], "n": 3}, {"n": 4}]
    docs.upsert([1, 2, 3, 4], [[1, 0], [2, 0], None, None], payloads, fields=values)
    return docs


def having(collection, field):
    return [point.id for point in collection.scroll({"$has": field}).points]


def found(collection, field, query, **options):
    return [hit.id for hit in collection.search(query, field=field, **options).hits]


def test_points_come_back_with_the_values_that_they_have(docs):
    third = {"image": [2, 0, 0], "splade": {"indices": [7, 2**32 - 1], "values": [2, 1]}, "tokens": [[1, 0]]}
    first = {"image": [1, 0, 0], "splade": SEVEN, "tokens": [[1, 0], [0, 1]]}
    expected = [Point(1, [1, 0], None, first), Point(2, [2, 0], None, {}), Point(3, None, None, third)]
    assert docs.get([1, 2, 3], with_payload=False) == expected
    assert docs.scroll(limit=3, with_payload=False).points == expected
    assert [hit.fields for hit in docs.search([0, 0], with_vector=True).hits] == [first, {}]
    assert docs.search([0, 0]).hits[0].fields is docs.scroll(with_vector=False).points[0].fields is None


def test_a_collection_with_one_field_needs_its_vectors(plane):
    plane.upsert([1], [[0, 0]])
    assert plane.get([1]) == [Point(1, [0, 0], {}, None)]
    for write in (
        lambda: plane.upsert([2], None),
        lambda: plane.upsert([2, 3], [[1, 1], None]),
        lambda: plane.set_fields([1], {"vector": [None]}),
    ):
        with pytest.raises(InvalidInput, match="each point needs a vector"):
            write()
    assert plane.set_fields([1], {"vector": [[3, 4]]}) == 1
    assert [(hit.id, hit.distance) for hit in plane.search([0, 0]).hits] == [(1, 5)]


def test_a_point_is_no_hit_where_it_has_no_value(docs):
    queries = {"vector": [0, 0], "image": [1, 0, 0], "splade": SEVEN, "tokens": [[0, 1]], "text": "gate"}
    expected = {"vector": [1, 2], "image": [3, 1], "splade": [3, 1], "tokens": [1, 3], "text": [1, 3]}
    for field, query in queries.items():
        assert found(docs, field, query) == expected[field]
        assert having(docs, field) == sorted(expected[field])
        assert found(docs, field, query, filter={"n": {"$gte": 2}}) == [
            id for id in expected[field] if id > 1
        ]
        assert found(docs, field, query, filter={"$has": "vector", "$id": [1, 3]}) == [1]


def test_filters_reach_the_points_that_have_no_vector(docs):
    for _ in ("in the tail", "in segments"):
        assert docs.count({"n": {"$gte": 2}}) == 3
        assert [point.id for point in docs.scroll({"$not": {"$has": "vector"}}, order_by="-n").points] == [
            4,
            3,
        ]
        assert docs.facets("n", {"text": {"$contains": "gate"}}) == [{"value": n, "count": 1} for n in (1, 3)]
        docs.optimize()
    assert docs.set_payload(None, {"n": 9}, filter={"$has": "image"}) == 2
    assert docs.delete(filter={"n": {"$gte": 4}}) == 3
    assert [point.id for point in docs.scroll().points] == [2]


def test_set_fields_keeps_the_rest_of_each_point(docs):
    docs.optimize()
    values = {"image": [None, [9, 9, 9], [5, 0, 0], [7, 0, 0]], "vector": [None, [9, 9], [0, 1], [0, 2]]}
    assert docs.set_fields([1, "absent", 4, 4], values) == 2
    first, fourth = docs.get([1, 4])
    assert (first.vector, sorted(first.fields), first.payload["n"]) == (None, ["splade", "tokens"], 1)
    assert fourth == Point(4, [0, 2], {"n": 4}, {"image": [7, 0, 0]})
    assert found(docs, "image", [1, 0, 0]) == [4, 3] and docs.count({"n": {"$gte": 1}}) == 4
    assert docs.set_fields([1, 3], {"splade": None}) == 2 and having(docs, "splade") == []


def test_a_value_that_is_replaced_again_and_again_counts_once(docs):
    for value in (3, 4, 5):
        docs.set_fields([1], {"image": [[value, 0, 0]], "vector": [[value, 0]]})
        hits = docs.search([1, 0, 0], field="image", filter={"$id": [1]}).hits
        assert [(hit.id, hit.distance) for hit in hits] == [(1, -value)]
        assert docs.count({"$id": [1, 2]}) == docs.count({"$has": "image"}) == 2


def test_upsert_writes_whole_points(docs):
    docs.upsert([1], fields={"splade": scipy.sparse.csr_array([[0, 0, 3.0]])})
    assert docs.get([1]) == [Point(1, None, {}, {"splade": {"indices": [2], "values": [3]}})]
    assert found(docs, "text", "gate") == [3]
    assert docs.upsert([2, 3, 5], None, where={"$has": "image"}) == [3, 5]
    assert len(docs.upsert(None, None, [{"text": "new"}, {}])) == 2


def test_a_text_field_follows_every_change_of_the_payload(docs):
    docs.set_payload([1, 4], {"text": "paint the fence"})
    assert (found(docs, "text", "gate"), found(docs, "text", "fence")) == ([3], [1, 4])
    docs.delete_payload(None, ["text"], filter={"n": 1})
    docs.set_payload([3], {"other": "gate"}, replace=True)
    docs.set_payload([4], {"n": 5})
    assert having(docs, "text") == found(docs, "text", "gate fence") == [4]


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"imgae": [[1, 0, 0]] * 2}, "no field 'imgae'. Pass one of: vector, image, splade, tokens, text"),
        ({"image": [None, [1, 0]]}, r"fields\['image'\].* has 2 values, but dim is 3"),
        ({"image": [None, [1, 0, np.nan]]}, r"fields\['image'\]\[1\] has nan"),
        ({"image": [[1, 0, 0]]}, r"fields\['image'\] has 1"),
        ({"image": [SEVEN, SEVEN]}, "index 7"),
        ({"splade": [None, [1, 0]]}, r"fields\['splade'\]\[1\] is \[1, 0\], but 'splade' is a sparse field"),
        ({"splade": [SEVEN, {"indices": [1, 1], "values": [1, 2]}]}, "index 1 repeated"),
        ({"tokens": [[[1, 0]], [1, 0]]}, r"fields\['tokens'\]\[1\] has shape \(2,\)"),
        ({"text": ["a", "b"]}, "takes no values. Put the text in the payload, at the key 'text'"),
        ([[1, 0, 0]], "fields is"),
    ],
)
def test_a_wrong_value_is_refused_and_nothing_is_stored(docs, fields, complaint):
    before = docs.scroll().points
    sound = {"tokens": [[[5, 5]]] * 2} | fields if isinstance(fields, dict) else fields
    with pytest.raises(InvalidInput, match=complaint):
        docs.upsert([1, 9], [[5, 5]] * 2, fields=sound)
    with pytest.raises(InvalidInput, match=complaint):
        docs.set_fields([1, 2], sound)
    assert docs.scroll().points == before


def test_a_filter_on_an_unknown_field_is_refused(docs):
    for call in (docs.count, lambda filter: docs.upsert([1], None, where=filter)):
        with pytest.raises(InvalidInput, match="no field 'sound'"):
            call({"$has": "sound"})
        with pytest.raises(InvalidInput, match="Pass the name of a field"):
            call({"$has": ["image"]})


def test_a_collection_without_a_vector(db):
    notes = db.create_collection("notes", fields={"text": {"type": "text"}}, metadata={"a": 1})
    notes.upsert(["a", "b"], None, [{"text": "mend a gate", "n": 1}, {"n": 2}])
    info = notes.configure(metadata={"a": 2})
    assert [info["settings"][name] for name in ("dim", "metric", "projection")] == [None] * 3
    assert (info["metadata"], info["count"], info["fields"]["text"]["count"]) == ({"a": 2}, 2, 1)
    assert found(notes, "text", "gate", filter={"n": 1}) == ["a"] and notes.count({"n": 2}) == 1
    assert db.collection("notes").get(["b"]) == [Point("b", None, {"n": 2}, {})]
    for call in (lambda: notes.search([1]), lambda: notes.upsert([1], [[1]]), lambda: notes.configure(eps=1)):
        with pytest.raises(InvalidInput, match="no field 'vector'"):
            call()


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({}, "dim is None"),
        ({"metric": "cosine", "fields": FIELDS}, "'metric' is given, but there is no dim"),
        ({"fields": ["text"]}, "fields is"),
        ({"fields": {"a b": {"type": "text"}}}, "field name 'a b' is not allowed"),
        ({"fields": {"vector": {"type": "dense", "dim": 2}}}, "collection's own dim"),
        ({"fields": {"a": "text"}}, "is defined as 'text'"),
        ({"fields": {"a": {"type": "words"}}}, "In the field 'a': type is 'words'"),
        ({"fields": {"a": {"type": "dense"}}}, "In the field 'a': dim is None"),
        ({"fields": {"a": {"type": "sparse", "dim": 2}}}, "In the field 'a': There is no option 'dim'"),
        ({"fields": {f"f{n}": {"type": "sparse"} for n in range(17)}}, "the limit is 16"),
    ],
)
def test_a_wrong_definition_creates_nothing(db, settings, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        db.create_collection("docs", **settings)
    assert db.collections() == []


def test_exist_ok_compares_what_it_names(db, docs):
    docs.configure(field="image", eps=0.5)
    for fields in (None, FIELDS, {"image": {"type": "dense", "dim": 3}}, docs.info()["settings"]["fields"]):
        assert db.create_collection("docs", 2, fields=fields, exist_ok=True).count() == 4
    for dim, fields, complaint in (
        (2, {"image": {"type": "dense", "dim": 4}}, "'image' exists with dim=3, not 4"),
        (2, {"image": {"type": "sparse"}}, "type='dense', not 'sparse'"),
        (2, {"title": {"type": "text"}}, "without the field 'title'"),
        (None, FIELDS, "exists with a dim"),
    ):
        with pytest.raises(Conflict, match=complaint):
            db.create_collection("docs", dim, fields=fields, exist_ok=True)


def test_each_dense_field_has_its_own_settings(docs):
    settings = docs.configure(field="image", eps=0.25, delta=0.125)["settings"]
    assert (settings["eps"], settings["fields"]["image"]["eps"]) == (0.05, 0.25)
    assert (docs.search([1, 0, 0], field="image").promise.delta, docs.search([1, 0]).promise.delta) == (
        0.125,
        0.01,
    )
    with pytest.raises(InvalidInput, match="of type text, whose settings never change"):
        docs.configure(field="text", eps=0.25)


def test_fields_are_added_to_a_collection_that_had_one(db, plane):
    plane.upsert([1, 2], [[0, 0], [1, 0]], [{"title": {"en": "The gates"}, "n": 1}, {"n": 2}])
    assert plane.count({"n": 1}) == 1
    other_handle, title = (
        db.collection("plane"),
        {"type": "text", "source": "title.en", "language": "english"},
    )
    assert plane.add_field("title", title)["fields"]["title"]["count"] == 1
    assert plane.add_field("title", title)["settings"]["fields"]["title"]["source"] == "title.en"
    plane.add_field("bits", {"type": "dense", "dim": 3, "metric": "hamming"})
    other_handle.upsert([3], None, [{"title": {"en": "A gate"}, "n": 1}], fields={"bits": [[1, 0, 1]]})
    assert found(plane, "title", "gate", filter={"n": 1}) == [1, 3] and plane.count({"n": 1}) == 2
    assert plane.get([3])[0].fields == {"bits": [1, 0, 1]}
    with pytest.raises(Conflict, match=r"exists with source='title\.en', not 'title'"):
        plane.add_field("title", {"type": "text"})


def test_a_dropped_field_leaves_nothing_to_the_next_of_its_name(db, docs):
    docs.optimize()
    docs.set_fields([1], {"image": [[4, 0, 0]]})
    assert list(docs.drop_field("image")["fields"]) == ["splade", "tokens", "text"]
    assert "image" not in docs.get([1])[0].fields
    with pytest.raises(InvalidInput, match="no field 'image'"):
        docs.search([1, 0, 0], field="image")
    with pytest.raises(NotFound, match="no field 'image'"):
        docs.drop_field("image")
    with pytest.raises(InvalidInput, match="cannot be dropped"):
        docs.drop_field("vector")
    db.collection("docs").add_field("image", {"type": "dense", "dim": 1})
    docs.set_fields([2], {"image": [[1]]})
    assert found(docs, "image", [0]) == having(docs, "image") == [2] and db.check()["ok"]
