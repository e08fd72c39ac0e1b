"""Writing a file of any format. It appears whole, or not at all."""

import gzip
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

import numpy as np

from annservice.core.errors import InvalidInput, NotFound
from annservice.core.files import file_errors, sync_file, sync_folder
from annservice.formats.metadata import Metadata
from annservice.formats.registry import FORMATS, FilePath, load, output_format
from annservice.model.records import Batch

_STREAMED = ("jsonl", "csv", "tsv", "fvecs")


def write_vectors(
    path: FilePath, batches: Iterable[Batch], metadata: Metadata, format: str | None = None
) -> int:
    """Write dense batches to `path`, or with "-" to standard output. Returns the number of rows.

    Rows without ids are numbered from 0, and a name that ends with .gz is compressed. A format that keeps
    nothing but vectors leaves out the rows that have none.
    """
    format = output_format(path, format)
    write = load(format, f"writers.{FORMATS[format].writer}")
    rows, keeps_rows = 0, bool(FORMATS[format].keeps)
    if not (metadata.dim or keeps_rows):
        raise InvalidInput(
            f"The {format} format holds only the field 'vector', and there is none. Write Parquet or JSON Lines."
        )

    def numbered() -> Iterator[Batch]:
        nonlocal rows
        for batch in batches:
            vectors = batch.vectors
            if isinstance(vectors, list) and not keeps_rows:
                batch = Batch(vectors := np.array([each for each in vectors if each is not None]))
            if count := len(vectors):
                ids = range(rows, rows + count) if batch.ids is None else batch.ids
                ids = ids.tolist() if hasattr(ids, "tolist") else list(ids)
                payloads = [payload or {} for payload in batch.payloads or [None] * count]
                yield Batch(vectors, ids, payloads, fields=batch.fields)
                rows += count

    with destination(path) as file, ExitStack() as stack:
        if compressed := os.fspath(path).lower().endswith(".gz"):
            file = cast(IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", 6, file)))
        if format in _STREAMED or not (compressed or _is_stream(path)):
            write(file, numbered(), metadata)
        else:
            # These writers go back to what they wrote.
            copy = stack.enter_context(tempfile.TemporaryFile())
            write(copy, numbered(), metadata)
            copy.seek(0)
            shutil.copyfileobj(copy, file)
    return rows


def _is_stream(path: FilePath) -> bool:
    target = Path(path).expanduser()
    return os.fspath(path) == "-" or (target.exists() and not target.is_file())


@contextmanager
def destination(path: FilePath) -> Iterator[IO[bytes]]:
    name, target = os.fspath(path), Path(path).expanduser()
    if name == "-":
        yield sys.stdout.buffer
        return
    if target.is_dir():
        raise InvalidInput(f"{name} is a folder. Name a file in it.")
    if _is_stream(path):
        with target.open("wb") as pipe:
            yield pipe
        return
    target = target.resolve()
    if not target.parent.is_dir():
        raise NotFound(f"There is no folder {target.parent} to write {target.name} in. Create it first.")
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with file_errors(f"write {name}"):
            with draft.open("x+b") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                sync_file(file)
            draft.replace(target)
            sync_folder(target.parent)
    finally:
        draft.unlink(missing_ok=True)
