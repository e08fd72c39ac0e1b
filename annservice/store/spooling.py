"""Many rows of one field, built straight into segments that no transaction has named yet."""

import io
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.files import file_errors
from annservice.core.segments.segment import Part, Rows, Segment
from annservice.store.fields.row_store import RowStore
from annservice.store.open_collection import OpenCollection

_MOST_HELD_BYTES = 128 << 20


@contextmanager
def spool_file(scratch: Path | None) -> Iterator[IO[bytes]]:
    with file_errors("start the import"):
        file = io.BytesIO() if scratch is None else tempfile.NamedTemporaryFile(dir=scratch)  # noqa: SIM115
    try:
        yield file
    finally:
        # Closing retries a write that has failed, and whose error is already on its way.
        with suppress(OSError):
            file.close()


def append(file: IO[bytes], data: Any) -> None:
    with file_errors("spool the import"):
        file.write(data)
        file.flush()


class Spool:
    """It holds one round of builds at a time: rows of one size in `file`, and others in memory.

    As a context manager, it ends by discarding the segments that were not committed. After an interruption the
    last transaction may be yet to run, so that must look at `is_closed` under the collection's lock.
    """

    def __init__(self, collection: OpenCollection, row_store: RowStore[Any, Any], file: IO[bytes]) -> None:
        self._collection, self.row_store, self._file = collection, row_store, file
        self._like, self._spool_rows = row_store.decode(b""), row_store.storage.spool_rows()
        self.segments: list[Segment] = []
        self.is_closed = False
        self._start_round()

    def _start_round(self) -> None:
        self._serials: list[Array] = []
        self._held: list[Array] = []
        self._room, self._held_bytes = self._spool_rows, 0
        self._file.seek(0)

    def __enter__(self) -> "Spool":
        return self

    def __exit__(self, *exception: object) -> None:
        with self._collection.lock:
            self.is_closed = True
            self.row_store.discard(*(segment.name for segment in self.segments))

    def forget_committed(self) -> None:
        """Call after the last transaction, however it ended, while still under the lock."""
        entry = self._collection.catalog.ledger.fields.get(self.row_store.name)
        self.segments = [each for each in self.segments if entry is None or each.name not in entry.segments]

    def add(self, serials: Array, values: Array) -> None:
        done = 0
        while done < len(values):
            rows = values[done : done + self._room]
            if rows.dtype == object:
                self._held.append(rows)
                self._held_bytes += sum(map(len, rows))
            else:
                append(self._file, rows.data)
            self._serials.append(serials[done : done + len(rows)])
            done, self._room = done + len(rows), self._room - len(rows)
            if not self._room or self._held_bytes > _MOST_HELD_BYTES:
                self.build()

    def build(self) -> None:
        """Turn what it holds into segments of equal size."""
        if not self._serials:
            return
        serials, storage = np.concatenate(self._serials), self.row_store.storage
        count = self._collection.snapshot.points + sum(map(len, self.segments)) + len(serials)
        pieces = -(-len(serials) // storage.most_rows(count))
        bounds = [len(serials) * piece // pieces for piece in range(pieces + 1)]
        held = np.concatenate(self._held) if self._held else None

        def build(rows: slice) -> None:
            source = Rows(self._spooled(rows) if held is None else held[rows], serials[rows], serials[rows])
            # A graph is added to a segment as it stands, once it is known that no merge will undo the work.
            self.segments.append(storage.build([Part.of(source)], deferred=False))

        with self._collection:
            storage.run_builds(build, [slice(*ends) for ends in pairwise(bounds)])
        self._start_round()

    def _spooled(self, rows: slice) -> Array:
        dtype, columns = self._like.dtype, self._like.shape[1:]
        shape, offset = (rows.stop - rows.start, *columns), rows.start * math.prod(columns) * dtype.itemsize
        if isinstance(self._file, io.BytesIO):
            return np.ndarray(shape, dtype, self._file.getvalue(), offset)
        return np.memmap(self._file.name, dtype, "r", offset, shape)
