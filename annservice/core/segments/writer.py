"""Makes the next snapshot of an index: after a write, and after a merge."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from typing import Any, Generic

import numpy as np

from annservice.core.arrays import Array
from annservice.core.segments.merge_policy import Merge, pieces
from annservice.core.segments.segment import Part, Rows, S, Segment
from annservice.core.segments.snapshot import Owner, State, in_order
from annservice.core.segments.storage import Storage
from annservice.core.segments.write_buffer import WriteBuffer

Swapping = Callable[[Callable[[], Any]], AbstractContextManager[dict[str, Any]]]
"""Surrounds the commit of a merge. It may preview the snapshot, and gives what else is to change in it."""


class SegmentWriter(Generic[S, State]):
    def __init__(self, owner: Owner[State], storage: Storage[S]) -> None:
        self.owner, self.storage = owner, storage
        self._buffer = WriteBuffer()

    def written(
        self,
        rows: Iterable[Rows] = (),
        segments: Iterable[S] = (),
        removed: Array | None = None,
        replaced: Array | None = None,
    ) -> State:
        """The present snapshot without the ids `replaced`, then with rows and segments, then without the ids `removed`.

        The caller holds the owner's lock until it has published the result.
        """
        snapshot = self.owner.snapshot
        if replaced is not None and len(replaced):
            snapshot = replace(snapshot, parts=tuple(part.without(replaced) for part in snapshot.parts))
        tail = snapshot.tail
        for new in rows:
            tail = self._buffer.extended(tail, new)
        parts = [*snapshot.segments, *(Part.of(each) for each in segments), *filter(None, [tail])]
        if removed is not None and len(removed):
            parts = [part.without(removed) for part in parts]
        return snapshot.advanced(parts=in_order(parts))

    def rebuild(self, merge: Merge[S], swapping: Swapping | None = None) -> None:
        """Build segments from the sources, with no lock held, and have the owner swap them in."""
        owner, storage = self.owner, self.storage
        new: list[S] = []
        with ExitStack() as undo:

            def build(sources: Sequence[Part[S]]) -> None:
                segment = storage.build(sources, merge.deferred)
                undo.callback(owner.discard, segment.name)
                new.append(segment)

            storage.run_builds(build, pieces(merge.sources, storage.most_rows(owner.snapshot.count)))
            owner.prepare(new, merge.sources)

            def preview(**changes: Any) -> State:
                with owner.lock:
                    return owner.snapshot.advanced(parts=self._swapped(new, merge.sources), **changes)

            with swapping(preview) if swapping else nullcontext({}) as changes, owner.lock:
                owner.commit(preview(**changes), merge.sources)
                undo.pop_all()

    def _swapped(self, new: Sequence[S], sources: Sequence[Part[S]]) -> tuple[Part[S], ...]:
        """The present parts with `new` in place of `sources`, less the rows that died during the build."""
        snapshot, died = self.owner.snapshot, []
        present = {part.data: part for part in snapshot.parts}
        for source in sources:
            if isinstance(source.data, Segment):
                now = present.pop(source.data)
            else:
                assert snapshot.tail is not None
                tail = present.pop(snapshot.tail.data)
                now, rest = tail.leading(len(source.data)), tail.after(len(source.data))
                self._buffer.release()
                present[rest.data] = rest
            died.append(source.data.ids[source.mask() & ~now.mask()])
        return in_order([*present.values(), *(Part.of(segment, np.concatenate(died)) for segment in new)])
