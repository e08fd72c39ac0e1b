"""The life of further fields in a folder: beside other work, through imports, and in damage."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest import mock

import numpy as np
import pytest

import annservice
from annservice import Corrupt, InvalidInput
from annservice.model.records import Batch
from annservice.store import editing
from annservice.store.disk import points
from annservice.store.disk.field_store import VECTORLESS
from annservice.store.fields.text import TextField
from annservice.store.maintenance import checking

TEXT, IMAGE = {"type": "text"}, {"type": "dense", "dim": 2}
FIELDS = {"image": IMAGE, "splade": {"type": "sparse"}, "tokens": {"type": "multi", "dim": 2}, "text": TEXT}


@pytest.fixture
def db(tmp_path):
    with annservice.connect(tmp_path / "data") as db:
        yield db


@pytest.fixture
def docs(db):
    """Every third point has no vector, and every second no image."""
    docs, numbers = db.create_collection("docs", dim=2, fields=FIELDS, seed=0), range(30)
    values = {
        "image": [[n, 1] if n % 2 else None for n in numbers],
        "splade": [{"indices": [n], "values": [1]} for n in numbers],
        "tokens": [[[n, 1]] * (1 + n % 3) for n in numbers],
    }
    vectors, payloads = (
        [[n, 0] if n % 3 else None for n in numbers],
        [{"text": f"all w{n}", "n": n} for n in numbers],
    )
    docs.upsert(numbers, vectors, payloads, fields=values)
    return docs


def found(collection, words, **options):
    return sorted(hit.id for hit in collection.search(words, k=10_000, field="text", **options).hits)


def files(tmp_path, pattern="*"):
    return sorted((tmp_path / "data/collections/docs").glob(pattern))


def test_a_text_field_gets_the_writes_that_come_while_it_is_filled(db, monkeypatch, tmp_path):
    notes = db.create_collection("docs", dim=1)
    notes.upsert(range(6), np.zeros((6, 1)), [{"text": "old"}] * 6)
    writes = [
        lambda: (
            notes.set_payload([0, 1], {"text": "new"}),
            notes.delete([2]),
            notes.delete_payload([3], ["text"]),
        ),
        lambda: (
            notes.upsert([4, 6], [[0], [0]], [{"text": "new"}] * 2),
            notes.set_payload([1], {"text": "old"}),
        ),
    ]
    from_payloads = TextField.from_payloads

    def interrupted(field, payloads):
        if writes:
            writes.pop(0)()
        return from_payloads(field, payloads)

    monkeypatch.setattr(TextField, "from_payloads", interrupted)
    notes.add_field("text", TEXT)
    assert not writes and (found(notes, "old"), found(notes, "new")) == ([1, 5], [0, 4, 6])
    db.close()
    with annservice.connect(tmp_path / "data") as again:
        assert [found(again.collection("docs"), word) for word in ("old", "new")] == [[1, 5], [0, 4, 6]]


def test_a_batch_meets_the_fields_that_there_are_when_it_is_stored(db, docs):
    opened = db.opened("docs")
    texts = editing.check_points(opened, [100], None, [{"text": "late", "title": "late"}])
    images = editing.check_points(opened, [101], None, None, {"image": [[1, 2]]})
    docs.drop_field("text"), docs.drop_field("image")
    docs.add_field("text", {"type": "text", "source": "title"}), docs.add_field("image", {**IMAGE, "dim": 3})
    editing.upsert(opened, texts)
    with pytest.raises(InvalidInput, match="'image' was dropped during this call"):
        editing.upsert(opened, images)
    assert found(docs, "late") == [100] and docs.count() == 31


def test_so_does_an_import(db, docs, tmp_path):
    def batches(change, **fields):
        yield Batch(None, [100], [{"text": "late", "title": "late"}], fields=fields)
        change()

    db.import_batches("docs", batches(lambda: (docs.drop_field("text"), docs.add_field("title", TEXT))))
    assert [hit.id for hit in docs.search("late", field="title").hits] == [100]
    segments = files(tmp_path, "*.segment")
    with pytest.raises(InvalidInput, match="'image' was dropped during this call"):
        db.import_batches("docs", batches(lambda: docs.drop_field("image"), image=[[1, 2]]))
    assert files(tmp_path, "*.segment") == segments and db.check()["ok"]


def test_fields_come_and_go_beside_writes_searches_and_merges(db):
    docs, done = db.create_collection("docs", dim=2, fields={"text": TEXT}, seed=0), threading.Event()
    ids = range(300)

    def write(turn):
        docs.upsert(ids, np.full((300, 2), turn), [{"text": f"all w{turn}", "turn": turn}] * 300)

    def search(turn):
        """A batch shows in all fields at once."""
        searches = [{"vector": [0, 0], "k": 300}, {"field": "text", "vector": "all", "k": 300}]
        hits = docs.query(searches, k=600, filter={"turn": {"$gte": 0}}, with_vector=True).hits
        assert (
            len(hits) == 300 and len({(hit.vector[0], hit.payload["turn"], hit.score) for hit in hits}) == 1
        )
        try:
            assert len(docs.search("all", k=300, field="extra", filter={"turn": {"$gte": 0}}).hits) == 300
        except InvalidInput as error:
            assert "'extra'" in str(error)

    def repeat(work):
        turn = 0
        while not done.wait(0.002):
            work(turn := turn + 1)
        return turn

    write(0)
    with ThreadPoolExecutor() as pool:
        working = [pool.submit(repeat, work) for work in (write, search, lambda turn: docs.optimize())]
        try:
            for _ in range(8):
                assert (
                    docs.add_field("extra", {"type": "text", "source": "text"})["fields"]["extra"]["count"]
                    == 300
                )
                assert len(docs.search("all", k=300, field="extra").hits) == 300
                docs.drop_field("extra")
        finally:
            done.set()
        assert all(work.result() for work in working)
    assert db.check()["ok"]


def test_an_export_and_a_backup_keep_every_field(db, docs, tmp_path):
    docs.optimize()
    docs.set_fields([1, 2], {"image": [None, [7, 7]], "vector": [None, [8, 8]]})
    db.import_batches("copy", docs.export_batches(), create=docs.info()["settings"])
    db.backup(tmp_path / "backup")
    with annservice.connect(tmp_path / "backup") as backup:
        for copy in db.collection("copy"), backup.collection("docs"):
            assert copy.scroll().points == docs.scroll().points
            assert found(copy, "w3 w4 w5", filter={"n": {"$lt": 5}}) == [3, 4]


def test_a_projected_field_is_exported_and_imported_as_it_is_stored(db):
    wide = {"type": "dense", "dim": 100, "projection": {"kind": "countsketch", "dim": 4}}
    first = db.create_collection("first", dim=2, fields={"wide": wide}, seed=0)
    first.upsert([1, 2], [[1, 2], [3, 4]], fields={"wide": [{"indices": [70], "values": [2]}, None]})
    db.import_batches(
        "second", first.export_batches(), create={"dim": 2, "fields": {"wide": wide}, "seed": 0}
    )
    hits = (
        db.collection("second").search({"indices": [70], "values": [2]}, field="wide", with_vector=True).hits
    )
    assert [(hit.id, hit.distance, hit.vector) for hit in hits] == [(1, 0, [1, 2])]


def test_optimize_leaves_no_trace_of_replaced_values_or_dropped_fields(db, docs, tmp_path):
    secrets = np.array([[1234.5, 6789.25], [2345.5, 7891.25], [3456.5, 8912.25]], np.float32)

    def traces():
        stored = b"".join(path.read_bytes() for path in files(tmp_path))
        return [secret.tobytes() in stored for secret in secrets]

    docs.set_fields([1], {"image": secrets[:1], "tokens": [secrets[1:2]]})
    docs.optimize()
    docs.set_fields([2], {"image": secrets[2:]})
    before = docs.info()["bytes"]
    assert traces() == [True] * 3
    docs.set_fields([1, 2], {"image": None})
    docs.drop_field("tokens")
    docs.optimize()
    assert traces() == [False] * 3 and docs.info()["bytes"] < before
    assert len(files(tmp_path, "*.segment")) == 5


def test_a_field_keeps_the_payload_indexes_that_its_searches_needed(db, docs, tmp_path):
    docs.optimize()
    assert found(docs, "all", filter={"n": 3}) == [3]
    db.close()
    # Those of the points with a vector and without, and that of the text.
    assert len(files(tmp_path, "*.column")) == 3
    with annservice.connect(tmp_path / "data") as again:
        indexes = again.opened("docs").snapshot.indexes
        assert (indexes["text"].keys, indexes["image"].keys) == ({"n"}, set())
        again.collection("docs").drop_field("text")
    assert len(files(tmp_path, "*.column")) == 2


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        ("DELETE FROM dead_{image}", "replaced values fails its checksum"),
        ("DELETE FROM labels_{image}", "fail their checksum"),
        ("DROP TABLE dead_{image}", "tables are not those of a collection"),
        ("DELETE FROM tail_", "do not match one to one"),
        ("DELETE FROM records WHERE name = 'definition_{image}'", "record is missing"),
    ],
)
def test_damage_to_a_field_is_found(db, docs, tmp_path, damage, complaint):
    docs.set_fields([1], {"image": None})
    db.close()
    with closing(sqlite3.connect(files(tmp_path, "catalog.sqlite")[0])) as catalog, catalog:
        catalog.execute(damage.format(image=b"image".hex()))
    with annservice.connect(tmp_path / "data") as again:
        assert complaint in again.check()["collections"][0]["problems"][0]
        with pytest.raises(Corrupt, match=complaint):
            again.collection("docs")


def test_repair_rebuilds_a_further_field_and_revives_no_removed_value(db, docs, tmp_path):
    docs.optimize()
    docs.set_fields([1, 3], {"image": [None, [9, 9]]})
    expected, segment = docs.scroll().points, db.opened("docs").snapshot.fields["image"].segments[0].data
    path, derived = files(tmp_path, f"{segment.name}.segment")[0], segment.by_id.tobytes()
    db.close()
    content = bytearray(path.read_bytes())
    content[content.rindex(derived)] ^= 1
    path.write_bytes(content)
    with annservice.connect(tmp_path / "data") as again:
        assert not again.check()["ok"] and again.check(repair=True)["ok"]
        assert again.collection("docs").scroll().points == expected


@pytest.mark.parametrize("field", ["text", VECTORLESS])
@pytest.mark.parametrize("lost", ["segment", "tail"])
def test_repair_derives_the_rows_that_no_user_wrote(db, docs, tmp_path, field, lost, monkeypatch):
    def answers(db):
        docs = db.collection("docs")
        hits = docs.search("all w4 new", k=40, field="text", filter={"n": {"$ne": 2}}).hits
        return sorted((hit.id, hit.distance) for hit in hits), docs.scroll({"n": {"$ne": 2}}).points

    monkeypatch.setattr(checking, "_TEXTS_IN_A_SEGMENT", 16)
    docs.optimize()
    docs.set_payload([4], {"text": "new"})
    docs.set_fields([3, 5], {"vector": [[7, 7], None]})
    docs.delete([6])
    expected, [segment] = answers(db), db.opened("docs").snapshot.fields[field].segment_names
    with annservice.connect(tmp_path / "data", read_only=True) as reader:
        assert answers(reader) == expected
        db.close()
        if lost == "segment":
            files(tmp_path, f"{segment}.segment")[0].unlink()
        else:
            with closing(sqlite3.connect(files(tmp_path, "catalog.sqlite")[0])) as catalog, catalog:
                catalog.execute(f"UPDATE tail_{field.encode().hex()} SET checksum = 0")
        with annservice.connect(tmp_path / "data") as again:
            assert not again.check()["ok"]
            [report] = again.check(repair=True)["collections"]
            assert (report["ok"], len(report["repaired"])) == (True, 1)
            assert answers(again) == answers(reader) == expected
            again["docs"].set_payload([4], {"text": "newer"})
            assert found(again["docs"], "new") == found(reader["docs"], "new") == []


def test_the_totals_have_all_the_work_of_a_query_and_outlast_a_field(docs):
    docs.query([{"vector": [1, 1], "delta": 0}, {"field": "image", "vector": [1, 1], "delta": 0}])
    work = docs.work()
    assert work["searches"] == {("exact", "proven"): 1}
    assert work["verified"] == docs.count({"$has": "vector"}) + docs.count({"$has": "image"})
    docs.drop_field("image")
    assert docs.work() == work


def test_the_work_of_changing_many_texts_grows_with_their_number(db, monkeypatch):
    monkeypatch.setattr(points, "ROWS_AT_ONCE", 1)
    docs = db.create_collection("docs", fields={"text": TEXT})
    docs.upsert(range(200), None, [{"text": "old"}] * 200)
    with mock.patch.object(np, "isin", wraps=np.isin) as isin:
        docs.set_payload(range(200), {"text": "new"})
    assert isin.call_count < 200
    assert (found(docs, "old"), found(docs, "new")) == ([], list(range(200)))
