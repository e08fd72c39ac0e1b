"""What is stored of a field with `embed`, when its model runs, and what is left to do without it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annservice
from annservice.core.concurrency.hurry import WouldWait, hurried
from annservice.store.fields.encoder import Encoder, encoders

GATE, SOUP, STARS = "Mend the gate", "Simmer the leek soup", "Watch the planets tonight"
OWN = np.eye(384, dtype=np.float32)[0]


@pytest.fixture
def db(tmp_path):
    with annservice.connect(tmp_path / "data") as db:
        notes = db.create_collection("notes", embed={})
        notes.upsert(["gate", "own"], [None, OWN], [{"text": GATE}, {"text": SOUP}])
        yield db


def distance(notes, id, query):
    return notes.search(query, filter={"$id": [id]}).hits[0].distance


def before_each_embedding(monkeypatch, action):
    encode = Encoder.encode

    def watched(self, texts, **how):
        action(texts)
        return encode(self, texts, **how)

    monkeypatch.setattr(Encoder, "encode", watched)


def test_a_text_is_cut_at_256_tokens(db):
    # Each word is one token, and the model adds two.
    texts = ["gate " * 253 + "soup", "gate " * 253 + "star", "gate " * 253 + "soup" + " star" * 99]
    db["notes"].upsert([0, 1, 2], None, [{"text": text} for text in texts])
    last_counts, other, longer = (np.array(point.vector) for point in db["notes"].get([0, 1, 2]))
    assert np.abs(last_counts - longer).max() < 1e-6 < 1e-4 < np.abs(last_counts - other).max()


@pytest.mark.parametrize("is_sealed", [False, True])
def test_which_vectors_were_given_survives_a_restart_and_a_backup(db, tmp_path, is_sealed):
    if is_sealed:
        db["notes"].optimize()
    db.backup(tmp_path / "copy")
    db.close()
    for folder in "data", "copy":
        with annservice.connect(tmp_path / folder) as again:
            assert again.check()["ok"]
            again["notes"].set_payload(["gate", "own"], {"text": STARS})
            assert distance(again["notes"], "gate", STARS) < 1e-5
            assert distance(again["notes"], "own", OWN) < 1e-5


def test_a_reader_takes_words_and_follows_the_writer(db, tmp_path):
    with annservice.connect(tmp_path / "data", read_only=True) as reader:
        assert distance(reader["notes"], "gate", GATE) < 1e-5
        db["notes"].set_fields(["gate", "own"], {"vector": [OWN, None]})
        assert [point.embedded for point in reader["notes"].get(["gate", "own"])] == [[], ["vector"]]
        with pytest.raises(annservice.Forbidden):
            reader["notes"].set_payload(["own"], {"text": STARS})


def test_the_model_runs_neither_under_the_lock_nor_on_an_event_loop(db, monkeypatch):
    notes, embedded = db["notes"], []

    def write_beside(texts):
        embedded.extend(texts)
        assert other.submit(notes.upsert, ["beside"], [OWN]).result(timeout=20)

    before_each_embedding(monkeypatch, write_beside)
    with ThreadPoolExecutor(1) as other:
        notes.upsert([1, 2], None, [{"text": "a", "n": 1}] * 2)
        notes.set_payload([1], {"text": "b"})
        notes.set_payload(None, {"text": "c"}, filter={"n": 1})
        notes.set_payload([1, 2], {"text": "c", "title": "d"})
        notes.set_fields(["own", "gate"], {"vector": None})
        notes.add_field("title", {"type": "dense", "embed": {}})
    assert embedded == ["a", "b", "c", SOUP, "d"]
    with pytest.raises(WouldWait):
        hurried(lambda: notes.search(GATE))


def test_a_text_that_changes_while_it_is_embedded_is_embedded_again(db, monkeypatch):
    notes = db["notes"]
    before_each_embedding(
        monkeypatch, lambda texts: texts == [SOUP] and notes.set_payload(["own"], {"text": STARS})
    )
    notes.set_fields(["own"], {"vector": None})
    assert distance(notes, "own", STARS) < 1e-5


def test_without_the_extra_a_collection_takes_vectors_and_stores_no_half(db, monkeypatch):
    monkeypatch.setattr(encoders, "_loaded", {})
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    notes = db["notes"]
    for call in (
        lambda: notes.search(GATE),
        lambda: notes.upsert([1, 2], [OWN, None], [None, {"text": GATE}]),
        lambda: notes.set_payload(["own", "gate"], {"text": STARS}),
        lambda: notes.add_field("second", {"type": "dense", "embed": {"source": "text"}}),
    ):
        with pytest.raises(annservice.InvalidInput, match=r"pip install .\.\[embed\]"):
            call()
    assert [point.payload["text"] for point in notes.scroll().points] == [GATE, SOUP]
    assert notes.info()["fields"] == {}
    notes.upsert([1], [-OWN], [{"text": STARS}])
    notes.set_payload(["gate"], {"seen": True})
    notes.delete_payload(["gate"], ["text"])
    assert [hit.id for hit in notes.search(OWN)] == ["own", 1]


def test_a_missing_model_is_named_with_the_way_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    script = "import annservice; annservice.connect(':memory:').create_collection('a', embed={}).search('a')"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    last = said.splitlines()[-1]
    assert "Unavailable" in last and "hf download Xenova/all-MiniLM-L6-v2" in last
