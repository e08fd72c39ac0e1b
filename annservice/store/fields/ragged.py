"""What the exact types of field have in common. A value or a query is a row of bytes, of any length."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.forking import cached_property
from annservice.core.concurrency.hurry import afford, once_kept
from annservice.core.concurrency.threads import run_all, searches
from annservice.core.options import SearchOptions
from annservice.core.results import Promise
from annservice.core.segments.ragged import offsets_of, sizes_of, split, values_of
from annservice.core.segments.segment import Part, Rows
from annservice.core.segments.snapshot import Matches, Snapshot
from annservice.store.fields.field import EXACT, Field
from annservice.store.limits import check_numbers

_INT64 = np.dtype("<i8")
_WORK_OF_A_BYTE = 128


class Searcher(Protocol):
    """Searches one snapshot."""

    def search(
        self, query: bytes, radius: float, matches: Matches | None, distances: Array, ids: Array
    ) -> int:
        """Fill `distances` and `ids`, padded with inf and −1, and return how many rows were scored in full.

        Of equal distances, the lower id comes first.
        """


@dataclass(frozen=True, eq=False)
class RaggedSnapshot(Snapshot[Any]):
    make_searcher: Callable[[Sequence[Part[Any]]], Searcher]

    @cached_property
    def searcher(self) -> Searcher:
        return self.make_searcher(self.parts)

    @property
    def nbytes(self) -> int:
        """The tail's column holds only references to its rows."""
        columns = (part.data.values for part in self.parts if isinstance(part.data, Rows))
        return super().nbytes + sum(sum(map(len, column)) for column in columns)


@dataclass(slots=True)
class ExactRanking:
    distances: Array
    ids: Array
    scored: list[int]
    seconds: float
    snapshot: Snapshot[Any]
    matches: Matches | None
    promise: Promise = EXACT

    def explain(self, query: int) -> dict[str, Any]:
        masks = self.matches.masks() if self.matches else None
        return {
            "method": "exact",
            "guarantee": self.promise.guarantee,
            "points": self.snapshot.count if masks is None else sum(int(mask.sum()) for mask in masks),
            "screened": 0,
            "verified": self.scored[query],
            "seconds": self.seconds / len(self.ids),
            "steps": [],
            "notes": [],
        }


class RaggedField(Field[Any, RaggedSnapshot]):
    @abstractmethod
    def searcher(self, parts: Sequence[Part[Any]]) -> Searcher: ...

    def first_snapshot(self, parts: tuple[Part[Any], ...]) -> RaggedSnapshot:
        return RaggedSnapshot(parts, 0, self.searcher)

    def search(
        self,
        snapshot: RaggedSnapshot,
        queries: Array,
        options: SearchOptions,
        matches: Matches | None,
        is_counted: bool = True,
    ) -> ExactRanking:
        started, searches.seen = time.perf_counter(), True
        count, radius = len(queries), math.inf if options.radius is None else float(options.radius)
        shape = count, options.k
        distances, ids = np.empty(shape), np.empty(shape, _INT64)
        if count == 1:
            scored = [snapshot.searcher.search(queries[0], radius, matches, distances[0], ids[0])]
        else:
            scored = _search_all(snapshot.searcher, queries, radius, matches, distances, ids)
        if is_counted:
            once_kept(partial(self.counters.add_exact, count))
        return ExactRanking(distances, ids, scored, time.perf_counter() - started, snapshot, matches)

    def stored(self, snapshot: Snapshot[Any], serials: Array) -> Array:
        afford(_WORK_OF_A_BYTE * _size(snapshot, serials))
        return values_of(snapshot.parts, serials)

    def _stored_for_answer(self, snapshot: Snapshot[Any], serials: Array, number_bytes: int) -> Array:
        """The same, unless that is too much for one answer."""
        check_numbers(self.name, _size(snapshot, serials) // number_bytes)
        return self.stored(snapshot, serials)

    def encode(self, column: Array) -> bytes:
        """The number of rows, their sizes, and then the rows."""
        return b"".join([np.array([len(column), *map(len, column)], _INT64).tobytes(), *column])

    def decode(self, data: bytes) -> Array:
        count, raw = int.from_bytes(data[:8], "little"), np.frombuffer(data, np.uint8)[8:]
        return split(raw[8 * count :], offsets_of(raw[: 8 * count].view(_INT64)))


def _search_all(
    searcher: Searcher, queries: Array, radius: float, matches: Matches | None, distances: Array, ids: Array
) -> list[int]:
    afford()
    scored = [0] * len(queries)

    def answer(at: int) -> None:
        scored[at] = searcher.search(queries[at], radius, matches, distances[at], ids[at])

    run_all(answer, range(len(queries)))
    return scored


def _size(snapshot: Snapshot[Any], serials: Array) -> int:
    """The bytes of these points' rows."""
    found = [(part.data, part.find(serials)) for part in snapshot.parts]
    return sum(int(sizes_of(data, rows[rows >= 0]).sum()) for data, rows in found)
