"""A catalog as a reader sees it: one moment at a time, and without writing to any file of the folder.

SQLite reads a log without writing only if the log and its index both exist, as they do beside a writer and after
most crashes. Otherwise the database is opened as a file that never changes, and `FileGuard` makes that true for the
length of a call. A log that has lost its index is first applied to a temporary copy.
"""

import os
import shutil
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

from annservice.core.concurrency.forking import after_fork
from annservice.core.errors import Conflict, Corrupt, Error, Forbidden, Unavailable
from annservice.core.files import file_errors
from annservice.store.disk import log
from annservice.store.disk.catalog import FILE_NAME, Catalog
from annservice.store.disk.folder import is_published
from annservice.store.disk.lock import FileGuard
from annservice.store.disk.network import network_disk
from annservice.store.disk.sql import Connection, connect, sqlite_name

_PASSING = ("SQLITE_BUSY_", "SQLITE_READONLY_", "SQLITE_PROTOCOL")
"""What a reader meets while a writer is opening the log, or is in the middle of updating its index."""
_LEDGER = "SELECT CAST(value AS BLOB) FROM records WHERE name = 'ledger' UNION ALL SELECT NULL"
_PATIENCE = 10.0
_COARSEST_CLOCK_NS = 2_000_000_000
_MOST_IDLE = 8
_ENDED = Unavailable("The call that was reading the catalog has ended.")


def refuse_write(*_: object, **__: object) -> NoReturn:
    raise Forbidden("This connection is read-only. Write through one that was opened without read_only.")


class Gone(Exception):
    """The collection's folder does not exist, or is unfinished."""


class _Status(NamedTuple):
    file: tuple[int, int]
    size: int
    modified: int


def status_of(path: str | int) -> _Status | None:
    try:
        status = os.stat(path)  # noqa: PTH116
    except (FileNotFoundError, NotADirectoryError):
        return None
    return _Status((status.st_dev, status.st_ino), status.st_size, status.st_mtime_ns)


class ReadOnlyCatalog(Catalog):
    """One connection, for one call at a time. From `begin` to `end` it shows one moment, which `key` stands for."""

    key: tuple[object, bytes] = ()  # type: ignore[assignment]
    transaction = purge = empty_log = put = refuse_write

    def __init__(self, folder: Path, other: "ReadOnlyCatalog | None") -> None:
        """`other` is an earlier one, whose copy this one may share."""
        self._paths = [f"{folder / FILE_NAME}{suffix}" for suffix in ("", "-wal", "-shm")]
        self._index: tuple[int, int] | None = None
        self._is_copy, self._reads_ahead = False, True
        try:
            self._guard = FileGuard(folder)
        except (FileNotFoundError, NotADirectoryError):
            raise Gone from None
        with ExitStack() as undo:
            undo.callback(self._guard.close)
            self._guard.acquire(shared=True, wait=True)
            undo.callback(self._guard.release)
            if not is_published(folder):
                raise Gone
            self.reader = self.writer = self._connect(folder, other)
            # A folder that was dropped and made anew meanwhile was neither guarded nor seen to be whole.
            self._is_usable = self._guard.is_at(folder)
            if self._index is None:
                undo.pop_all()
        after_fork(self._leave_to_parent)

    def begin(self) -> bool:
        """False if the files are no longer those that it opened. This never waits."""
        if not self._is_usable or self.reader.is_closed:
            return False
        if self._index:
            self.key = self._file, self.reader.pin(_LEDGER)
            return self._has_same_index()
        if not self._guard.acquire(shared=True, wait=False) or self._look() != self._statuses:
            return False
        self.key = self.key or (self._file, self.require("ledger"))
        return True

    def stop_reading_ahead(self) -> None:
        if self._reads_ahead:
            self._reads_ahead = False
            log.stop_reading_ahead(Path(self._paths[0]))

    def end(self) -> bool:
        """Whether it can serve another call."""
        if self._index is None:
            self._guard.release()
        else:
            self.reader.unpin()
        return bool(self._index or self._is_settled)

    def close(self, reason: Error = _ENDED) -> None:
        # Others may share a copy, which closes with the last of them.
        if not self._is_copy:
            self.reader.close(reason)
        self._guard.release()
        self._guard.close()

    def _connect(self, folder: Path, other: "ReadOnlyCatalog | None") -> Connection:
        self._statuses = database, wal, index = self._look()
        if database is None or not database.size:
            raise Corrupt(f"{FILE_NAME} is missing or empty.")
        self._file = database.file
        # A file that was written just now could be written again without its time changing.
        self._is_settled = abs(time.time_ns() - database.modified) > _COARSEST_CLOCK_NS
        if wal and (connection := self._attach(folder, index)):
            return connection
        if not (wal and wal.size):
            return connect(folder / FILE_NAME, "mode=ro&immutable=1")
        self._is_copy = self._is_settled = True
        if other and other._is_copy and other._statuses == self._statuses and not other.reader.is_closed:
            return other.reader
        with tempfile.TemporaryDirectory(prefix="annservice-") as temporary:
            copy = Path(temporary, FILE_NAME)
            for source in self._paths[:2]:
                shutil.copyfile(source, copy.with_name(Path(source).name))
            recovering = connect(copy, "mode=rw")
            try:
                recovering.run("PRAGMA wal_checkpoint(TRUNCATE)")
            finally:
                recovering.close(_ENDED)
            return connect(copy, "immutable=1")

    def _attach(self, folder: Path, index: _Status | None) -> Connection | None:
        """A connection that follows the log, if its index can be shared."""
        with log.attaching, ExitStack() as undo:
            connection = connect(folder / FILE_NAME, "mode=ro&readonly_shm=1", timeout=0)
            undo.callback(connection.close, _ENDED)
            try:
                connection.run("PRAGMA user_version")
            except Error as error:
                if index is None and sqlite_name(error).startswith("SQLITE_CANTOPEN"):
                    return None
                raise
            if index is None:
                raise Conflict("The index is new, or in the memory of a writer in this process.")
            if network_disk(folder):
                return None
            undo.pop_all()
            self._index, log.attached[connection] = index.file, self._file
            return connection

    def _has_same_index(self) -> bool:
        """The index is open, so no other file has its identity. A drop takes it away."""
        try:
            status = os.stat(self._paths[2])  # noqa: PTH116
        except OSError:
            return False
        return (status.st_dev, status.st_ino) == self._index

    def _look(self) -> tuple[_Status | None, ...]:
        return tuple(map(status_of, self._paths))

    def _leave_to_parent(self) -> None:
        """SQLite's locks are not inherited."""
        self._is_usable = False
        self._guard.close()
        self.close(Unavailable("The call began in the process that this one was forked from."))


class Catalogs:
    """Lends each call on one collection a catalog of its own."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._idle: list[ReadOnlyCatalog] = []
        self._newest: ReadOnlyCatalog | None = None
        self._closed = False

    def __len__(self) -> int:
        return len(self._idle)

    def lend_idle(self) -> ReadOnlyCatalog | None:
        """One that has begun, unless that takes opening a file."""
        while True:
            try:
                catalog = self._idle.pop()
            except IndexError:
                return None
            try:
                if catalog.begin():
                    return catalog
            except (Error, OSError):
                pass  # A new one meets the same failure, unless that has passed.
            catalog.close()

    def lend(self) -> ReadOnlyCatalog:
        """One that has begun. Pass it to `take_back`."""
        if catalog := self.lend_idle():
            return catalog
        deadline, pause = time.monotonic() + _PATIENCE, 0.0001
        while True:
            try:
                if catalog := self._lend_new():
                    return catalog
            except Error as error:
                if not self._may_pass(error, pause) or time.monotonic() > deadline:
                    if isinstance(error, Conflict):
                        raise self._not_shared() from error
                    raise
            if time.monotonic() > deadline + 1:
                raise Unavailable(f"The files in {self._folder} keep changing. Try again shortly.")
            time.sleep(pause := min(2 * pause, 0.05))

    def take_back(self, catalog: ReadOnlyCatalog) -> None:
        if catalog.end() and len(self._idle) < _MOST_IDLE:
            self._idle.append(catalog)
        else:
            catalog.close()
        if self._closed:
            self.close()

    def close(self) -> None:
        """Those that are lent close when they come back."""
        self._closed, self._newest = True, None
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _lend_new(self) -> ReadOnlyCatalog | None:
        with file_errors(f"read {self._folder}"), ExitStack() as undo:
            catalog = self._newest = ReadOnlyCatalog(self._folder, self._newest)
            undo.callback(catalog.close)
            if not catalog.begin():
                return None
            undo.pop_all()
            return catalog

    def _may_pass(self, error: Error, pause: float) -> bool:
        """Any failure may come from a drop, or from a writer that is opening or closing, so none is final at once."""
        return pause < 0.02 or sqlite_name(error).startswith(_PASSING)

    def _not_shared(self) -> Conflict:
        kind = network_disk(self._folder)
        why = (
            f"it is on a network disk ({kind})"
            if kind
            else "it is of an earlier release or could not make the index"
        )
        return Conflict(
            f"{self._folder} cannot be read beside its writer, which shares no log because {why}. "
            "Close the writer, or if it is a server, use its URL."
        )
