"""Array files, the format of segments and of saved indexes: named arrays and JSON, all checksummed.

header      magic, version, the directory's offset, length and CRC-32, then the header's own CRC-32
arrays      raw, in C order, each starting on a cache line
directory   JSON: `meta`, and each array's dtype, shape, offset and one CRC-32 for every 16 MiB
"""

import json
import math
import mmap
import os
import struct
import sys
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from annservice.core.arrays import CACHE_LINE, Array, round_up
from annservice.core.concurrency.hurry import afford
from annservice.core.concurrency.threads import run_all
from annservice.core.errors import Corrupt
from annservice.core.files import sync_file

FORMAT_VERSION = 2
_MAGIC = b"ANNARRAY"
_HEADER = struct.Struct("<8sIQQI")
_HEADER_BYTES = _HEADER.size + 4
_BLOCK_BYTES = 16 << 20
FETCH_BYTES = 128 << 10
"""Linux may cut a longer request to read ahead down to this."""


def check_version(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise Corrupt(
            f"{what} has format version {version}, which is newer than this release's {FORMAT_VERSION}. "
            "Upgrade annservice to read it."
        )


def failed_checksum(file: str, arrays: Iterable[str]) -> Corrupt:
    return Corrupt(f"{file} fails the checksum of its {', '.join(arrays)}.")


class ArrayFileWriter:
    """Fills an empty file that is open for reading and writing."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._end = _HEADER_BYTES
        self._maps: list[mmap.mmap] = []
        self._offsets: dict[tuple[int, int], int] = {}

    def allocate(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An `Allocate` whose arrays already lie where the file needs them."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size == 0:
            return np.zeros(shape, dtype)
        offset = round_up(self._end, mmap.ALLOCATIONGRANULARITY)
        self._reserve(offset, size)
        self._maps.append(mmap.mmap(self._file.fileno(), size, offset=offset))
        array = np.frombuffer(self._maps[-1], dtype).reshape(shape)
        self._offsets[_extent(array)] = offset
        self._end = offset + size
        return array

    def finish(self, meta: dict[str, Any], arrays: Mapping[str, Array]) -> None:
        """Write the arrays that are not there yet, then the directory and the header, and sync.

        An array that has several names is written once.
        """
        entries: dict[str, Any] = {}
        for name, array in arrays.items():
            if same := next((other for other in entries if arrays[other] is array), None):
                entries[name] = entries[same]
                continue
            raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            entries[name] = {
                "dtype": array.dtype.str,
                "shape": array.shape,
                "offset": self._offsets.get(_extent(raw)) or self._append(raw.data),
                "crc32": _checksums(raw),
            }
        directory = json.dumps({"meta": meta, "arrays": entries}).encode()
        header = _HEADER.pack(
            _MAGIC, FORMAT_VERSION, self._append(directory), len(directory), zlib.crc32(directory)
        )
        self._file.seek(0)
        self._file.write(header + _crc_bytes(header))
        # Each flush waits for the disk, and on Linux a file's sync covers its maps.
        if sys.platform != "linux":
            for mapped in self._maps:
                mapped.flush()
        sync_file(self._file)

    def _append(self, data: bytes | memoryview) -> int:
        offset = self._file.seek(round_up(self._end, CACHE_LINE))
        self._end = offset + self._file.write(data)
        return offset

    def _reserve(self, offset: int, size: int) -> None:
        """Claim the blocks now: a full disk under a memory map would end the process instead of raising."""
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(self._file.fileno(), offset, size)
            return
        self._file.seek(offset)
        for start in range(0, size, _BLOCK_BYTES):
            self._file.write(bytes(min(_BLOCK_BYTES, size - start)))
        self._file.flush()


class ArrayFile:
    """A mapped file whose directory is sound. Ask `damaged` before trusting an array."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        with path.open("rb") as file:
            directory = self._read_directory(file)
            self._mapped = mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._verdicts: dict[str, bool] = {}
        self._needs_fetching = False
        self.meta: dict[str, Any] = directory["meta"]
        self._entries = directory["arrays"]
        self.arrays: dict[str, Array] = {
            name: np.frombuffer(mapped, at["dtype"], math.prod(at["shape"]), at["offset"]).reshape(
                at["shape"]
            )
            for name, at in self._entries.items()
        }

    def read_only_what_is_asked(self) -> None:
        """From now on, touching a page reads none around it, and `fetch` is the way to read ahead."""
        self._needs_fetching = True
        self._advise("MADV_RANDOM", 0, len(self._mapped))

    def fetch(self, name: str, start: int, stop: int) -> None:
        """Have the system begin to read these bytes of an array, without waiting for them."""
        offset = self._entries[name]["offset"]
        for place in range(offset + start & -mmap.PAGESIZE, offset + stop, FETCH_BYTES):
            self._advise("MADV_WILLNEED", place, min(place + FETCH_BYTES, offset + stop))

    def damaged(self, names: Iterable[str] | None = None) -> list[str]:
        """Those of the named arrays, or of all, that fail their checksums. Each is read only the first time."""
        return [name for name in (self.arrays if names is None else names) if not self._is_sound(name)]

    def verify(self, names: Iterable[str] | None = None) -> None:
        if damaged := self.damaged(names):
            raise failed_checksum(self.name, damaged)

    def _is_sound(self, name: str) -> bool:
        if name not in self._verdicts:
            afford()
            raw, entry = self.arrays[name].reshape(-1).view(np.uint8), self._entries[name]

            def checksum(start: int, stop: int) -> int:
                if self._needs_fetching:
                    self.fetch(name, start, stop)
                found = zlib.crc32(raw[start:stop].data)
                # The pages stay in the system's cache, and count as this process's only once a search uses them.
                self._advise("MADV_DONTNEED", entry["offset"] + start, entry["offset"] + stop)
                return found

            self._verdicts[name] = _by_block(len(raw), checksum) == entry["crc32"]
        return self._verdicts[name]

    def _advise(self, advice: str, start: int, stop: int) -> None:
        """Only speed and memory depend on it, so a system may lack it or refuse it."""
        start &= -mmap.PAGESIZE
        if hasattr(mmap, advice):
            with suppress(OSError):
                self._mapped.madvise(getattr(mmap, advice), start, stop - start)

    def _read_directory(self, file: BinaryIO) -> dict[str, Any]:
        header, checksum = file.read(_HEADER.size), file.read(4)
        if not header.startswith(_MAGIC) or checksum != _crc_bytes(header):
            raise Corrupt(f"{self.name} has a damaged header, or was not written by annservice.")
        _, version, offset, length, directory_checksum = _HEADER.unpack(header)
        check_version(version, self.name)
        file.seek(offset)
        directory = file.read(length)
        if len(directory) != length or zlib.crc32(directory) != directory_checksum:
            raise Corrupt(f"{self.name} is cut short, or its directory is damaged.")
        return json.loads(directory)


def _extent(array: Array) -> tuple[int, int]:
    return array.ctypes.data, array.nbytes


def _crc_bytes(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def _by_block(size: int, checksum: Callable[[int, int], int]) -> list[int]:
    checksums = [0] * -(-size // _BLOCK_BYTES)

    def sum_block(block: int) -> None:
        checksums[block] = checksum(block * _BLOCK_BYTES, min(size, (block + 1) * _BLOCK_BYTES))

    run_all(sum_block, range(len(checksums)))
    return checksums


def _checksums(raw: Array) -> list[int]:
    return _by_block(len(raw), lambda start, stop: zlib.crc32(raw[start:stop].data))
