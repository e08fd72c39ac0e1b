"""One state of an index, which never changes, and the owner that decides which state is the present one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.concurrency.forking import cached_property, state_lock
from annservice.core.segments.segment import Part, Rows, S, Segment


@dataclass(frozen=True, eq=False)
class Snapshot(Generic[S]):
    """`parts` are as `in_order` gives them."""

    parts: tuple[Part[S], ...]
    generation: int

    def advanced(self, **changes: Any) -> Self:
        return replace(self, generation=self.generation + 1, **changes)

    @cached_property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    @property
    def nbytes(self) -> int:
        return sum(part.data.nbytes for part in self.parts)

    @property
    def segments(self) -> Sequence[Part[S]]:
        return self.parts[:-1] if self.tail else self.parts

    @property
    def segment_names(self) -> list[str]:
        return [part.data.name for part in self.parts if not isinstance(part.data, Rows)]

    @property
    def tail(self) -> Part[S] | None:
        return self.parts[-1] if self.parts and isinstance(self.parts[-1].data, Rows) else None

    @property
    def deferred_from(self) -> float:
        """How many rows a segment needs to be given its deferred structures."""
        return math.inf

    def is_stale(self, part: Part[S]) -> bool:
        """Whether a segment was built under settings that have changed since."""
        return False

    def holds(self, ids: Array) -> Array:
        found = np.zeros(len(ids), bool)
        for part in self.parts:
            found |= part.find(ids) >= 0
        return found

    def live_ids(self) -> Array:
        """In ascending order."""
        found = [part.data.ids if part.alive is None else part.data.ids[part.alive] for part in self.parts]
        return np.sort(concatenated(found))


def in_order(parts: Iterable[Part[S]]) -> tuple[Part[S], ...]:
    """The largest segment first, since it lowers a search's threshold most. The tail is last, unless it is empty."""
    filled = [part for part in parts if len(part.data)]
    return tuple(sorted(filled, key=lambda part: (isinstance(part.data, Rows), -len(part.data))))


class Matches(Protocol):
    """The living rows of each of a snapshot's parts that a filter keeps."""

    address: int
    """Where compiled kernels find them."""
    counts: list[int]
    """For a broad filter these are estimates."""

    def masks(self) -> Sequence[Array]: ...


State = TypeVar("State", bound=Snapshot[Any])


class Owner(Generic[State]):
    """Holds an index's present snapshot, and the lock under which the next is made. Readers take no lock.

    This one keeps nothing but memory. A collection gives each of its fields one that stores changes too.
    """

    def __init__(self, snapshot: State) -> None:
        self.lock = state_lock()
        self.snapshot = snapshot

    def prepare(self, new: Sequence[Segment], sources: Sequence[Part[Any]]) -> None:
        """Hear of segments that are about to be committed, with no lock held."""

    def publish(self, snapshot: State) -> None:
        self.snapshot = snapshot

    def commit(self, snapshot: State, replaced: Sequence[Part[Any]] = ()) -> None:
        """Make the result of background work durable, and publish it. Raising cancels it.

        `replaced` are the sources of a merge as it saw them, with `Rows` being a leading stretch of the tail.
        """
        self.publish(snapshot)

    def discard(self, name: str) -> None:
        """Forget a segment that was built and never committed."""
