"""What the exact types of field have in common. A value or a query is a row of bytes, of any length."""

import math
import time
import weakref
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford, once_kept
from annservice.core.concurrency.threads import run_all, searches
from annservice.core.options import SearchOptions
from annservice.core.results import Promise
from annservice.core.segments.ragged import offsets_of, sizes_of, split, values_of
from annservice.core.segments.snapshot import Matches, Snapshot
from annservice.store.fields.field import EXACT, Field
from annservice.store.limits import check_numbers

_INT64 = np.dtype("<i8")


class Searcher(Protocol):
    """Searches one snapshot."""

    def search(
        self, query: bytes, radius: float, matches: Matches | None, distances: Array, ids: Array
    ) -> int:
        """Fill `distances` and `ids`, padded with inf and −1, and return how many rows were scored in full.

        Of equal distances, the lower id comes first.
        """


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


class RaggedField(Field[Any, Snapshot[Any]]):
    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._searchers: weakref.WeakKeyDictionary[Snapshot[Any], Searcher] = weakref.WeakKeyDictionary()

    @abstractmethod
    def searcher(self, snapshot: Snapshot[Any]) -> Searcher:
        """It must not refer to the snapshot itself, with which it is dropped."""

    def search(
        self, snapshot: Snapshot[Any], queries: Array, options: SearchOptions, matches: Matches | None
    ) -> ExactRanking:
        started, searches.seen = time.perf_counter(), True
        if (searcher := self._searchers.get(snapshot)) is None:
            searcher = self._searchers[snapshot] = self.searcher(snapshot)
        count, radius = len(queries), math.inf if options.radius is None else float(options.radius)
        shape = count, options.k
        distances, ids, scored = np.empty(shape), np.empty(shape, _INT64), [0] * count

        def answer(at: int) -> None:
            scored[at] = searcher.search(queries[at], radius, matches, distances[at], ids[at])

        if count == 1:
            answer(0)
        else:
            afford()
            run_all(answer, range(count))
        once_kept(lambda: self.counters.add_exact(count))
        return ExactRanking(distances, ids, scored, time.perf_counter() - started, snapshot, matches)

    def stored(self, snapshot: Snapshot[Any], serials: Array) -> Array:
        return values_of(snapshot.parts, serials)

    def _stored_for_answer(self, snapshot: Snapshot[Any], serials: Array, number_bytes: int) -> Array:
        """The same, unless that is too much for one answer."""
        found = [(part.data, part.find(serials)) for part in snapshot.parts]
        size = sum(int(sizes_of(data, rows[rows >= 0]).sum()) for data, rows in found)
        check_numbers(self.name, size // number_bytes)
        afford(16 * size)
        return self.stored(snapshot, serials)

    def encode(self, column: Array) -> bytes:
        """The number of rows, their sizes, and then the rows."""
        return b"".join([np.array([len(column), *map(len, column)], _INT64).tobytes(), *column])

    def decode(self, data: bytes) -> Array:
        count, raw = int.from_bytes(data[:8], "little"), np.frombuffer(data, np.uint8)[8:]
        return split(raw[8 * count :], offsets_of(raw[: 8 * count].view(_INT64)))
