"""Connections to SQLite, and their errors as ours."""

import copy
import ctypes
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from annservice.core.concurrency.forking import state_lock
from annservice.core.concurrency.hurry import soon
from annservice.core.errors import Conflict, Corrupt, Error
from annservice.core.files import NO_ROOM, lacks_files, no_files, no_room

_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR", "SQLITE_CONSTRAINT", "SQLITE_IOERR_SHORT_READ")
_raise_from_errno = ctypes.pythonapi.PyErr_SetFromErrno


class Connection:
    """A connection that threads take turns on."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        connection.text_factory = bytes
        self._connection = connection
        self._closed: Error | None = None
        self._pin: sqlite3.Cursor | None = None
        self.lock = state_lock()

    def run(self, statement: str, parameters: Sequence[Any] = ()) -> list[Any]:
        with soon(self.lock):
            if self._closed:
                raise copy.copy(self._closed)
            try:
                return self._connection.execute(statement, parameters).fetchall()
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                raise _translated(error) from error

    def value(self, statement: str, parameters: Sequence[Any] = ()) -> Any:
        return self.run(statement, parameters)[0][0]

    def pin(self, query: str) -> Any:
        """The first value of a query with more rows. Left unfinished, it is the cheapest read transaction."""
        with self.lock:
            if self._closed:
                raise copy.copy(self._closed)
            try:
                self._pin = self._connection.execute(query)
                return self._pin.fetchone()[0]
            except sqlite3.DatabaseError as error:
                raise _translated(error) from error

    def unpin(self) -> None:
        with self.lock:
            if self._pin:
                self._pin.close()
                self._pin = None

    @property
    def is_pinned(self) -> bool:
        return self._pin is not None

    @property
    def is_closed(self) -> bool:
        return self._closed is not None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self.lock:
            try:
                self.run("BEGIN IMMEDIATE")
                yield
                self.run("COMMIT")
            finally:
                if not self._closed and self._connection.in_transaction:
                    self.run("ROLLBACK")

    def copy_to(self, path: Path) -> None:
        with self.lock, _sqlite_errors(), closing(sqlite3.connect(path)) as target:
            if self._closed:
                raise copy.copy(self._closed)
            self._connection.backup(target)

    def close(self, reason: Error) -> None:
        """Later calls raise `reason`."""
        with self.lock:
            self.unpin()
            self._closed = reason
            self._connection.close()


def connect(path: PurePath | None, options: str = "", timeout: float = 5.0) -> Connection:
    """`options` are the query of a SQLite URI, and `timeout` is the longest wait for another connection's lock."""
    # With its separators escaped, SQLite takes the path as it is. It refuses the host in a UNC path's own URI.
    address = ":memory:" if path is None else f"file:{quote(os.fsencode(path), safe='')}?{options}"
    with _sqlite_errors():
        return Connection(
            sqlite3.connect(address, timeout, uri=True, isolation_level=None, check_same_thread=False)
        )


def sqlite_name(error: Error) -> str:
    """SQLite's own name for the cause of an error, such as SQLITE_BUSY."""
    return getattr(error.__cause__, "sqlite_errorname", "")


@contextmanager
def _sqlite_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise _translated(error) from error


def _translated(error: Exception) -> Error:
    name = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
    cause = _last_system_error() if name.startswith(("SQLITE_IOERR", "SQLITE_CANTOPEN")) else None
    if lacks_files(cause):
        error.__cause__ = cause
        return no_files("use the catalog")
    # SQLite reports a quota or a limit on file size as any other failed write. A failed sync may have stored.
    if name == "SQLITE_FULL" or (name == "SQLITE_IOERR_WRITE" and cause and cause.errno in NO_ROOM):
        return no_room("store the write")
    if name.startswith(_DAMAGE):
        return Corrupt(f"SQLite cannot read the catalog: {error}.")
    if name == "SQLITE_BUSY":
        return Conflict("The catalog is in use by another process. Stop that one, and try again.")
    return Error(
        f"SQLite failed on the catalog: {cause.strerror if cause else error} ({name}). "
        "Check the disk and the folder's permissions."
    )


def _last_system_error() -> OSError | None:
    """This thread's `errno`, which is what `sqlite3_system_errno` reports. Python does not offer that call."""
    try:
        _raise_from_errno(ctypes.py_object(OSError))
    except OSError as error:
        if error.errno and os.name == "posix":
            return error
    return None
