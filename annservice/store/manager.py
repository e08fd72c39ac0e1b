"""The collections of a data folder or of memory, which all connections to that folder share."""

import ctypes
import logging
import os
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from annservice.core.concurrency.background import BackgroundTask
from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.hurry import afford
from annservice.core.concurrency.threads import searches
from annservice.core.errors import Conflict, Corrupt, Error, NotFound, Unavailable
from annservice.core.files import file_errors
from annservice.core.resources import trim_heap
from annservice.core.segments.storage import Codec, FileStorage, Storage, segment_path
from annservice.model.names import check_name
from annservice.store.cache import CollectionCache, Summary, summary_of
from annservice.store.disk.aliases import FILE_NAME as ALIASES_FILE
from annservice.store.disk.catalog import Catalog, Ledger
from annservice.store.disk.folder import DataFolder, Layout
from annservice.store.disk.recovery import recover
from annservice.store.fields.row_store import MakeStorage
from annservice.store.fields.schema import Schema
from annservice.store.holds import Entry, Hold
from annservice.store.jobs import Jobs
from annservice.store.maintenance import backups, checking
from annservice.store.names import Names, no_such
from annservice.store.open_collection import OpenCollection, unreadable

StorageFactory = Callable[[Codec[Any], Path], FileStorage[Any]]

_log = logging.getLogger(__name__)


class CollectionManager:
    """Creates, opens, checks and drops collections."""

    def __init__(self, path: Path | None, file_storage: StorageFactory) -> None:
        self.folder = None if path is None else DataFolder(path)
        self._start(self.folder, Names(self.folder), file_storage)

    def _start(self, layout: Layout | None, names: Names, file_storage: StorageFactory) -> None:
        self.layout, self.names, self._file_storage = layout, names, file_storage
        self.jobs = Jobs()
        self.cache = CollectionCache(self._load, can_reopen=layout is not None)
        self._unverified: list[str] = []
        self._verifier = BackgroundTask("verifying of the collections", self._verify_next)
        self._closed = False
        self.forked = self.inherited_catalogs = False
        self._start_idle()
        after_fork(self._go_on_in_child)

    def _start_idle(self) -> None:
        self._lock, self._closing = threading.Lock(), threading.RLock()
        self._temporary: Path | None = None
        self._remove_temporary: Callable[[], object] = lambda: None

    def _go_on_in_child(self) -> None:
        self._start_idle()
        if self.layout is None:
            # The fork may have cut off a create or a drop.
            self.names.collections = set(self.cache.entries)

    def serves(self, path: Path, file_storage: StorageFactory) -> bool:
        """Whether it can serve a connection with these arguments."""
        return self.folder is not None and file_storage == self._file_storage and self.folder.is_at(path)

    def hold(self, name: str, is_use: bool = True) -> Hold:
        """The collection that has this name or alias. Without `is_use` it counts as idle all the same."""
        while True:
            target = self.names.aliases.get(name, name)
            try:
                hold = self.cache.hold_if_open(target, is_use) or self._open(target, is_use)
            except NotFound:
                if self.names.aliases.get(name, name) == target:
                    raise
            else:
                # After a switch, the old target may have been dropped, and even been made anew.
                if self.names.aliases.get(name, name) == target:
                    return hold

    def summary(self, name: str) -> Summary:
        """It leaves a closed collection closed."""
        if known := self.cache.last_summary(name):
            return known
        try:
            with self.hold(name, is_use=False) as collection:
                return summary_of(collection)
        finally:
            self.cache.close_if_unused(name)

    def verify_in_background(self) -> None:
        """Verify all of each collection once, so that damage is logged before a call meets it."""
        self._unverified = sorted(self.names.collections, reverse=True)
        self._verifier.wake()

    def drop(self, name: str) -> None:
        """Calls that are under way finish first, so that none fails when an alias has just left it."""
        with self._exclusive(check_name(name)):
            with self.names.removing(name):
                self.cache.discard(name, no_such(name), after_calls=True)
                withdrawn = self.folder.withdraw(name) if self.folder else None
            if self.folder and withdrawn:
                self.cache.with_room(partial(self.folder.erase, withdrawn))
        trim_heap()

    def scratch_folder(self) -> Path:
        if self.folder:
            return self.folder.scratch
        with self._lock:
            if self._temporary is None:
                self._temporary = Path(tempfile.mkdtemp(prefix="annservice-"))
                self._remove_temporary = weakref.finalize(self, _remove_own, self._temporary, os.getpid())
            return self._temporary

    def check(self, repair: bool) -> dict[str, Any]:
        reports = []
        for name in sorted(self.names.collections):
            with self._exclusive(name), file_errors(f"check collection {name!r}"):
                if name in self.names.collections:
                    reports.append(_report(name, *self._check(name, repair)))
        if any(found := self.names.check_aliases(repair)):
            reports.append(_report(ALIASES_FILE, *found))
        return {"ok": all(report["ok"] for report in reports), "collections": reports}

    def close(self) -> None:
        """A second call waits for the first, or finishes one that was interrupted."""
        with self._closing:
            self.jobs.finish()
            self._closed = True
            self._verifier.stop()
            self.cache.close(database_closed())
            if self.folder:
                self.folder.lock.release()
            self._remove_temporary()

    def leave_to_parent(self) -> None:
        """In a forked process. Closing SQLite here, even at exit, would delete the log that the parent writes."""
        assert self.folder is not None
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.folder))
        self.folder.lock.close_descriptor()
        self.inherited_catalogs |= self.cache.leave_to_parent()
        self.forked = True

    @contextmanager
    def _exclusive(self, name: str) -> Iterator[None]:
        """Nothing else creates, opens, checks or drops this collection meanwhile."""
        self.check_open()
        with self.cache.lock(name):
            self.check_locked()
            yield

    def check_open(self) -> None:
        if self._closed:
            raise database_closed()
        if self.forked and self.folder:
            raise Conflict(
                f"The data folder {self.folder.path} belongs to the process that this one was forked from. "
                "To share it among processes, run `annservice serve` and connect to its URL."
            )

    def check_locked(self) -> None:
        self.check_open()
        if self.folder:
            self.folder.lock.check()

    def _open(self, name: str, is_use: bool) -> Hold:
        afford()
        self.check_open()
        self.names.check_exists(check_name(name))
        with self._exclusive(name):
            self.names.check_exists(name)
            return self.cache.open(name, is_use)

    def _verify_next(self) -> float | None:
        if not self._unverified:
            return None
        name, started = self._unverified.pop(), time.monotonic()
        try:
            self._verify(name)
        except (NotFound, Unavailable, Corrupt):
            pass  # It is gone, or its damage has been logged.
        except Error as error:
            _log.error("Collection %r cannot be opened, and the others are served. %s", name, error)
        # Beside searches it takes a tenth of the time.
        return 9 * (time.monotonic() - started) if searches.are_running() else 0.0

    def _verify(self, name: str) -> None:
        """What opening leaves unread is verified with no hold, so that a drop need not wait for it."""
        with self.hold(name, is_use=False) as collection:
            segments = [part.data for state in collection.snapshot.fields.values() for part in state.segments]
        self.cache.close_if_unused(name, keep_large=True)
        for segment in segments:
            try:
                segment.verify()
            except Corrupt as error:
                with self._exclusive(name):
                    if self.layout and segment_path(self.layout.of(name), segment.name).exists():
                        self.cache.discard(name, unreadable(name, error))
                        raise self.cache.note_damage(name, error) from error

    def _load(self, name: str, create: Callable[[Catalog, Ledger], None] | None = None) -> OpenCollection:
        folder = self.folder.of(name) if self.folder else None
        with file_errors(f"open collection {name!r}"):
            catalog = Catalog(folder, create, self.folder.lock if self.folder else None)
            try:
                if folder and not create:
                    recover(catalog, folder)
                return OpenCollection(name, catalog, folder, self._storage_of(name))
            except BaseException:
                catalog.close(database_closed())
                raise

    def _storage_of(self, name: str) -> MakeStorage:
        if (folder := self.layout) is None:
            return Storage
        return lambda codec: self._file_storage(codec, folder.of(name))

    def create(
        self,
        name: str,
        settings: Mapping[str, Any],
        exist_ok: bool,
        fill: Callable[[OpenCollection], None] | None = None,
    ) -> bool:
        """False if the collection was there already. `settings` are as `Schema.of` takes them."""
        schema = Schema.of(settings)
        with self._exclusive(check_name(name)):
            if name in self.names.collections and not exist_ok:
                raise Conflict(f"Collection {name!r} exists. Choose another name, or pass exist_ok=True.")
            if exist_ok and (name in self.names.collections or name in self.names.aliases):
                with self.hold(name) as existing:
                    schema.check_agrees(existing.snapshot.schema, name)
                return False
            with self.names.adding(name), ExitStack() as undo:

                def begin() -> OpenCollection:
                    undo.close()  # What a first try has left.
                    if self.folder:
                        self.folder.begin(name)
                        undo.callback(self.folder.abandon, name)
                    return self._load(name, schema.write)

                entry = Entry(self.cache.with_room(begin))
                undo.callback(entry.close, no_such(name))
                if fill is not None:
                    fill(entry.collection)
                    entry.collection.optimize()
                if self.folder:
                    self.cache.with_room(partial(self.folder.publish, name))
                undo.pop_all()
                self.cache.add(entry)
            self.cache.make_room()
            return True

    def _check(self, name: str, repair: bool) -> tuple[list[str], list[str]]:
        """The problems that remain, and what was repaired."""
        collection = entry.collection if (entry := self.cache.entries.get(name)) else None
        make_storage = self._storage_of(name)
        with collection.lock if collection else nullcontext():
            if self.folder is None:
                assert collection is not None
                fields = collection.snapshot.fields.values()
                segments = {part.data.name: part.data for field in fields for part in field.segments}
                return checking.problems_in(collection.catalog, make_storage, segments), []
            problems = checking.problems_in_folder(self.folder.of(name), make_storage)
        if problems or name in self.cache.damage:
            # Its next use verifies it again, and so does not search what was just found damaged.
            self.cache.discard(name, Unavailable(f"Collection {name!r} is being checked. Try again shortly."))
        if problems and repair:
            repaired = checking.repair_folder(self.folder.of(name))
            return checking.problems_in_folder(self.folder.of(name), make_storage), repaired
        return problems, []

    def files_of(self, name: str, staging: Path, stack: ExitStack) -> list[BinaryIO]:
        with self._exclusive(name):
            if name not in self.names.collections:
                return []
            try:
                hold = self._open(name, is_use=False)
            except Corrupt:
                assert self.folder is not None
                return backups.open_damaged(name, self.folder.of(name), stack)
            with hold:
                files = backups.open_files(hold.collection, staging, stack)
        self.cache.close_if_unused(name)
        return files


def _remove_own(folder: Path, process: int) -> None:
    """A forked child has its parent's finalizers too."""
    if process == os.getpid():
        shutil.rmtree(folder, ignore_errors=True)


def _report(name: str, problems: list[str], repaired: list[str]) -> dict[str, Any]:
    return {"name": name, "ok": not problems, "problems": problems, "repaired": repaired}


def database_closed() -> Unavailable:
    return Unavailable("The database has been closed. Connect again.")
