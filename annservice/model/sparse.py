"""Sparse vectors as users write them: `{"indices", "values"}`, or SciPy's arrays and matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput
from annservice.core.metrics import L2
from annservice.core.projections import SparseRows
from annservice.core.projections.rows import first_unbounded
from annservice.core.scalars import shown
from annservice.core.vectors import BOUNDED_FIX, check_vector


def is_sparse(vector: object) -> bool:
    return isinstance(vector, Mapping | SparseRows) or hasattr(vector, "tocsr")


def is_mapping(vector: object) -> bool:
    """Whether it is written as indices and values. One of SciPy's formats is a `dict` too."""
    return isinstance(vector, Mapping) and not hasattr(vector, "tocsr")


def holds_sparse(vectors: Any) -> bool:
    """Whether this is a sparse vector or matrix, or a list of vectors with a sparse one among them."""
    if isinstance(vectors, list | tuple):
        is_one_dense_vector = bool(vectors) and isinstance(vectors[0], int | float)
        return not is_one_dense_vector and any(map(is_sparse, vectors))
    return not isinstance(vectors, np.ndarray) and is_sparse(vectors)


def sparse_rows(vectors: Any, dim: int, name: str = "vectors") -> SparseRows:
    """Check whatever `holds_sparse`. Dense vectors in a list become sparse ones."""
    if is_mapping(vectors):
        return _stacked([from_mapping(vectors, dim, name)], dim)
    if isinstance(vectors, Sequence) and not isinstance(vectors, SparseRows):
        return _stacked([_one_row(vector, dim, f"{name}[{row}]") for row, vector in enumerate(vectors)], dim)
    rows = vectors if isinstance(vectors, SparseRows) else _from_scipy(vectors, name)
    if rows.dim != dim:
        raise InvalidInput(f"{name} has {rows.dim:,} columns, but dim is {dim:,}. Pass {dim:,} columns.")
    if (at := first_unbounded(rows.values)) is not None:
        row = np.searchsorted(rows.indptr, at, side="right") - 1
        raise _bad_value(f"{name}[{row}]", rows.values[at], rows.indices[at])
    return rows


def _from_scipy(matrix: Any, name: str) -> SparseRows:
    if matrix.dtype.kind not in "buif":
        raise InvalidInput(f"{name} holds values of type {matrix.dtype}. Pass real numbers.")
    csr = (matrix.reshape(1, -1) if matrix.ndim == 1 else matrix).tocsr()
    return SparseRows(csr.indptr, csr.indices, csr.data, csr.shape[1])


def _one_row(vector: Any, dim: int, name: str) -> tuple[Array, Array]:
    if is_mapping(vector):
        return from_mapping(vector, dim, name)
    if not is_sparse(vector):
        dense = check_vector(vector, dim, L2, name)
        indices = np.flatnonzero(dense)
        return indices, dense[indices]
    rows = sparse_rows(vector, dim, name)
    if len(rows.indptr) != 2:
        raise InvalidInput(f"{name} has {len(rows.indptr) - 1:,} rows. Pass one vector.")
    return rows.indices, rows.values


def from_mapping(vector: Mapping[Any, Any], dim: int, name: str) -> tuple[Array, Array]:
    if set(vector) != {"indices", "values"}:
        raise InvalidInput(
            f"{name} has the keys {shown(list(vector))}. Pass indices and values, and no other."
        )
    indices = _flat(vector["indices"], "iu", f"{name}.indices", f"integers from 0 to {dim - 1:,}")
    values = _flat(vector["values"], "buif", f"{name}.values", "numbers")
    if len(indices) != len(values):
        raise InvalidInput(
            f"{name} has {len(indices):,} indices but {len(values):,} values. Pass one value for each index."
        )
    ordered = np.sort(indices)
    if len(ordered) and not 0 <= ordered[0] <= ordered[-1] < dim:
        index = ordered[0] if ordered[0] < 0 else ordered[-1]
        raise InvalidInput(
            f"{name} has the index {index}, but dim is {dim:,}. Pass indices from 0 to {dim - 1:,}."
        )
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise InvalidInput(
            f"{name} has the index {repeated[0]} repeated. Pass each index once, with the sum."
        )
    if (at := first_unbounded(values)) is not None:
        raise _bad_value(name, values[at], indices[at])
    return indices, values


def _flat(values: Any, kinds: str, name: str, wanted: str) -> Array:
    try:
        array = np.asarray(values)
        if array.ndim == 1 and (array.dtype.kind in kinds or not array.size):
            return array
    except ValueError:
        pass
    raise InvalidInput(f"{name} is {shown(values)}. Pass a list of {wanted}.")


def _bad_value(name: str, value: object, index: int) -> InvalidInput:
    return InvalidInput(f"{name} has {shown(value)} at index {index}. {BOUNDED_FIX}")


def _stacked(rows: list[tuple[Array, Array]], dim: int) -> SparseRows:
    return SparseRows(
        np.cumsum([0, *(len(indices) for indices, _ in rows)]),
        np.concatenate([indices.astype(np.int64) for indices, _ in rows]),
        np.concatenate([values.astype(np.float32) for _, values in rows]),
        dim,
    )
