"""Idle collections are closed, and nobody can tell. A dropped one leaves nothing."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from annservice import Corrupt, DiskFull, TooLarge
from annservice.core.concurrency.hurry import hurried
from annservice.store import LocalDatabase, cache
from tests.core.support import eventually

ROWS = np.random.default_rng(0).normal(size=(3000, 8)).astype(np.float32)


@pytest.fixture
def db(tmp_path):
    with LocalDatabase(tmp_path) as db:
        yield db


@pytest.fixture
def crowded(monkeypatch):
    """Opening any collection closes all others that can be closed."""
    monkeypatch.setattr(cache, "file_limit", lambda: 12)


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def open_names(db):
    return set(db._manager.cache.entries)


def files_in(folder):
    return [file.path for file in psutil.Process().open_files() if str(folder) in file.path]


def test_closing_changes_no_answer_and_loses_no_calibration_audit_or_counter(db, crowded, few_queries):
    points = db.create_collection("c", 8, guarantee="calibrated", delta=0.1, seed=0)
    points.upsert(range(2500), ROWS[:2500], [{"n": n % 7} for n in range(2500)])
    points.optimize()
    points.upsert(range(2490, 2510), ROWS[2500:2520]), points.delete([3, 2505])
    points.configure(audit_share=0.5, metadata={"model": "e5"})

    def answers():
        options = ({}, {"k": 3, "delta": 0.2}, {"filter": {"n": {"$lt": 5}}}, {"guarantee": "proven"})
        return [points.search_batch(ROWS[-5:], **each) for each in options]

    before = answers()
    eventually(lambda: not db.opened("c").is_busy)
    info, work = points.info(), points.work()
    assert before[0][0].promise.guarantee == "calibrated"
    assert info["audit"]["promises"] and len(info["index"]["calibrations"]) > 1

    db.create_collection("other", 1)
    assert open_names(db) == {"other"}
    assert db.summary("c")[1] == work and db.summary("c")[0]["audit"] == info["audit"]
    assert open_names(db) == {"other"}
    # The size of the catalog is that of its pages, which storing a payload index may add to.
    assert (points.info() | {"bytes": 0}, points.work()) == (info | {"bytes": 0}, work)
    assert answers() == before
    assert sum(points.work()["searches"].values()) == 40


def test_a_collection_in_use_stays_open(db, crowded):
    for name in ("called", "exported", "idle"):
        db.create_collection(name, 1).upsert([1], [[5]], [{"name": name}])
    batches = db.collection("exported").export_batches()
    with db.hold("called"):
        db.collection("idle"), db.create_collection("newest", 1)
        assert open_names(db) == {"called", "exported", "newest"}
    assert [batch.payloads for batch in batches] == [[{"name": "exported"}]]
    db.collection("called").export_batches()  # Never read, and so never ended.
    db.collection("idle")
    assert open_names(db) == {"idle"}


def test_a_hurried_search_keeps_its_collection_until_it_has_been_counted(db, crowded):
    collection = db.create_collection("c", dim=8)
    collection.upsert([1], ROWS[:1])
    collection.search(ROWS[0])

    def search_and_crowd_out():
        answer = collection.search(ROWS[0])
        with ThreadPoolExecutor(1) as other:
            other.submit(db.create_collection, "other", dim=8).result()
        return answer

    assert [hit.id for hit in hurried(search_and_crowd_out).hits] == [1]
    assert sum(collection.work()["searches"].values()) == 2


def test_an_alarm_that_a_full_disk_kept_from_being_stored_keeps_its_collection_open(db, crowded, monkeypatch):
    def no_room(*arguments):
        raise DiskFull("There is no room.")

    points = db.create_collection("c", 1)
    with db.hold("c") as opened, monkeypatch.context() as patch:
        patch.setattr(opened.vector, "commit", no_room)
        opened.vector.index.calibrator.suspend()
    points.upsert([1], [[1]])
    db.create_collection("other", 1)
    assert points.info()["audit"]["alarm"]


def test_a_refused_write_keeps_no_collection_open(db, crowded):
    points = db.create_collection("c", 1)
    points.upsert([1], [[1]], [{"a": "x" * 600_000}])
    with pytest.raises(TooLarge):
        points.set_payload([1], {"b": "x" * 600_000})
    db.create_collection("other", 1)
    assert open_names(db) == {"other"}


def test_damage_to_a_closed_collection_is_listed_once_it_is_found(db, crowded, tmp_path):
    points = db.create_collection("c", 1)
    db.create_collection("other", 1)
    (tmp_path / "collections/c/catalog.sqlite").write_bytes(b"noise" * 1000)
    for call in (points.count, lambda: db.summary("c")):
        with pytest.raises(Corrupt, match="'c' cannot be read"):
            call()


def test_calls_from_many_threads_lose_nothing_while_collections_are_opened_and_closed(db, crowded):
    handles = [db.create_collection(f"c{number}", 1, seed=0) for number in range(5)]

    def work(thread):
        for turn, number in enumerate(np.random.default_rng(thread).integers(5, size=20)):
            id = 100 * thread + turn
            handles[number].upsert([id], [[id]], [{"thread": thread}])
            assert handles[number].search([id], 1, filter={"thread": thread}).hits[0].id == id
            db.summary(f"c{turn % 5}")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert sum(each.count() for each in handles) == 80 and db.check()["ok"]
    assert sum(sum(each.work()["searches"].values()) for each in handles) == 80


def test_idle_collections_give_back_their_files_once_their_work_is_done(
    db, tmp_path, monkeypatch, no_collector
):
    monkeypatch.setattr(cache, "_ALWAYS_KEPT", 1)
    monkeypatch.setattr(cache, "_IDLE_SECONDS", 0)
    monkeypatch.setattr(cache, "_SWEEP_SECONDS", 0.02)
    large = db.create_collection("large", 8, seed=0)
    large.upsert(range(3000), ROWS)
    large.search(ROWS[0])
    db.create_collection("newest", 1)
    eventually(lambda: not files_in(tmp_path / "collections/large"), seconds=30)
    assert open_names(db) == {"newest"} and db.summary("large").info["index"]["tail"] == 0


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_drop_gives_the_memory_back_without_the_collector(tmp_path, in_memory, no_collector, few_queries):
    with LocalDatabase(None if in_memory else tmp_path) as db:
        points = db.create_collection("c", 8, guarantee="calibrated", delta=0.1, audit_share=1, seed=0)
        points.upsert(range(2500), ROWS[:2500], [{"n": n} for n in range(2500)])
        points.optimize()
        points.upsert([9000], ROWS[-1:])
        assert points.search(ROWS[0]).promise.guarantee == "calibrated"
        for options in ({}, {"guarantee": "proven"}, {"filter": {"n": {"$lt": 2000}}}, {"filter": {"n": 1}}):
            points.search(ROWS[0], **options), points.search_batch(ROWS[:50], **options)
        with db.hold("c") as opened:
            arrays = [part.data.values for part in opened.vector.snapshot.parts]
            references = list(map(weakref.ref, [opened, opened.snapshot.ids.serials.values, *arrays]))
        del opened, arrays
        db.drop_collection("c")
        assert [reference() is None for reference in references] == [True] * 4
        assert not files_in(tmp_path / "annservice.scratch")


def test_writers_leave_no_thread_each(db):
    before = threading.active_count()
    for number in range(12):
        db.create_collection(f"c{number}", 1).upsert([1], [[1]])
    assert threading.active_count() <= before + 1
