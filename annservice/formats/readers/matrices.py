"""Files that hold a matrix, or several named arrays of which one is the matrix."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from annservice.core.projections.rows import slices_of
from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.source import CHUNK_ROWS, Chunk, Source, chunk_rows
from annservice.formats.tabular.names import ID_NAMES, UNNAMED, VECTOR_NAMES, listed, plain
from annservice.formats.tabular.records import Table
from annservice.formats.tabular.rows import Row, sampled
from annservice.formats.tabular.selection import select
from annservice.formats.tabular.values import to_id, to_json

Shapes = Mapping[str, tuple[int, ...]]

MAX_ITEM_BYTES = 4096
"""Of one value in an array. Only text comes near it."""
_POINT_NAMES = ("train", "base", "xb", "xtrain", *VECTOR_NAMES, "x", "data")
_QUERY_NAMES = ("test", "queries", "query", "xq", "xtest")


def matrix_source(file: Input, array: Any) -> Source:
    """The rows of an array or an HDF5 dataset. A flat array is one row, and further axes are flattened."""
    if array.dtype.kind not in "buif":
        raise file.invalid(f"holds values of type {array.dtype}. Save a matrix of real numbers.")
    shape = array.shape
    if not shape or not math.prod(shape[1:]) or shape == (0,):
        raise file.no_vectors()
    rows, dim = (1, shape[0]) if len(shape) == 1 else (shape[0], math.prod(shape[1:]))
    if len(shape) > 2:
        file.note(f"Each array of {' × '.join(map(str, shape[1:]))} values is read as one vector.")

    def chunks() -> Iterator[Chunk]:
        for part in slices_of(rows, chunk_rows(dim)):
            with file.parsing():
                block = np.asarray(array[:] if len(shape) == 1 else array[part])
            file.progress = part.stop / rows
            yield Chunk(range(part.start, part.stop), block.reshape(-1, dim))

    mapped = isinstance(array, np.ndarray) and array.ndim == 2
    return Source(file, dim, chunks, rows or None, matrix=array if mapped else None)


def bundle_source(file: Input, shapes: Shapes, load: Callable[[str], Any]) -> tuple[Source, str]:
    """The matrix among named arrays, and its name. Flat arrays as long as it are its ids and payloads."""
    chosen = _choose_matrix(file, shapes)
    source = matrix_source(file, load(chosen))
    if len(shapes) > 1:
        file.note(f"The vectors are {shown(chosen)}. --dataset picks another array.")
    if file.query_dim is not None:
        return source, chosen
    beside = [name for name, shape in shapes.items() if shape == (source.rows,) and name != chosen]
    if (called := select(file, "id_column", beside, beside)) is None:
        group = chosen[: chosen.rfind("/") + 1]
        called = [name for name in beside if plain(name.removeprefix(group)) in ID_NAMES][:1]
    source.id_column = called[0] if called else None
    picked = select(file, "payload_columns", beside, beside)
    source.payload_columns = [name for name in beside if name not in called] if picked is None else picked
    ids = None if source.id_column is None else load(source.id_column)
    payloads = {name: load(name) for name in source.payload_columns}
    bare = source.chunks

    def chunks() -> Iterator[Chunk]:
        for chunk in bare():
            assert isinstance(chunk, Chunk)
            part = slice(chunk.numbers[0], chunk.numbers[-1] + 1)
            with file.parsing():
                if ids is not None:
                    chunk.ids = [to_id(id) for id in _values(ids[part])]
                if payloads:
                    columns = [map(to_json, _values(column[part])) for column in payloads.values()]
                    chunk.payloads = [
                        dict(zip(payloads, row, strict=True)) for row in zip(*columns, strict=True)
                    ]
            yield chunk

    source.chunks = chunks
    return source, chosen


def labels_source(file: Input, array: Any) -> Source:
    """A flat array, as a table of one column that has no name."""
    if array.ndim != 1 or not len(array):
        raise file.invalid(
            f"has the shape {array.shape}. Give --payloads a flat array, with a value for each row."
        )
    values = (value for part in slices_of(len(array), CHUNK_ROWS) for value in _values(array[part]))
    sample, rows = sampled(Row(number, [value]) for number, value in enumerate(values))
    return Table(file, [UNNAMED], sample, named=False).source(rows)


def _values(array: Any) -> list[Any]:
    return (array.astype(str) if array.dtype.kind in "mM" else array).tolist()


def _choose_matrix(file: Input, shapes: Shapes) -> str:
    if not shapes:
        raise file.no_vectors()
    if (wanted := file.options.dataset) is not None:
        if (wanted := wanted.removeprefix("/")) not in shapes:
            raise file.invalid(f"has no array {shown(wanted)}. Pass --dataset with one of: {listed(shapes)}.")
        return wanted
    matrices = [name for name, shape in shapes.items() if len(shape) > 1] or list(shapes)
    if len(matrices) == 1:
        return matrices[0]
    by_name = {plain(name): name for name in matrices}
    for usual in _QUERY_NAMES * (file.query_dim is not None) + _POINT_NAMES:
        if usual in by_name:
            return by_name[usual]
    raise file.invalid(f"holds several arrays. Pass --dataset with one of: {listed(matrices)}.")
