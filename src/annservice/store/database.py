"""The embedded `Database`."""

import ctypes
import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, Unpack

from annservice.core.errors import Conflict, Corrupt, Error, InvalidInput, NotFound, Unavailable
from annservice.core.parts import Segment
from annservice.core.scalars import check_flag
from annservice.core.segment_files import file_errors
from annservice.kernels import CompiledKernels
from annservice.model.interface import CollectionOptions, Database
from annservice.model.names import check_name
from annservice.model.records import Batch, Job
from annservice.store import backups, checking
from annservice.store.catalog import Catalog
from annservice.store.collection import LocalCollection
from annservice.store.contents import Contents, unreadable
from annservice.store.definition import Definition
from annservice.store.folder import DataFolder
from annservice.store.importing import import_into
from annservice.store.jobs import Jobs, Work
from annservice.store.keepers import CatalogKeeper, FolderKeeper, KeeperFactory

_log = logging.getLogger(__name__)
_holders: "weakref.WeakSet[LocalDatabase]" = weakref.WeakSet()


class LocalDatabase(Database):
    """The collections of a data folder, each opened and verified on first use, or with None, of this process.

    `keeper` makes the object that builds, loads and searches the segments of a collection in the folder.
    """

    def __init__(self, path: Path | None, keeper: KeeperFactory = FolderKeeper) -> None:
        self._kernels = CompiledKernels()
        self._make_keeper = keeper
        self._folder = None if path is None else DataFolder(Path(path))
        self._temporary: TemporaryDirectory[str] | None = None
        self._jobs = Jobs()
        self._lock = threading.Lock()
        self._name_locks: weakref.WeakValueDictionary[str, threading.RLock] = weakref.WeakValueDictionary()
        self._names = set(self._folder.names() if self._folder else [])
        self._open: dict[str, Contents] = {}
        self._damage: dict[str, str] = {}
        self._closed = False
        self._finalizer = weakref.finalize(self, _close_forgotten, self._jobs, self._open, self._folder)
        self._finalizer.atexit = False
        self._forked = False
        if self._folder:
            _holders.add(self)

    def create_collection(
        self,
        name: str,
        dim: int,
        metric: str = "l2",
        *,
        exist_ok: bool = False,
        **settings: Unpack[CollectionOptions],
    ) -> LocalCollection:
        definition = Definition.of(dim, metric, **settings)
        self._create(name, definition, check_flag("exist_ok", exist_ok))
        return LocalCollection(name, self._contents, self._jobs)

    def create_or_get(
        self, name: str, dim: int, metric: str = "l2", **settings: Unpack[CollectionOptions]
    ) -> tuple[LocalCollection, bool]:
        """`create_collection` with `exist_ok`, which also says whether the collection is new."""
        created = self._create(name, Definition.of(dim, metric, **settings), exist_ok=True)
        return LocalCollection(name, self._contents, self._jobs), created

    def collection(self, name: str) -> LocalCollection:
        self._contents(check_name(name))
        return LocalCollection(name, self._contents, self._jobs)

    def collections(self) -> list[str]:
        self._check_open()
        return sorted(self._names)

    def drop_collection(self, name: str) -> None:
        self._check_exists(check_name(name))
        with self._holding(name):
            self._check_exists(name)
            self._let_go(name, _no_such(name))
            withdrawn = self._folder.withdraw(name) if self._folder else None
            self._names.remove(name)
            if self._folder and withdrawn:
                self._folder.erase(withdrawn)

    def import_batches(
        self, name: str, batches: Iterable[Batch], create: dict[str, Any] | None = None
    ) -> int:
        """Store all rows or none, and return how many were read.

        `create` holds `create_collection`'s arguments. A new collection appears only once it is optimized.
        """
        rows = 0

        def fill(contents: Contents) -> None:
            nonlocal rows
            rows = import_into(contents, batches, self._folder.scratch if self._folder else None)

        if create is None or not self._create(name, Definition.of(**create), exist_ok=True, fill=fill):
            fill(self._contents(check_name(name)))
        return rows

    def start_job(self, work: Work) -> Job:
        """Run `work` in the background. It is given a function to report its progress to."""
        self._check_open()
        return self._jobs.start(work)[0]

    def job(self, id: str) -> Job:
        self._check_open()
        return self._jobs.get(id)

    def scratch_folder(self) -> Path:
        """A place for temporary files, which the next start does not keep."""
        if self._folder:
            return self._folder.scratch
        with self._lock:
            self._temporary = self._temporary or TemporaryDirectory(prefix="annservice-")
            return Path(self._temporary.name)

    def check(self, repair: bool = False) -> dict[str, Any]:
        repair = check_flag("repair", repair)
        reports = []
        for name in self.collections():
            with self._holding(name):
                if name in self._names:
                    problems, repaired = self._check(name, repair)
                    reports.append(
                        {"name": name, "ok": not problems, "problems": problems, "repaired": repaired}
                    )
        return {"ok": all(report["ok"] for report in reports), "collections": reports}

    def backup(self, destination: str) -> None:
        folder = Path(destination).expanduser().resolve()
        if self._folder and self._folder.manages(folder):
            raise InvalidInput(f"{folder} lies among the database's own files. Pass a folder elsewhere.")
        backups.write_folder(self.collections(), self._files_of, folder)

    def backup_tar(self) -> Iterator[bytes]:
        """What `backup` writes, as a tar."""
        return backups.stream_tar(self.collections(), self._files_of, self.scratch_folder())

    def close(self) -> None:
        if self._forked:
            return
        self._finalizer.detach()
        self._jobs.finish()
        with self._lock:
            self._closed = True
            busy = list(self._name_locks)
        for name in {*busy, *self._open}:
            with self._name_lock(name):
                self._let_go(name, _is_closed())
        if self._folder:
            self._folder.close()
        if self._temporary:
            self._temporary.cleanup()

    def _leave_to_parent(self) -> None:
        """In a forked process. Closing SQLite here, even at exit, would delete the log that the parent writes."""
        self._finalizer.detach()
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((self._open, self._folder)))
        self._open, self._forked = {}, True

    def _name_lock(self, name: str) -> threading.RLock:
        with self._lock:
            return self._name_locks.setdefault(name, threading.RLock())

    @contextmanager
    def _holding(self, name: str) -> Iterator[None]:
        """Nothing else creates, opens, checks or drops this collection meanwhile."""
        self._check_open()
        with self._name_lock(name):
            self._check_open()
            yield

    def _check_open(self) -> None:
        if self._closed:
            raise _is_closed()
        if self._forked and self._folder:
            raise Conflict(
                f"The data folder {self._folder.path} belongs to the process that this one was forked from. "
                "To share it among processes, run `annservice serve` and connect to its URL."
            )

    def _check_exists(self, name: str) -> None:
        self._check_open()
        if name not in self._names:
            raise _no_such(name)

    def _contents(self, name: str) -> Contents:
        if (contents := self._open.get(name)) is not None:
            return contents
        self._check_exists(name)
        with self._holding(name):
            self._check_exists(name)
            if name in self._damage:
                raise Corrupt(self._damage[name])
            if name not in self._open:
                try:
                    self._open[name] = self._load(name)
                except Corrupt as error:
                    self._damage[name] = str(unreadable(name, error))
                    _log.error("%s", self._damage[name])
                    raise Corrupt(self._damage[name]) from error
            return self._open[name]

    def _load(self, name: str, records: dict[str, bytes] | None = None) -> Contents:
        """Open a collection, or with `records` start one."""
        folder = self._folder.of(name) if self._folder else None
        with file_errors(f"open collection {name!r}"):
            catalog = Catalog(folder, records)
            try:
                if folder is None:
                    return Contents(name, CatalogKeeper(catalog), self._kernels, [])
                keeper = self._make_keeper(catalog, folder)
                segments = [keeper.load(segment) for segment in catalog.ledger.segments]
                keeper.remove_strays()
                return Contents(name, keeper, self._kernels, segments)
            except BaseException:
                catalog.close(_is_closed())
                raise

    def _let_go(self, name: str, reason: Error) -> None:
        self._damage.pop(name, None)
        if (contents := self._open.pop(name, None)) is not None:
            contents.close(reason)

    def _create(
        self,
        name: str,
        definition: Definition,
        exist_ok: bool,
        fill: Callable[[Contents], None] | None = None,
    ) -> bool:
        """False if the collection was there already."""
        with self._holding(check_name(name)):
            if name in self._names:
                if not exist_ok:
                    raise Conflict(f"Collection {name!r} exists. Choose another name, or pass exist_ok=True.")
                self._contents(name).definition.check_agrees(definition, name)
                return False
            records = definition.first_records()
            with ExitStack() as undo:
                if self._folder:
                    self._folder.begin(name)
                    undo.callback(self._folder.abandon, name)
                contents = self._load(name, records)
                undo.callback(contents.close, _no_such(name))
                if fill is not None:
                    fill(contents)
                    contents.engine.optimize()
                if self._folder:
                    self._folder.publish(name)
                undo.pop_all()
            self._open[name] = contents
            self._names.add(name)
            return True

    def _check(self, name: str, repair: bool) -> tuple[list[str], list[str]]:
        """The problems that remain, and what was repaired."""
        contents = self._open.get(name)
        with contents.engine.lock if contents else nullcontext():
            if self._folder is None:
                held = self._open[name]
                parts = held.engine.snapshot.parts
                segments = {part.data.name: part.data for part in parts if isinstance(part.data, Segment)}
                return checking.problems_in(held.catalog, segments.__getitem__), []
            problems = checking.problems_in_folder(self._folder.of(name), self._make_keeper)
        if problems or name in self._damage:
            # Its next use verifies it again, and so does not search what was just found damaged.
            self._let_go(name, Unavailable(f"Collection {name!r} is being checked. Try again shortly."))
        if problems and repair and (repaired := checking.repair_folder(self._folder.of(name), self._kernels)):
            return checking.problems_in_folder(self._folder.of(name), self._make_keeper), repaired
        return problems, []

    def _files_of(self, name: str, staging: Path, stack: ExitStack) -> list[BinaryIO]:
        with self._holding(name):
            if name not in self._names:
                return []
            try:
                contents = self._contents(name)
            except Corrupt:
                assert self._folder is not None
                _log.warning("Collection %r is damaged, and goes into the backup as it is.", name)
                paths = [path for path in self._folder.of(name).iterdir() if path.is_file()]
                return [stack.enter_context(path.open("rb")) for path in paths]
            return backups.open_files(contents, staging, stack)


def _after_fork() -> None:
    while _holders:
        _holders.pop()._leave_to_parent()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _close_forgotten(jobs: Jobs, collections: dict[str, Contents], folder: DataFolder | None) -> None:
    """For a database that was dropped without `close`: no merge may go on once another can take the folder."""

    def close() -> None:
        jobs.finish()
        for contents in collections.values():
            contents.close(_is_closed())
        if folder:
            folder.close()

    if threading.current_thread() is threading.main_thread():
        close()
    else:
        # The collector may have stopped one of the very threads that closing waits for.
        threading.Thread(target=close, name="annservice-close").start()


def _no_such(name: str) -> NotFound:
    return NotFound(f"There is no collection {name!r}. Create it first, or check the spelling.")


def _is_closed() -> Unavailable:
    return Unavailable("The database has been closed. Connect again.")
