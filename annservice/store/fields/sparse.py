"""A field of sparse vectors, ranked by their inner product with the query."""

from typing import Any, ClassVar

import numpy as np

from annservice.core.arrays import Array
from annservice.core.declarations import Options, switch
from annservice.core.inverted.entries import ENTRY
from annservice.core.inverted.scoring import Scoring
from annservice.core.metrics import DOT
from annservice.core.segments.ragged import column_of
from annservice.core.segments.snapshot import Snapshot
from annservice.model.ragged import INDICES, SparseInput
from annservice.model.wire import vector_from_json
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.field import PlainDefinition, objects
from annservice.store.fields.inverted import InvertedField
from annservice.store.fields.row_store import MakeStorage


class SparseField(InvertedField):
    type = "sparse"
    OPTIONS: ClassVar[Options] = {"idf": switch("Whether to multiply a query's values by BM25's idf.")}

    def __init__(self, store: FieldStore, make_storage: MakeStorage) -> None:
        self.definition = PlainDefinition.stored(store)
        self._input = SparseInput(store.name)
        super().__init__(store, make_storage, Scoring(self.definition.public()["idf"]))

    def from_json(self, value: Any, name: str) -> Any:
        return vector_from_json(value, INDICES, DOT, name) if isinstance(value, dict) else value

    def check(self, values: Any, name: str) -> Array:
        return self._input.rows(values, name)

    def check_query(self, value: Any, name: str) -> Array:
        return column_of([self._input.row(value, name)])

    def fetch(self, snapshot: Snapshot[Any], serials: Array) -> Array:
        rows = (
            np.frombuffer(row, ENTRY)
            for row in self._stored_for_answer(snapshot, serials, ENTRY.itemsize // 2)
        )
        return objects([{"indices": row["term"].tolist(), "values": row["weight"].tolist()} for row in rows])
