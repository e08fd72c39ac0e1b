"""A field of sparse vectors, ranked by their inner product with the query."""

from typing import Any, ClassVar

import numpy as np

from annservice.core.arrays import Array
from annservice.core.declarations import Options, switch
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.inverted.entries import ENTRY, row_of, summed_rows
from annservice.core.inverted.scoring import Scoring
from annservice.core.metrics import DOT
from annservice.core.scalars import shown
from annservice.core.segments.ragged import column_of
from annservice.core.segments.snapshot import Snapshot
from annservice.model.sparse import from_mapping, is_mapping, is_sparse, sparse_rows
from annservice.model.wire import vector_from_json
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.field import MakeStorage, PlainDefinition, objects
from annservice.store.fields.inverted import InvertedField
from annservice.store.fields.ragged import listed

INDICES = 1 << 32
MAX_ENTRIES = 1 << 20
_VECTOR = '{"indices": […], "values": […]}, or a sparse row of SciPy'


class SparseField(InvertedField):
    type = "sparse"
    OPTIONS: ClassVar[Options] = {"idf": switch("Whether to multiply a query's values by BM25's idf.")}

    def __init__(self, store: FieldStore, make_storage: MakeStorage) -> None:
        self.definition = PlainDefinition.stored(store)
        super().__init__(store, make_storage, Scoring(self.definition.public()["idf"]))

    def from_json(self, value: Any, name: str) -> Any:
        return vector_from_json(value, INDICES, DOT, name) if isinstance(value, dict) else value

    def check(self, values: Any, name: str) -> Array:
        if is_sparse(values) and not is_mapping(values):
            return _from_matrix(values, name)
        given = enumerate(listed(values, name, _VECTOR))
        return column_of(self._row(value, f"{name}[{at}]") for at, value in given)

    def check_query(self, value: Any, name: str) -> Array:
        return column_of([self._row(value, name)])

    def fetch(self, snapshot: Snapshot[Any], serials: Array) -> Array:
        rows = (
            np.frombuffer(row, ENTRY)
            for row in self._stored_for_answer(snapshot, serials, ENTRY.itemsize // 2)
        )
        return objects([{"indices": row["term"].tolist(), "values": row["weight"].tolist()} for row in rows])

    def _row(self, value: Any, name: str) -> bytes:
        if not is_sparse(value):
            raise InvalidInput(
                f"{name} is {shown(value)}, but {self.name!r} is a sparse field. Pass {_VECTOR}."
            )
        if is_mapping(value):
            indices, values = from_mapping(value, INDICES, name)
            _check_entries(len(indices), name)
            return row_of(indices, values)
        if len(rows := _from_matrix(value, name)) != 1:
            raise InvalidInput(f"{name} has {len(rows):,} rows. Pass one vector.")
        return rows[0]


def _from_matrix(matrix: Any, name: str) -> Array:
    """Values at a repeated index add up, which is what they mean in SciPy."""
    if (columns := matrix.shape[-1]) > INDICES or len(matrix.shape) > 2:
        raise InvalidInput(f"{name} has shape {matrix.shape}. Pass rows of at most {INDICES:,} columns.")
    rows = sparse_rows(matrix, columns, name)[:]
    sizes = np.diff(rows.indptr)
    if len(sizes):
        _check_entries(sizes.max(), f"{name}[{sizes.argmax()}]")
    return summed_rows(sizes, rows.indices, rows.values.astype(np.float64))


def _check_entries(count: int, name: str) -> None:
    if count > MAX_ENTRIES:
        raise TooLarge(
            f"{name} has {count:,} indices, above the limit of {MAX_ENTRIES:,}. Drop the smallest values."
        )
