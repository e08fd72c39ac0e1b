import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import annservice
from annservice import Conflict, InvalidInput, NotFound


def filled(db, name, id, dim=2):
    collection = db.create_collection(name, dim=dim, seed=0)
    collection.upsert([id], [[1] * dim], [{"made": id}])
    return collection


def test_a_handle_follows_its_alias_at_each_call(db):
    first, _ = filled(db, "v1", 1), filled(db, "v2", 2, dim=3)
    db.set_alias("live", "v1")
    live = db.collection("live")
    live.upsert([7], [[7, 7]])
    assert first.count() == 2 and live.name == "live"
    assert live.info() == first.info() | {"name": "live", "collection": "v1"}
    db.set_alias("live", "v2")
    assert [hit.id for hit in live.search([0, 0, 0]).hits] == [2]
    info = live.configure(eps=0.25)
    assert (info["name"], info["collection"]) == ("live", "v2")
    assert db.collection("v2").info()["settings"]["eps"] == 0.25
    assert (db.collections(), db.aliases()) == (["v1", "v2"], {"live": "v2"})
    assert db.create_collection("live", dim=3, eps=0.25, exist_ok=True).count() == 1
    db.drop_alias("live")
    assert db.aliases() == {} and db.collections() == ["v1", "v2"]
    with pytest.raises(NotFound, match="'live'"):
        live.count()


def test_vectors_for_the_former_target_are_not_cut_to_fit_the_new_one(db):
    for name, dim in [("v1", 4), ("v2", 2)]:
        db.create_collection(name, fields={"tokens": {"type": "multi", "dim": dim}})
    db.set_alias("live", "v1")
    live = db.collection("live")
    db.set_alias("live", "v2")
    with pytest.raises(InvalidInput, match="dim is 2"):
        live.upsert([1], fields={"tokens": [[[1, 2, 3, 4]]]})
    assert live.count() == 0


def test_what_would_confuse_the_names_is_refused_and_changes_nothing(db):
    filled(db, "v1", 1), filled(db, "v2", 2)
    db.set_alias("live", "v1")
    for call, error, words in [
        (lambda: db.set_alias("v2", "v1"), Conflict, "'v2' is a collection"),
        (lambda: db.set_alias("other", "live"), Conflict, "an alias itself.*'v1'"),
        (lambda: db.set_alias("live", "live"), Conflict, "an alias itself"),
        (lambda: db.set_alias("live", "absent"), NotFound, "no collection 'absent'"),
        (lambda: db.set_alias("a/b", "v1"), InvalidInput, "alias name"),
        (lambda: db.set_alias("live", None), InvalidInput, "collection name"),
        (lambda: db.drop_alias("v1"), NotFound, "no alias 'v1'"),
        (lambda: db.drop_alias(["live"]), InvalidInput, "alias name"),
        (lambda: db.create_collection("live", dim=2), Conflict, "is an alias"),
        (lambda: db.create_collection("live", dim=3, exist_ok=True), Conflict, "dim"),
        (lambda: db.drop_collection("live"), Conflict, "drop_alias"),
        (lambda: db.drop_collection("v1"), Conflict, "has the alias 'live'"),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert (db.collections(), db.aliases()) == (["v1", "v2"], {"live": "v1"})
    assert db.collection("live").count() == 1


def test_aliases_are_in_a_backup(db, tmp_path):
    filled(db, "v1", 1)
    db.set_alias("Live", "v1"), db.set_alias("live", "v1")
    db.backup(str(tmp_path / "copy"))
    with annservice.connect(tmp_path / "copy") as copy:
        assert copy.aliases() == {"Live": "v1", "live": "v1"} and copy.collection("Live").count() == 1


def test_no_search_fails_while_an_alias_is_switched_and_its_old_collection_dropped(db):
    filled(db, "blue", 0)
    db.set_alias("live", "blue")
    live, done, switched = db.collection("live"), threading.Event(), [0]

    def search():
        seen = set()
        while not done.is_set():
            least = switched[0]
            (hit,) = live.search([0, 0], filter={"made": {"$gte": 0}}).hits
            assert hit.payload == {"made": hit.id} and hit.id >= least
            seen.add(hit.id)
        return seen

    with ThreadPoolExecutor(3) as pool:
        searches = [pool.submit(search) for _ in range(3)]
        try:
            for turn in range(1, 7):
                new, old = ("blue", "green")[turn % 2], ("green", "blue")[turn % 2]
                filled(db, new, turn)
                db.set_alias("live", new)
                switched[0] = turn
                db.drop_collection(old)
        finally:
            done.set()
    assert len(set().union(*(each.result() for each in searches))) > 1
