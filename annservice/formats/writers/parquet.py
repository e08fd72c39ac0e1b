"""Points as Parquet: `id`, `vector` as a list, `payload` as JSON text, and `fields` as a struct."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from annservice.formats.fields import FIELDS
from annservice.formats.metadata import KEY, Metadata, written_dtype
from annservice.model.records import Batch

ID_IS_INTEGER = "id_is_integer"
"""The further column of a file whose ids are of both types, and so are all stored as text."""

_SPARSE = pa.struct([("indices", pa.list_(pa.uint32())), ("values", pa.list_(pa.float32()))])


def write(file: IO[bytes], batches: Iterable[Batch], metadata: Metadata) -> None:
    """The type of the ids is taken from the first batch. If another turns up, the file is started again."""
    rest = (_table(batch, metadata) for batch in batches)
    first = next(rest, None)
    if first is None:
        first = _table(Batch(np.empty((0, metadata.width)), [], []), metadata)
    misfit = _write_until_misfit(file, first, rest)
    if misfit is not None:
        with tempfile.TemporaryFile() as earlier:
            file.seek(0)
            shutil.copyfileobj(file, earlier)
            file.seek(0)
            file.truncate()
            written = pq.ParquetFile(earlier)
            groups = (written.read_row_group(at).cast(first.schema) for at in range(written.num_row_groups))
            marked = map(_with_marked_ids, chain(groups, [misfit], rest))
            _write_until_misfit(file, next(marked), marked)


def _write_until_misfit(file: IO[bytes], first: Any, rest: Iterator[Any]) -> Any:
    with pq.ParquetWriter(file, first.schema, use_dictionary=False) as writer:
        for table in chain([first], rest):
            if table.schema != first.schema:
                if ID_IS_INTEGER not in first.column_names:
                    return table
                table = _with_marked_ids(table)
            writer.write_table(table)
    return None


def _table(batch: Batch, metadata: Metadata) -> Any:
    ids: Any = batch.ids
    kinds = set(map(type, ids))
    columns = {"id": pa.array(map(str, ids), pa.string()) if str in kinds else pa.array(ids, pa.int64())}
    if metadata.fields is None:
        values = pa.array(np.ascontiguousarray(batch.vectors, metadata.dtype).reshape(-1))
        columns["vector"] = pa.FixedSizeListArray.from_arrays(values, metadata.width)
    elif metadata.dim:
        columns["vector"] = _column(batch.vectors, {"type": "dense", "metric": metadata.metric})
    columns["payload"] = pa.array([orjson.dumps(each).decode() for each in batch.payloads or ()], pa.string())
    if fields := metadata.columns:
        parts = [_column((batch.fields or {}).get(name, []), each) for name, each in fields.items()]
        columns[FIELDS] = pa.StructArray.from_arrays(parts, list(fields))
    if len(kinds) > 1:
        columns[ID_IS_INTEGER] = pa.array([isinstance(id, int) for id in ids])
    return pa.table(columns, metadata={KEY: orjson.dumps(metadata.to_json())})


def _column(values: Any, definition: dict[str, Any]) -> Any:
    """Its lists have no fixed size, since Parquet's readers fail on such lists among nulls."""
    if definition["type"] == "sparse":
        return pa.array(list(values), _SPARSE)
    dtype = written_dtype(definition["metric"])
    rows = [None if value is None else np.asarray(value, dtype) for value in values]
    vector = pa.list_(pa.from_numpy_dtype(dtype))
    if definition["type"] == "dense":
        return pa.array(rows, vector)
    return pa.array([None if row is None else list(row) for row in rows], pa.list_(vector))


def _with_marked_ids(table: Any) -> Any:
    if ID_IS_INTEGER in table.column_names:
        return table
    marks = pa.array(np.full(len(table), pa.types.is_integer(table["id"].type)))
    return table.set_column(0, "id", table["id"].cast(pa.string())).append_column(ID_IS_INTEGER, marks)
