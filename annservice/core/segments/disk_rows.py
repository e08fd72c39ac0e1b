"""Rows that stay in their file, each under a checksum of its own, so that one can be read by itself."""

import zlib

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.segments.array_file import ArrayFile, failed_checksum


def row_checksums(rows: Array) -> Array:
    return np.fromiter(map(zlib.crc32, np.ascontiguousarray(rows)), np.uint32, len(rows))


class DiskRows:
    """It has the shape of one of a file's matrices, and verifies the rows that are taken from it."""

    def __init__(self, file: ArrayFile, name: str, checksums: Array) -> None:
        self._file, self._name, self._checksums = file, name, checksums
        self.unverified = rows = file.arrays[name]
        self.shape, self.dtype, self.nbytes = rows.shape, rows.dtype, rows.nbytes

    def __getitem__(self, rows: Array | int) -> Array:
        if len(wanted := np.reshape(rows, -1)):
            afford()
            size, ascending = self.unverified.strides[0], np.unique(wanted)
            gaps = np.flatnonzero(np.diff(ascending) > 1)
            firsts, lasts = ascending[np.append(0, gaps + 1)], ascending[np.append(gaps, -1)]
            for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
                self._file.fetch(self._name, first * size, (last + 1) * size)
        found = self.unverified[wanted]
        if not np.array_equal(row_checksums(found), self._checksums[wanted]):
            raise failed_checksum(self._file.name, [self._name])
        return found.reshape(*np.shape(rows), self.shape[1])
