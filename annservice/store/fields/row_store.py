"""How the rows of a field are kept: its segments and its tail, in step with the catalog.

A row's id is the serial of its point. Its own serial is that of the write that made it, so the two differ where a
value was replaced. The catalog then lists the old row as dead, until a merge has dropped it.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, Generic, Protocol, cast

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.concurrency.threads import raise_if_stopped
from annservice.core.errors import Corrupt, Error, InvalidInput
from annservice.core.files import file_errors
from annservice.core.segments.array_file import ArrayFile
from annservice.core.segments.index import SegmentedIndex
from annservice.core.segments.segment import Part, Rows, S, Segment
from annservice.core.segments.snapshot import Owner, Snapshot, State, in_order
from annservice.core.segments.storage import Codec, Storage, segment_path
from annservice.model.requests import VECTOR
from annservice.store.disk.catalog import Ledger
from annservice.store.disk.field_store import Buffer, FieldStore

MakeStorage = Callable[[Codec[Any]], Storage[Any]]


class Host(Protocol):
    """What a field needs of its collection, which owns the lock and the snapshot."""

    name: str
    lock: threading.RLock

    def snapshot_of(self, field: str) -> Any:
        """None if there is no such field."""

    def check_writable(self) -> None: ...

    def transaction(self) -> AbstractContextManager[Ledger]:
        """One that `publish` follows."""

    def prepare(self, field: str, new: Sequence[Segment], sources: Sequence[Part[Any]]) -> None: ...

    def publish(self, field: str, snapshot: Any) -> None: ...


class RowStore(Owner[State], Generic[S, State], ABC):
    """It can be checked and repaired without being started."""

    index: SegmentedIndex[S, State]

    def __init__(self, store: FieldStore, storage: Storage[S]) -> None:
        self.name, self.store, self.storage = store.name, store, storage
        self._unwanted: list[str] = []
        self._apart_from_host: State | None = None
        """Its snapshot while the collection's has none: before it is added, and once it is dropped."""

    @abstractmethod
    def encode(self, column: Array) -> Buffer: ...

    @abstractmethod
    def decode(self, data: bytes) -> Array: ...

    def first_snapshot(self, parts: tuple[Part[S], ...]) -> State:
        return cast(State, Snapshot(parts, 0))

    def start_index(self, label: str) -> None:
        self.index = SegmentedIndex(self, self.storage, label)

    def stage_records(self, snapshot: State) -> None:
        """Store what the next snapshot holds besides its parts."""

    def parts(self, serials: Array, load: Callable[[str], S]) -> tuple[Part[S], ...]:
        """The stored segments and the tail, given the serials of the living points."""
        dead = self.store.dead()
        stored: list[S | Rows] = [*map(load, self.store.ledger.segments), self.store.tail(self.decode)]
        parts = [
            Part.masked(data, np.isin(data.ids, serials) & ~np.isin(data.serials, dead)) for data in stored
        ]
        held = np.sort(np.concatenate([part.data.ids[part.mask()] for part in parts]))
        if not np.array_equal(held, serials if self.store.is_required else np.unique(held)):
            raise Corrupt("The catalog's ids and the stored values do not match one to one.")
        return in_order(parts)

    def start(self, host: Host, first: State | None = None) -> None:
        """One that is being added is given its `first` snapshot, under the lock, and then `mark_published`."""
        self._host, self.lock, self._apart_from_host = host, host.lock, first
        self.start_index(host.name if self.name == VECTOR else f"{host.name}/{self.name}")
        self.storage.watch_size(self.index.scheduler.wake)

    @property
    def is_busy(self) -> bool:
        """Whether closing it would cut work off."""
        return self.index.scheduler.busy

    def stand_by(self) -> None:
        """Leave all background work to the process that writes."""
        self.index.scheduler.stop(wait=True)

    def close(self) -> None:
        self.index.scheduler.stop(wait=True)
        self.storage.close()

    def mark_published(self) -> None:
        self._apart_from_host = None

    def mark_dropped(self) -> None:
        """Call under the lock, before the collection's snapshot loses it. Work under way can then commit nothing."""
        self._apart_from_host = self.snapshot
        self.index.scheduler.stop(wait=False)

    def check_not_dropped(self) -> None:
        """Call under the lock."""
        if self._apart_from_host:
            raise_if_stopped()
            raise dropped(self.name)

    @property
    def snapshot(self) -> State:
        # The mark is set before the collection's snapshot loses the field, and cleared after it gains it.
        before, present = self._apart_from_host, self._host.snapshot_of(self.name)
        return before or self._apart_from_host or present

    @snapshot.setter
    def snapshot(self, snapshot: State) -> None:
        self.check_not_dropped()
        self._host.publish(self.name, snapshot)

    def prepare(self, new: Sequence[Segment], sources: Sequence[Part[S]]) -> None:
        self._host.prepare(self.name, new, sources)

    def commit(self, snapshot: State, replaced: Sequence[Part[S]] = ()) -> None:
        self.check_not_dropped()
        gone = [part.data.name for part in replaced if isinstance(part.data, Segment)]
        with self._host.transaction() as ledger:
            self.store.swap_segments(
                ledger, [n for n in snapshot.segment_names if n not in self.snapshot.segment_names], gone
            )
            for part in replaced:
                if isinstance(part.data, Rows) and len(part.data):
                    self.store.trim_tail(ledger, int(part.data.serials[-1]))
            self.store.forget_dead(ledger, concatenated(p.data.serials[~p.mask()] for p in replaced))
            self.stage_records(snapshot)
        self.publish(snapshot)
        if replaced:
            self.discard(*gone)
            # The commit stands whether or not the log's space can be had back now.
            with suppress(Error):
                self.store.catalog.empty_log()

    def discard(self, *segments: str) -> None:
        """While a failed commit may yet appear after a crash, the files that it named must stay."""
        with self.store.catalog.writer.lock:
            self._unwanted += segments
            while self._unwanted and not self.store.catalog.in_doubt:
                self.storage.release(self._unwanted.pop())

    def check_records(self) -> None:
        """Raise `Corrupt` for damage that the field can open without."""

    def repair(self, folder: Path) -> Iterator[str]:
        """Rebuild each segment whose rows are sound, in a field that is not started, and say what was."""
        for name in self.store.ledger.segments:
            if (rows := self._sound_rows(path := segment_path(folder, name))) is not None:
                rebuilt = self.storage.build([Part.of(rows)], deferred=False)
                with self.store.catalog.transaction() as ledger:
                    self.store.swap_segments(ledger, [rebuilt.name], [name])
                    ledger.generation += 1
                self.discard(name)
                yield f"{path.name} was rebuilt from its vectors."

    def _sound_rows(self, path: Path) -> Rows | None:
        """Those of a file that is damaged, but only in derived arrays."""
        with file_errors(f"read {path.name}"), suppress(Corrupt, FileNotFoundError, KeyError):
            file = ArrayFile(path)
            if damaged := file.damaged():
                return self.storage.codec.rows(
                    {name: a for name, a in file.arrays.items() if name not in damaged}
                )
        return None


def dropped(field: str) -> InvalidInput:
    return InvalidInput(f"The field {field!r} was dropped during this call. Check the collection's fields.")
