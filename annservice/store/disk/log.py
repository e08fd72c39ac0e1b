"""The writer's connections to a catalog, and its write-ahead log, which other processes may be reading.

SQLite moves the log into the database only as far as every reader has come, and starts it anew only at a moment when
nobody reads it. Busy readers leave no such moment, so the writer makes one, by a short wait. It never waits twice for
a reader that stands still.
"""

import logging
import os
import stat
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from annservice.core.concurrency.forking import after_fork, state_lock
from annservice.core.errors import Error, Unavailable
from annservice.core.files import lacks_files
from annservice.store.disk.lock import identity, readers_kept_out
from annservice.store.disk.network import network_disk
from annservice.store.disk.sql import Connection, connect, sqlite_name

_BYTES_KEPT, _BYTES_BETWEEN_CHECKPOINTS = 1 << 20, 4 << 20
_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_CALL = 0.02, 0.25, 5.0
_NO_INDEX = ("SQLITE_IOERR_SHM", "SQLITE_CANTOPEN")
_SETTINGS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "fullfsync = ON",
    "secure_delete = FAST",
    "cell_size_check = ON",
    "cache_size = -16384",
    "wal_autocheckpoint = 0",
    f"journal_size_limit = {_BYTES_KEPT}",
)
_log = logging.getLogger(__name__)

attached: "weakref.WeakKeyDictionary[Connection, object]" = weakref.WeakKeyDictionary()
"""The read-only connections of this process that have mapped a log's index, each with its catalog's identity."""
attaching = state_lock()


class Log:
    """`writer` writes, and `reader` reads beside it."""

    def __init__(self, catalog: Path, create: bool) -> None:
        self._catalog, self.path = catalog, catalog.with_name(f"{catalog.name}-wal")
        self._due, self._moved, self._wait = _BYTES_BETWEEN_CHECKPOINTS, -1, _FIRST_WAIT
        try:
            self._open_beside_readers(create, os.name != "posix" or not network_disk(catalog.parent))
        except Error as error:
            if os.name != "posix" or lacks_files(error) or not sqlite_name(error).startswith(_NO_INDEX):
                raise
            self._open(create, shared=False)
            _log.warning("No other process can read %s, since its log cannot be shared. %s", catalog, error)
        after_fork(self._leave_to_parent)

    def stop_reading_ahead(self) -> None:
        stop_reading_ahead(self._catalog)

    def keep_short(self) -> None:
        """Call after each commit, which stands whatever becomes of this."""
        with suppress(Error, OSError):
            if (size := self.path.stat().st_size) >= self._due:
                self._due = size + _BYTES_BETWEEN_CHECKPOINTS
                self.checkpoint(_LONGEST_WAIT, "RESTART")

    def checkpoint(self, longest_wait: float = 0.0, mode: str = "TRUNCATE") -> bool:
        """Move the log into the database, and have it start anew. False if a reader was in the way."""
        with self.writer.lock:
            # Readers that come later find the log open, and take SQLite's locks.
            with readers_kept_out(self._catalog.parent) as unguarded:
                if not unguarded:
                    return False
            # A reader cannot mark how far it has read, and borrows the newest mark. This sets one at the end.
            self.writer.run("PRAGMA user_version")
            done, moved = self._checkpoint(mode, 0.0)
            if not done and longest_wait and moved != self._moved:
                self._wait = min(self._wait, longest_wait)
                done, self._moved = self._checkpoint(mode, self._wait)
                self._wait *= 2
            if done:
                self._due, self._moved, self._wait = _BYTES_BETWEEN_CHECKPOINTS, -1, _FIRST_WAIT
            return done

    def close(self, reason: Error) -> None:
        """The last connection to close empties the log and removes it, unless that one cannot write."""
        with self.writer.lock:
            with suppress(Error):
                self.checkpoint()
            with suppress(Error), readers_kept_out(self._catalog.parent) as unguarded:
                if unguarded:
                    self.reader.close(reason)
                    self.writer.close(reason)
            self._close_leaving_log(reason)

    def _close_leaving_log(self, reason: Error) -> None:
        self.writer.close(reason)
        self.reader.close(reason)

    def _checkpoint(self, mode: str, wait: float) -> tuple[bool, int]:
        """Whether it was completed, and how many of the log's pages are in the database."""
        usual = self.writer.value("PRAGMA busy_timeout")
        self.writer.run(f"PRAGMA busy_timeout = {wait * 1000:.0f}")
        try:
            [(busy, _, moved)] = self.writer.run(f"PRAGMA wal_checkpoint({mode})")
        finally:
            self.writer.run(f"PRAGMA busy_timeout = {usual}")
        return not busy, moved

    def _open_beside_readers(self, create: bool, shared: bool) -> None:
        """A process maps a log's index once, so if its own readers came first, they must let go of it."""
        try:
            self._open(create, shared)
        except Error as error:
            if not sqlite_name(error).startswith("SQLITE_READONLY"):
                raise
            with own_readers_closed(self._catalog, "began to write to the collection"):
                self._open(create, shared)

    def _open(self, create: bool, shared: bool) -> None:
        # unix-excl keeps the log's index in this process's memory, and all other processes out.
        self._shared, vfs = shared, "" if shared else "&vfs=unix-excl"
        opened = [writer := connect(self._catalog, f"mode={'rwc' if create else 'rw'}{vfs}")]
        try:
            for setting in ["auto_vacuum = FULL"] * create + [*_SETTINGS]:
                writer.run(f"PRAGMA {setting}")
            writer.run("PRAGMA user_version")  # The first read opens the log.
            if _own_readers(self._catalog):
                with writer.transaction():
                    pass
            opened.append(reader := connect(self._catalog, "mode=ro" if shared else f"mode=rw{vfs}"))
            reader.run("PRAGMA user_version")
        except Error as error:
            for connection in opened:
                connection.close(error)
            raise
        self.writer, self.reader = writer, reader

    def _leave_to_parent(self) -> None:
        """A child inherits none of the locks that SQLite believes it has, so its own readers need a clean slate."""
        if self._shared:
            self._close_leaving_log(Unavailable("The catalog belongs to the parent of this process."))


def stop_reading_ahead(catalog: Path) -> None:
    """Have Linux read only the pages that this process's readers ask for. SQLite does not tell their descriptors."""
    with suppress(OSError):
        for descriptor in Path("/proc/self/fd").iterdir():
            # A link's own mode shows how its file was opened.
            with suppress(OSError):
                if descriptor.samefile(catalog) and not descriptor.lstat().st_mode & stat.S_IWUSR:
                    os.posix_fadvise(int(descriptor.name), 0, 0, os.POSIX_FADV_RANDOM)


@contextmanager
def own_readers_closed(catalog: Path, deed: str) -> Iterator[None]:
    """Meanwhile no read-only connection of this process has it open. A long call fails, and is told of the `deed`."""
    with attaching:
        deadline = time.monotonic() + _LONGEST_CALL
        for connection in _own_readers(catalog):
            _close_when_idle(connection, deadline, f"This process {deed} during a long read. Read it again.")
        yield


def _own_readers(catalog: Path) -> list[Connection]:
    with attaching:
        file = identity(catalog) if attached else None
        return [each for each, its_file in attached.items() if its_file == file and not each.is_closed]


def _close_when_idle(connection: Connection, deadline: float, reason: str) -> None:
    while True:
        with connection.lock:
            if not connection.is_pinned or time.monotonic() > deadline:
                return connection.close(Unavailable(reason))
        time.sleep(0.001)
