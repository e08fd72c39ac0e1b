"""One field's rows in a reader, which it keeps in step with the catalog at a cost in proportion to what changed."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.segments.segment import Part, Rows, Segment
from annservice.core.segments.snapshot import Snapshot, in_order
from annservice.core.segments.write_buffer import WriteBuffer
from annservice.store.disk.catalog import Catalog
from annservice.store.disk.field_store import FieldStore
from annservice.store.disk.read_only import refuse_write
from annservice.store.fields.row_store import MakeStorage
from annservice.store.fields.schema import open_row_store

Load = Callable[[str], Segment]


class FollowedRows:
    """The host of one `RowStore`, which does no background work. Changed records call for a new one."""

    check_writable = transaction = prepare = publish = refuse_write

    def __init__(self, collection: str, field: str, catalog: Catalog, make_storage: MakeStorage) -> None:
        self.name, self.lock = collection, threading.RLock()
        self.row_store = open_row_store(FieldStore(catalog, field), make_storage)
        self.ledger, self._buffer = self.row_store.store.ledger, WriteBuffer()
        # With no rows yet, starting gives its background nothing to do.
        self.state: Snapshot[Any] = self.row_store.first_snapshot(())
        self.row_store.start(self)
        self.row_store.stand_by()

    def snapshot_of(self, field: str) -> Snapshot[Any]:
        return self.state

    def read_all(self, serials: Array, load: Load) -> None:
        """Given those of the living points."""
        self.state = self.state.advanced(parts=self.row_store.parts(serials, load))

    def take_over(self, other: "FollowedRows") -> None:
        self.ledger, self.state = other.ledger, self.state.advanced(parts=other.state.parts)

    def follow(self, catalog: Catalog, gone: Array, is_living: Callable[[Array], Array], load: Load) -> None:
        """`gone` are the points whose values so far no longer count."""
        store, old = self.row_store.store, self.state
        store.catalog = catalog

        def alive_in(data: Segment | Rows) -> Array:
            return is_living(data.ids) & ~np.isin(data.serials, store.dead_among(data.serials))

        def without_gone(part: Part[Any]) -> Part[Any]:
            return part.without(gone) if len(gone) else part

        kept = {part.data.name: part for part in old.parts if isinstance(part.data, Segment)}
        parts = [
            without_gone(kept[name]) if name in kept else Part.masked(new := load(name), alive_in(new))
            for name in store.ledger.segments
        ]
        if (tail := old.tail) and store.ledger.sealed != self.ledger.sealed:
            tail = tail.after(int(tail.data.serials.searchsorted(store.ledger.sealed, side="right")))
            self._buffer.release()
        tail = without_gone(tail) if tail and len(tail.data) else None
        if len(rows := store.tail(self.row_store.decode, tail.data.serials.item(-1) if tail else -1)):
            tail, alive = self._buffer.extended(tail, rows), alive_in(rows)
            if not alive.all():
                tail = Part.masked(tail.data, np.concatenate([tail.mask()[: -len(rows)], alive]))
        self.ledger = store.ledger
        if not _are_same(now := in_order([*parts, *filter(None, [tail])]), old.parts):
            self.state = old.advanced(parts=now)

    def close(self) -> None:
        """Calls under way go on. The rows go with the last of them, though the field itself waits for the collector."""
        self.row_store.close()
        self.state, self._buffer = self.state.advanced(parts=()), WriteBuffer()


def _are_same(parts: Sequence[Part[Any]], others: Sequence[Part[Any]]) -> bool:
    return len(parts) == len(others) and all(a is b for a, b in zip(parts, others, strict=True))
