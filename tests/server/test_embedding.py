"""Words over REST, and the models that an operator allows."""

import httpx
import numpy as np
import pytest

import annservice
from annservice.server.settings import ServerSettings
from tests.servers import running_server

OWN = np.eye(384)[0].tolist()


def test_words_are_an_object_since_a_string_is_base64(keyless):
    with httpx.Client(base_url=f"{keyless.url}/v1/collections", timeout=60) as rest:
        assert rest.put("/words", json={"embed": {"source": "text"}}).status_code == 201
        points = [
            {"id": 1, "payload": {"text": "Mend the gate"}},
            {"id": 2, "payload": {"text": "Boil soup"}},
        ]
        assert rest.post("/words/points", json={"points": points}).is_success
        found = rest.post("/words/search", json={"vector": {"text": "cook dinner"}}).json()
        assert [hit["id"] for hit in found["hits"]] == [2, 1]
        refusal = rest.post("/words/search", json={"vector": "cook dinner"}).json()["detail"]
        assert "base64" in refusal and '{"text": ' in refusal
        many = [{"text": "a"}] * 175_000
        assert rest.post("/words/search/batch", json={"vectors": many}).status_code == 413
        assert rest.post("/words/points", json={"points": [{}] * 175_000}).status_code == 413
        rest.delete("/words")


async def test_the_async_client_takes_words(keyless):
    async with annservice.connect_async(keyless.url) as db:
        notes = await db.create_collection("awaited", embed={})
        await notes.upsert([1, 2], None, [{"text": "Mend the gate"}, {"text": "Boil soup"}])
        assert (await notes.search("cook dinner")).hits[0].id == 2
        await db.drop_collection("awaited")


def test_the_flag_allows_only_models_that_it_names(caplog):
    assert ServerSettings().embed_models == ["all-MiniLM-L6-v2"]
    assert ServerSettings(embed_models="later, all-MiniLM-L6-v2").embed_models == ["all-MiniLM-L6-v2"]
    assert "'later', but the models are" in caplog.text


def test_a_model_that_is_not_allowed_is_loaded_by_no_worker(tmp_path):
    with annservice.connect(tmp_path) as db:
        db.create_collection("notes", embed={})
    options = "--embed-models", "none", "--workers", "2", "--qdrant-port", "0"
    with (
        running_server(tmp_path, *options) as server,
        annservice.connect(server.url) as db,
        annservice.connect(server.url) as second,
    ):
        notes = db["notes"]
        notes.upsert([1], [OWN], [{"text": "Mend the gate"}])
        assert notes.search(OWN).hits[0].id == 1
        for call in (
            lambda: notes.search("gate"),
            lambda: second["notes"].search("gate"),
            lambda: notes.upsert([2], None, [{"text": "Boil soup"}]),
            lambda: notes.add_field("title", {"type": "dense", "embed": {}}),
            lambda: db.create_collection("other", embed={}),
        ):
            with pytest.raises(annservice.Forbidden, match="--embed-models all-MiniLM-L6-v2"):
                call()
        point = {"id": 2, "vector": {}, "payload": {"text": "Boil soup"}}
        refused = httpx.put(f"{server.qdrant_url}/collections/notes/points", json={"points": [point]})
        assert refused.status_code == 403 and "--embed-models" in refused.text
        assert db.collections() == ["notes"] and notes.count() == 1
