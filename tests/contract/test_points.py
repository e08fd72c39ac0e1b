"""Ids, vectors and payloads: what goes in comes out, and a refused batch stores nothing."""

import enum
import uuid

import numpy as np
import orjson
import pandas as pd
import pytest

from annservice import InvalidInput, Point, TooLarge


def nested(depth):
    payload = {}
    for _ in range(depth - 1):
        payload = {"a": payload}
    return payload


def test_points_come_back_as_written(db):
    collection = db.create_collection("c", dim=2, metric="cosine")
    payload = {
        "text": "naïve\n\"'; DROP TABLE ids; --\x00",
        "big": 2**63 + 1,
        "deep": {"list": [1.5, None, True]},
    }
    assert collection.upsert(["a", 1], [[3, 4], [0.1, 2]], [payload, None]) == ["a", 1]
    assert collection.get([1, "missing", "a", 1]) == [
        Point(1, [float(np.float32(0.1)), 2], {}),
        None,
        Point("a", [3, 4], payload),
        Point(1, [float(np.float32(0.1)), 2], {}),
    ]


def test_bits_come_back_one_by_one(db):
    bits = db.create_collection("bits", dim=11, metric="hamming")
    vector = [1, 0, 0, 1, 1, 0, 1, 0, 0, 0, 1]
    bits.upsert([1], np.array([vector], bool))
    assert bits.get([1])[0].vector == vector
    assert bits.search([0] * 11).hits[0].distance == 5


def test_ids_come_back_exactly(plane):
    ids = [
        0,
        2**53 + 1,
        2**63 - 1,
        "9223372036854775808",
        "007",
        "7",
        "-1",
        "a/b?c",
        "a\x00b",
        "a",
        "é" * 256,
        "٣",
    ]
    plane.upsert(ids, [[at, 0] for at in range(len(ids))])
    assert [point.id for point in plane.get(ids)] == ids
    plane.optimize()
    assert [hit.id for hit in plane.search([0, 0], k=len(ids)).hits] == ids


def test_a_number_and_its_string_name_one_point(plane):
    plane.upsert([7, "007"], np.eye(2))
    plane.upsert(["7"], [[5, 5]])
    assert plane.count() == 2
    assert plane.get([7]) == [Point("7", [5, 5], {})]
    assert plane.delete([7, "7"]) == 1


def test_the_last_write_in_a_batch_wins_and_replaces_the_whole_point(plane):
    plane.upsert([1], [[0, 0]], [{"old": True}])
    assert plane.upsert([1, 2, "1"], [[1, 1], [2, 2], [3, 3]], [{"a": 1}, {}, {"b": 2}]) == [1, 2, "1"]
    assert plane.scroll().points == [Point("1", [3, 3], {"b": 2}), Point(2, [2, 2], {})]


def test_points_without_ids_get_uuids(plane):
    ids = plane.upsert(None, np.eye(2))
    assert len({uuid.UUID(id) for id in ids}) == 2
    assert plane.get(ids)[1].vector == [0, 1]


def test_numpy_values_are_taken_for_plain_ones(plane):
    plane.upsert(np.array([4], np.uint16), np.ones((1, 2), ">f8"), [{"n": np.int64(3), "xs": np.arange(2)}])
    assert plane.get([np.int32(4)]) == [Point(4, [1, 1], {"n": 3, "xs": [0, 1]})]
    assert plane.count({"n": {"$in": np.array([3])}}) == 1


def test_empty_calls_change_nothing(plane):
    plane.upsert([1], [[1, 1]])
    assert plane.upsert([], []) == []
    assert (plane.delete([]), plane.set_payload([], {"a": 1}), plane.get([])) == (0, 0, [])
    assert plane.search_batch([]) == []
    assert plane.count() == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"vectors": [[1, 1], [1, 1, 1]]}, "3 values"),
        ({"vectors": [[1, 1], [1, np.nan]]}, "nan"),
        ({"vectors": [[1, 1], [1e39, 1]]}, "1e15"),
        ({"vectors": [[1, 1], [0, 0]]}, "zero vector"),
        ({"vectors": [[1, 1], {"indices": [0], "values": [1]}]}, "no projection"),
        ({"ids": [1]}, "ids"),
        ({"ids": "ab"}, "ids"),
        *[({"ids": [1, id]}, "id") for id in (-1, 2**63, "", "é" * 257, True, 1.0, "\ud800")],
        ({"payloads": [{}]}, "payloads"),
        *[
            ({"payloads": [{}, payload]}, "payload")
            for payload in ([1], {1: 2}, {"a": np.nan}, {"a": {1}}, {"a": 2**64}, {"a": "\ud800"}, nested(33))
        ],
    ],
)
def test_a_refused_batch_names_the_cause_and_stores_nothing(db, change, cause):
    collection = db.create_collection("c", dim=2, metric="cosine")
    with pytest.raises(InvalidInput, match=cause):
        collection.upsert(**{"ids": [1, 2], "vectors": [[1, 1], [2, 2]]} | change)
    assert collection.count() == 0


def test_payloads_may_reach_the_limits_but_not_pass_them(plane):
    half = "x" * (1 << 19)
    plane.upsert([1, 2], np.eye(2), [nested(32), {"a": half}])
    with pytest.raises(TooLarge, match="1 MiB"):
        plane.upsert([3], [[1, 1]], [{"a": half + half}])
    with pytest.raises(TooLarge, match="1 MiB"):
        plane.set_payload([1, 2], {"b": half})
    assert [point.payload for point in plane.scroll().points] == [nested(32), {"a": half}]


def test_payloads_merge_and_lose_keys_at_the_top_level(plane):
    plane.upsert([1, 2], np.eye(2), [{"a": {"x": 1}, "b": 1, "c": 1}, None])
    assert plane.count({"a.y": 2}) == 0
    assert plane.set_payload([1, 2, "2", 3], {"a": {"y": 2}, "d": None}) == 2
    assert plane.delete_payload([1, 3], ["b", "absent"]) == 1
    assert [point.payload for point in plane.get([1, 2])] == [
        {"a": {"y": 2}, "c": 1, "d": None},
        {"a": {"y": 2}, "d": None},
    ]
    assert plane.count({"a.y": 2}) == 2


def test_deleting_by_ids_and_by_filter(plane):
    plane.upsert(range(6), np.ones((6, 2)), [{"odd": n % 2 == 1} for n in range(6)])
    assert plane.delete([0, 0, 99]) == 1
    assert plane.delete(filter={"odd": True}) == 3
    assert plane.delete(filter={"odd": True}) == 0
    plane.upsert([1], [[9, 9]])
    assert [hit.id for hit in plane.search([1, 1]).hits] == [2, 4, 1]


@pytest.mark.parametrize("arguments", [{}, {"filter": {}}, {"ids": [], "filter": {"a": 1}}])
def test_a_delete_that_could_take_everything_is_refused(plane, arguments):
    plane.upsert([1], [[1, 1]], [{"a": 1}])
    with pytest.raises(InvalidInput):
        plane.delete(**arguments)
    assert plane.count() == 1


@pytest.mark.parametrize(("filter", "step"), [(None, 1), ({"third": True}, 3)])
def test_scroll_meets_each_point_once_while_they_are_rewritten(plane, filter, step):
    ids = [*range(15), *"abcdefghijklmno"]
    plane.upsert(ids, np.ones((30, 2)), [{"third": at % 3 == 0} for at in range(30)])
    pages = [plane.scroll(filter, limit=5)]
    while pages[-1].cursor is not None:
        for point in pages[-1].points:
            plane.upsert([point.id], [[2, 2]], [point.payload])
        plane.optimize()
        pages.append(plane.scroll(filter, limit=5, cursor=pages[-1].cursor, with_vector=False))
    assert [point.id for page in pages for point in page.points] == ids[::step]
    assert pages[-1].points[-1].vector is None


@pytest.mark.parametrize("arguments", [{"cursor": "nonsense"}, {"cursor": 5}, {"limit": 0}])
def test_bad_scroll_arguments_are_named(plane, arguments):
    with pytest.raises(InvalidInput, match=next(iter(arguments))):
        plane.scroll(**arguments)


def test_enum_members_and_uuids_are_stored_as_their_values(plane):
    north, size = enum.Enum("Side", {"NORTH": "north"}, type=str).NORTH, enum.Enum("Size", {"BIG": 3}).BIG
    payload, stored = {"size": size, "key": uuid.UUID(int=1)}, {"size": 3, "key": str(uuid.UUID(int=1))}
    ids = plane.upsert([north, 1], [[0, 1], [1, 0]], [payload, payload | {"note": None}])
    assert list(map(repr, ids)) == ["'north'", "1"]
    assert [point.payload for point in plane.get(["north", 1])] == [stored, stored | {"note": None}]
    assert plane.count(payload) == plane.count({"key": {"$in": [payload["key"]]}}) == 2


def test_json_that_is_encoded_already_cannot_break_the_stored_lines(plane):
    with pytest.raises(InvalidInput, match=r"payloads\[0\]\['raw'\] is .* Pass a JSON value"):
        plane.upsert([1], [[0, 1]], [{"raw": orjson.Fragment(b"[1,\n2]")}])


def test_the_columns_of_a_data_frame_go_in_as_they_are(db):
    collection = db.create_collection("c", dim=2)
    columns = {"id": ["a", "b"], "vector": [[1, 2], np.float32([3, 4])], "payload": [{"n": 1}, {"n": 2}]}
    frame = pd.DataFrame(columns, index=[7, 0])
    assert collection.upsert(frame["id"], frame["vector"], frame["payload"]) == ["a", "b"]
    assert collection.get(frame["id"]) == [Point("a", [1, 2], {"n": 1}), Point("b", [3, 4], {"n": 2})]
    assert [answer.hits[0].id for answer in collection.search_batch(frame["vector"])] == ["a", "b"]
    with pytest.raises(InvalidInput, match=r"vectors\[1\] has 1 values"):
        collection.upsert(["c", "d"], pd.Series([[1, 2], [3]]))
