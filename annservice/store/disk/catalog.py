"""A collection's SQLite database: its records, and the tables of `points` and `field_store`.

SQLite has no checksums of its own, so every value here carries one.
"""

import json
import logging
import math
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from annservice.core.concurrency.threads import raise_if_stopped
from annservice.core.errors import Corrupt, DiskFull, Error, InvalidInput, TooLarge
from annservice.core.segments.array_file import FORMAT_VERSION, check_version
from annservice.model.requests import VECTOR
from annservice.store.disk import journal
from annservice.store.disk.lock import FolderLock, displaced, identity
from annservice.store.disk.log import Log
from annservice.store.disk.sql import connect

FILE_NAME = "catalog.sqlite"
METADATA = "metadata"
"""The record of the user's own object, if there is one."""
_PAUSE_FOR_READERS, _SILENT_WAIT = 0.02, 10.0
_log = logging.getLogger(__name__)
_TABLES = (
    "records (name TEXT PRIMARY KEY, value BLOB NOT NULL, checksum INTEGER NOT NULL)",
    "ids (key PRIMARY KEY, quoted INTEGER NOT NULL, serial INTEGER NOT NULL) WITHOUT ROWID",
    "payloads (serial INTEGER PRIMARY KEY, json BLOB NOT NULL, checksum INTEGER NOT NULL)",
)


class FieldLedger(NamedTuple):
    """The tail holds no serial up to `sealed`. `created` is a generation, which tells apart fields of one name."""

    type: str
    segments: Sequence[str] = ()
    sealed: int = -1
    dead_digest: int | None = None
    """The sum of a hash of each dead row's serial. None until the field has the tables for changed values."""
    created: int = 0


@dataclass
class Ledger:
    """The record that every transaction rewrites, and that the rest of the collection must agree with."""

    fields: dict[str, FieldLedger]
    generation: int = 0
    count: int = 0
    ids_digest: int = 0
    """The sum of a hash of each live point's serial and id."""
    next_serial: int = 0
    holds_deleted: bool = False
    """Whether unused parts of the file may still hold something that was deleted."""
    edits: int = 0
    """How often a point's payload has been changed."""
    edits_logged_from: int = 0
    """The log of edits has all that came after so many."""
    position: journal.Position = journal.START

    @property
    def segments(self) -> list[str]:
        return [name for field in self.fields.values() for name in field.segments]

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Ledger":
        """Format 1 had only `vector`, whose entries stood at the top level."""
        if "segments" in record:
            record["fields"] = {VECTOR: ("dense", record.pop("segments"), record.pop("sealed"))}
        record["position"] = journal.Position(*record.get("position", ()))
        return cls({name: FieldLedger(*entry) for name, entry in record.pop("fields").items()}, **record)

    def record(self) -> bytes:
        return encoded(vars(self))


class Catalog:
    """Write only inside `transaction`, and note in its `entry` which points change."""

    def __init__(
        self,
        folder: Path | None,
        create: Callable[["Catalog", Ledger], None] | None = None,
        lock: FolderLock | None = None,
    ) -> None:
        """Open the catalog in `folder`, or have `create` fill a new one. It writes only while `lock` holds."""
        path = None if folder is None else folder / FILE_NAME
        if create is None and path is not None and not (path.is_file() and path.stat().st_size):
            raise Corrupt(f"{FILE_NAME} is missing or empty.")
        self._log = None if path is None else Log(path, create is not None)
        if self._log:
            self.writer, self.reader = self._log.writer, self._log.reader
        else:
            # A database in memory has one connection, so there a read waits for a transaction.
            self.writer = self.reader = connect(None)
            self.writer.run("PRAGMA auto_vacuum = FULL")
        # A commit that failed late may still be found in the log after a crash, until another overwrites it.
        self.in_doubt = False
        self._lock = lock
        self._files: dict[Path, tuple[int, int] | None] = {}
        try:
            self._version: int = self.writer.value("PRAGMA user_version")
            if path and self._log:
                self._files = {file: identity(file) for file in (path, self._log.path)}
            if create is None:
                self.read_ledger()
            else:
                self._create(create)
        except Error as error:
            self.close(error)
            raise

    def read_ledger(self) -> Ledger:
        check_version(self.writer.value("PRAGMA user_version"), FILE_NAME)
        self.check_tables(*_TABLES)
        self.ledger = Ledger.from_record(json.loads(self.require("ledger")))
        return self.ledger

    def check_tables(self, *tables: str) -> None:
        stored = {sql for (sql,) in self.writer.run("SELECT sql FROM sqlite_master")}
        if not stored >= {f"CREATE TABLE {table}".encode() for table in tables}:
            raise Corrupt("The catalog's tables are not those of a collection.")

    def _create(self, fill: Callable[["Catalog", Ledger], None]) -> None:
        self.ledger = Ledger({})
        with self.transaction() as ledger:
            for table in _TABLES:
                self.writer.run(f"CREATE TABLE {table}")
            fill(self, ledger)

    @contextmanager
    def transaction(self) -> Iterator[Ledger]:
        """Atomic, and synced when it ends. Changes to the ledger that it yields are part of it."""
        with self.writer.lock:
            self.check_in_place()
            ledger = replace(self.ledger, fields=dict(self.ledger.fields))
            self.entry = journal.Entry()
            try:
                with self.writer.transaction():
                    # An earlier release checks only this number, and must not misread what follows.
                    if self._version < FORMAT_VERSION:
                        self.writer.run(f"PRAGMA user_version = {FORMAT_VERSION}")
                    yield ledger
                    if self._log:
                        ledger.position = journal.append(
                            self.writer, self.entry, ledger.position, ledger.count
                        )
                    self.put("ledger", ledger.record())
            except BaseException as error:
                self.in_doubt |= not isinstance(error, DiskFull | InvalidInput | TooLarge)
                raise
            try:
                self.check_in_place()
            except Error as error:
                # The catalog is now ahead of its callers, so it stays shut even if the files come back.
                self.in_doubt = True
                self.close(error)
                raise
            self.ledger, self.in_doubt, self._version = ledger, False, FORMAT_VERSION
            if self._log:
                self._log.keep_short()

    def check_in_place(self) -> None:
        """SQLite writes on to open files that have lost their names, where no later start would look."""
        if self._lock:
            self._lock.check()
        self._check_files()

    def _check_files(self) -> None:
        for file, opened in self._files.items():
            if identity(file) != opened:
                # This saves what a removed log held, and keeps the log from being applied to another catalog.
                with suppress(Error):
                    self.empty_log()
                raise displaced(file)

    def put(self, name: str, value: bytes | None) -> None:
        self.entry.records.add(name)
        if value is None:
            self.writer.run("DELETE FROM records WHERE name = ?", [name])
        else:
            self.writer.run("REPLACE INTO records VALUES (?, ?, ?)", [name, value, zlib.crc32(value)])

    def get(self, name: str) -> bytes | None:
        found = self.reader.run("SELECT CAST(value AS BLOB), checksum FROM records WHERE name = ?", [name])
        for value, checksum in found:
            if value is None or zlib.crc32(value) != checksum:
                raise Corrupt(f"The catalog's {name} record fails its checksum.")
            return value
        return None

    def require(self, name: str) -> bytes:
        if (value := self.get(name)) is None:
            raise Corrupt(f"The catalog's {name} record is missing.")
        return value

    def empty_log(self, longest_wait: float = 0.0) -> bool:
        """Move the log into the database and cut it to nothing. False if a reader was in the way."""
        return self._log is None or self._log.checkpoint(longest_wait)

    def purge(self) -> None:
        """Leave no trace of deleted ids and payloads, in unused pages or in the log.

        It waits for the readers that may still need them, and lets writes go on meanwhile.
        """
        with self.writer.lock:
            if self.ledger.holds_deleted:
                if self._log:
                    with self.transaction() as ledger:
                        journal.forget_ids(self.writer, ledger.position)
                self.writer.run("VACUUM")
                with self.transaction() as ledger:
                    ledger.holds_deleted = False
        warn_at = time.monotonic() + _SILENT_WAIT
        while not self.empty_log(math.inf):
            if time.monotonic() > warn_at:
                warn_at = math.inf
                _log.warning("optimize waits for a read-only connection's call, such as an export, to end.")
            raise_if_stopped()
            time.sleep(_PAUSE_FOR_READERS)

    def stop_reading_ahead(self) -> None:
        """For a collection that is larger than memory, where the payloads beside a hit's would be read in vain."""
        if self._log:
            self._log.stop_reading_ahead()

    def size(self) -> int:
        return self.reader.value("PRAGMA page_count") * self.reader.value("PRAGMA page_size")

    def close(self, reason: Error) -> None:
        with suppress(Error):
            self._check_files()  # SQLite leaves the log of a displaced catalog as it is.
        (self._log or self.writer).close(reason)


def encoded(record: Any) -> bytes:
    return json.dumps(record).encode()
