"""Which parts to rebuild together, and when."""

from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np

from annservice.core.segments.segment import Part, S, Segment
from annservice.core.segments.snapshot import Snapshot

SEAL_ROWS = 1024
"""A tail this long is sealed: scanning it costs about as much as searching a large segment."""
_MOST_DEAD = 0.25
_MOST_OVERSIZE = 1.3
_BUSY_FANOUT, _EAGER_FANOUT, _SETTLED_FANOUT = 3.0, 1.5, 0.25


class Merge(NamedTuple, Generic[S]):
    """`deferred` asks for the structures that are built only once writes pause, such as a graph."""

    sources: list[Part[S]]
    deferred: bool


def next_merge(
    snapshot: Snapshot[S], segments: Sequence[Part[S]], most_rows: int, settled: bool, eager: bool
) -> Merge[S] | None:
    """The most urgent rebuild of these of a snapshot's segments, if any.

    While writes go on, a segment is merged once the smaller ones hold three times its rows, so that a point
    is rebuilt about log₄ n times. `eager` halves that, for fewer segments and slower writes. When writes
    pause, a quarter is enough, and segments of `snapshot.deferred_from` rows get their deferred structures.
    """
    by_size, deferred_from = sorted(segments, key=lambda part: part.count), snapshot.deferred_from
    # These are slow to search, so each is rebuilt the quick way first.
    if outdated := [part for part in by_size if part.is_outdated]:
        return Merge(outdated[-1:], deferred=False)
    sources = [part for part in by_size if part.count < (1 - _MOST_DEAD) * len(part.data)][:1]
    if not sources or sources[0].count:
        fanout, smaller = _SETTLED_FANOUT if settled else _EAGER_FANOUT if eager else _BUSY_FANOUT, 0
        for position, part in enumerate(by_size):
            if position and smaller >= fanout * part.count and smaller + part.count <= most_rows:
                sources = by_size[: position + 1]
            smaller += part.count
    if not sources and settled:
        sources = [part for part in by_size if _is_unfit(snapshot, part, most_rows)][-1:]
    if not sources and settled:
        sources = [part for part in by_size if part.has_deferred != _deserves([part], deferred_from)][-1:]
    if not sources:
        return None
    return Merge(
        sources, _deserves(sources, deferred_from) and (settled or any(part.has_deferred for part in sources))
    )


def full_merges(snapshot: Snapshot[S], tail: Part[S] | None, most_rows: int) -> list[Merge[S]]:
    """What leaves the fewest segments, with no dead row and no tail. The tail must fit one segment."""
    groups: list[list[Part[S]]] = []
    for part in sorted([*snapshot.segments, *filter(None, [tail])], key=lambda part: -part.count):
        home = next((g for g in groups if part.count + sum(other.count for other in g) <= most_rows), None)
        if home is None:
            groups.append([part])
        else:
            home.append(part)
    merges = [Merge(group, _deserves(group, snapshot.deferred_from)) for group in groups]
    return [m for m in merges if not _changes_nothing(m) or _is_unfit(snapshot, m.sources[0], most_rows)]


def pieces(sources: Sequence[Part[S]], most_rows: int) -> list[Sequence[Part[S]]]:
    """The sources of each new segment. A segment that is well above `most_rows` is cut into equal ones."""
    first, *others = sources
    if others or not _is_oversized(first, most_rows):
        return [sources] if any(part.count for part in sources) else []
    count = -(-first.count // most_rows)
    piece_of_row = (np.cumsum(first.mask()) - 1) * count // first.count
    return [[first.matching(piece_of_row == piece)] for piece in range(count)]


def _is_unfit(snapshot: Snapshot[S], part: Part[S], most_rows: int) -> bool:
    return _is_oversized(part, most_rows) or snapshot.is_stale(part)


def _is_oversized(part: Part[S], most_rows: int) -> bool:
    """The margin keeps a small change of the limit from undoing a merge."""
    return part.count > _MOST_OVERSIZE * most_rows


def _deserves(sources: Sequence[Part[S]], deferred_from: float) -> bool:
    return sum(part.count for part in sources) >= deferred_from


def _changes_nothing(merge: Merge[S]) -> bool:
    first, *others = merge.sources
    return (
        not others
        and isinstance(first.data, Segment)
        and not first.is_outdated
        and first.alive is None
        and first.has_deferred == merge.deferred
    )
