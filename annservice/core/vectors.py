"""Where vectors enter: checked, and turned into a C-ordered matrix in their metric's stored form."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from annservice.core.arrays import Array, round_up, row_slices
from annservice.core.errors import InvalidInput
from annservice.core.metrics import Metric
from annservice.core.scalars import shown

MAX_MAGNITUDE = 1e15
BOUNDED_FIX = "Pass finite numbers of magnitude at most 1e15."
_ROW_TYPES = (list, tuple, np.ndarray)


def as_numbers(values: ArrayLike, name: str, dim: int) -> Array:
    """Any array-like as a numeric array, with an error that names the row if it is ragged or not numeric."""
    try:
        array = np.asarray(values)
        # A column of vectors in pandas or Arrow is a flat array of objects.
        if array.dtype == object and array.ndim == 1 and all(isinstance(row, _ROW_TYPES) for row in array):
            array = np.asarray(array.tolist())
    except ValueError:
        rows: Any = values
        for row, vector in enumerate(rows):
            length = len(vector) if hasattr(vector, "__len__") else 1
            if length != dim:
                raise _wrong_length(f"{name}[{row}]", length, dim) from None
        raise InvalidInput(f"{name} is nested unevenly. Pass {dim} plain numbers for each vector.") from None
    if array.dtype.kind in "buif":
        return array
    for value in array.flat:
        if array.dtype.kind != "O" or not isinstance(value, Real):
            raise InvalidInput(f"{name} holds {shown(value)}, which is not a real number. Pass numbers only.")
        if abs(value) > 1e300:  # type: ignore[operator]
            raise InvalidInput(f"{name} holds {shown(value)}. Pass magnitudes of at most 1e15.")
    return np.zeros(array.shape) if array.size == 0 else array.astype(np.float64)


def check_vectors(values: ArrayLike, dim: int, metric: Metric, name: str = "vectors") -> Array:
    """One vector or many, as a matrix in stored form. It may share memory with `values`."""
    array = as_numbers(values, name, dim)
    if array.ndim not in (1, 2):
        raise InvalidInput(f"{name} has shape {array.shape}. Pass {dim} numbers, or rows of {dim} numbers.")
    single = array.ndim == 1
    if array.shape[-1] != dim:
        raise _wrong_length(name if single else f"each row of {name}", array.shape[-1], dim)
    matrix = array.reshape(1, dim) if single else array
    columns, dtype = metric.layout(dim)
    ready = (
        not metric.is_binary and matrix.dtype == dtype and matrix.flags.c_contiguous and matrix.flags.aligned
    )
    stored = matrix if ready else np.zeros((len(matrix), columns), dtype)
    for rows in row_slices(len(matrix), dim * 8):
        block = matrix[rows]
        if (fault := _first_fault(block, metric)) is not None:
            row, what = fault
            raise InvalidInput(f"{name if single else f'{name}[{rows.start + row}]'} {what}")
        if metric.is_binary:
            stored[rows, : -(-dim // 8)] = np.packbits(block != 0, axis=1)
        elif not ready:
            stored[rows] = block
    return stored


def check_vector(values: ArrayLike, dim: int, metric: Metric, name: str = "vector") -> Array:
    """Exactly one vector, as one row in stored form."""
    if metric.is_binary and type(values) is np.ndarray and values.shape == (dim,) and values.dtype == bool:
        return np.frombuffer(np.packbits(values).tobytes().ljust(round_up(dim, 64) // 8, b"\0"), np.uint8)
    array = as_numbers(values, name, dim)
    if array.ndim != 1:
        raise InvalidInput(f"{name} has shape {array.shape}. Pass one vector of {dim} numbers.")
    # One product shows that no value is NaN or too large, and that not all are zero in float32.
    is_plain = array.dtype.char in "fd" and len(array) == dim and not metric.is_binary
    if is_plain and 1e-30 < float(np.vdot(array, array)) < MAX_MAGNITUDE**2 / 2:
        return array.astype(np.float32)
    return check_vectors(array, dim, metric, name)[0]


def rounded(stored: Array, dtype: str, metric: Metric, name: str) -> Array:
    """Checked vectors as they are kept under the setting `dtype`."""
    if metric.is_binary or stored.dtype == dtype:
        return stored
    with np.errstate(over="ignore", under="ignore"):
        narrow = stored.astype(dtype)
    for rows in row_slices(len(narrow), narrow[:1].nbytes):
        if (infinite := np.isinf(narrow[rows])).any():
            row, column = np.unravel_index(infinite.argmax(), infinite.shape)
            fault = f"has {shown(stored[rows][row, column])} at position {column}, which does not fit"
        elif metric.normalizes and not (has_direction := narrow[rows].any(axis=1)).all():
            row, fault = has_direction.argmin(), "has no cosine distance, since it rounds to zero in"
        else:
            continue
        raise InvalidInput(
            f"{name}[{rows.start + row}] {fault} {dtype}. Scale the vectors to magnitudes "
            f"of at most {np.finfo(dtype).max:,.0f} and not far below 1, or use the dtype float32."
        )
    return narrow


def _wrong_length(name: str, length: int, dim: int) -> InvalidInput:
    return InvalidInput(f"{name} has {length} values, but dim is {dim}. Pass {dim} values.")


def unbounded(values: Array) -> Array | None:
    """A mask of the values that are NaN or too large, or None if there are none."""
    limit = np.float64(MAX_MAGNITUDE)
    if not values.size or (-limit <= values.min() and values.max() <= limit):
        return None
    return ~(np.abs(values.astype(float)) <= limit)


def _first_fault(block: Array, metric: Metric) -> tuple[int, str] | None:
    """The first refused row, and what is wrong with it."""
    if not metric.is_binary:
        refused, fix = unbounded(block), BOUNDED_FIX
    elif block.dtype.kind == "b":
        return None
    else:
        refused, fix = (block != 0) & (block != 1), "The hamming metric takes one 0 or 1 for each bit."
    if refused is None or not refused.any():
        return _first_zero(block) if metric.normalizes else None
    row, column = np.unravel_index(refused.argmax(), refused.shape)
    return int(row), f"has {shown(block[row, column])} at position {column}. {fix}"


def _first_zero(block: Array) -> tuple[int, str] | None:
    has_direction = block.astype(np.float32, copy=False).any(axis=1)
    if has_direction.all():
        return None
    fault = "is the zero vector, which has no cosine distance. Leave it out, or use the l2 metric."
    return int(has_direction.argmin()), fault
