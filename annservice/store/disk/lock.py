"""What keeps a second writer out of a data folder, and tells the first when the folder is no longer its own."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from annservice.core.errors import Conflict, Error
from annservice.core.files import file_errors

if sys.platform != "win32":
    import fcntl

_FILE_NAME = "annservice.lock"
_CONNECT_AGAIN = "close every connection to the data folder and connect again, or restart the server"


def identity(path: Path) -> tuple[int, int] | None:
    """Which file has this name, if any. No other gets the same identity while that one is open."""
    with file_errors(f"look at {path}"), suppress(FileNotFoundError, NotADirectoryError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


def displaced(path: Path) -> Error:
    return Error(f"{path} was removed, moved or replaced while in use. Restore it, then {_CONNECT_AGAIN}.")


class FolderLock:
    """Two locks, since neither is enough.

    That on the lock file reaches other machines and older releases, but the file can be deleted. That on the
    folder of the collections lasts as long as they do, but a network disk may keep it to one machine.
    """

    def __init__(self, collections: Path) -> None:
        self._collections = collections
        self._file = collections.with_name(_FILE_NAME)
        self._file_lock = FileLock(self._file, blocking=False, thread_local=False)
        self._descriptor: int | None = None
        self._changing = threading.Lock()
        self._released = False
        try:
            self._lock_collections()
            self._lock_file()
        except BaseException:
            self.release()
            raise

    def covers(self, collections: Path) -> bool:
        """Whether that is the locked folder, by any spelling, and it is still in its place."""
        return identity(collections) == self._collections_identity == identity(self._collections)

    def check(self) -> None:
        """Raise unless what is written by the folder's path goes to the locked folder, and is ours alone."""
        with self._changing:
            if self._released:
                return
            if identity(self._collections) != self._collections_identity:
                raise displaced(self._collections)
            if (found := identity(self._file)) is None:
                # Any other writer would have made the file anew.
                with file_errors(f"restore {self._file}"):
                    self._lock_file()
            elif found != self._file_identity:
                raise Conflict(
                    f"{self._file} was replaced, so another process may have written to the data folder. "
                    f"Stop that one, then {_CONNECT_AGAIN}."
                )

    def release(self) -> None:
        with self._changing:
            self._released = True
            self._file_lock.release()
            if sys.platform != "win32" and self._descriptor is not None:
                # Closing is not enough while a process that was just forked has the descriptor too.
                with suppress(OSError):
                    fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            self.close_descriptor()

    def close_descriptor(self) -> None:
        """In a forked process, this leaves the lock to the parent, and lets it end with the parent."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    def _lock_collections(self) -> None:
        # Windows cannot lock a folder, and lets nobody delete the lock file.
        if sys.platform != "win32":
            self._descriptor = os.open(self._collections, os.O_RDONLY)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise self._in_use() from None
            except OSError:
                pass  # Some network disks lock only files.
        self._collections_identity = identity(self._collections)

    def _lock_file(self) -> None:
        self._file_identity = None
        self._file_lock.release()
        try:
            self._file_lock.acquire()
        except Timeout:
            raise self._in_use() from None
        self._file_identity = identity(self._file)

    def _in_use(self) -> Conflict:
        return Conflict(
            f"The data folder {self._file.parent} is in use by another process or connection. "
            "Close that one, or if it is a server, use its URL."
        )


class FileGuard:
    """Keeps the writer from changing a catalog's own file under a reader that SQLite's locks do not cover.

    It is a lock on the collection's folder, which readers share. The writer never waits for it.
    """

    _descriptor = -1

    def __init__(self, folder: Path) -> None:
        self._descriptor = os.open(folder, os.O_RDONLY)

    def acquire(self, shared: bool, wait: bool) -> bool:
        assert sys.platform != "win32"
        try:
            kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            fcntl.flock(self._descriptor, kind if wait else kind | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # Some network disks lock only files.
        return True

    def is_at(self, folder: Path) -> bool:
        status = os.fstat(self._descriptor)
        return identity(folder) == (status.st_dev, status.st_ino)

    def release(self) -> None:
        assert sys.platform != "win32"
        if self._descriptor >= 0:
            with suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)

    def close(self) -> None:
        """In a forked process, this leaves the lock to the parent."""
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    __del__ = close


@contextmanager
def readers_kept_out(folder: Path) -> Iterator[bool]:
    """False if one holds the `FileGuard`."""
    guard = None
    # Windows opens no folder and has no readers. Neither has a folder that is gone.
    with file_errors(f"lock {folder}"), suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        guard = FileGuard(folder)
    if guard is None:
        yield True
        return
    try:
        yield guard.acquire(shared=False, wait=False)
    finally:
        guard.release()
        guard.close()
