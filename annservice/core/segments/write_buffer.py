"""The write buffer, which holds the tail: the newest rows, until they are sealed into a segment."""

import numpy as np

from annservice.core.arrays import aligned_zeros
from annservice.core.segments.segment import Part, Rows, S


class WriteBuffer:
    """Appends in place. A snapshot sees only the rows before its own end, so it needs no copy."""

    def __init__(self) -> None:
        self._room: Rows | None = None

    def extended(self, tail: Part[S] | None, new: Rows) -> Part[S]:
        """`tail` must be the last part that this buffer gave out, or the first since `release`."""
        used = 0 if tail is None else len(tail.data)
        end = used + len(new)
        if self._room is None or tail is None or end > len(self._room):
            size = max(end, 2 * used)
            allocate = np.empty if new.values.dtype == object else aligned_zeros
            values = allocate((size, *new.values.shape[1:]), new.values.dtype)
            self._room = Rows(values, np.empty(size, np.int64), np.empty(size, np.int64))
            if tail is not None:
                assert isinstance(tail.data, Rows)
                self._put(0, tail.data)
        self._put(used, new)
        if tail is None or tail.alive is None:
            return Part.of(self._room[:end])
        return Part(
            self._room[:end], np.concatenate([tail.alive, np.ones(len(new), bool)]), tail.count + len(new)
        )

    def release(self) -> None:
        """Call when the tail has lost its leading rows."""
        self._room = None

    def _put(self, start: int, rows: Rows) -> None:
        assert self._room is not None
        place = self._room[start : start + len(rows)]
        place.values[:], place.ids[:], place.serials[:] = rows.values, rows.ids, rows.serials
