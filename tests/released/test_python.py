"""The released names and signatures stand, and the released keywords still do what they did."""

import asyncio
import io
import logging
from dataclasses import astuple

import numpy as np
import pytest

import annservice
import annservice.core
from tests.released import surface
from tests.released.recorded import load, lost_facts
from tests.server.keys import FULL_KEY

# The fewest points that get a graph and a calibration.
POINTS, QUERIES = np.split(np.random.default_rng(0).normal(size=(2030, 16)).astype(np.float32), [2000])
LINE = np.arange(12.0)[:, None]
PROMISE = {"eps": 0.05, "delta": 0.01, "guarantee": "proven", "recall": 0.99}
SETTINGS = PROMISE | {"graph": False, "replicas": 4, "bits": 256}
NO_PROMISE = dict.fromkeys(PROMISE)
# Loose enough that each method, and each recall, gives other hits.
LOOSE = {"eps": 3.0, "delta": 0.2}
CALIBRATED = LOOSE | {"guarantee": "calibrated"}
BAD = {"eps": -1, "delta": 1, "guarantee": "sure", "recall": 2}


def holds(fact, facts):
    """A keyword may move between the signature and a TypedDict. The tests below check its default.

    A parameter that had to be given may gain a default.
    """
    name = fact.partition("=")[0]
    if fact.startswith("needs "):
        return any(f"needs {fewer}" in facts for fewer in range(int(fact.split()[1]) + 1))
    if not name.isidentifier():
        return fact in facts or fact in [other.partition("=")[0] for other in facts]
    spelled_out = [other.split(":", 1)[1] if other[0].isdigit() else other for other in facts]
    if name == fact:
        return name in [other.partition("=")[0] for other in spelled_out]
    return fact in spelled_out or name in facts


def test_every_name_and_parameter_stands(own_server):
    assert not lost_facts(load("python"), surface.python(own_server.url, FULL_KEY), holds)
    assert issubclass(annservice.Index, annservice.core.Index)


@pytest.fixture
def db():
    with annservice.connect(":memory:") as db:
        yield db


def built(**settings):
    index = annservice.Index(16, **settings)
    index.add(POINTS)
    index.optimize()
    return index


@pytest.fixture(scope="module")
def index():
    return built(seed=0)


@pytest.fixture(scope="module")
def collection():
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("points", 16, seed=0, audit_share=0)
        collection.upsert(range(len(POINTS)), POINTS, [{"n": n} for n in range(len(POINTS))])
        collection.optimize()
        yield collection


def total(index, **options):
    """It is least for exact answers."""
    return index.search(QUERIES, **options).distances.sum()


def assert_refuses(call, bad):
    for name, value in bad.items():
        with pytest.raises(annservice.InvalidInput, match=f"^{name} is"):
            call(**{name: value})


@pytest.mark.parametrize("kind", [annservice.Index, annservice.core.Index])
def test_an_index_takes_every_setting_and_option(kind):
    index = kind(dim=1, **PROMISE, graph=None, replicas=None, bits=None, seed=None)
    index.add(vectors=LINE, ids=None)
    options = NO_PROMISE | {"method": "auto"}
    assert index.search(query=[0], **options, radius=None, threads=None).ids.tolist() == [*range(10)]
    assert index.search([0], k=2, threads=2).ids.tolist() == [0, 1]
    assert index.search([0], radius=2).ids.tolist() == [0, 1, 2]
    assert index.near(query=[3.1], radius=0.5, **options, threads=None).ids.tolist() == [3]
    assert index.near([3.5], 0.1, threads=2).ids.tolist() == []
    assert index.explain(query=[0], k=1, **options, radius=None)["points"] == 12
    assert astuple(index.audit(queries=LINE, k=1, **options, radius=None))[:4] == (12, 1, 0, False)

    assert_refuses(lambda **given: kind(1, **given), BAD | {"graph": 1, "replicas": 0, "bits": 0, "seed": -1})
    searches = BAD | {"method": "best"}
    assert_refuses(lambda **given: index.search([0], **given), searches | {"radius": -1, "threads": 0})
    assert_refuses(lambda **given: index.near([0], 1, **given), searches | {"threads": 0})
    assert_refuses(lambda **given: index.explain([0], **given), searches | {"radius": -1})
    assert_refuses(lambda **given: index.audit(LINE, **given), searches | {"radius": -1})


def test_the_settings_of_an_index_have_their_defaults_and_effects(index):
    assert astuple(index.search(QUERIES).promise)[:4] == (0.05, 0.01, "proven", "original")
    spelled_out = built(**SETTINGS, seed=0)
    assert spelled_out.nbytes == built(graph=None, replicas=None, bits=None, seed=0).nbytes == index.nbytes
    assert built(replicas=1, seed=0).nbytes < index.nbytes > built(bits=32, seed=0).nbytes
    assert built(graph=True, seed=0).nbytes > index.nbytes

    indexes = index, spelled_out, built(seed=1), built(), built()
    totals = [total(each, method="ladder", **LOOSE) for each in indexes]
    assert totals[0] == totals[1] and len(set(totals)) == 4


def test_a_calibrated_index_has_a_graph_and_aims_at_its_recall(index):
    low = built(**CALIBRATED, recall=0.3, seed=0)
    assert astuple(low.search(QUERIES).promise)[:3] == (3, 0.2, "calibrated")
    assert low.explain(QUERIES[0], method="graph")["method"] == "graph"
    assert total(low) == total(low, recall=0.3) > total(low, recall=0.99)
    cells = CALIBRATED | {"method": "cells"}
    assert total(index, **cells) == total(index, **cells, recall=0.99)


def test_the_options_of_an_index_have_their_defaults_and_effects(index):
    for ask in index.search, lambda queries, **options: index.near(queries, 3, **options):
        assert astuple(ask(QUERIES, **NO_PROMISE).promise)[:3] == (0.05, 0.01, "proven")
        assert astuple(ask(QUERIES, **LOOSE).promise)[:3] == (3, 0.2, "proven")
        usual, auto, exact, ladder = (
            ask(QUERIES, **LOOSE, **method).ids.tolist()
            for method in ({}, {"method": "auto"}, {"method": "exact"}, {"method": "ladder"})
        )
        assert usual == auto != exact != ladder
    assert index.search(QUERIES, **CALIBRATED, method="cells").promise.guarantee == "calibrated"
    for method in "exact", "ladder", "tables", "cells":
        assert index.explain(QUERIES[0], **LOOSE, method=method)["method"] == method
    assert index.audit(QUERIES, **LOOSE, method="ladder").recall < index.audit(QUERIES, eps=0).recall == 1


def test_the_settings_of_a_collection_have_their_defaults_and_effects(db):
    def shows(info, settings):
        return {name: info["settings"][name] for name in settings} == settings

    defaults = SETTINGS | {"projection": None, "audit_share": 0.01}
    assert shows(db.create_collection("usual", 8).info(), defaults | {"dim": 8, "metric": "l2"})
    assert shows(db.create_collection("none", 8, **dict.fromkeys(defaults), seed=None).info(), defaults)
    assert shows(db.create_collection("calibrated", 8, guarantee="calibrated").info(), {"graph": True})
    changes = CALIBRATED | {"recall": 0.5, "graph": False, "audit_share": 0.5}
    given = changes | {
        "metric": "cosine",
        "replicas": 1,
        "bits": 64,
        "projection": {"kind": "fjlt", "dim": 4},
    }
    assert shows(db.create_collection(name="given", dim=8, exist_ok=False, **given).info(), given)

    assert shows(db.collection("usual").configure(**changes), changes)
    assert shows(db.collection("usual").configure(**dict.fromkeys(changes)), changes)
    assert shows(db.collection("usual").configure(), changes)
    with pytest.raises(annservice.Conflict):
        db.create_collection("none", 8)

    drawn = [
        db.create_collection(f"seed{n}", 8, projection=given["projection"], seed=seed).info()["projection_id"]
        for n, seed in enumerate([0, 0, 1, None, None])
    ]
    assert drawn[0] == drawn[1] and len(set(drawn)) == 4


@pytest.mark.parametrize("call", ["search", "search_batch", "near"])
def test_the_options_of_a_collection_have_their_defaults_and_effects(collection, call):
    def ask(**options):
        if call == "search_batch":
            return collection.search_batch(vectors=POINTS[:1], **options)[0]
        size = {"radius": 1e-3} if call == "near" else {}
        return getattr(collection, call)(vector=POINTS[0], **size, **options)

    usual = ask()
    assert usual == ask(**NO_PROMISE, filter=None, method="auto") and usual.explain is None
    assert astuple(usual.hits[0])[:4] == (0, 0, {"n": 0}, None)
    assert len(usual.hits) == (1 if call == "near" else 10)
    assert astuple(usual.promise)[:4] == (0.05, 0.01, "proven", "original")
    assert astuple(ask(**LOOSE).promise)[:2] == (3, 0.2)
    assert astuple(ask(with_payload=False, with_vector=True).hits[0])[2:4] == (None, POINTS[0].tolist())
    assert 0 not in [hit.id for hit in ask(filter={"n": {"$gt": 0}}).hits]
    for method in "exact", "ladder", "cells":
        assert ask(method=method, explain=True).explain["method"] == method
    if call != "near":
        assert ask(radius=None) == usual and len(ask(k=3).hits) == 3 and len(ask(radius=1e-3).hits) == 1
    assert_refuses(ask, BAD | {"method": None, "with_payload": None, "with_vector": None, "explain": None})


def test_a_collection_audits_and_calibrates_with_its_options(collection):
    report = collection.audit(queries=QUERIES, **NO_PROMISE, filter=None, method="exact")
    assert astuple(report)[:4] == (30, 1, 0, False)
    assert collection.audit(QUERIES, **LOOSE, method="ladder").recall < 1
    assert collection.audit(QUERIES, **LOOSE, method="ladder", filter={"n": 1}).recall == 1
    assert_refuses(lambda **given: collection.audit(QUERIES, **given), BAD)

    cells = CALIBRATED | {"method": "cells"}
    assert collection.audit(QUERIES, recalibrate=True, **cells, recall=0.3).recalibrated
    assert collection.search(QUERIES[0], **cells, recall=0.3).promise.guarantee == "calibrated"
    assert collection.audit(QUERIES, **cells, recall=0.3).recall < collection.audit(QUERIES, **cells).recall


def test_files_are_read_and_built_with_every_keyword(db):
    table = "title\nkey;x;y;z;town\n7;0,5;1;9;Zürich\n".encode("cp1252")
    reading = {"format": "csv", "dataset": None, "id_column": "key", "vector_column": "x,y", "dim": 2}
    reading |= {"payload_columns": "town", "header_row": 2, "delimiter": ";", "decimal": ","}
    reading |= {"encoding": "cp1252", "max_expanded_bytes": 1000}
    assert annservice.read_vectors(io.BytesIO(table), **reading).tolist() == [[0.5, 1]]

    settings = LOOSE | {"guarantee": "proven", "recall": 0.5, "metric": "cosine", "graph": True}
    settings |= {"replicas": 1, "bits": 64, "audit_share": 0.5, "projection": None}
    annservice.build(db, "towns", io.BytesIO(table), **reading, **settings, seed=0)
    assert astuple(db.collection("towns").get([7])[0])[:3] == (7, [0.5, 1], {"town": "Zürich"})
    assert settings.items() <= db.collection("towns").info()["settings"].items()


@pytest.mark.parametrize("timeout", [None, 60])
def test_clients_take_every_keyword(own_server, timeout):
    options = {"api_key": FULL_KEY, "timeout": timeout, "retries": 0, "verify": True}

    async def listed():
        async with annservice.connect_async(url=own_server.url, **options) as db:
            return await db.collections()

    with annservice.connect(target=own_server.url, **options) as db:
        assert db.collections() == asyncio.run(listed())


def test_the_documented_logger_exists(collection):
    assert isinstance(logging.root.manager.loggerDict.get("annservice.audit"), logging.Logger)
