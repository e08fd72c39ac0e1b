"""Creating, configuring, dropping, checking and copying collections."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annservice
from annservice import Conflict, InvalidInput, NotFound


def test_collections_are_listed_until_they_are_dropped(db):
    for name in ("b", "a.1", "B", "b."):
        db.create_collection(name, dim=2).upsert([name], [[1, 2]])
    assert db.collections() == ["B", "a.1", "b", "b."]
    db.drop_collection("b")
    assert [db.collection(name).scroll().points[0].id for name in db.collections()] == ["B", "a.1", "b."]
    for call in (db.collection, db.drop_collection):
        with pytest.raises(NotFound, match="'b'"):
            call("b")


def test_a_handle_follows_its_name(db, plane):
    plane.upsert([1], [[1, 2]])
    db.drop_collection("plane")
    with pytest.raises(NotFound):
        plane.search([1, 2])
    db.create_collection("plane", dim=3)
    assert plane.search([1, 2, 3]).hits == []


@pytest.mark.parametrize("name", ["", "..", "../up", "a/b", "-a", "a b", "a\n", "é", "a" * 129, 7])
def test_bad_names_are_refused(db, name):
    with pytest.raises(InvalidInput, match="name"):
        db.create_collection(name, dim=2)


def test_a_name_is_taken_unless_the_settings_agree(db, plane):
    plane.upsert([1], [[1, 2]])
    with pytest.raises(Conflict):
        db.create_collection("plane", dim=2)
    with pytest.raises(Conflict, match="metric='l2', not 'dot'"):
        db.create_collection("plane", dim=2, metric="dot", exist_ok=True)
    assert db.create_collection("plane", dim=2, seed=99, exist_ok=True).count() == 1


def test_concurrent_creates_leave_one_usable_collection(db):
    def create(dim):
        try:
            return db.create_collection("raced", dim=dim) and dim
        except Conflict:
            return None

    with ThreadPoolExecutor(8) as pool:
        [dim] = filter(None, pool.map(create, range(1, 9)))
    db.collection("raced").upsert([1], [[1] * dim])
    assert db.collection("raced").search([1] * dim).hits[0].id == 1


@pytest.mark.parametrize(
    "settings",
    [{"dim": 0}, {"dim": 65_537}, {"metric": "l1"}, {"delta": 1}, {"audit_share": 2}, {"colour": "red"}],
)
def test_bad_settings_are_named_and_create_nothing(db, settings):
    with pytest.raises(InvalidInput, match=next(iter(settings))):
        db.create_collection("bad", **{"dim": 2} | settings)
    assert db.collections() == []


def test_info_is_json_and_never_shows_the_seed(db):
    collection = db.create_collection("c", dim=3, metric="cosine", eps=0.2, seed=987654321987)
    collection.upsert([1, 2], np.eye(2, 3))
    info = collection.info()
    assert (info["name"], info["count"], info["distortion"]) == ("c", 2, None)
    assert info["settings"].items() >= {"dim": 3, "metric": "cosine", "eps": 0.2, "projection": None}.items()
    assert info["bytes"] > 0
    assert "987654321987" not in json.dumps(info)
    assert "seed" not in json.dumps(info)


def test_every_kind_of_write_advances_the_generation(plane):
    generations = [plane.info()["generation"]]
    for write in (
        lambda: plane.upsert([1, 2], np.eye(2)),
        lambda: plane.set_payload([1], {"a": 1}),
        lambda: plane.delete([2]),
        plane.optimize,
    ):
        write()
        generations.append(plane.info()["generation"])
    assert generations == sorted(set(generations))


def test_configure_changes_the_promise(plane):
    assert plane.search([0, 0]).promise.eps == 0.05
    assert plane.configure(eps=0.25, audit_share=0.5)["settings"]["audit_share"] == 0.5
    with pytest.raises(InvalidInput, match="delta"):
        plane.configure(eps=0.5, delta=7)
    with pytest.raises(InvalidInput, match="metric"):
        plane.configure(metric="dot")
    assert plane.info()["settings"]["eps"] == plane.search([0, 0]).promise.eps == 0.25


def test_optimize_runs_as_a_job(db, plane):
    plane.upsert(range(50), np.arange(100).reshape(50, 2))
    plane.delete(range(10))
    job = plane.optimize(wait=False)
    while job.state == "running":
        time.sleep(0.01)
        job = db.job(job.id)
    assert (job.state, job.progress, job.error) == ("done", 1, None)
    assert plane.info()["index"].items() >= {"segments": 1, "tail": 0, "deleted": 0}.items()
    with pytest.raises(NotFound):
        db.job("none")


def test_a_sound_database_passes_its_check(db, plane):
    plane.upsert([1, "a"], np.eye(2), [{"a": 1}, None])
    plane.optimize()
    plane.upsert([1], [[3, 3]])
    assert db.check() == {
        "ok": True,
        "collections": [{"name": "plane", "ok": True, "problems": [], "repaired": []}],
    }


def test_a_backup_opens_as_a_data_folder(db, plane, tmp_path):
    plane.upsert(range(40), np.arange(80).reshape(40, 2), [{"n": n} for n in range(40)])
    plane.optimize()
    plane.upsert(["new", 3], np.eye(2))
    plane.delete([5])
    db.create_collection("Empty", dim=8, metric="hamming")
    db.backup(str(tmp_path / "copy"))
    with pytest.raises(Conflict, match="empty"):
        db.backup(str(tmp_path / "copy"))
    with annservice.connect(tmp_path / "copy") as copy:
        assert copy.collections() == ["Empty", "plane"]
        assert copy.check()["ok"]
        assert copy.collection("plane").scroll() == plane.scroll()
        assert copy.collection("plane").search([9, 9]).hits == plane.search([9, 9]).hits


def test_wrong_arguments_about_jobs_are_refused_alike(db, plane):
    with pytest.raises(InvalidInput, match="wait"):
        plane.optimize(wait="no")
    for id in ("", 5):
        with pytest.raises(NotFound, match="no job"):
            db.job(id)
