"""The formats: their names, their file suffixes, and the modules that read and write them."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import PurePath
from typing import Any, NamedTuple

from annservice.core.errors import InvalidInput
from annservice.core.scalars import check_choice

FilePath = str | os.PathLike[str]


class Format(NamedTuple):
    """`reader` and `writer` are "module.function", in `readers` and `writers`.

    `keeps` says what a written file holds besides vectors.
    """

    suffixes: str
    reader: str
    writer: str | None = None
    keeps: tuple[str, ...] = ()


_EVERYTHING = ("ids", "payloads", "settings")
FORMATS = {
    "npy": Format(".npy", "npy.read", "binary.write_npy"),
    "npz": Format(".npz", "npz.read"),
    "safetensors": Format(".safetensors", "safetensors.read"),
    "hdf5": Format(".hdf5 .h5 .hdf", "hdf5.read"),
    "fvecs": Format(".fvecs", "fixed_width.read_vecs", "binary.write_fvecs"),
    "bvecs": Format(".bvecs", "fixed_width.read_vecs"),
    "ivecs": Format(".ivecs", "fixed_width.read_vecs"),
    "fbin": Format(".fbin", "fixed_width.read_bin", "binary.write_fbin"),
    "u8bin": Format(".u8bin", "fixed_width.read_bin"),
    "i8bin": Format(".i8bin", "fixed_width.read_bin"),
    "parquet": Format(".parquet .pq", "parquet.read", "parquet.write", _EVERYTHING),
    "arrow": Format(".arrow .arrows .feather .ipc", "arrow.read"),
    "jsonl": Format(".jsonl .ndjson", "json_records.read_lines", "text.write_jsonl", _EVERYTHING),
    "json": Format(".json", "json_records.read_document"),
    "csv": Format(".csv", "delimited.read", "text.write_csv", ("ids", "payloads")),
    "tsv": Format(".tsv .tab", "delimited.read", "text.write_tsv", ("ids", "payloads")),
    "xlsx": Format(".xlsx .xlsm", "xlsx.read"),
    "word2vec": Format(".vec .w2v", "words.read"),
    "glove": Format(".glove", "words.read"),
    "svmlight": Format(".svmlight .svm .libsvm", "svmlight.read"),
    "txt": Format(".txt", "plain_text.read"),
    "frames": Format("", "frames.read"),
}
AUTO = "auto"
FORMAT_NAMES = (AUTO, *FORMATS)
TABLES = ("csv", "tsv", "txt", "jsonl", "json", "parquet", "arrow", "xlsx", "npy")
"""The formats that can hold ids and payloads without vectors."""
WRITABLE = tuple(name for name, format in FORMATS.items() if format.writer)

_BY_SUFFIX = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes.split()}
_EXTRAS = {"h5py", "openpyxl", "pyarrow"}


def format_of_name(path: FilePath) -> str | None:
    """The format that a file's name states.

    >>> format_of_name("Films.CSV.gz"), format_of_name("films")
    ('csv', None)
    """
    return _BY_SUFFIX.get(PurePath(os.fspath(path).lower().removesuffix(".gz")).suffix)


def output_format(path: FilePath, format: str | None = None, has_flag: bool = True) -> str:
    """The format in which `path` would be written. `has_flag` says that --format is about this file."""
    if format is not None:
        return check_choice("format", format, WRITABLE)
    if (named := format_of_name(path)) not in WRITABLE:
        raise InvalidInput(
            f"{os.fspath(path)} does not name a format that can be written. "
            f"End it with one of .{' .'.join(WRITABLE)}{', or pass --format' * has_flag}."
        )
    return str(named)


def reader_of(format: str) -> Callable[..., Any]:
    return load(format, f"readers.{FORMATS[format].reader}")


def load(format: str, function: str) -> Callable[..., Any]:
    module, name = function.rsplit(".", 1)
    try:
        return getattr(import_module(f"annservice.formats.{module}"), name)
    except ModuleNotFoundError as error:
        if (package := str(error.name).partition(".")[0]) not in _EXTRAS:
            raise
        raise InvalidInput(
            f"The {format} format needs {package}, which is in the extra 'formats'. "
            'In a clone of annservice, run: pip install ".[formats]"'
        ) from None
