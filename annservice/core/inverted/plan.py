"""What the searches of one snapshot have in common: postings for all its rows, and the statistics of the living."""

import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from annservice.core.arrays import Array, in_memory
from annservice.core.inverted.scoring import Scoring
from annservice.core.inverted.segment import InvertedCodec, InvertedSegment, mean_length
from annservice.core.segments.segment import Part, Rows

_Run = tuple[tuple[bytes, list[bytes]], InvertedSegment]
"""The ids and values of a stretch of the tail, and its segment."""


class Census(NamedTuple):
    """A segment's living rows: the `count` that have a term, and their total `length`.

    `built_length` is the mean length behind its impacts. `df` is where compiled searches remember how many living
    rows have each term, plus one, once they have counted them.
    """

    alive: Array | None
    count: int  # type: ignore[assignment]
    length: int
    built_length: float
    df: Array | None

    @classmethod
    def of(cls, segment: InvertedSegment, alive: Array | None) -> "Census":
        lengths = segment.lengths if alive is None else segment.lengths * alive
        df = None if alive is None else np.zeros(len(segment.terms), np.int32)
        return cls(
            alive, int(np.count_nonzero(lengths)), int(lengths.sum()), mean_length(segment.lengths), df
        )


class Step(NamedTuple):
    """A segment that holds the rows of the snapshot's part number `place`, from its row `first` on."""

    segment: InvertedSegment
    place: int
    first: int
    census: Census


class Plan(NamedTuple):
    scoring: Scoring
    steps: list[Step]
    count: int  # type: ignore[assignment]
    mean_length: float


class Planner:
    """It keeps what the next snapshot can use again. Threads that race only repeat each other's work."""

    def __init__(self, codec: InvertedCodec) -> None:
        self._codec = codec
        self._censuses: weakref.WeakKeyDictionary[InvertedSegment, Census] = weakref.WeakKeyDictionary()
        self._runs: dict[int, _Run] = {}

    def plan(self, parts: Sequence[Part[InvertedSegment]]) -> Plan:
        steps, known, self._runs = [], self._runs, {}
        for place, (data, alive, _) in enumerate(parts):
            if isinstance(data, Rows):
                for first, run in self._runs_of(data, known):
                    in_run = None if alive is None else alive[first : first + len(run)]
                    steps.append(Step(run, place, first, self._census(run, in_run)))
            else:
                steps.append(Step(data, place, 0, self._census(data, alive)))
        count, length = sum(step.census.count for step in steps), sum(step.census.length for step in steps)
        return Plan(self._codec.scoring, steps, count, length / count if count else 1.0)

    def _census(self, segment: InvertedSegment, alive: Array | None) -> Census:
        if (census := self._censuses.get(segment)) is None or census.alive is not alive:
            census = self._censuses[segment] = Census.of(segment, alive)
        return census

    def _runs_of(self, tail: Rows, known: dict[int, _Run]) -> Iterator[tuple[int, InvertedSegment]]:
        """The tail as segments in memory, one for each bit of its length, so that a write changes only the last."""
        first = 0
        while first < len(tail):
            rows = tail[first : first + (1 << (len(tail) - first).bit_length() - 1)]
            content = rows.ids.tobytes(), rows.values.tolist()
            if (run := known.get(first)) is None or run[0] != content:
                run = content, self._codec.build([Part.of(rows)], False, in_memory)
            self._runs[first] = run
            yield first, run[1]
            first += len(rows)
