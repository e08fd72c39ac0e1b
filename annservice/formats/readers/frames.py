"""The stream in which `build` sends checked batches to a server, whatever files they came from.

A line of JSON with the metadata opens it, and the line `{"rows": 0}` closes it. Between them each batch is a
line of JSON followed by little-endian arrays. docs/format.md has the details.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import orjson

from annservice.core.arrays import Array
from annservice.core.projections import SparseRows
from annservice.core.projections.rows import any_falls
from annservice.core.scalars import check_choice, check_integer
from annservice.formats.fields import valued, width_of
from annservice.formats.inputs import Input
from annservice.formats.metadata import KEY, Metadata
from annservice.formats.source import CHUNK_ROWS, Chunk, Source
from annservice.model.records import Batch
from annservice.model.requests import VECTOR

_MAX_BYTES = 256 << 20
_DTYPES = {"float32": "<f4", "uint8": "u1"}


def encode(batches: Iterable[Batch], metadata: Metadata, sparse: bool) -> Iterator[bytes]:
    yield _line({KEY: metadata.to_json(), "sparse": sparse})
    for batch in batches:
        vectors = batch.vectors
        head: dict[str, Any] = {
            "rows": len(vectors),
            "ids": batch.ids,
            "payloads": batch.payloads,
            "skipped": batch.skipped,
        }
        columns = dict(batch.fields or {})
        if isinstance(vectors, list):
            arrays, columns[VECTOR] = [], vectors
        elif isinstance(vectors, SparseRows):
            arrays = [
                vectors.indptr.astype("<u4"),
                vectors.indices.astype("<u4"),
                vectors.values.astype("<f4"),
            ]
            head["entries"] = len(vectors.values)
        else:
            head["dtype"] = dtype = "uint8" if vectors.dtype in (bool, np.uint8) else "float32"
            arrays = [vectors.astype(_DTYPES[dtype], copy=False)]
        for name, values in columns.items():
            head.setdefault("fields", {})[name] = [_size(value) for value in values]
            arrays += [array for value in values for array in _arrays(value)]
        yield b"".join([_line(head), *(array.tobytes() for array in arrays)])
    yield _line({"rows": 0})


def _size(value: Any) -> int | None:
    return None if value is None else len(value["values"]) if isinstance(value, dict) else value.size


def _arrays(value: Any) -> list[Array]:
    if isinstance(value, dict):
        return [np.asarray(value["indices"], "<u4"), np.asarray(value["values"], "<f4")]
    return [] if value is None else [np.asarray(value, "<f4")]


def _line(document: dict[str, Any]) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE)


def read(file: Input) -> Source:
    file.expand()
    stream = file.resources.enter_context(file.path.open("rb"))
    opening = _read_line(file, stream)
    metadata = Metadata.from_json(opening.get(KEY), file.name)
    fields = valued(metadata.fields)
    sized = metadata.columns | (
        {VECTOR: {"type": "dense", "dim": metadata.width}} if metadata.fields is not None else {}
    )

    def chunks() -> Iterator[Chunk]:
        done = 0
        while (head := _read_line(file, stream)).get("rows") != 0:
            rows = check_integer(f"{file.name}: rows", head.get("rows"), 1, CHUNK_ROWS)
            skipped = check_integer(f"{file.name}: skipped", head.get("skipped", 0), 0, 2**40)
            for name in ("ids", "payloads"):
                if (values := head.get(name)) is not None and not (
                    isinstance(values, list) and len(values) == rows
                ):
                    raise file.invalid(f"has a frame whose {name} are not a list of {rows}. Send one a row.")
            if not isinstance(sizes := head.get("fields", {}), dict) or sizes.keys() - sized.keys():
                raise file.invalid(
                    "has a frame with fields that its first line does not define. Send it again."
                )
            matrix = None if VECTOR in sizes else _read_vectors(file, stream, head, metadata.width)
            values = {
                name: _read_values(file, stream, each, rows, sized[name]) for name, each in sizes.items()
            }
            vectors = values.pop(VECTOR) if matrix is None else matrix
            file.progress = stream.tell() / file.size
            yield Chunk(
                range(done, done + rows), vectors, head.get("ids"), head.get("payloads"), skipped, values
            )
            done += rows

    return Source(
        file,
        metadata.width,
        chunks,
        0,
        sparse=opening.get("sparse") is True,
        metadata=metadata,
        fields=fields,
    )


def _read_line(file: Input, stream: IO[bytes]) -> dict[str, Any]:
    if not (line := stream.readline(_MAX_BYTES)):
        raise file.truncated("its closing frame is missing")
    with file.parsing():
        return {**orjson.loads(line)}


def _take(file: Input, stream: IO[bytes], count: int, dtype: str) -> Array:
    if (size := count * np.dtype(dtype).itemsize) > min(_MAX_BYTES, file.size - stream.tell()):
        raise file.truncated(f"a frame claims {size:,} bytes, more than remain or than a frame may have")
    return np.frombuffer(stream.read(size), dtype)


def _read_values(file: Input, stream: IO[bytes], sizes: Any, rows: int, field: dict[str, Any]) -> list[Any]:
    if not isinstance(sizes, list) or len(sizes) != rows:
        raise file.invalid(f"has a frame whose sizes are not a list of {rows}. Send one a row.")
    take, dim = partial(_take, file, stream), width_of(field)

    def value(size: int) -> Any:
        check_integer(f"{file.name}: size", size, 0, _MAX_BYTES)
        if field["type"] == "sparse":
            return {"indices": take(size, "<u4"), "values": take(size, "<f4")}
        if not dim or (size % dim if field["type"] == "multi" else size != dim):
            raise file.invalid(f"has a frame with {size:,} values for vectors of {dim:,}. Send it again.")
        return take(size, "<f4").reshape((-1, dim) if field["type"] == "multi" else dim)

    return [None if size is None else value(size) for size in sizes]


def _read_vectors(file: Input, stream: IO[bytes], head: dict[str, Any], dim: int) -> Array | SparseRows:
    take = partial(_take, file, stream)
    if "entries" not in head:
        dtype = _DTYPES[check_choice(f"{file.name}: dtype", head.get("dtype"), list(_DTYPES))]
        return take(head["rows"] * dim, dtype).reshape(head["rows"], dim)
    entries = check_integer(f"{file.name}: entries", head["entries"], 0, _MAX_BYTES)
    indptr, indices = take(head["rows"] + 1, "<u4").astype(np.int64), take(entries, "<u4").astype(np.int64)
    if indptr[0] != 0 or indptr[-1] != entries or any_falls(indptr) or indices.max(initial=0) >= dim:
        raise file.invalid(f"has a sparse frame that is not CSR with indices below {dim:,}. Send it again.")
    return SparseRows(indptr, indices, take(entries, "<f4"), dim)
