"""What release 0.2.0 wrote opens whole, gives the answers that it gave then, and takes writes."""

import json
import shutil

import httpx
import numpy as np
import pytest

import annservice
from annservice.store.fields.encoder import encoders
from tests.core.support import PROVEN_METHODS
from tests.servers import running_server
from tests.store.make_format_2 import FIELDS, FOLDER, answers_of, qdrant_answers

SEARCHES, ANSWERS = json.loads((FOLDER / "answers.json").read_text()).values()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(encoders, "of", lambda embed: pytest.fail("The model was asked for."))
    return shutil.copytree(FOLDER, tmp_path / "data")


def assert_holds(found, expected):
    """A later release may add keys, and round otherwise."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(expected, abs=1e-5) if isinstance(expected, float) else expected)


def assert_old_answers(db):
    for name, searches in SEARCHES.items():
        assert_holds(answers_of(db.collection(name), searches), ANSWERS[name])


@pytest.mark.parametrize("read_only", [True, False])
def test_it_is_sound_and_gives_its_old_answers(folder, read_only):
    with annservice.connect(folder, read_only=read_only) as db:
        assert (db.collections(), db.aliases()) == (
            ["Fields", "graph", "notes", "qdrant"],
            {"live": "Fields"},
        )
        assert_old_answers(db)
        assert db.check()["ok"]
    stored = {
        path.relative_to(FOLDER) for kind in ("segment", "column") for path in FOLDER.rglob(f"*.{kind}")
    }
    assert {path.suffix for path in stored} == {".segment", ".column"}
    assert all((folder / path).read_bytes() == (FOLDER / path).read_bytes() for path in stored)


@pytest.mark.parametrize("method", PROVEN_METHODS)
def test_the_stored_codes_of_each_method_find_the_nearest(folder, method):
    with annservice.connect(folder, read_only=True) as db:
        for search, hits in zip(SEARCHES["live"], ANSWERS["live"]["hits"], strict=True):
            if search["field"] in ("vector", "disk", "bits", "wide"):
                found = db.collection("live").search(**search | {"eps": 0, "delta": 1e-6, "method": method})
                assert_holds([hit.distance for hit in found.hits], [distance for _, distance in hits])


@pytest.mark.parametrize("method", ["graph", "cells"])
def test_the_stored_calibration_holds(folder, method):
    queries = np.random.default_rng(1).normal(size=(300, 12))
    with annservice.connect(folder, read_only=True) as db:
        graph = db.collection("graph")
        answer = graph.search(queries[0], method=method, explain=True)
        assert (answer.promise.guarantee, answer.explain["method"]) == ("calibrated", method)
        assert graph.audit(queries, method=method).recall >= 0.9


def test_it_is_rebuilt_with_the_same_answers_and_takes_writes(folder):
    with annservice.connect(folder) as db:
        fields, notes = db.collection("live"), db.collection("notes")
        fields.optimize()
        assert_old_answers(db)
        old = fields.get([7])[0]
        fields.upsert(["new"], [old.vector], [old.payload], fields={"multi": [old.fields["multi"]]})
        fields.delete([7])
        assert fields.search(old.vector, 1).hits[0].id == "new" and old.fields.keys() == FIELDS.keys() - {
            "text"
        }
        notes.upsert(["new"], [[1] * 384])
        assert notes.search([1] * 384, 1).hits[0].id == "new" and db.check()["ok"]


def test_what_came_through_qdrants_api_is_shown_there_as_it_was(folder):
    with (
        running_server(folder, "--qdrant-port", "0") as server,
        httpx.Client(base_url=server.qdrant_url) as rest,
    ):
        assert_holds(qdrant_answers(rest), ANSWERS["qdrant"])


@pytest.mark.parametrize("method", PROVEN_METHODS)
def test_a_saved_index_opens(method):
    index = annservice.Index.load(FOLDER / "line.index")
    assert index.search([10.1, 0, 0, 0], 3, eps=0, delta=1e-6, method=method).ids.tolist() == [40, 11, 9]
