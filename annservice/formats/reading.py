"""Opening a file of any format."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput, NotFound
from annservice.core.projections.rows import Rows, stacked
from annservice.core.scalars import shown
from annservice.formats import isolation
from annservice.formats.fields import FieldOptions
from annservice.formats.inputs import BLOCK_BYTES, Input, spool
from annservice.formats.options import MAX_COLUMNS, ReadOptions
from annservice.formats.registry import TABLES, FilePath, format_of_name, reader_of
from annservice.formats.source import Source


class Named(NamedTuple):
    """A regular file, and what messages call it."""

    path: Path
    name: str


File = FilePath | IO[bytes] | Named
"""A path, "-" for standard input, or an open binary file."""

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n": "hdf5",
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"\xff" * 4: "arrow",
}
_PICKLE = "a pickle, and loading one can run any code. Save its vectors with numpy.save"
_REFUSED = {
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 6)},
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain .xlsx or CSV",
    b"FEA1": "in the first version of Feather. Save it as Arrow or Parquet",
    b"SQLite format 3": "an SQLite database. Export its table as CSV",
    b"BZh91AY": "compressed with bzip2. Expand it first",
    b"\xfd7zXZ": "compressed with xz. Expand it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Expand it first",
}
# What may arrive in place of a file of any format. No count starts so.
_STAND_INS = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with git lfs pull",
    rb"[./]*(?:git/)?annex/objects/": "a git-annex pointer, not the data. Fetch it with git annex get",
    rb"(?i)\s*<(?:!doctype html|html[ >])": "a web page, not the data. Download the raw file",
    rb"(?i)--\S+\r?\n(?:content-.*\n)*?content-disposition: *form-data": (
        "a form, as `curl -F` sends it. Send the file alone as the body, with --data-binary @FILE"
    ),
}
# Its header's length, which is below 4 GiB, and then the header.
_SAFETENSORS = re.compile(rb'(?s)....\0{4}\{\s*"')
# These start with a count, which may look like any signature.
_UNSIGNED = ("fvecs", "bvecs", "ivecs", "fbin", "u8bin", "i8bin")


@contextmanager
def open_vectors(
    file: File,
    options: ReadOptions | None = None,
    *,
    name: str | None = None,
    scratch: Path | None = None,
    query_dim: int | None = None,
    isolated: bool = False,
    has_vectors: bool = True,
    fields: FieldOptions | None = None,
    query_field: str | None = None,
) -> Iterator[Source]:
    """Infer the layout of a file from its start.

    `name` is what messages call it, and temporary copies go into `scratch`. `query_dim` says that the rows
    are queries for a collection of that dimension. With `isolated`, a file that could harm or hold up this
    process is read by another. Unless it `has_vectors`, it has only ids and payloads, and `dim` is 0.
    Further fields are read only with `fields`, and a column called `query_field` holds the vectors.
    """
    options = options or ReadOptions()
    with ExitStack() as resources:
        path, own_name = regular_file(file, scratch, resources)
        opened = Input(path, name or own_name, options, scratch, resources)
        opened.query_dim, opened.has_vectors = query_dim, has_vectors
        opened.fields, opened.query_field = fields, query_field
        opened.format = _format_of(opened)
        if not has_vectors and opened.format not in TABLES:
            fix = "Pass such queries in" if query_field else "Give --payloads"
            raise opened.invalid(f"is in the {opened.format} format. {fix} one of: {', '.join(TABLES)}.")
        read = isolation.read if isolated and _is_risky(opened) else reader_of(opened.format)
        source = read(opened)
        is_export = fields and source.metadata and source.metadata.fields is not None
        if source.dim > MAX_COLUMNS or (not source.dim and opened.needs_vectors and not is_export):
            raise opened.invalid(f"has vectors of {source.dim:,} values. Pass 1 to {MAX_COLUMNS:,}.")
        if options.dim not in (None, source.dim, source.metadata and source.metadata.dim):
            raise opened.invalid(
                f"has vectors of {source.dim:,} values, but --dim is {options.dim:,}. Check the columns."
            )
        yield source


def read_vectors(file: File, **options: Any) -> Rows:
    """All the vectors of a file, as a matrix. It takes the options of `build` for reading.

    A file of fixed-width binary rows is memory-mapped. A sparse file gives sparse rows, which collections
    and projections accept as they are.

    >>> import io
    >>> read_vectors(io.BytesIO(b"id;x;y\\na;0,5;1\\nb;2;3,5\\n"))
    array([[0.5, 1. ],
           [2. , 3.5]], dtype=float32)
    """
    with open_vectors(file, ReadOptions.of(options)) as source:
        return all_vectors(source)


def all_vectors(source: Source) -> Rows:
    blocks: list[Array] = [batch.vectors for batch in source.batches()]
    if source.matrix is not None:
        return source.matrix
    return stacked(blocks) if blocks else np.empty((0, source.dim), np.float32)


def regular_file(file: File, scratch: Path | None, resources: ExitStack) -> Named:
    """The file itself, or a copy on disk of a stream or a pipe."""
    if isinstance(file, Named):
        return file
    if not isinstance(file, str | os.PathLike):
        if not hasattr(file, "read") or not isinstance(file.read(0), bytes):
            raise InvalidInput(f"file is {shown(file)}. Pass a path, or a file opened with 'rb'.")
        name = getattr(file, "name", None)
        return Named(spool(file, scratch, resources), name if isinstance(name, str) else "The stream")
    path, name = Path(file).expanduser(), os.fspath(file)
    if name == "-":
        return Named(spool(sys.stdin.buffer, scratch, resources), "Standard input")
    if path.is_dir():
        # Hugging Face's datasets leaves caches beside its data.
        pattern = "data-*.arrow" if (path / "state.json").exists() else "*.parquet"
        raise InvalidInput(f"{name} is a folder. Name the files in it, as in {path / pattern}.")
    if not path.exists():
        raise NotFound(f"There is no file {name}. Check the path.")
    if path.is_file():
        return Named(path, name)
    with path.open("rb") as pipe:
        return Named(spool(pipe, scratch, resources), name)


def _is_risky(file: Input) -> bool:
    if file.format in (*_UNSIGNED, "npy", "frames"):
        return False
    return (
        file.format in ("parquet", "arrow", "hdf5", "xlsx", "npz") or file.is_gzip or file.size > BLOCK_BYTES
    )


def _format_of(file: Input) -> str:
    """The format that was asked for, else the one that the first bytes or the name state, else text."""
    stated = file.options.format or format_of_name(file.name)
    if stated in _UNSIGNED:
        file.is_gzip = file.is_gzip and file.name.lower().endswith(".gz")
    if not (head := file.head()):
        raise file.invalid("is empty. Pass a file with at least one vector.")
    for pattern, what in _STAND_INS.items():
        if re.match(pattern, head):
            raise file.invalid(f"is {what}.")
    if stated in _UNSIGNED:
        return str(stated)
    for signature, what in _REFUSED.items():
        if head.startswith(signature):
            raise file.invalid(f"is {what}.")
    if file.options.format:
        return file.options.format
    for signature, format in _SIGNATURES.items():
        if head.startswith(signature):
            return format
    if _SAFETENSORS.match(head):
        return "safetensors"
    if head.startswith(b"PK\x03\x04") and stated not in ("npz", "xlsx"):
        names = file.open_zip().namelist()
        if "[Content_Types].xml" in names:
            return "xlsx"
        if any(name.endswith(".npy") for name in names):
            return "npz"
        what = _PICKLE if any(name.endswith(".pkl") for name in names) else "a zip archive. Unpack it first"
        raise file.invalid(f"is {what}.")
    return stated or "txt"
