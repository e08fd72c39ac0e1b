"""Immutable segments, plain rows, and masks of the rows that are still alive."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.forking import cached_property
from annservice.core.segments.array_file import ArrayFile


@dataclass(frozen=True, eq=False)
class Rows:
    """Values as they were written, with no index over them. `serials` order the writes, and so break ties."""

    values: Array
    ids: Array
    serials: Array

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: slice) -> "Rows":
        return Rows(self.values[rows], self.ids[rows], self.serials[rows])

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.ids.nbytes + self.serials.nbytes

    @cached_property
    def by_id(self) -> Array:
        return np.argsort(self.ids, kind="stable")


@dataclass(frozen=True, eq=False, repr=False)
class Segment(ABC):
    """Rows in an order of its own, with an index over them. `by_id` sorts its ids."""

    name: str
    ids: Array
    serials: Array
    by_id: Array

    def __len__(self) -> int:
        return len(self.ids)

    @abstractmethod
    def stored(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """What its file holds: named arrays, and JSON."""

    def in_file(self, file: ArrayFile) -> Self:
        """The same, knowing the file that its arrays are mapped from."""
        return self

    @property
    def lazy_arrays(self) -> list[str]:
        """Those that it verifies by itself when a search needs them, so that opening need not read them."""
        return []

    def verify(self) -> None:  # noqa: B027
        """Verify the lazy arrays now."""

    @property
    def has_deferred(self) -> bool:
        """Whether it has the structures that cost too much to build while writes go on."""
        return False

    @property
    def is_outdated(self) -> bool:
        """Whether an earlier release built it in a way that calls for building it again."""
        return False

    @cached_property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.stored()[0].values())


S = TypeVar("S", bound=Segment)


class Part(NamedTuple, Generic[S]):
    """Data, and the `count` rows of it that a search may return. `alive` is None when that is all of them."""

    data: S | Rows
    alive: Array | None
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, data: S | Rows, dead_ids: Array | None = None) -> "Part[S]":
        whole = cls(data, None, len(data))
        return whole if dead_ids is None else whole.without(np.asarray(dead_ids, np.int64))

    @classmethod
    def masked(cls, data: S | Rows, alive: Array | None) -> "Part[S]":
        count = len(data) if alive is None else int(np.count_nonzero(alive))
        return cls(data, None if count == len(data) else alive, count)

    @property
    def is_outdated(self) -> bool:
        return isinstance(self.data, Segment) and self.data.is_outdated

    @property
    def has_deferred(self) -> bool:
        return isinstance(self.data, Segment) and self.data.has_deferred

    def find(self, ids: Array) -> Array:
        """The living row of each id, or −1."""
        if not len(self.data):
            return np.full(len(ids), -1)
        by_id = self.data.by_id
        # An id that was removed and added again stands twice in the tail, and only the last can be alive.
        rows = by_id[np.searchsorted(self.data.ids, ids, side="right", sorter=by_id) - 1]
        found = self.data.ids[rows] == ids
        return np.where(found if self.alive is None else found & self.alive[rows], rows, -1)

    def without(self, ids: Array) -> "Part[S]":
        rows = self.find(ids)
        if not (rows >= 0).any():
            return self
        alive = self.mask().copy()
        alive[rows[rows >= 0]] = False
        return Part.masked(self.data, alive)

    def matching(self, mask: Array | None) -> "Part[S]":
        if mask is None:
            return self
        return Part.masked(self.data, np.ascontiguousarray(mask) if self.alive is None else mask & self.alive)

    def mask(self) -> Array:
        return np.ones(len(self.data), bool) if self.alive is None else self.alive

    def leading(self, rows: int) -> "Part[S]":
        """The first rows of a part that holds `Rows`."""
        return self._cut(slice(rows))

    def after(self, rows: int) -> "Part[S]":
        return self._cut(slice(rows, None))

    def _cut(self, rows: slice) -> "Part[S]":
        assert isinstance(self.data, Rows)
        return Part.masked(self.data[rows], None if self.alive is None else self.alive[rows])
