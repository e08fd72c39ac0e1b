"""NumPy's .npy: a header, then the values. It is memory-mapped, and never unpickled."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from annservice.core.arrays import Array
from annservice.formats.inputs import Input
from annservice.formats.readers.matrices import MAX_ITEM_BYTES, labels_source, matrix_source
from annservice.formats.source import Source


def read(file: Input) -> Source:
    file.expand()
    array = map_array(file, file.path)
    return matrix_source(file, array) if file.has_vectors else labels_source(file, array)


def read_header(file: Input, stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the dtype."""
    with file.parsing():
        # Version 3 differs from 2 only in how the names of fields are encoded.
        if npy_format.read_magic(stream) == (1, 0):
            return npy_format.read_array_header_1_0(stream)
        return npy_format.read_array_header_2_0(stream)


def map_array(file: Input, path: Path) -> Array:
    with path.open("rb") as stream:
        shape, fortran, dtype = read_header(file, stream)
        offset = stream.tell()
    if dtype.hasobject:
        raise file.invalid(
            "holds pickled Python objects, and loading them can run any code. "
            "Save vectors as numpy.stack(vectors), and text as .astype(str)."
        )
    if not 0 < dtype.itemsize <= MAX_ITEM_BYTES:
        raise file.invalid(f"holds values of type {dtype}. Save numbers, or short text.")
    claimed, held = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if claimed > held:
        raise file.truncated(f"its header claims shape {shape}, or {claimed:,} bytes, but it holds {held:,}")
    if claimed < held:
        raise file.invalid(
            f"has {held - claimed:,} bytes after its array of shape {shape}. Save one array in each file."
        )
    with file.parsing():
        if not claimed:
            return np.empty(shape, dtype)
        return np.memmap(path, dtype, "r", offset, shape or (1,), "F" if fortran else "C").reshape(shape)
