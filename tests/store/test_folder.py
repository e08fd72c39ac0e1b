"""What a data folder keeps, what it lets go of, and who may hold it."""

import errno
import fcntl
import io
import os
import subprocess
import sys
import tarfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import PureWindowsPath

import numpy as np
import pytest

import annservice
from annservice import Conflict, InvalidInput, TooLarge, Unavailable
from annservice.core.files import sync_file, sync_folder
from annservice.core.segments.storage import FileStorage
from annservice.store import LocalDatabase
from annservice.store.disk import sql
from annservice.store.maintenance import checking


def stored_bytes(folder):
    return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())


def test_a_restart_rebuilds_nothing(tmp_path, few_queries):
    vectors = np.random.default_rng(0).normal(size=(3000, 8))
    with annservice.connect(tmp_path) as db:
        collection = db.create_collection("c", dim=8, seed=0, delta=0.1)
        collection.upsert(range(3000), vectors)
        collection.configure(guarantee="calibrated", audit_share=0)
        collection.optimize()
        collection.upsert([1], vectors[:1])
        info, answer = collection.info(), collection.search(vectors[9] + 0.1)
        calibrations = db.opened("c").vector.snapshot.calibrations.measured

    builds = []

    class WatchedStorage(FileStorage):
        def build(self, *arguments):
            builds.append(arguments)
            return super().build(*arguments)

    with LocalDatabase(tmp_path, file_storage=WatchedStorage) as db:
        assert db.opened("c").vector.snapshot.calibrations.measured == calibrations is not None
        assert db.collection("c").info() == info
        assert db.collection("c").search(vectors[9] + 0.1) == answer
        assert builds == []
        db.collection("c").optimize()
        assert builds


def test_a_second_holder_is_refused_by_name(tmp_path):
    with annservice.connect(tmp_path) as db:
        with pytest.raises(Conflict, match=tmp_path.name):
            LocalDatabase(tmp_path, file_storage=lambda *arguments: FileStorage(*arguments))
        script = "import sys, annservice; annservice.connect(sys.argv[1])"
        other = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
        assert f"Conflict: The data folder {tmp_path} is in use" in other.stderr
        collection = db.create_collection("c", dim=1)
    with pytest.raises(Unavailable, match="closed"):
        collection.count()
    annservice.connect(tmp_path).close()


def test_a_forgotten_database_closes_before_it_lets_go_of_its_folder(tmp_path):
    collection = annservice.connect(tmp_path).create_collection("c", dim=1, seed=0)
    collection.upsert(range(3000), np.arange(3000)[:, None])
    del collection
    assert not list(tmp_path.rglob("*-wal"))
    with annservice.connect(tmp_path) as db:
        assert db.collection("c").count() == 3000


@pytest.mark.parametrize("arguments", [("",), (None,), ("ftp://host",), (__file__,), (":memory:", "key")])
def test_connect_refuses_what_is_no_database(arguments):
    with pytest.raises(InvalidInput):
        annservice.connect(*arguments)


def test_optimize_leaves_deleted_data_in_no_file(tmp_path):
    vector = np.float32([123.456, 789.012])
    with annservice.connect(tmp_path) as db:
        collection = db.create_collection("c", dim=2, seed=0)
        collection.upsert(
            range(500), np.ones((500, 2)), [{"keep": n, "note": "SECRET" * n} for n in range(500)]
        )
        collection.upsert(["SECRET-sealed"], [vector])
        collection.optimize()
        collection.upsert(["SECRET-tail"], [vector])
        assert b"SECRET" in stored_bytes(tmp_path)
        assert vector.tobytes() in stored_bytes(tmp_path)
        collection.delete(["SECRET-sealed", "SECRET-tail", *range(0, 500, 3)])
        collection.upsert(range(1, 500, 3), np.ones((167, 2)))
        collection.delete_payload(range(2, 500, 3), ["note"])
        collection.optimize()
        assert b"SECRET" not in stored_bytes(tmp_path)
        assert vector.tobytes() not in stored_bytes(tmp_path)


def test_rewrites_give_their_space_back_unasked(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(1500, 64))
    with annservice.connect(tmp_path) as db:
        collection, sizes = db.create_collection("c", dim=64, seed=0), []
        for rewrites in (1, 20):
            for _ in range(rewrites):
                collection.upsert(range(1500), vectors, [{"text": "x" * 100}] * 1500)
            while collection.info()["index"]["state"] != "ready":
                time.sleep(0.02)
            sizes.append(len(stored_bytes(tmp_path)))
    assert sizes[1] <= 2 * sizes[0]


def test_writers_that_wait_together_share_a_commit_but_not_a_refusal(tmp_path):
    with LocalDatabase(tmp_path) as db:
        collection = db.create_collection("c", dim=1)
        collection.upsert(["big"], [[0]], [{"a": "x" * 600_000}])
        contents = db.opened("c")

        def together(*writes):
            entered, go = threading.Event(), threading.Event()
            with ThreadPoolExecutor(len(writes) + 1) as pool:
                pool.submit(contents.writer.alone, lambda: (entered.set(), go.wait()))
                entered.wait()
                outcomes = []
                for write in writes:
                    outcomes.append(pool.submit(*write))
                    while len(contents.writer._waiting) < len(outcomes):
                        time.sleep(0.001)
                go.set()
            return [type(outcome.exception()) for outcome in outcomes]

        statements = []
        contents.catalog.writer._connection.set_trace_callback(statements.append)
        together(*[(collection.upsert, [n % 3], [[n]]) for n in range(6)], (collection.delete, [0]))
        assert statements.count("COMMIT") == 1
        too_large = (collection.set_payload, ["big"], {"b": "x" * 600_000})
        assert together((collection.upsert, [9], [[9]]), too_large) == [type(None), TooLarge]
        hits = collection.search([0]).hits
        assert [(hit.id, hit.distance) for hit in hits] == [("big", 0), (1, 4), (2, 5), (9, 9)]
        assert db.check()["ok"]


def test_the_tar_of_a_backup_unpacks_to_a_data_folder(tmp_path):
    name = "N" * 128
    with annservice.connect(tmp_path / "data") as db:
        db.create_collection(name, dim=1).upsert([1], [[5]])
        db.collection(name).optimize()
        with tarfile.open(fileobj=io.BytesIO(b"".join(db.backup_tar()))) as tar:
            tar.extractall(tmp_path / "copy", filter="data")
        assert list(db.scratch_folder().iterdir()) == []
    with annservice.connect(tmp_path / "copy") as copy:
        assert copy.collection(name).get([1])[0].vector == [5]


def test_points_are_read_while_the_collection_is_checked(tmp_path, monkeypatch):
    def read():
        pages = collection.scroll(), collection.scroll({"n": 1})
        return [*(page.points for page in pages), collection.get([1]), collection.search({"id": 1}).hits]

    def reading_meanwhile(*_):
        assert [[each.id for each in found] for found in pool.submit(read).result(20)] == [[1]] * 4
        return []

    monkeypatch.setattr(checking, "problems_in", reading_meanwhile)
    with annservice.connect(tmp_path) as db, ThreadPoolExecutor(1) as pool:
        collection = db.create_collection("c", dim=1, seed=0)
        collection.upsert([1], [[1]], [{"n": 1}])
        assert collection.count({"n": 1}) == 1
        assert db.check()["ok"]


@pytest.mark.parametrize("address", ["localhost:8000", "127.0.0.1:8000/", "[::1]:80"])
def test_an_address_without_its_scheme_makes_no_folder(address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InvalidInput, match="Pass http://"):
        annservice.connect(address)
    assert not any(tmp_path.iterdir())


def test_a_backup_among_the_databases_own_files_is_refused(tmp_path):
    with annservice.connect(tmp_path) as db:
        for place in ("collections/copy", "annservice.scratch"):
            with pytest.raises(InvalidInput, match="own files"):
                db.backup(tmp_path / place)
        db.backup(tmp_path / "copy")


@pytest.mark.parametrize("name", [r"\\host\share\c", r"\\?\UNC\host\share\c", r"C:\a b\50%25#é?\c"])
def test_sqlite_is_given_a_windows_path_as_it_is(name, tmp_path, monkeypatch):
    # On POSIX the whole of such a path is one file's name.
    monkeypatch.chdir(tmp_path)
    connection = sql.connect(PureWindowsPath(name), "mode=rwc")
    connection.run("CREATE TABLE t (n)")
    connection.close(Unavailable())
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("failure", "expected"),
    [(None, ["full"] * 2), (errno.ENOTSUP, ["full", "plain"] * 2), (errno.EIO, ["full", "raised"])],
)
def test_on_macos_a_sync_empties_the_drives_cache(failure, expected, tmp_path, monkeypatch):
    def control(descriptor, command):
        calls.append({51: "full"}[command])
        if failure:
            raise OSError(failure, os.strerror(failure))

    calls = []
    with (tmp_path / "file").open("wb") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", control)
        patch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
        try:
            sync_file(file)
            sync_folder(tmp_path)
        except OSError:
            calls.append("raised")
    assert calls == expected
