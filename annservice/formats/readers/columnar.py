"""Tables in Arrow's batches. Columns of vectors go to NumPy without a step for each row."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from annservice.core.arrays import Array
from annservice.formats.fields import width_of
from annservice.formats.inputs import Input
from annservice.formats.metadata import KEY, Metadata
from annservice.formats.readers.pandas_index import PandasIndex
from annservice.formats.source import CHUNK_BYTES, CHUNK_ROWS, BadRow, Chunk, Source
from annservice.formats.tabular.field_columns import FieldColumn
from annservice.formats.tabular.field_values import FlatMatrix, to_value
from annservice.formats.tabular.profiles import Column
from annservice.formats.tabular.records import Table
from annservice.formats.tabular.rows import LEAST_SAMPLE_ROWS, SAMPLE_CELLS, SAMPLE_ROWS, Row
from annservice.formats.tabular.values import MISSING, BadCell
from annservice.formats.writers.parquet import ID_IS_INTEGER
from annservice.model.ids import key_of


def columnar_source(
    file: Input, schema: Any, total: int, row_bytes: int, stored: Callable[[int], Iterator[Any]]
) -> Source:
    """`stored` gives all `total` rows from the start, in batches of at most so many."""
    with file.parsing():
        recorded = (schema.metadata or {}).get(KEY.encode()) if file.has_vectors else None
        metadata = None if recorded is None else Metadata.from_json(orjson.loads(recorded), file.name)
        index = PandasIndex(schema, total)
    if not total:
        if metadata is None:
            raise file.no_vectors()
        return Source(file, metadata.width, lambda: iter(()), 0, metadata=metadata)
    names = [name for name in index.names if not (metadata and name == ID_IS_INTEGER)]

    def batches(rows: int) -> Iterator[Any]:
        done = 0
        with file.parsing():
            for part in stored(rows):
                batch, done = index.restored(part, done), done + len(part)
                yield _with_integer_ids(batch) if len(names) < batch.num_columns else (batch, None)

    sample: list[Row] = []
    wanted = min(SAMPLE_ROWS, max(LEAST_SAMPLE_ROWS, 4 * SAMPLE_CELLS // row_bytes))
    for batch, _ in batches(min(wanted, max(1, CHUNK_BYTES // row_bytes))):
        sample += _rows(file, batch, len(sample))
        if len(sample) >= wanted or len(sample) * row_bytes > 4 * CHUNK_BYTES:
            break
    if not sample:
        raise file.no_vectors()
    table = Table(file, names, sample, recorded=metadata)

    def chunks() -> Iterator[Chunk | BadRow]:
        done = expanded = 0
        for batch, ids in batches(max(1, min(CHUNK_ROWS, CHUNK_BYTES // row_bytes))):
            file.progress = min(1.0, (done + len(batch)) / total)
            expanded += value_bytes(batch)
            file.check_expanded(expanded - file.size)
            yield from _chunks(file, table, batch, ids, done)
            done += len(batch)

    source = table.source(iter(()))
    source.chunks, source.rows = chunks, total
    return source


def value_bytes(batch: Any) -> int:
    return sum(column.nbytes for column in batch.columns if not pa.types.is_dictionary(column.type))


def _with_integer_ids(batch: Any) -> tuple[Any, list[Any]]:
    """An export with ids of both types holds them all as text, and marks the integers."""
    marked = zip(_values(batch.column("id")), _values(batch.column(ID_IS_INTEGER)), strict=True)
    return batch.drop_columns([ID_IS_INTEGER]), [key_of(id) if integer else id for id, integer in marked]


def _chunks(
    file: Input, table: Table, batch: Any, ids: list[Any] | None, start: int
) -> Iterator[Chunk | BadRow]:
    layout = table.layout
    with file.parsing(), suppress(BadCell):
        if (matrix := _matrix(batch, layout.vector, layout.in_one_cell, layout.dim)) is not None:
            yield _whole_chunk(table, batch, ids, Chunk(range(start, start + len(batch)), matrix))
            return
    rows = _rows(file, batch, start)
    if ids is not None and layout.id is not None:
        for row, id in zip(rows, ids, strict=True):
            row.cells[layout.id.at] = id
    yield from table.chunks(rows)


def _whole_chunk(table: Table, batch: Any, ids: list[Any] | None, chunk: Chunk) -> Chunk:
    layout = table.layout
    if layout.id is not None:
        own = ids if ids is not None and layout.id.name == "id" else _values(batch.column(layout.id.at))
        chunk.ids = list(map(table.to_id, own))
    if columns := {column.at: _values(batch.column(column.at)) for column in layout.payload}:
        cells = zip(*columns.values(), strict=True)
        chunk.payloads = [table.payloads.of(dict(zip(columns, row, strict=True))) for row in cells]
    chunk.fields = {name: _field_values(batch, field) for name, field in layout.fields.items()}
    return chunk


def _field_values(batch: Any, field: FieldColumn) -> Any:
    (first, *others), type, dim = field.columns, field.definition["type"], width_of(field.definition)
    if type == "dense" and (matrix := _matrix(batch, field.columns, not others, dim)) is not None:
        return matrix
    if others or (cells := _at_path(batch, first)) is None:
        raise BadCell("It has to be read row by row.")
    return [to_value(cell, type, dim) for cell in _values(cells)]


def _matrix(batch: Any, wanted: list[Column], in_one_cell: bool, dim: int) -> Array | None:
    """The vectors, or None if they have to be read row by row, for being text or sparse or to name a bad one."""
    arrays = (_at_path(batch, column) for column in wanted)
    if not (columns := [each.storage if isinstance(each, pa.ExtensionArray) else each for each in arrays]):
        return np.empty((len(batch), 0), np.float32)
    if any(column is None for column in columns):
        return None
    if not in_one_cell:
        if not all(map(_is_plain_numbers, columns)):
            return None
        return np.stack([column.to_numpy(zero_copy_only=False) for column in columns], axis=1)
    (lists,) = columns
    # Spark keeps a dense vector in a struct whose type is 1.
    if (kinds := _field(lists, "type")) is not None and set(kinds.to_pylist()) == {1}:
        lists = _field(lists, "values")
    if not hasattr(lists, "value_lengths") or lists.null_count:
        return None
    values = lists.flatten()
    if not _is_plain_numbers(values) or (lists.value_lengths().to_numpy() != dim).any():
        return None
    return np.asarray(values.to_numpy(zero_copy_only=False)).reshape(-1, dim)


def _at_path(batch: Any, column: Column) -> Any:
    array = batch.column(column.at)
    for step in column.path[1:]:
        array = _field(array, step)
    return array


def _field(array: Any, name: str) -> Any:
    """None unless the array is of structs that have this field."""
    if not isinstance(array, pa.StructArray) or (at := array.type.get_field_index(name)) < 0:
        return None
    return array.flatten()[at]


def _is_plain_numbers(column: Any) -> bool:
    kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean)
    return not column.null_count and any(kind(column.type) for kind in kinds)


def _rows(file: Input, batch: Any, start: int) -> list[Row]:
    with file.parsing():
        cells = zip(*map(_values, batch.columns), strict=True)
        return [Row(start + at, list(row)) for at, row in enumerate(cells)]


def _values(column: Any) -> list[Any]:
    if pa.types.is_dictionary(column.type):
        used, words = column.indices.drop_null().unique(), column.dictionary
        # Polars stores text as views, which `take` does not know.
        words = words.cast(pa.large_string()) if pa.types.is_string_view(words.type) else words
        texts = dict(zip(used.to_pylist(), words.take(used).to_pylist(), strict=True))
        return [texts.get(index, MISSING) for index in column.indices.to_pylist()]
    if pa.types.is_timestamp(column.type) and column.type.unit == "ns":
        # Python's times stop at microseconds.
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
    values = column.to_pylist()
    if pa.types.is_map(column.type):
        values = [None if pairs is None else dict(pairs) for pairs in values]
    if isinstance(kind := column.type, pa.FixedShapeTensorType) and len(kind.shape) == 2:
        values = [flat and FlatMatrix(flat, kind.shape, kind.permutation) for flat in values]
    return [MISSING if value is None or value != value else value for value in values]
