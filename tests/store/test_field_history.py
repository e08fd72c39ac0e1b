"""Random histories of a collection whose fields come and go, held against a dict."""

import tempfile
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from annservice import Point
from annservice.model.records import Batch
from annservice.store import LocalDatabase, editing
from annservice.store.write.batches import check_values

DEFINITIONS = {
    "image": {"type": "dense", "dim": 1},
    "splade": {"type": "sparse"},
    "tokens": {"type": "multi", "dim": 1, "metric": "dot"},
    "text": {"type": "text"},
}
# In each field a point's value is one number n, and the distance to this query shows it.
VALUES = {
    "vector": lambda n: [n],
    "image": lambda n: [n],
    "splade": lambda n: {"indices": [7], "values": [-n]},
    "tokens": lambda n: [[-n], [-9]],
}
QUERIES = {"vector": [0], "image": [0], "splade": {"indices": [7], "values": [1]}, "tokens": [[1]]}
WORDS = "gate", "fence"

ids = st.lists(st.integers(0, 7), min_size=1, max_size=5)
numbers = st.fixed_dictionaries({name: st.none() | st.integers(1, 5) for name in VALUES})
payloads = st.fixed_dictionaries(
    {"n": st.integers(0, 2)}, optional={"text": st.sampled_from([*WORDS, "", 7])}
)
batches = st.lists(st.tuples(st.integers(0, 7), numbers, payloads), min_size=1, max_size=5)
names = st.sampled_from(list(DEFINITIONS))
valued = st.sets(st.sampled_from(list(VALUES)), min_size=1)


class FieldHistory(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.db = LocalDatabase(Path(self.folder.name))
        # By id: the numbers by field, and the payload.
        self.expected = {}

    def teardown(self):
        assert self.db.check()["ok"]
        self.db.close()
        self.folder.cleanup()

    @initialize(has_vector=st.booleans(), without=st.sets(names, max_size=2))
    def create(self, has_vector, without):
        fields = {name: definition for name, definition in DEFINITIONS.items() if name not in without}
        self.collection = self.db.create_collection("c", 1 if has_vector else None, fields=fields, seed=0)
        self.fields = {*fields, *["vector"] * has_vector}

    def columns(self, rows, names=VALUES):
        return {
            name: [row[name] and VALUES[name](row[name]) for row in rows] for name in self.fields & {*names}
        }

    def written(self, batch):
        ids, rows, payloads = zip(*batch, strict=True)
        for id, row, payload in batch:
            self.expected[id] = (
                {name: n for name, n in row.items() if n and name in self.fields},
                dict(payload),
            )
        columns = self.columns(rows)
        return Batch(columns.pop("vector", None), ids, payloads, fields=columns)

    def changed(self, batch, names):
        """The arguments of `set_fields`, and what it returns."""
        ids, rows, _ = zip(*batch, strict=True)
        for id, row in zip(ids, rows, strict=True):
            for name in self.fields & names if id in self.expected else ():
                self.expected[id][0].pop(name, None)
                self.expected[id][0].update({name: row[name]} if row[name] else {})
        return ids, self.columns(rows, names), len(self.expected.keys() & ids)

    def having(self, name):
        return {
            id
            for id, (held, payload) in self.expected.items()
            if (payload.get("text") in WORDS if name == "text" else name in held)
        }

    @rule(batch=batches)
    def upsert(self, batch):
        new = self.written(batch)
        self.collection.upsert(new.ids, new.vectors, new.payloads, fields=new.fields)

    @rule(first=batches, second=batches)
    def bulk_import(self, first, second):
        self.db.import_batches("c", [self.written(first), self.written(second)])

    @rule(batch=batches, names=valued)
    def set_fields(self, batch, names):
        if names & self.fields:
            ids, columns, found = self.changed(batch, names)
            assert self.collection.set_fields(ids, columns) == found

    @precondition(lambda self: self.fields & {*VALUES})
    @rule(
        steps=st.lists(st.tuples(st.sampled_from(["upsert", "set", "edit", "delete"]), batches), max_size=4)
    )
    def share_one_transaction(self, steps):
        """As writes do that arrive together."""
        opened, writes = self.db.opened("c"), []
        for kind, batch in steps:
            some = [id for id, *_ in batch]
            if kind == "upsert":
                new = self.written(batch)
                request = editing.check_points(opened, new.ids, new.vectors, new.payloads, new.fields)
                writes.append(lambda change, request=request: change.upsert(request.last_of_each_id()))
            elif kind == "set":
                request = check_values(opened.snapshot.schema, *self.changed(batch, {*VALUES})[:2])
                writes.append(
                    lambda change, request=request: change.set_fields(request.last_of_each_id(), {})
                )
            elif kind == "edit":
                payload = batch[0][2]
                self.expected |= {
                    id: (self.expected[id][0], dict(payload)) for id in self.expected.keys() & some
                }
                writes.append(
                    lambda change, some=some, new=payload: change.edit_payloads(some, lambda _: new, {})
                )
            else:
                self.expected = {id: point for id, point in self.expected.items() if id not in some}
                writes.append(lambda change, some=some: change.delete(some))
        opened.writer.alone(lambda: opened.commit(writes))

    @rule(ids=ids, payload=payloads)
    def set_payload(self, ids, payload):
        self.collection.set_payload(ids, payload)
        for id in self.expected.keys() & ids:
            self.expected[id][1].update(payload)

    @rule(ids=ids)
    def delete_text(self, ids):
        self.collection.delete_payload(ids, ["text"])
        for id in self.expected.keys() & ids:
            self.expected[id][1].pop("text", None)

    @rule(name=names, n=st.integers(0, 2))
    def delete_by_filter(self, name, n):
        if name in self.fields:
            gone = {id for id in self.expected.keys() - self.having(name) if self.expected[id][1]["n"] == n}
            assert self.collection.delete(filter={"n": n, "$not": {"$has": name}}) == len(gone)
            self.expected = {id: point for id, point in self.expected.items() if id not in gone}

    @rule(name=names)
    def add_or_drop(self, name):
        if name in self.fields:
            self.collection.drop_field(name)
            for held, _ in self.expected.values():
                held.pop(name, None)
        else:
            self.collection.add_field(name, DEFINITIONS[name])
        self.fields ^= {name}

    @rule(skipped=names)
    def seal(self, skipped):
        for name, row_store in self.db.opened("c").row_stores.items():
            if name != skipped:
                row_store.index.scheduler.seal(1)

    @rule()
    def compact(self):
        self.collection.optimize()
        assert not any(len(each.store.dead()) for each in self.db.opened("c").row_stores.values())

    @rule()
    def reopen(self):
        self.db.close()
        self.db = LocalDatabase(Path(self.folder.name))
        self.collection = self.db.collection("c")

    @invariant()
    def holds_what_the_dict_does(self):
        points = []
        for id, (held, payload) in sorted(self.expected.items()):
            values = {name: VALUES[name](n) for name, n in held.items()}
            vector = values.pop("vector", None)
            points.append(Point(id, vector, payload, values if self.fields - {"vector"} else None))
        assert self.collection.scroll().points == points

    @invariant()
    def finds_what_the_dict_does(self):
        recent = {id for id, (_, payload) in self.expected.items() if payload["n"] >= 1}
        assert {point.id for point in self.collection.scroll({"n": {"$gte": 1}}).points} == recent
        for filter, kept in (
            (None, {*self.expected}),
            ({"n": {"$gte": 1}}, recent),
            ({"$id": [1, 2, 3]}, {1, 2, 3}),
        ):
            for name in self.fields & {*QUERIES}:
                hits = self.collection.search(QUERIES[name], field=name, filter=filter).hits
                wanted = [(id, self.expected[id][0][name]) for id in sorted(self.having(name) & kept)]
                assert sorted((hit.id, np.round(hit.distance, 6)) for hit in hits) == wanted
            for word in WORDS if "text" in self.fields else ():
                hits = self.collection.search(word, field="text", filter=filter).hits
                wanted = [
                    id for id in sorted(self.having("text") & kept) if self.expected[id][1]["text"] == word
                ]
                assert sorted(hit.id for hit in hits) == wanted
        for name in self.fields:
            assert self.collection.count({"$has": name}) == len(self.having(name))


TestFieldHistory = FieldHistory.TestCase
TestFieldHistory.settings = settings(
    max_examples=12,
    stateful_step_count=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
