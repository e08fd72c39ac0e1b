"""Projections with compiled loops, on all cores. They draw, save and compute what those of `core` do."""

from collections.abc import Callable
from functools import wraps
from typing import ClassVar, ParamSpec

import numpy as np

from annservice.core import projections
from annservice.core.arrays import Array
from annservice.core.concurrency.threads import run_all
from annservice.core.projections import Projection, SparseRows
from annservice.core.projections.matrices import Hashed, Scattered
from annservice.core.projections.rows import Rows
from annservice.kernels.llvm.jit import entry, kernel
from annservice.kernels.readiness import is_ready

_Arguments = ParamSpec("_Arguments")


@kernel
def _hadamard_step(x: Array, y: Array) -> None:
    """Transform along the top two bits of the index, and rotate them to the bottom.

    Every step then has the same long loop, which vectorises; after all of them the order is the original.
    """
    n = len(x) // 4
    a, b, c, d = x[:n], x[n : 2 * n], x[2 * n : 3 * n], x[3 * n :]
    for i in range(n):
        p, q, r, s = a[i] + b[i], a[i] - b[i], c[i] + d[i], c[i] - d[i]
        y[4 * i], y[4 * i + 1], y[4 * i + 2], y[4 * i + 3] = p + r, q + s, p - r, q - s


@kernel
def _hadamard_half_step(x: Array, y: Array) -> None:
    """The same for one bit."""
    n = len(x) // 2
    a, b = x[:n], x[n:]
    for i in range(n):
        p, q = a[i] + b[i], a[i] - b[i]
        y[2 * i], y[2 * i + 1] = p, q


@entry
def _spread_rows(rows: Array, signs: Array, bits: int, spare: Array, out: Array) -> None:
    """out = H·D·x for each row x, padded with zeros to 2^bits."""
    for row in range(len(rows)):
        # The steps go to and fro between two buffers, and the last must end in `out`.
        x, y = (spare, out[row]) if (bits + 1) // 2 % 2 else (out[row], spare)
        given = rows[row]
        for i in range(len(signs)):
            x[i] = given[i] * signs[i]
        x[len(signs) :] = 0
        for _ in range(bits // 2):
            _hadamard_step(x, y)
            x, y = y, x
        if bits % 2:
            _hadamard_half_step(x, y)


@entry
def _scatter_dense(rows: Array, sources: Array, targets: Array, weights: Array, out: Array) -> None:
    for row in range(len(rows)):
        x, y = rows[row], out[row]
        for i in range(len(weights)):
            y[targets[i]] += weights[i] * x[sources[i]]


@kernel
def _bisect_left(ascending: Array, value: int) -> int:
    """Not by np.searchsorted, since loading its code from the cache imports SciPy, which slows every start."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


@entry
def _scatter_sparse(
    indptr: Array, indices: Array, values: Array, sources: Array, targets: Array, weights: Array, out: Array
) -> None:
    for row in range(len(out)):
        for at in range(indptr[row], indptr[row + 1]):
            i = _bisect_left(sources, indices[at])
            while i < len(sources) and sources[i] == indices[at]:
                out[row, targets[i]] += weights[i] * values[at]
                i += 1


@entry
def _hash_dense(rows: Array, codes: Array, out: Array) -> None:
    for row in range(len(rows)):
        for i in range(len(codes)):
            code = np.int64(codes[i])
            out[row, code >> 1] += rows[row, i] * np.float32(1 - 2 * (code & 1))


@entry
def _hash_sparse(indptr: Array, indices: Array, values: Array, codes: Array, out: Array) -> None:
    for row in range(len(out)):
        for at in range(indptr[row], indptr[row + 1]):
            code = np.int64(codes[indices[at]])
            out[row, code >> 1] += values[at] * np.float32(1 - 2 * (code & 1))


class CompiledProjection(Projection):
    _scatter_cost: ClassVar[int] = 25
    _is_ready = staticmethod(is_ready)

    def _project(self, rows: Rows, out: Array) -> None:
        # BLAS has threads of its own.
        threads = 1 if self._uses_blas(rows) else None
        run_all(lambda part: self._project_block(rows[part], out[part]), self._blocks(rows), threads)

    def _spread(self, block: Array, signs: Array) -> Array:
        if not self._is_ready():
            return super()._spread(block, signs)
        spread = np.empty((len(block), self._sources), block.dtype)
        bits, spare = self._sources.bit_length() - 1, np.empty_like(spread[0])
        _spread_rows(np.ascontiguousarray(block), signs, bits, spare, spread)
        return spread

    def _multiply(self, block: Rows, out: Array) -> None:
        matrix, sparse = self._matrix, isinstance(block, SparseRows)
        if isinstance(matrix, Hashed) and self._is_ready():
            arrays = _arrays(block, out, matrix.codes)
            (_hash_sparse if sparse else _hash_dense)(*arrays)
        elif isinstance(matrix, Scattered) and not self._uses_blas(block) and self._is_ready():
            arrays = _arrays(block, out, matrix.sources, matrix.targets, matrix.weights)
            (_scatter_sparse if sparse else _scatter_dense)(*arrays)
        else:
            matrix.apply(block, out)


def _arrays(block: Rows, out: Array, *matrix: Array) -> tuple[Array, ...]:
    """A kernel's arguments, in few enough types that it is compiled about once for each precision."""
    if isinstance(block, SparseRows):
        values = np.ascontiguousarray(block.values, out.dtype)
        return block.indptr, block.indices.astype(np.uint32), values, *matrix, out
    return np.ascontiguousarray(block, out.dtype), *matrix, out


def _compiled(make: Callable[_Arguments, Projection]) -> Callable[_Arguments, Projection]:
    @wraps(make)
    def make_compiled(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Projection:
        return CompiledProjection(**vars(make(*args, **kwargs)))

    return make_compiled


make_projection = _compiled(projections.make_projection)
load_projection = _compiled(projections.load_projection)


class _WarmingProjection(CompiledProjection):
    _is_ready = staticmethod(lambda: True)


def warm_up() -> None:
    """Compile or load the float32 loops."""
    one_hot = SparseRows(np.array([0, 1]), np.array([0]), np.ones(1, np.float32), dim=2)
    for kind in ("countsketch", "very_sparse", "fjlt"):
        projection = _WarmingProjection(**vars(projections.make_projection(kind, 2, 1, seed=0)))
        projection.transform(one_hot)
        projection.transform(one_hot.to_dense())
