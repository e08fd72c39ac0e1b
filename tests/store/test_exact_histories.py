"""Text, sparse and multi fields score as plain Python does, whatever their segments and whatever the filter."""

import tempfile

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import annservice
from annservice.core.inverted.numpy_searcher import NumpySearcher
from tests.store.score_oracle import as_written, assert_best, bm25, max_sims, products

FIELDS = {
    "text": {"type": "text"},
    "sparse": {"type": "sparse"},
    "rare": {"type": "sparse", "idf": True},
    "cosine": {"type": "multi", "dim": 2},
    "dot": {"type": "multi", "dim": 2, "metric": "dot"},
}

ids = st.integers(0, 9)
words = st.lists(st.sampled_from(["a", "b", "c", "dd", "é"]), max_size=6)
numbers = st.integers(-8, 8).map(lambda n: n / 4)
sparse = st.dictionaries(st.sampled_from([0, 1, 2, 2**31, 2**32 - 1]), numbers, max_size=4)
multi = st.lists(st.lists(numbers, min_size=2, max_size=2).filter(any), min_size=1, max_size=3)
texts = words.map(" ".join) | words | st.none() | st.integers(0, 1)
payloads = st.fixed_dictionaries({"lot": st.integers(0, 2)}, optional={"text": texts})
points = st.tuples(payloads, st.none() | sparse, st.none() | multi)


def columns(vectors, multis):
    written = [None if vector is None else as_written(vector) for vector in vectors]
    return {"sparse": written, "rare": written, "cosine": list(multis), "dot": list(multis)}


def fields_of(collection):
    with collection._find(collection.name) as opened:
        return opened.fields


def terms_of(payload):
    text = payload.get("text")
    return text.split() if isinstance(text, str) else text if isinstance(text, list) else []


class ExactHistory(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.db = annservice.connect(self.folder.name)
        self.collection = self.db.create_collection("c", fields=FIELDS)
        self.points = {}
        self.asked = ["a", "é"], {0: 1.0, 2**32 - 1: -0.5}, [[1.0, 0.5]], None, 3

    def teardown(self):
        assert self.db.check()["ok"]
        self.db.close()
        self.folder.cleanup()

    @rule(batch=st.lists(st.tuples(ids, points), min_size=1, max_size=6), seal=st.booleans())
    def upsert(self, batch, seal):
        new_payloads, vectors, multis = zip(*(point for _, point in batch), strict=True)
        self.collection.upsert([id for id, _ in batch], None, new_payloads, fields=columns(vectors, multis))
        self.points |= batch
        for field in fields_of(self.collection).values() if seal else ():
            field.index.scheduler.seal(1)

    @rule(id=ids, vector=st.none() | sparse, vectors=st.none() | multi)
    def set_fields(self, id, vector, vectors):
        self.collection.set_fields([id], columns([vector], [vectors]))
        if id in self.points:
            self.points[id] = self.points[id][0], vector, vectors

    @rule(id=ids, payload=payloads, replace=st.booleans())
    def set_payload(self, id, payload, replace):
        self.collection.set_payload([id], payload, replace=replace)
        if id in self.points:
            old, *values = self.points[id]
            self.points[id] = payload if replace else old | payload, *values

    @rule(gone=st.lists(ids, min_size=1, max_size=3))
    def delete(self, gone):
        self.collection.delete(gone)
        self.points = {id: point for id, point in self.points.items() if id not in gone}

    @precondition(lambda self: self.points)
    @rule(how=st.sampled_from(["merge", "reopen", "index again"]))
    def change_no_answer(self, how):
        before = self.answers()
        if how == "merge":
            self.collection.optimize()
        elif how == "reopen":
            self.db.close()
            self.db = annservice.connect(self.folder.name)
            self.collection = self.db.collection("c")
        else:
            self.collection.drop_field("text")
            self.collection.add_field("text", FIELDS["text"])
        assert self.answers() == before

    @rule(asked=st.tuples(words, sparse, multi, st.none() | st.integers(0, 2), st.integers(1, 11)))
    def ask(self, asked):
        self.asked = asked

    def answers(self):
        terms, vector, vectors, lot, k = self.asked
        queries = {"text": [" ".join(terms)]} | columns([vector], [vectors])
        filter = None if lot is None else {"lot": {"$ne": lot}}
        return {
            name: self.collection.search(queries[name][0], k, field=name, filter=filter) for name in FIELDS
        }

    @invariant()
    def scores_agree(self):
        terms, vector, vectors, lot, k = self.asked
        sparses, multis = ({id: p[at] for id, p in self.points.items() if p[at] is not None} for at in (1, 2))
        expected = {
            "text": bm25({id: terms_of(point[0]) for id, point in self.points.items()}, terms),
            "sparse": products(sparses, vector),
            "rare": products(sparses, vector, has_idf=True),
            "cosine": max_sims(multis, vectors, is_cosine=True),
            "dot": max_sims(multis, vectors, is_cosine=False),
        }
        for name, answer in self.answers().items():
            assert_best(
                answer, {id: s for id, s in expected[name].items() if self.points[id][0]["lot"] != lot}, k
            )

    @invariant()
    def values_come_back(self):
        for point in self.collection.get(list(self.points)):
            _, vector, vectors = self.points[point.id]
            assert point.fields.get("sparse") == (
                None if vector is None else as_written(dict(sorted(vector.items())))
            )
            assert point.fields.get("dot") == vectors


TestExactHistory = ExactHistory.TestCase
TestExactHistory.settings = settings(
    max_examples=15, stateful_step_count=25, suppress_health_check=list(HealthCheck)
)


@pytest.fixture(scope="module")
def library():
    """Enough texts to be pruned, with dead rows, edited payloads, and a tail of several runs."""
    rng = np.random.default_rng(0)

    def text():
        return [f"w{int(200 ** rng.random())}" for _ in range(rng.integers(1, 12))]

    texts, lots = {id: text() for id in range(5000)}, rng.random(5000).tolist()
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("c", fields={"text": {"type": "text"}})
        for written in range(4300), range(4300, 5000):
            collection.optimize()
            collection.upsert(written, None, [{"text": texts[id], "lot": lots[id]} for id in written])
        collection.count({"lot": 0})
        for id in range(0, 5000, 250):
            texts[id], lots[id] = text(), rng.random()
            collection.set_payload([id], {"text": texts[id], "lot": lots[id]})
        collection.delete(range(1, 5000, 9))
        yield collection, {id: terms for id, terms in texts.items() if id % 9 != 1}, lots


@pytest.mark.parametrize("share", [0.002, 0.02, 0.2, 0.9])
@pytest.mark.parametrize("compiled", [True, False])
def test_a_filter_of_any_breadth_changes_no_score(library, share, compiled, monkeypatch):
    collection, texts, lots = library
    if not compiled:
        field = fields_of(collection)["text"]
        plain = NumpySearcher(field._planner.plan(field.snapshot.parts))
        monkeypatch.setitem(vars(field.snapshot), "searcher", plain)
    for query in ["w1"], ["w1", "w2", "w150"], texts[3] + texts[4]:
        answer = collection.search(" ".join(query), field="text", filter={"lot": {"$lt": share}})
        assert_best(answer, {id: score for id, score in bm25(texts, query).items() if lots[id] < share}, 10)


@pytest.mark.parametrize("metric", ["cosine", "dot"])
@pytest.mark.parametrize("kind", ["plain", "alike", "tiny", "huge"])
def test_the_screen_of_multi_vectors_loses_no_hit(metric, kind):
    rng = np.random.default_rng(1)
    centre, spread = (rng.normal(size=8), 1e-7) if kind == "alike" else (0, 1)

    def vectors():
        scale = {"tiny": 10 ** rng.uniform(-40, -20), "huge": 1e14}.get(kind, 1)
        return (
            ((centre + spread * rng.normal(size=(rng.integers(1, 6), 8))) * scale).astype(np.float32).tolist()
        )

    values = {id: vectors() for id in range(300)}
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("c", fields={"m": {"type": "multi", "dim": 8, "metric": metric}})
        collection.upsert(list(values), None, fields={"m": list(values.values())})
        collection.optimize()
        for query in vectors(), vectors():
            answer = collection.search(query, 5, field="m", explain=True)
            assert_best(answer, max_sims(values, query, metric == "cosine"), 5, margin=0)
            assert kind != "plain" or answer.explain["verified"] < 10
