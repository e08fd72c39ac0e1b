"""A collection for one call of a reader: a snapshot, and a read transaction that shows the same moment."""

import threading
from collections.abc import Collection
from typing import Protocol

from annservice.store.disk.read_only import ReadOnlyCatalog, refuse_write
from annservice.store.open_collection import OpenCollection
from annservice.store.snapshot import Snapshot


class _Follower(Protocol):
    name: str

    def with_keys(self, view: "View", keys: Collection[str], fields: Collection[str]) -> Snapshot: ...

    def take_back(self, catalog: ReadOnlyCatalog) -> None: ...


class _NoWriter:
    write = alone = refuse_write


class View(OpenCollection):
    """It is its own indexer. Until its `release`, the writer cannot purge what it shows."""

    catalog: ReadOnlyCatalog
    check_writable = optimize = commit = refuse_write
    writer = _NoWriter()  # type: ignore[assignment]
    _closed = None

    def __init__(self, follower: _Follower, catalog: ReadOnlyCatalog, snapshot: Snapshot) -> None:
        self.name, self.catalog, self.snapshot = follower.name, catalog, snapshot
        self.lock = threading.RLock()
        self._lenders = [follower]

    @property
    def indexer(self) -> "View":  # type: ignore[override]
        return self

    def ensure(self, keys: Collection[str], fields: Collection[str] = ()) -> Snapshot:
        self.snapshot = self._lenders[0].with_keys(self, keys, fields)
        return self.snapshot

    def release(self) -> None:
        if self._lenders:
            self._lenders.pop().take_back(self.catalog)

    __del__ = release
