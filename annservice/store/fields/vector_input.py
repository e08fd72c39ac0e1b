"""From the vectors that users write to the rows that a dense field stores."""

from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.errors import InvalidInput
from annservice.core.projections import Projection
from annservice.core.vectors import check_vector, check_vectors, rounded
from annservice.model.records import Vector, Vectors
from annservice.model.sparse import holds_sparse, is_sparse, sparse_rows
from annservice.store.fields.dense_definition import Definition


class VectorInput:
    def __init__(self, definition: Definition, projection: Projection | None) -> None:
        self._dim = definition.dim
        self._stored_dim = definition.settings.dim
        self._metric = definition.settings.metric
        self._dtype = definition.settings.dtype
        self._projection = projection
        self.is_projected = projection is not None

    def rows(self, vectors: Vectors, name: str = "vectors") -> Array:
        """Any number of vectors in stored form. It may share memory with `vectors`."""
        return rounded(self._many(vectors, name, one_by_one=False), self._dtype, self._metric, name)

    def queries(self, vectors: Vectors, name: str) -> Array:
        """The same without rounding. Each is projected alone, since a product of matrices would round it otherwise."""
        if self._projection and isinstance(vectors, list | tuple) and holds_sparse(vectors):
            return np.concatenate([self.row(each, f"{name}[{at}]") for at, each in enumerate(vectors)])
        return self._many(vectors, name, one_by_one=True)

    def row(self, vector: Vector, name: str = "vector") -> Array:
        """Exactly one query, as a matrix of one row."""
        if type(vector) is np.ndarray or not is_sparse(vector):
            return self._projected(check_vector(vector, self._dim, self._metric, name)[None], name)
        if len(rows := self._from_sparse(vector, name)) != 1:
            raise InvalidInput(f"{name} has {len(rows):,} rows. Pass one vector.")
        return rows

    def already_projected(self, vectors: Vectors, name: str) -> Array:
        if self._projection is None:
            raise InvalidInput(
                f"{name} are projected, but the collection has no projection. Build a new one."
            )
        return rounded(
            check_vectors(vectors, self._stored_dim, self._metric, name), self._dtype, self._metric, name
        )

    def _many(self, vectors: Vectors, name: str, one_by_one: bool) -> Array:
        if isinstance(vectors, list | tuple) and not vectors:
            columns, dtype = self._metric.layout(self._stored_dim)
            return np.empty((0, columns), dtype)
        if holds_sparse(vectors):
            return self._from_sparse(vectors, name, one_by_one)
        return self._projected(check_vectors(vectors, self._dim, self._metric, name), name, one_by_one)

    def _from_sparse(self, vectors: Vectors, name: str, one_by_one: bool = False) -> Array:
        rows = sparse_rows(vectors, self._dim, name)
        if self._projection is None:
            raise InvalidInput(
                f"{name} is sparse, but the collection has no projection. Pass dense vectors, "
                'or create the collection with a projection such as {"kind": "countsketch", "dim": 512}.'
            )
        return self._projected(rows, name, one_by_one)

    def _projected(self, rows: Any, name: str, one_by_one: bool = False) -> Array:
        if self._projection is None:
            return rows
        afford()
        if one_by_one and len(rows) > 1:
            projected = np.vstack([self._projection.transform(rows[at : at + 1]) for at in range(len(rows))])
        else:
            projected = self._projection.transform(rows)
        return check_vectors(projected, self._stored_dim, self._metric, f"The projection of {name}")
