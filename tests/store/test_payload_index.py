"""Payload indexes against the plain reading of a filter, and their life in a collection."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import annservice
from annservice.model import terms
from annservice.model.filters import parse_filter
from annservice.store.indexing import Indexer, columns_of
from tests.core.support import eventually
from tests.store.filter_oracle import filters, matches, payloads, scalars


@pytest.fixture(scope="module")
def memory():
    with annservice.connect(":memory:") as db:
        yield db


@pytest.fixture
def builds(monkeypatch):
    """The keys whose columns are built from the payloads."""
    built, build = [], Indexer._from_payloads

    def watched(self, snapshot, part, keys, edits):
        built.extend(keys)
        return build(self, snapshot, part, keys, edits)

    monkeypatch.setattr(Indexer, "_from_payloads", watched)
    return built


def filled(db, stored, name="c"):
    collection = db.create_collection(name, dim=1, seed=0, replicas=1, bits=32)
    collection.upsert(range(len(stored)), np.arange(len(stored))[:, None], stored)
    collection.optimize()
    return collection


def found(collection, filter):
    ids = [point.id for point in collection.scroll(filter, 10_000).points]
    assert ids == [hit.id for hit in collection.search([-1], 10_000, filter=filter, delta=0).hits]
    assert len(ids) == collection.count(filter)
    return ids


def in_column_patch_and_tail(db, stored):
    """Three copies of each payload, one in each of the places where an index can hold it."""
    count, collection = len(stored), filled(db, [*stored, *[{}] * len(stored)])
    collection.set_payload(range(count, 2 * count), {"a": 7, "b": 7})
    collection.count({"a": 0, "b": 0, "a.b": 0})
    collection.delete_payload(range(count, 2 * count), ["a", "b"])
    for id, payload in enumerate(stored):
        collection.set_payload([count + id], payload)
    collection.upsert(range(2 * count, 3 * count), np.arange(2 * count, 3 * count)[:, None], stored)
    return collection


@settings(max_examples=25)
@given(st.lists(filters, min_size=10, max_size=10), st.lists(payloads, min_size=1, max_size=8))
def test_an_index_selects_what_the_filter_means(memory, some, stored):
    try:
        collection = in_column_patch_and_tail(memory, stored)
        for filter in [*some, {"$and": some[:2]}, {"$not": {"$or": some[2:5]}}]:
            assert found(collection, filter) == [
                id for id, each in enumerate(stored * 3) if matches(filter, each, id)
            ]
    finally:
        memory.drop_collection("c")


def test_every_comparison_of_two_values():
    stored = [{"a": value} for value in scalars.elements]
    with annservice.connect(":memory:") as db:
        collection = in_column_patch_and_tail(db, stored)
        for op in ("$eq", "$gt", "$gte", "$lt", "$lte"):
            for operand in scalars.elements:
                filter = {"a": {op: operand}}
                assert found(collection, filter) == [
                    n for n, each in enumerate(stored * 3) if matches(filter, each)
                ]


_numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**63), 2**64 - 1)


@given(_numbers, _numbers)
def test_the_terms_of_numbers_sort_as_they_do(first, second):
    [one], [other] = terms.terms_of(first), terms.terms_of(second)
    assert (one < other, one == other, terms.value_of(one)) == (first < second, first == second, first)


def test_two_ends_of_a_range_may_be_met_by_two_elements():
    with annservice.connect(":memory:") as db:
        collection, between = filled(db, [{"a": 5}, {"a": 1}, {"a": 9}]), {"$gte": 4, "$lte": 6}
        assert found(collection, {"a": between}) == [0]
        collection.set_payload([1], {"a": [1, 9]})
        assert found(collection, {"a": between}) == [0, 1]
        assert found(collection, {"a": {"$elemMatch": between}}) == [0]
        collection.set_payload([1], {"a": [[1, 9]]})
        collection.set_payload([2], {"a": [[1, 5]]})
        assert found(collection, {"a": {"$elemMatch": between}}) == [0, 2]


def test_filters_stay_right_when_the_id_table_forgets_dead_points():
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("c", dim=1, seed=0)
        for round in range(8):
            collection.upsert(range(400), np.ones((400, 1)), [{"n": n + round} for n in range(400)])
            assert collection.count({"n": {"$lt": 10}}) == 10 - round
        assert len(db.opened("c").snapshot.ids) < 8 * 400
        assert collection.delete(filter={"n": {"$exists": True}}) == 400
        assert collection.search([1], filter={"n": 7}).hits == []


def test_one_filter_may_name_more_keys_than_are_indexed():
    with annservice.connect(":memory:") as db:
        collection = filled(db, [{f"f{n}": 1} for n in range(200)])
        assert collection.count({"$or": [{"$id": [199]}, *({f"f{n}": 1} for n in range(150))]}) == 151
        assert not db.opened("c").snapshot.payload.keys


def test_a_key_in_use_outlasts_any_number_of_others(builds):
    with annservice.connect(":memory:") as db:
        collection = filled(db, [{"used": n} for n in range(10)])
        for n in range(100):
            assert (collection.count({"used": 3}), collection.count({f"other{n}": 3})) == (1, 0)
        assert builds.count("used") == 1 and len(db.opened("c").snapshot.payload.keys) == 64


def test_the_alternatives_of_one_key_are_one_test():
    equal, unequal = [{"a": {"$eq": 1}}, {"a": {"$in": [2, 3]}}], [{"a": {"$ne": 1}}, {"a": {"$nin": [2, 3]}}]
    whole = parse_filter({"a": {"$in": [1, 2, 3]}}).condition.bounds
    assert [test.bounds for test in parse_filter({"$or": equal}).condition.conditions] == [whole]
    assert [test.condition.bounds for test in parse_filter({"$and": unequal}).condition.conditions] == [whole]
    stored = [{}, {"a": 1}, {"a": 3}, {"a": [1, 2]}, {"a": 4, "b": 1}]
    with annservice.connect(":memory:") as db:
        collection = filled(db, stored)
        for junction in ("$and", "$or"):
            for parts in (
                equal,
                unequal,
                [*equal, {"b": {"$eq": 1}}],
                [*unequal, {"b": {"$ne": 1}}],
                equal + unequal,
            ):
                filter = {junction: parts}
                assert found(collection, filter) == [
                    n for n, each in enumerate(stored) if matches(filter, each)
                ]


def test_an_index_is_built_once_and_outlives_merges_edits_restarts_and_backups(tmp_path, builds):
    with annservice.connect(tmp_path / "data") as db:
        collection = filled(db, [{"n": n % 100} for n in range(3000)])
        before = collection.info()["bytes"]
        assert collection.count({"n": 7}) == 30 and collection.info()["bytes"] > before
        collection.upsert(range(3000, 4500), np.zeros((1500, 1)), [{"n": 7}] * 1500)
        collection.set_payload(range(1000), {"n": 7})
        collection.optimize()
        collection.set_payload([0, 1], {"n": 8})
        collection.delete([2])
        db.backup(tmp_path / "copy")
    for folder in "data", "copy":
        with annservice.connect(tmp_path / folder) as db:
            assert db.collection("c").count({"n": 7}) == 997 + 20 + 1500 and db.check()["ok"]
    assert builds == ["n"]


def test_a_long_patch_is_folded_into_the_columns(tmp_path):
    with annservice.connect(tmp_path) as db:
        collection = filled(db, [{"n": 0}] * 1000)
        collection.count({"n": 0})
        collection.set_payload(range(600), {"n": 1})
        opened = db.opened("c")
        eventually(lambda: opened.catalog.ledger.edits_logged_from == 600)
        assert [len(index.rows.values) for index in opened.snapshot.payload.indexes] == [0]
        assert collection.count({"n": 1}) == 600


def test_edits_while_nothing_is_indexed_outdate_a_file_that_was_left(tmp_path):
    with annservice.connect(tmp_path) as db:
        filled(db, [{"n": 0}] * 10).count({"n": 0})
    [path] = tmp_path.rglob("*.column")
    kept = path.read_bytes()
    path.unlink()
    with annservice.connect(tmp_path) as db:
        db.collection("c").set_payload([3], {"n": 1})
    path.write_bytes(kept)
    with annservice.connect(tmp_path) as db:
        assert found(db.collection("c"), {"n": 1}) == [3]


def test_optimize_leaves_no_old_value_in_an_index(tmp_path):
    with annservice.connect(tmp_path) as db:
        collection = filled(db, [{"s": "deleted secret"}, {"s": "edited secret"}, {"s": "kept"}])
        collection.count({"s": "kept"})
        eventually(lambda: any(b"secret" in path.read_bytes() for path in tmp_path.rglob("*-*.column")))
        for change in lambda: collection.delete([0]), lambda: collection.set_payload([1], {"s": ""}):
            change()
            collection.optimize()
        assert not any(b"secret" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


@pytest.mark.parametrize("repair", [False, True])
def test_a_damaged_index_is_reported_and_never_used(tmp_path, repair):
    with annservice.connect(tmp_path) as db:
        filled(db, [{"s": f"word {n}"} for n in range(10)]).count({"s": ""})
    [path] = tmp_path.rglob("*.column")
    path.write_bytes(path.read_bytes().replace(b"word 3", b"word 4"))
    with annservice.connect(tmp_path) as db:
        [report] = db.check(repair)["collections"]
        assert path.name in report["repaired" if repair else "problems"][0]
        assert found(db.collection("c"), {"s": "word 4"}) == [4]
    with annservice.connect(tmp_path) as db:
        assert db.check()["ok"]


def test_a_damaged_log_of_edits_is_reported_and_never_used(tmp_path):
    with annservice.connect(tmp_path) as db:
        collection = filled(db, [{"n": 0}] * 10)
        collection.count({"n": 0})
        collection.set_payload([3], {"n": 1})
        db.opened("c").catalog.writer.run("DELETE FROM edits")
    with annservice.connect(tmp_path) as db:
        assert "log of payload edits" in db.check()["collections"][0]["problems"][0]
        assert found(db.collection("c"), {"n": 1}) == [3]
        assert db.check(repair=True)["ok"]


def test_other_calls_go_on_while_an_index_is_built_and_it_misses_none_of_them(tmp_path, monkeypatch):
    building, resume, build = threading.Event(), threading.Event(), Indexer._from_payloads

    def paused(*arguments):
        if not building.is_set():
            building.set()
            assert resume.wait(60)
        return build(*arguments)

    with annservice.connect(tmp_path) as db, ThreadPoolExecutor(1) as pool:
        collection = filled(db, [{"n": n, "other": n} for n in range(100)])
        monkeypatch.setattr(Indexer, "_from_payloads", paused)
        first = pool.submit(collection.delete, filter={"n": 5})
        assert building.wait(60)
        collection.set_payload([5], {"n": 6})
        collection.set_payload([7], {"n": 5})
        collection.upsert([100], [[100]], [{"n": 5}])
        assert collection.count({"other": 1}) == 1
        resume.set()
        assert first.result() == 2 and found(collection, {"n": {"$in": [5, 6]}}) == [5, 6]
        assert {key for _, key, _ in columns_of(db.opened("c").snapshot)} == {"n", "other"}


def test_explain_names_the_keys_that_no_point_has():
    with annservice.connect(":memory:") as db:
        answer = filled(db, [{"year": 1}]).search([0], filter={"yaer": 1, "year": 1}, explain=True)
        assert answer.explain["notes"] == ["No point has the key 'yaer', which the filter names."]
