"""Tables of texts into collections that embed them, and the exports of those."""

import json
import time
from contextlib import suppress

import httpx
import numpy as np
import pytest

import annservice
from annservice import Conflict, InvalidInput
from annservice.store.fields.encoder import encoders

NOTES = """id,title,Text,x,y
gate,1984,Mend the gate,0.5,1.5
soup,Kitchen,Simmer the leek soup,2.5,0.5
none,,,1.5,1.5
"""
OWN = np.eye(384, dtype=np.float32)[0]


@pytest.fixture(params=["embedded", "remote"])
def db(request):
    target = ":memory:" if request.param == "embedded" else request.getfixturevalue("keyless").url
    with annservice.connect(target) as db:
        yield db
        for name in "texts", "texts-again":
            with suppress(annservice.NotFound):
                db.drop_collection(name)


@pytest.fixture
def table(tmp_path):
    (path := tmp_path / "notes.csv").write_text(NOTES)
    return path


def test_a_column_is_embedded_and_later_files_need_no_flag(db, table):
    annservice.build(db, "texts", table, embed=["Text", "heading=title"], text_field="Text", eps=0.1)
    notes = db["texts"]
    assert notes.search("cook dinner").hits[0].id == "soup"
    assert notes.search("a year", field="heading").hits[0].id == "gate"
    assert notes.get(["gate"])[0].payload == {"title": "1984", "Text": "Mend the gate", "x": 0.5, "y": 1.5}
    assert notes.info()["settings"]["eps"] == notes.info()["settings"]["fields"]["heading"]["eps"] == 0.1

    rows = [{"id": "own", "vector": OWN.tolist(), "Text": "Tea"}, {"id": "sky", "Text": "Watch the planets"}]
    (later := table.with_name("later.jsonl")).write_text("\n".join(map(json.dumps, rows)))
    annservice.build(db, "texts", later)
    table.write_text("id,Text,title\nbook,Read a novel,451\n")
    annservice.build(db, "texts", table)
    found = notes.get(["own", "sky", "none", "book"])
    assert [point.embedded for point in found] == [[], ["vector"], [], ["vector", "heading"]]


@pytest.mark.parametrize("format", ["jsonl", "parquet"])
def test_an_export_remembers_which_vectors_were_given(db, table, format, monkeypatch):
    annservice.build(db, "texts", table, embed="Text,heading=title")
    db["texts"].set_fields(["soup"], {"vector": [OWN]})
    db["texts"].set_fields(["gate"], {"heading": [OWN]})
    annservice.export(db["texts"], export := table.with_suffix(f".{format}"))
    with monkeypatch.context() as without_models:
        without_models.setattr(encoders, "of", None)
        annservice.build(db, "texts-again", export)
    again = db["texts-again"]
    assert again.scroll() == db["texts"].scroll()
    assert again.info()["settings"] == db["texts"].info()["settings"]
    assert [point.embedded for point in again.get(["gate", "soup"])] == [["vector"], ["heading"]]


def test_the_later_lines_of_an_export_remember_it_too(table):
    db = annservice.connect(":memory:")
    annservice.build(db, "texts", table, embed={"model": "all-MiniLM-L6-v2", "source": "Text"})
    annservice.export(db["texts"], export := table.with_suffix(".jsonl"))
    before = db["texts"].scroll()
    export.write_text(export.read_text().split("\n", 1)[1])
    annservice.build(db, "texts", export)
    assert db["texts"].scroll() == before


def test_an_upload_is_embedded(keyless):
    with httpx.Client(base_url=f"{keyless.url}/v1", timeout=60) as rest:
        query = "format=csv&embed=Text&embed=heading=title"
        job = rest.post(f"/collections/uploaded-texts/imports?{query}", content=NOTES).json()
        while job["state"] == "running":
            time.sleep(0.05)
            job = rest.get(f"/jobs/{job['id']}").json()
        assert job["state"] == "done", job
        assert rest.get("/collections/uploaded-texts/points/gate").json()["embedded"] == ["vector", "heading"]
        rest.delete("/collections/uploaded-texts")


def test_progress_moves_while_one_chunk_is_embedded(table):
    table.write_text("id,text\n" + "".join(f"{id},gate\n" for id in range(1024)))
    shares = []
    annservice.build(annservice.connect(":memory:"), "texts", table, embed="text", progress=shares.append)
    assert shares == sorted(shares) and len({*shares}) >= 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"embed": "body"}, "no column 'body' for --embed"),
        ({"embed": "Text,title"}, "Only one column"),
        ({"embed": "Text", "metric": "l2"}, "Leave out --metric"),
        ({"embed": "Text", "vector_column": "x,y"}, "dim=384"),
        ({"embed": {"model": "other"}}, "all-MiniLM-L6-v2"),
    ],
)
def test_a_wrong_flag_is_named_and_stores_nothing(table, options, message):
    db = annservice.connect(":memory:")
    with pytest.raises(InvalidInput, match=message):
        annservice.build(db, "texts", table, **options)
    assert db.collections() == []


def test_a_collection_that_exists_must_embed_the_same(table):
    db = annservice.connect(":memory:")
    db.create_collection("plain", 384)
    db.create_collection("bodies", embed={"source": "body"})
    for name, present in ("plain", "nothing"), ("bodies", "'body'"):
        with pytest.raises(Conflict, match=f"embeds {present}"):
            annservice.build(db, name, table, embed="Text")
    with pytest.raises(InvalidInput, match="no column of vectors and no 'body'"):
        annservice.build(db, "bodies", table)
