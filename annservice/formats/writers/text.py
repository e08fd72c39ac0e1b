"""Points as JSON Lines, CSV and TSV."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import orjson

from annservice.formats.fields import FIELDS
from annservice.formats.metadata import KEY, Metadata
from annservice.model.records import Batch

EXPORT_HEADER = ["id", "vector", "payload"]

# What a spreadsheet would run, behind any apostrophes that could be mistaken for the guard.
_FORMULA = re.compile(r"'*(?:\s*[-=+@＝＋－＠]|[\t\r\n])")


def write_jsonl(file: IO[bytes], batches: Iterable[Batch], metadata: Metadata) -> None:
    """The first point carries the metadata, so that every line is a point to other programs."""
    extra = {KEY: metadata.to_json()}
    for id, vector, payload, fields in _points(batches):
        point = {"id": id, "vector": vector, "payload": payload, FIELDS: fields, **extra}
        if not metadata.dim:
            del point["vector"]
        if metadata.fields is None:
            del point[FIELDS]
        file.write(_json(point) + b"\n")
        extra = {}
    if extra:
        file.write(_json(extra) + b"\n")


def write_csv(file: IO[bytes], batches: Iterable[Batch], metadata: Metadata) -> None:
    _write_delimited(file, batches, b",")


def write_tsv(file: IO[bytes], batches: Iterable[Batch], metadata: Metadata) -> None:
    _write_delimited(file, batches, b"\t")


def with_guard(text: str) -> str:
    """Text that a spreadsheet will not run.

    >>> with_guard("=1+1"), without_guard(with_guard("'=1+1")), with_guard("'quoted'")
    ("'=1+1", "'=1+1", "'quoted'")
    """
    return f"'{text}" if _FORMULA.match(text) else text


def without_guard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _write_delimited(file: IO[bytes], batches: Iterable[Batch], delimiter: bytes) -> None:
    """The other cells start with a bracket, so only an id can look like a formula."""
    # Without the mark, Excel reads UTF-8 as a legacy code page.
    file.write("\ufeff".encode() + delimiter.join(name.encode() for name in EXPORT_HEADER) + b"\r\n")
    for id, vector, payload, _ in _points(batches):
        name = _quoted(with_guard(id).encode()) if isinstance(id, str) else b"%d" % id
        # Where a spreadsheet splits at semicolons, what follows one would start a cell.
        text = _json(payload).replace(b";", rb"\u003b")
        numbers = b"" if vector is None else _quoted(_json(vector))
        file.write(delimiter.join([name, numbers, _quoted(text)]) + b"\r\n")


def _points(batches: Iterable[Batch]) -> Iterator[tuple[Any, Any, Any, dict[str, Any]]]:
    for batch in batches:
        assert batch.ids is not None and batch.payloads is not None
        columns = (batch.fields or {}).items()
        for at, (id, vector, payload) in enumerate(
            zip(batch.ids, batch.vectors, batch.payloads, strict=True)
        ):
            fields = {name: _plain(values[at]) for name, values in columns if values[at] is not None}
            yield id, _plain(vector), payload, fields


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return np.ascontiguousarray(value, np.uint8 if value.dtype == np.uint8 else np.float32)


def _json(value: Any) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def _quoted(text: bytes) -> bytes:
    return b'"%b"' % text.replace(b'"', b'""')
