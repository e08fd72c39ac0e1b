"""Fields with `embed`, with the real model."""

import numpy as np
import pytest

from annservice import Conflict, InvalidInput

GATE, SOUP, STARS = "Mend the gate", "Simmer the leek soup", "Watch the planets tonight"
FENCE, DINNER, SKY = "fix the fence", "cook dinner", "astronomy"
OWN = np.eye(384, dtype=np.float32)[0]


@pytest.fixture
def notes(db):
    notes = db.create_collection(
        "notes", embed={"model": "all-MiniLM-L6-v2", "source": "text"}, fields={"text": {"type": "text"}}
    )
    notes.upsert(
        ["gate", "own", "soup", "blank"],
        [None, OWN, None, None],
        [{"text": GATE, "n": 1}, {"text": STARS, "n": 2}, {"text": SOUP, "n": 3}, {"text": " "}],
    )
    return notes


def best(collection, words, **options):
    return collection.search(words, k=1, **options).hits[0].id


def is_made_of(collection, id, text, field="vector"):
    hits = collection.search(text, filter={"$id": [id]}, field=field).hits
    return bool(hits) and hits[0].distance < 1e-5


def test_a_point_without_a_vector_gets_that_of_its_text(notes):
    assert (best(notes, FENCE), best(notes, {"text": DINNER})) == ("gate", "soup")
    gate, own, blank = notes.get(["gate", "own", "blank"])
    assert (gate.embedded, own.embedded, blank.embedded) == (["vector"], [], [])
    assert own.vector == OWN.tolist() and blank.vector is None
    settings = notes.info()["settings"]
    assert (settings["dim"], settings["metric"], len(settings["embed"]["revision"])) == (384, "cosine", 40)


def test_every_search_takes_words(notes):
    answers = notes.search_batch([FENCE, OWN, {"text": DINNER}])
    assert [answer.hits[0].id for answer in answers] == ["gate", "own", "soup"]
    assert answers[0] == notes.search(FENCE)
    assert notes.near(GATE, 0.01).hits[0].id == "gate"
    assert notes.audit([FENCE, DINNER], k=2).recall == 1
    fused = notes.query([{"vector": FENCE}, {"field": "text", "vector": "planets"}], k=2)
    assert {hit.id for hit in fused} == {"gate", "own"}
    reranked = notes.query([{"field": "text", "vector": "the"}], rerank={"vector": DINNER})
    assert reranked.hits[0].id == "soup"


def test_changing_the_text_changes_what_finds_a_point(notes):
    notes.set_payload(["soup"], {"text": STARS})
    assert best(notes, SKY) == "soup"
    notes.set_payload(None, {"text": ["Simmer the", "leek soup"]}, filter={"n": {"$lte": 2}})
    assert best(notes, DINNER) == "gate" and is_made_of(notes, "gate", SOUP)
    notes.set_payload(["blank"], {"text": GATE}, replace=True)
    assert best(notes, FENCE) == "blank"
    assert notes.upsert(["gate", "soup"], None, [{"text": SKY}] * 2, where={"n": 1}) == ["gate"]
    assert is_made_of(notes, "gate", SKY) and is_made_of(notes, "soup", STARS)
    notes.delete_payload(["gate", "own"], ["text"])
    notes.set_payload(["soup"], {"n": 3}, replace=True)
    assert {hit.id for hit in notes.search(SKY)} == {"own", "blank"}
    assert notes.count() == 4 and notes.get(["own"])[0].vector == OWN.tolist()


def test_a_given_vector_stays_until_it_is_taken_back(notes):
    # Even one that is the model's own.
    same = notes.get(["gate"])[0].vector
    notes.set_fields(["gate"], {"vector": [same]})
    notes.set_payload(["gate"], {"text": SOUP})
    assert is_made_of(notes, "gate", GATE)
    assert notes.set_fields(["gate", "own", "soup", "blank"], {"vector": [None, None, None, OWN]}) == 4
    assert is_made_of(notes, "gate", SOUP) and is_made_of(notes, "soup", SOUP)
    assert is_made_of(notes, "own", STARS)
    notes.set_payload(["own", "blank"], {"text": GATE})
    assert is_made_of(notes, "own", GATE) and best(notes, OWN) == "blank"
    notes.upsert(["blank"], None, [{"text": SKY}])
    assert notes.get(["blank"])[0].embedded == ["vector"]


def test_an_added_field_is_filled_from_the_stored_payloads(db, plane):
    plane.upsert([1, 2, 3], np.eye(3, 2), [{"title": GATE}, {"title": SOUP}, None])
    for _ in range(2):
        info = plane.add_field("title", {"type": "dense", "embed": {}, "dtype": "float16"})
        assert info["fields"]["title"]["count"] == 2
        assert best(plane, DINNER, field="title") == 2
        plane.set_fields([2], {"title": [OWN]})
        assert [point.embedded for point in plane.get([1, 2])] == [["title"], []]
        with pytest.raises(InvalidInput, match="Pass field='title'"):
            plane.search(DINNER)
        plane.drop_field("title")
    assert db.check()["ok"]


def test_exist_ok_compares_embed_where_it_is_named(db, notes):
    db.create_collection("notes", embed={}, exist_ok=True)
    db.create_collection("notes", 384, "cosine", exist_ok=True)
    with pytest.raises(Conflict, match="embed="):
        db.create_collection("notes", embed={"source": "title"}, exist_ok=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"embed": "text"}, "Pass, say"),
        ({"embed": {"model": "other"}}, "all-MiniLM-L6-v2"),
        ({"embed": {"sauce": "text"}}, "model, revision, source"),
        ({"embed": {"revision": "main"}}, "Leave it out"),
        ({"embed": {}, "dim": 3}, "Leave dim out"),
        ({"embed": {}, "metric": "dot"}, "Leave metric out"),
        ({"fields": {"title": {"type": "text", "embed": {}}}}, "no option 'embed'"),
    ],
)
def test_a_wrong_definition_is_refused(db, settings, message):
    with pytest.raises(InvalidInput, match=message):
        db.create_collection("notes", **settings)
    assert db.collections() == []


def test_wrong_words_are_refused(notes):
    with pytest.raises(InvalidInput, match="Pass a list of queries"):
        notes.search_batch(FENCE)
    with pytest.raises(InvalidInput, match=r"vectors\[1\]"):
        notes.search_batch([FENCE, {"text": 3}])
    with pytest.raises(InvalidInput):
        notes.upsert(["words"], [GATE])
    assert len(notes.search("half a pair \ud800").hits) == 3
