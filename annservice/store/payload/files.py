"""Payload indexes on the disk: a file for each column, and in the catalog a log of the edits that they lack.

Both are derived from the payloads, so whatever is missing or damaged is built again.
"""

import hashlib
import uuid
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.errors import Corrupt
from annservice.core.files import file_errors
from annservice.core.segments.array_file import ArrayFile, ArrayFileWriter
from annservice.core.segments.storage import remove_file
from annservice.store.disk.catalog import Catalog, Ledger
from annservice.store.payload.column import ARRAYS, Column

SUFFIX = ".column"
_TABLE = "edits (last INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, serials BLOB NOT NULL)"


def file_name(segment: str, key: str) -> str:
    return f"{segment}-{hashlib.sha256(key.encode()).hexdigest()[:32]}{SUFFIX}"


def write_column(folder: Path, segment: str, key: str, column: Column, generation: int) -> Path:
    """It replaces an older file in one step."""
    partial, path = folder / f"{uuid.uuid4().hex}{SUFFIX}", folder / file_name(segment, key)
    try:
        with file_errors("write a payload index"):
            with partial.open("x+b") as file:
                meta = {"segment": segment, "key": key, "edits": column.edits, "generation": generation}
                ArrayFileWriter(file).finish(meta, {name: getattr(column, name) for name in ARRAYS})
            return partial.replace(path)
    finally:
        remove_file(partial)


def read_columns(folder: Path, ledger: Ledger) -> Iterator[tuple[Path, Corrupt | tuple[str, str, Column]]]:
    """Each file of the ledger's segments with its damage, or with what `read_column` finds there."""
    for segment in ledger.segments:
        for path in sorted(folder.glob(f"{segment}-*{SUFFIX}")):
            try:
                if found := read_column(path, ledger):
                    yield path, found
            except Corrupt as error:
                yield path, error


def read_column(path: Path, ledger: Ledger) -> tuple[str, str, Column] | None:
    """Its segment, key and column, if the log reaches it. A later generation's may lack points."""
    # The background may have removed it just now.
    with file_errors(f"read {path.name}"), suppress(FileNotFoundError):
        (file := ArrayFile(path)).verify()
        meta: dict[str, Any] = file.meta
        if path.name != file_name(meta["segment"], meta.get("key", "")):
            raise Corrupt(f"{path.name} holds another payload index.")
        if (
            ledger.edits_logged_from <= meta["edits"] <= ledger.edits
            and meta["generation"] <= ledger.generation
        ):
            arrays = {name: array.copy() for name, array in file.arrays.items()}
            return meta["segment"], meta["key"], Column(meta["edits"], **arrays)
    return None


def log_edits(catalog: Catalog, ledger: Ledger, serials: Array, is_needed: bool) -> None:
    """Count edits of payloads, in their own transaction. Unless they are logged, they outdate every column."""
    if is_needed:
        ledger.edits += len(serials)
        catalog.writer.run(f"CREATE TABLE IF NOT EXISTS {_TABLE}")
        row = [ledger.edits, zlib.crc32(serials.data) ^ ledger.edits, serials.data]
        catalog.writer.run("INSERT INTO edits VALUES (?, ?, ?)", row)
    else:
        trim_log(catalog, ledger, ledger.edits)
        ledger.edits = ledger.edits_logged_from = ledger.edits + len(serials)


def trim_log(catalog: Catalog, ledger: Ledger, edits: int) -> None:
    if edits > ledger.edits_logged_from:
        catalog.writer.run("DELETE FROM edits WHERE last <= ?", [edits])
        ledger.edits_logged_from = edits


def edited_since(catalog: Catalog, edits: int) -> Array:
    """The distinct serials. Nothing may write meanwhile."""
    found = []
    if edits < catalog.ledger.edits:
        query = "SELECT last, checksum, CAST(serials AS BLOB) FROM edits WHERE last > ?"
        rows = catalog.writer.run(query, [edits])
        found = [
            np.frombuffer(data, np.int64)
            for last, checksum, data in rows
            if zlib.crc32(data or b"") ^ last == checksum
        ]
    if sum(map(len, found)) != catalog.ledger.edits - edits:
        raise Corrupt("The catalog's log of payload edits fails its checksum.")
    return np.unique(concatenated(found))
