"""Read-only connections: beside a writer, after one, and where they cannot work."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import annservice
from annservice import Conflict, Corrupt, Forbidden, InvalidInput, NotFound, Unavailable
from annservice.core.concurrency.hurry import WouldWait, hurried
from annservice.core.segments.storage import FileStorage
from annservice.model.records import Batch
from annservice.store.disk import journal, log, network, points
from annservice.store.patching import Patcher
from annservice.store.payload.column import Entries
from annservice.store.read_only import manager
from tests.core.support import eventually
from tests.store.make_format_1 import FOLDER as FORMAT_1

ROWS = np.random.default_rng(0).normal(size=(3000, 8)).astype(np.float32)
SERVANT = """
import sys, annservice
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""


@contextmanager
def another_process(folder):
    """Runs each line that it is given, with `db` open for writing. It is killed at the end."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVANT], **pipes) as process:

        def run(line):
            print(line, file=process.stdin, flush=True)
            assert process.stdout.readline() == "\n"

        try:
            run(f"db = annservice.connect({str(folder)!r})")
            yield run
        finally:
            process.kill()


@pytest.fixture
def writer(tmp_path):
    with annservice.connect(tmp_path) as db:
        yield db


@pytest.fixture
def reader(writer, tmp_path):
    with annservice.connect(tmp_path, read_only=True) as db:
        yield db


def filled(db, count=200, **settings):
    collection = db.create_collection("c", dim=8, seed=0, **settings)
    collection.upsert(range(count), ROWS[:count], [{"n": n % 10, "m": n} for n in range(count)])
    collection.optimize()
    return collection


def files_in(folder):
    """Their contents are left unread, since closing a file would end this process's SQLite locks on it."""
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in [folder, *folder.rglob("*")]}


def ids_in(collection, filter=None):
    return [point.id for point in collection.scroll(filter, 5000).points]


def test_a_reader_sees_each_kind_of_change(writer, reader):
    assert reader.collections() == []
    written = writer.create_collection("c", dim=1, seed=0)
    read = reader.collection("c")
    for change in (
        lambda: written.upsert([1, "b", "3"], [[1], [2], [3]], [{"t": "red fox"}, {"t": "blue"}, None]),
        lambda: written.set_payload([1], {"n": 1}),
        lambda: written.add_field("t", {"type": "text"}),
        lambda: written.optimize(),
        lambda: written.set_payload(["b"], {"t": "red red"}),
        lambda: written.set_fields([1], {"vector": [None]}),
        lambda: written.configure(delta=0.2, metadata={"model": "e5"}),
        lambda: writer.import_batches("c", [Batch([[7], [8]], [7, "b"], [{"t": "red"}, {"n": 1}])]),
        lambda: written.delete([7]),
        lambda: written.drop_field("t"),
        lambda: (writer.drop_collection("c"), writer.create_collection("c", dim=1, metric="dot")),
    ):
        change()
        for ask in (
            lambda c: c.scroll(),
            lambda c: c.search([2.2], with_vector=True),
            lambda c: c.search([2.2], filter={"n": 1}),
            lambda c: "t" in c.info()["fields"] and c.search("red", field="t", filter={"n": {"$ne": 2}}),
            lambda c: [c.info()[key] for key in ("settings", "metadata", "count")],
        ):
            assert ask(read) == ask(written)
    writer.set_alias("live", "c")
    assert reader.aliases() == {"live": "c"} and reader.collection("live").info()["collection"] == "c"
    writer.drop_alias("live"), writer.drop_collection("c")
    for name in ("c", "live"):
        with pytest.raises(NotFound):
            reader.collection(name)


def test_approximate_answers_are_the_writers(writer, reader, few_queries):
    written = filled(writer, 2100, guarantee="calibrated", delta=0.3, graph=False, audit_share=0)
    read, queries = reader.collection("c"), ROWS[2900:2930]
    for step in range(3):
        written.upsert(range(2090 + 20 * step, 2120 + 20 * step), ROWS[2600 + step : 2630 + step])
        written.delete(range(step, 100, 7))
        written.set_payload(range(200, 300), {"n": step})
        for options in ({}, {"guarantee": "proven", "eps": 1.0}, {"filter": {"n": {"$gte": 2}}}):
            assert read.search_batch(queries, **options) == written.search_batch(queries, **options)
        assert read.info()["generation"] == written.info()["generation"]
        assert read.search(queries[0]).promise.guarantee == "calibrated"


@pytest.mark.parametrize("call", ["count", "check", "backup"])
def test_a_call_starts_again_if_a_merge_takes_a_file_from_it(writer, reader, call, tmp_path, monkeypatch):
    def merging_first(*given):
        monkeypatch.undo()
        written.delete([1])
        writer.opened("c").optimize()
        return honest(*given)

    written, method = filled(writer), {"count": "load", "check": "verified", "backup": "open_file"}[call]
    honest = getattr(FileStorage, method)
    monkeypatch.setattr(FileStorage, method, merging_first)
    if call == "backup":
        reader.backup(tmp_path / "copy")
        with annservice.connect(tmp_path / "copy") as copy:
            assert copy.collection("c").count() == 199 and copy.check()["ok"]
    else:
        assert reader.check()["ok"] if call == "check" else reader.collection("c").count() == 199
    assert written.count() == 199


def test_a_collection_is_unknown_until_its_import_is_whole(writer, reader):
    def batches():
        yield Batch([[1]], [1])
        assert reader.collections() == []
        with pytest.raises(NotFound):
            reader.collection("c")

    writer.import_batches("c", batches(), create={"dim": 1})
    assert reader.collection("c").count() == 1


def test_following_reads_only_what_changed(writer, reader, monkeypatch):
    written, read = filled(writer, 2500), reader.collection("c")
    assert read.count({"n": 3}) == 250
    parsed, loaded, entries_of, load = [], [], Entries.of, FileStorage.load
    monkeypatch.setattr(points, "load_ids", None)
    monkeypatch.setattr(FileStorage, "load", lambda *given: loaded.append(1) or load(*given))
    monkeypatch.setattr(Entries, "of", lambda *given: parsed.extend(given[1]) or entries_of(*given))
    written.upsert([5000, 3], ROWS[:2], [{"n": 3}, {"n": 4}])
    written.set_payload([4, 5], {"n": 3})
    assert (read.count({"n": 3}), loaded, parsed) == (252, [], [])
    written.optimize()
    assert (read.count({"n": 3}), loaded, parsed) == (252, [1], [])


def test_a_reader_takes_the_writers_payload_index(writer, reader, monkeypatch):
    written, read = filled(writer), reader.collection("c")
    written.count({"n": 3})
    written.optimize()
    written.set_payload([4], {"n": 3})
    monkeypatch.setattr(Patcher, "_entries", None)
    assert read.count({"n": 3}) == 21


def test_a_reader_far_behind_reads_all_again_and_the_journal_stays_short(writer, reader, monkeypatch):
    monkeypatch.setattr(journal, "_LEAST_KEPT", 100)
    written, read = filled(writer), reader.collection("c")
    for first in range(0, 3000, 30):
        written.upsert(range(first % 300, first % 300 + 30), ROWS[first : first + 30])
    assert read.scroll(limit=400) == written.scroll(limit=400)
    assert writer.opened("c").catalog.reader.value("SELECT count(*) FROM journal") < 30


def test_a_hurried_call_gives_up_instead_of_catching_up(writer, reader):
    written, read = filled(writer), reader.collection("c")
    assert hurried(read.count) == 200
    written.delete([0])
    for ask, expected in (read.count, 199), (lambda: read.count({"n": 0}), 19):
        with pytest.raises(WouldWait):
            hurried(ask)
        assert ask() == hurried(ask) == expected


def test_every_write_is_forbidden(writer, reader, tmp_path):
    filled(writer, fields={"side": {"type": "dense", "dim": 1}})
    writer.set_alias("live", "c")
    writer.close()
    read, before = reader.create_collection("c", dim=8, exist_ok=True), files_in(tmp_path)
    for write in (
        lambda: read.upsert([1], ROWS[:1]),
        lambda: read.delete([1]),
        lambda: read.delete(filter={"n": 1}),
        lambda: read.set_payload([1], {"n": 1}),
        lambda: read.delete_payload([1], ["n"]),
        lambda: read.set_fields([1], {"side": [[1]]}),
        lambda: read.add_field("t", {"type": "text"}),
        lambda: read.drop_field("side"),
        lambda: read.configure(delta=0.5),
        lambda: read.optimize(wait=False),
        lambda: read.audit(ROWS[:100], recalibrate=True),
        lambda: reader.create_collection("c", dim=8),
        lambda: reader.create_collection("d", dim=8, exist_ok=True),
        lambda: reader.import_batches("c", [Batch(ROWS[:1], [1])]),
        lambda: reader.import_batches("d", [Batch(ROWS[:1], [1])], create={"dim": 8}),
        lambda: reader.drop_collection("c"),
        lambda: reader.set_alias("other", "c"),
        lambda: reader.drop_alias("live"),
        lambda: reader.check(repair=True),
    ):
        with pytest.raises(Forbidden, match="read-only"):
            write()
    assert files_in(tmp_path) == before


def test_what_is_no_data_folder_is_refused(tmp_path):
    with pytest.raises(NotFound, match="no data folder"):
        annservice.connect(tmp_path / "missing", read_only=True)
    for target, flag in (":memory:", True), ("http://127.0.0.1:1", True), (__file__, True), (tmp_path, "yes"):
        with pytest.raises(InvalidInput):
            annservice.connect(target, read_only=flag)
    with annservice.connect(tmp_path, read_only=True) as db:
        assert db.collections() == [] and db.check()["ok"]
    assert not any(tmp_path.iterdir())


@pytest.fixture(scope="module")
def left_folders():
    """One for each way in which a writer can have left it, where any user may look."""
    with tempfile.TemporaryDirectory() as temporary:
        (root := Path(temporary)).chmod(0o755)
        with another_process(root / "crashed") as run:
            run("c = db.create_collection('c', 1); c.upsert([1], [[1]], [{'n': 1}]); c.optimize()")
            run("c.upsert([2, 3], [[2], [3]], [{'n': 1}, {'n': 2}])")
        shutil.copytree(root / "crashed", root / "no index", ignore=shutil.ignore_patterns("*-shm"))
        with annservice.connect(shutil.copytree(root / "crashed", root / "closed")) as db:
            db.collection("c")
        yield root


@pytest.mark.parametrize("state", ["closed", "crashed", "no index"])
def test_a_folder_with_no_writer_is_left_as_it_is_and_then_followed(left_folders, state, tmp_path):
    before = files_in(folder := shutil.copytree(left_folders / state, tmp_path / "data"))
    with annservice.connect(folder, read_only=True) as reader:
        assert ids_in(read := reader.collection("c"), {"n": 1}) == [1, 2] and reader.check()["ok"]
        reader.backup(tmp_path / "copy")
        assert files_in(folder) == before
        for id in (4, 5):
            with annservice.connect(folder) as writer:
                writer.collection("c").upsert([id], [[id]], [{"n": 1}])
            assert ids_in(read, {"n": 1})[-1] == id
    with annservice.connect(tmp_path / "copy") as copy:
        assert ids_in(copy.collection("c")) == [1, 2, 3] and copy.check()["ok"]


UNPRIVILEGED = """
import os, sys, annservice

def read(folder):
    with annservice.connect(folder, read_only=True) as db:
        return [hit.id for hit in db.collection("c").search([0], filter={"n": 1}).hits]

read(sys.argv[1])  # Python and the kernels may lie where another user cannot read them.
if os.getuid() == 0:
    os.setuid(65534)
print([read(folder) for folder in sys.argv[1:]])
"""


def test_a_folder_that_nobody_may_write(left_folders):
    folders = [shutil.copytree(each, f"{each} locked") for each in list(left_folders.iterdir())]
    subprocess.run(["chmod", "-R", "a=rX", *folders], check=True)
    ended = subprocess.run([sys.executable, "-c", UNPRIVILEGED, *folders], capture_output=True, text=True)
    assert ended.stdout == f"{[[1, 2]] * 3}\n", ended.stderr


def test_a_folder_of_the_first_release_is_read_as_it_is_and_then_followed(tmp_path):
    before = files_in(folder := shutil.copytree(FORMAT_1, tmp_path / "data"))
    with annservice.connect(folder, read_only=True) as reader:
        pages = {name: reader.collection(name).scroll(limit=50) for name in reader.collections()}
        assert len(pages) == 5 and reader.check()["ok"] and files_in(folder) == before
        with annservice.connect(folder) as writer:
            for name, page in pages.items():
                assert writer.collection(name).scroll(limit=50) == page
                writer.collection(name).delete([page.points[0].id])
                assert reader.collection(name).scroll(limit=49).points == page.points[1:50]


def test_a_writer_that_starts_during_a_call_does_not_change_the_file_under_it(writer, reader, tmp_path):
    filled(writer, 1000)
    writer.close()
    batches = reader.collection("c").export_batches()
    with annservice.connect(tmp_path) as writer:
        writer.collection("c").delete(range(1000))
    [batch] = batches
    assert [payload["m"] for payload in batch.payloads] == batch.ids == list(range(1000))
    assert reader.collection("c").count() == 0


def test_optimize_waits_for_a_call_under_way_and_writes_do_not(writer, reader, tmp_path):
    written = filled(writer)
    written.upsert(["SECRET"], [[123.456] * 8], [{"note": "SECRET"}])
    assert reader.collection("c").count({"note": "SECRET"}) == 1
    batches = reader.collection("c").export_batches()
    written.delete(["SECRET"])
    job = written.optimize(wait=False)
    eventually(lambda: writer.job(job.id).progress >= 0.9)
    for turn in range(20):
        written.upsert([turn], ROWS[:1])
    assert writer.job(job.id).state == "running" and reader.collection("c").count() == 200
    [batch] = batches
    assert (batch.ids[-1], batch.payloads[-1], batch.vectors[5, 0]) == (
        "SECRET",
        {"note": "SECRET"},
        ROWS[5, 0],
    )
    eventually(lambda: writer.job(job.id).state == "done")
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"SECRET" not in stored and np.float32([123.456] * 8).tobytes() not in stored


def test_the_log_stays_short_beside_calls_that_always_overlap(writer, reader, tmp_path, monkeypatch):
    monkeypatch.setattr(log, "_BYTES_BETWEEN_CHECKPOINTS", 1 << 20)
    written, read, stop = filled(writer), reader.collection("c"), threading.Event()

    def overlap():
        while not stop.wait(0.001):
            under_way = read.export_batches()  # noqa: F841  # It ends only once the next has begun.

    with ThreadPoolExecutor() as pool:
        reading, sizes = pool.submit(overlap), []
        for _ in range(100):
            written.set_payload([0], {"text": os.urandom(100_000).hex()})
            sizes.append((tmp_path / "collections/c/catalog.sqlite-wal").stat().st_size)
        written.optimize()
        stop.set()
        reading.result()
    assert max(sizes) < 10 << 20  # The writes come to 20 MB.


def test_an_unused_reader_lets_go_of_files_that_are_gone(writer, reader, tmp_path, monkeypatch):
    def gone_but_open():
        links = [os.path.realpath(path) for path in Path("/dev/fd").iterdir()]
        return [link for link in links if link.startswith(str(tmp_path)) and link.endswith("(deleted)")]

    monkeypatch.setattr(manager, "_TIDY_SECONDS", 0.05)
    written = filled(writer)
    assert reader.collection("c").count() == 200
    written.delete([1]), written.optimize()
    eventually(lambda: not gone_but_open(), 20)
    writer.drop_collection("c")
    eventually(lambda: not gone_but_open(), 20)


def test_the_summary_of_a_collection_that_is_not_in_use_is_up_to_date(writer, reader):
    written = filled(writer)
    for left in (199, 198):
        written.delete([left])
        assert reader.summary("c").info["count"] == left


def test_damage_is_named_and_forgotten_once_it_is_mended(writer, reader, tmp_path):
    filled(writer)
    writer.close()
    [segment] = tmp_path.rglob("*.segment")
    segment.rename(tmp_path / "aside")
    with pytest.raises(Corrupt, match=f"'c' cannot be read. {segment.name} is missing"):
        reader.collection("c")
    assert reader.check()["collections"][0]["problems"] == [f"{segment.name} is missing."]
    (tmp_path / "aside").rename(segment)
    read = reader.collection("c")
    assert read.count() == 200
    reader.close()
    with pytest.raises(Unavailable, match="closed"):
        read.count()


def test_a_reader_outlasts_a_writer_that_is_killed(tmp_path):
    with annservice.connect(tmp_path, read_only=True) as reader:
        with another_process(tmp_path) as run:
            run("db.create_collection('c', 1).upsert([1], [[0]])")
            assert ids_in(read := reader.collection("c")) == [1]
            run("db.collection('c').upsert([2], [[0]])")
        assert ids_in(read) == [1, 2]
        with annservice.connect(tmp_path) as writer:
            writer.collection("c").upsert([3], [[0]])
            assert ids_in(read) == [1, 2, 3]


def test_a_commit_that_a_kill_cut_off_beside_a_reader_does_not_return_at_the_next_crash(tmp_path):
    with annservice.connect(tmp_path, read_only=True) as reader:
        with another_process(tmp_path) as run:
            run("db.create_collection('c', 1).upsert([1], [[0]])")
            assert ids_in(read := reader.collection("c")) == [1]
            # A kill during its sync leaves a commit in the log, but not in the header of the log's index.
            run(f"index = open({str(tmp_path / 'collections/c/catalog.sqlite-shm')!r}, 'r+b', 0)")
            run("header = index.read(96)")
            run("db.import_batches('c', [annservice.model.records.Batch([[1]], [2])])")
            run("index.seek(0); index.write(header)")
        with another_process(tmp_path) as run:
            run("assert db.collection('c').count() == 1")
        assert ids_in(read) == [1]
    with annservice.connect(tmp_path) as writer:
        assert ids_in(writer.collection("c")) == [1]


def test_a_writer_that_exits_unclosed_does_not_change_the_file_under_a_call(writer, reader, tmp_path):
    filled(writer)
    writer.close()
    batches, catalog = reader.collection("c").export_batches(), tmp_path / "collections/c/catalog.sqlite"
    before = files_in(tmp_path)[catalog]
    program = (
        "import sys, annservice; db = annservice.connect(sys.argv[1]); db.collection('c').delete([1, 2])"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)
    assert files_in(tmp_path)[catalog] == before
    assert sum(len(batch.payloads) for batch in batches) == 200


def test_a_backup_of_a_damaged_collection_leaves_no_call_without_its_locks(tmp_path, monkeypatch):
    monkeypatch.setattr(log, "_LONGEST_CALL", 0)
    with another_process(tmp_path) as run, annservice.connect(tmp_path, read_only=True) as reader:
        run("db.create_collection('c', 1).upsert([1], [[0]])")
        batches = reader.collection("c").export_batches()
        run("db.import_batches('c', [annservice.model.records.Batch([[1]], [2])])")
        next(tmp_path.rglob("*.segment")).write_bytes(b"damaged")
        assert b"damaged" in b"".join(reader.backup_tar())
        with pytest.raises(Unavailable, match="backed up the damaged collection during a long read"):
            next(batches)


def test_a_writer_that_cannot_share_its_log_goes_on_alone(writer, reader, tmp_path):
    filled(writer)
    writer.close()
    (tmp_path / "collections/c/catalog.sqlite-shm").symlink_to("nowhere/at all")
    with annservice.connect(tmp_path) as writer:
        writer.collection("c").delete([1])
        with pytest.raises(Conflict, match="cannot be read beside its writer"):
            reader.collection("c")
    assert reader.collection("c").count() == 199


ON_NFS = "from annservice.store.disk import network; network._mounts = lambda: [('/', 'nfs4')]"


def test_on_a_network_disk_the_writer_shares_nothing_and_a_reader_waits_its_turn(tmp_path, monkeypatch):
    monkeypatch.setattr(network, "_mounts", lambda: [("/", "nfs4")])
    monkeypatch.setattr(network, "_network_disk", network._network_disk.__wrapped__)
    with annservice.connect(tmp_path, read_only=True) as reader:
        with another_process(tmp_path) as run:
            run(ON_NFS)
            run("db.create_collection('c', 1).upsert([1], [[1]])")
            assert not list(tmp_path.rglob("*-shm"))
            with pytest.raises(Conflict, match=r"network disk \(nfs4\)"):
                reader.collection("c")
        assert ids_in(reader.collection("c")) == [1]


FORKS = """
import os, sys, annservice

def step(pipe, wait_on):
    os.write(pipe[1], b".")
    assert os.read(wait_on[0], 1)

writer = annservice.connect(sys.argv[1])
writer.create_collection("c", 1).upsert([0], [[0]], [{"n": 1}])
inherited = annservice.connect(sys.argv[1], read_only=True).collection("c")
under_way = inherited.export_batches()
down, up = os.pipe(), os.pipe()
if os.fork() == 0:
    os.close(down[1])
    for _ in range(4):
        own = annservice.connect(sys.argv[1], read_only=True).collection("c")
        print(inherited.count({"n": 1}), len(own.search([0]).hits), flush=True)
        step(up, down)
    sys.exit()
os.close(up[1])
os.read(up[0], 1)
print(next(under_way).ids, flush=True)
del under_way
for id in (1, 2, 3):
    writer.collection("c").upsert([id], [[id]], [{"n": 1}])
    writer.collection("c").optimize()
    writer.close()
    writer = annservice.connect(sys.argv[1])
    step(down, up)
os.write(down[1], b".")
print(os.wait()[1], writer.check()["ok"])
"""


def test_a_forked_process_reads_beside_its_parent(tmp_path):
    ended = subprocess.run(
        [sys.executable, "-c", FORKS, tmp_path], capture_output=True, text=True, timeout=400
    )
    assert ended.stdout.splitlines() == ["1 1", "[0]", "2 2", "3 3", "4 4", "0 True"], ended.stderr
