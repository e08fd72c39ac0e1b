"""When the system refuses a thread or a file, a call succeeds, or fails with the cause and stores nothing."""

import itertools
import os
import resource
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from annservice import Unavailable
from annservice.core.concurrency import threads
from annservice.core.concurrency.background import BackgroundTask
from annservice.model.records import Batch
from annservice.store import LocalDatabase
from tests.core.support import eventually, refuse_thread

ROWS = np.random.default_rng(0).normal(size=(2000, 4)).astype(np.float32)


@contextmanager
def spare_files(count):
    """The process can open only so many more."""
    limits, taken = resource.getrlimit(resource.RLIMIT_NOFILE), []
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(limits[0], 1024), limits[1]))
    try:
        with suppress(OSError):
            while True:
                taken.append(os.open(os.devnull, os.O_RDONLY))
        for _ in range(count):
            os.close(taken.pop())
        yield
    finally:
        for descriptor in taken:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_without_new_threads_all_but_jobs_go_on(tmp_path, monkeypatch):
    with LocalDatabase(tmp_path) as db:
        with monkeypatch.context() as patch:
            patch.setattr(threading.Thread, "start", refuse_thread)
            patch.setattr(threads, "_deputy", threads._Helpers("testing", lambda: 1))
            patch.setattr(threads, "_helpers", threads._Helpers("testing", lambda: 2))
            points = db.create_collection("c", 4, seed=0)
            points.upsert(range(2000), ROWS, [{"n": n} for n in range(2000)])
            db.set_alias("live", "c")
            answers = db.collection("live").search_batch(ROWS[:200], 1, filter={"n": {"$gte": 0}})
            assert [answer.hits[0].id for answer in answers] == list(range(200))
            with pytest.raises(Unavailable, match="refused a thread"):
                points.optimize()
            assert db.check()["ok"]
        points.upsert([9000], ROWS[:1])
        eventually(lambda: points.info()["index"]["state"] == "ready")
        assert points.count() == 2001 and points.info()["index"]["segments"] == 1


CALLS = {
    "open": lambda db, _: db.collection("c").search(ROWS[0], filter={"n": 1}),
    "create": lambda db, _: db.create_collection("new", 1),
    "write": lambda db, _: db.collection("c").upsert([99], ROWS[:1]),
    "import": lambda db, _: db.import_batches("c", [Batch(ROWS[:2], [98, 99], None)]),
    "optimize": lambda db, _: db.collection("c").optimize(),
    "alias": lambda db, _: db.set_alias("live", "c"),
    "check": lambda db, _: db.check(repair=True)["ok"] or pytest.fail("It found damage."),
    "backup": lambda db, copy: db.backup(str(copy)),
    "tar": lambda db, _: list(db.backup_tar()),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_call_that_is_short_of_files_says_so_and_changes_nothing(call, tmp_path, monkeypatch):
    monkeypatch.setattr(BackgroundTask, "wake", lambda self: None)
    with LocalDatabase(tmp_path / "data") as db:
        points = db.create_collection("c", 4, seed=0)
        points.upsert(range(20), ROWS[:20], [{"n": n} for n in range(20)])
        points.count({"n": 1}), points.optimize(), points.delete([0])
    for spare in itertools.count():
        with LocalDatabase(tmp_path / "data") as db:
            try:
                with spare_files(spare):
                    CALLS[call](db, tmp_path / f"copy{spare}")
                break
            except Unavailable as error:
                assert "Too many open files" in str(error) and spare < 20
            assert (db.collections(), db.aliases(), db.collection("c").count()) == (["c"], {}, 19)
    with LocalDatabase(tmp_path / "data") as db:
        assert db.check()["ok"]


def test_idle_collections_are_closed_when_others_have_taken_the_files(tmp_path):
    with LocalDatabase(tmp_path) as db:
        handles = [db.create_collection(f"c{number}", 1) for number in range(3)]
        with spare_files(0):
            handles += [db.create_collection(f"c{number}", 1) for number in range(3, 8)]
            assert [each.upsert([1], [[1]]) for each in handles] == [[1]] * 8
        with spare_files(0):
            db.drop_collection("c0")
        assert "c0" not in db.collections()
