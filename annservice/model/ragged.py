"""From what users write for a sparse, multi or text field, whose values differ in size, to checked rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.inverted.entries import row_of, summed_rows
from annservice.core.metrics import Metric
from annservice.core.options import DTYPE
from annservice.core.scalars import shown
from annservice.core.segments.ragged import column_of
from annservice.core.vectors import as_numbers, check_vectors, rounded
from annservice.model.analysis import check_length
from annservice.model.sparse import from_mapping, is_mapping, is_sparse, sparse_rows

INDICES = 1 << 32
MAX_ENTRIES = 1 << 20
MAX_VECTORS = 1024
_SPARSE = '{"indices": […], "values": […]}, or a sparse row of SciPy'
_WORDS = 'a string, or {"text": "…"}'


@dataclass(frozen=True)
class SparseInput:
    """A row is the bytes of its entries."""

    field: str

    def rows(self, values: Any, name: str) -> Array:
        if is_sparse(values) and not is_mapping(values):
            return _from_matrix(values, name)
        return column_of(self.row(value, place) for place, value in _listed(values, name, _SPARSE))

    def row(self, value: Any, name: str) -> bytes:
        if not is_sparse(value):
            raise InvalidInput(
                f"{name} is {shown(value)}, but {self.field!r} is a sparse field. Pass {_SPARSE}."
            )
        if is_mapping(value):
            indices, values = from_mapping(value, INDICES, name)
            _check_entries(len(indices), name)
            return row_of(indices, values)
        if len(rows := _from_matrix(value, name)) != 1:
            raise InvalidInput(f"{name} has {len(rows):,} rows. Pass one vector.")
        return rows[0]


@dataclass(frozen=True)
class MultiInput:
    """A row is the bytes of its vectors."""

    field: str
    dim: int
    metric: Metric
    dtype: str = DTYPE.default

    @property
    def _wanted(self) -> str:
        return f"1 to {MAX_VECTORS:,} rows of {self.dim} numbers"

    def rows(self, values: Any, name: str) -> Array:
        return column_of(self.row(value, place) for place, value in _listed(values, name, self._wanted))

    def row(self, value: Any, name: str) -> bytes:
        if isinstance(value, str | dict):
            raise InvalidInput(
                f"{name} is {shown(value)}, but {self.field!r} is a multi field. Pass {self._wanted}."
            )
        vectors = as_numbers(value, name, self.dim)
        if vectors.ndim != 2 or not len(vectors):
            raise InvalidInput(f"{name} has shape {vectors.shape}. Pass {self._wanted}.")
        self.check_count(len(vectors), name)
        return rounded(
            check_vectors(vectors, self.dim, self.metric, name), self.dtype, self.metric, name
        ).tobytes()

    def check_count(self, count: int, name: str) -> None:
        if count > MAX_VECTORS:
            raise TooLarge(f"{name} has {count:,} vectors. Pass {self._wanted}.")


@dataclass(frozen=True)
class TextInput:
    """A row is the text of a query."""

    field: str

    def rows(self, values: Any, name: str) -> list[str]:
        return [self.row(value, place) for place, value in _listed(values, name, _WORDS)]

    def among(self, queries: Any, name: str) -> dict[int, str]:
        """By their places, those of a batch that are words, for a field that takes vectors too."""
        if is_words(queries):
            raise InvalidInput(f"{name} is {shown(queries)}. Pass a list of queries.")
        may_hold_words = isinstance(queries, np.ndarray) and queries.ndim == 1
        if not (may_hold_words or isinstance(queries, list | tuple)):
            return {}
        return {at: self.row(each, f"{name}[{at}]") for at, each in enumerate(queries) if is_words(each)}

    def row(self, value: Any, name: str) -> str:
        text = value["text"] if isinstance(value, dict) and value.keys() == {"text"} else value
        if not isinstance(text, str):
            reason = "" if is_words(value) else f", but {self.field!r} is a text field"
            raise InvalidInput(f"{name} is {shown(value)}{reason}. Pass {_WORDS}.")
        return check_length(text, name)


def is_words(query: object) -> bool:
    return "text" in query if isinstance(query, dict) else isinstance(query, str)


def _listed(values: Any, name: str, each: str) -> list[tuple[str, Any]]:
    """The values of a batch with their names in errors. `each` says what one is."""
    if isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim):
        return [(f"{name}[{at}]", value) for at, value in enumerate(values)]
    raise InvalidInput(f"{name} is {shown(values)}. Pass a list, each of whose items is {each}.")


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
