"""Which collections are open. Each is opened on use, and those of a folder are closed when idle."""

import ctypes
import gc
import logging
import math
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from annservice.core.concurrency.background import BackgroundTask
from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.threads import raise_if_stopped, uninterrupted
from annservice.core.errors import Corrupt, Error, Unavailable
from annservice.core.files import lacks_files
from annservice.core.resources import file_limit, trim_heap
from annservice.model.records import Info
from annservice.store.holds import Entry, Hold
from annservice.store.open_collection import OpenCollection, unreadable

T = TypeVar("T")

_ALWAYS_KEPT = 16
"""So many of the most recently used stay open however long they are idle."""
_IDLE_SECONDS, _BYTES_FOR_A_SECOND = 2.0, 1 << 20
"""What is read after opening must be verified anew, so the larger a collection is, the longer it may be idle."""
_SHARE_OF_FILES = 0.5
_SWEEP_SECONDS = 1.0
_log = logging.getLogger(__name__)


class Summary(NamedTuple):
    """What a listing and the metrics show of a collection."""

    info: Info
    work: dict[str, Any]


class _Closed(NamedTuple):
    """All that stays of an idle collection."""

    summary: Summary | None
    memory: Mapping[str, Any]


class CollectionCache:
    """Call `open`, `add` and `discard` with the name's `lock` held. Without `can_reopen` nothing is closed as idle."""

    def __init__(self, load: Callable[[str], OpenCollection], can_reopen: bool) -> None:
        self._load, self._can_reopen = load, can_reopen
        self.entries: dict[str, Entry] = {}
        self.damage: dict[str, str] = {}
        self._closed: dict[str, _Closed] = {}
        self._sweeper = BackgroundTask("closing of idle collections", self._sweep)
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        self._guard = threading.Lock()
        self._locks: weakref.WeakValueDictionary[str, threading.RLock] = weakref.WeakValueDictionary()
        for entry in self.entries.values():
            entry.calls.clear()

    def lock(self, name: str) -> threading.RLock:
        with self._guard:
            return self._locks.setdefault(name, threading.RLock())

    def hold_if_open(self, name: str, is_use: bool = True) -> Hold | None:
        if (entry := self.entries.get(name)) is None:
            return None
        hold = Hold(entry)
        # Closing takes the entry out and then looks for holds, so one of the two sees the other.
        if self.entries.get(name) is not entry:
            return None
        if is_use:
            entry.used_at = time.monotonic()
        return hold

    def open(self, name: str, is_use: bool) -> Hold:
        if hold := self.hold_if_open(name, is_use):
            return hold
        if name in self.damage:
            raise Corrupt(self.damage[name])
        if closed := self._closed.get(name):
            # If opening fails, a listing must show that.
            self._closed[name] = closed._replace(summary=None)
        try:
            collection = self.with_room(lambda: self._load(name))
        except Corrupt as error:
            raise self.note_damage(name, error) from error
        if closed:
            collection.recall(self._closed.pop(name).memory)
        hold = Hold(entry := Entry(collection))
        self.add(entry, is_use)
        self.make_room()
        return hold

    def note_damage(self, name: str, error: Corrupt) -> Corrupt:
        """Log it, and refuse to open the collection until it is checked."""
        self.damage[name] = str(named := unreadable(name, error))
        _log.error("%s", named)
        return named

    def add(self, entry: Entry, is_use: bool = True) -> None:
        if is_use:
            entry.used_at = time.monotonic()
        self.entries[entry.collection.name] = entry

    def make_room(self) -> None:
        """Call this after `add`."""
        if self._can_reopen:
            self._keep_within(_SHARE_OF_FILES * file_limit())
            if len(self.entries) > _ALWAYS_KEPT:
                self._sweeper.wake()

    def with_room(self, work: Callable[[], T]) -> T:
        """If the system refuses it a file, it is tried again with all idle collections closed."""
        try:
            return work()
        except Error as error:
            if not (self._can_reopen and lacks_files(error)):
                raise
        self._keep_within(0)
        return work()

    def last_summary(self, name: str) -> Summary | None:
        """That of a collection which was closed as idle."""
        closed = self._closed.get(name)
        return closed.summary if closed else None

    def close_if_unused(self, name: str, keep_large: bool = False) -> None:
        """Close a collection that was opened only to be looked at, or have that done when its work has ended."""
        if (entry := self.entries.get(name)) is None or entry.used_at > -math.inf:
            return
        if keep_large and entry.is_large:
            entry.used_at = time.monotonic()  # Its first use would have to verify all of it again.
        elif entry.collection.is_busy or not self._close(name):
            self._sweeper.wake()

    def discard(self, name: str, reason: Error, after_calls: bool = False) -> None:
        """Close a collection even if it is held, and forget it."""
        self.damage.pop(name, None)
        self._closed.pop(name, None)
        if entry := self.entries.pop(name, None):
            try:
                if after_calls:
                    entry.wait_for_calls()
            finally:
                entry.close(reason)
            if after_calls and entry.is_large:
                gc.collect()  # A build that was cut off leaves its arrays in the cycles of tracebacks.

    def close(self, reason: Error) -> None:
        self._sweeper.stop()
        with self._guard:
            busy = list(self._locks)
        for name in {*busy, *self.entries}:
            with self.lock(name):
                self.discard(name, reason)
        self._closed.clear()

    def leave_to_parent(self) -> bool:
        """Whether a catalog may be open. Closing one in a forked process would delete the parent's log."""
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.entries))
        inherited, self.entries = bool(self.entries or self._locks), {}
        return inherited

    def _by_last_use(self) -> list[tuple[str, Entry]]:
        return sorted(self.entries.copy().items(), key=lambda item: item[1].used_at)

    def _keep_within(self, files: float) -> None:
        """Background work is cut off only when that is not enough. It goes on at the collection's next use."""
        excess = sum(entry.collection.files for entry in self.entries.copy().values()) - files
        for spares_busy in (True, False):
            for name, entry in self._by_last_use() if excess > 0 else ():
                held = entry.collection.files
                if excess > 0 and not (spares_busy and entry.collection.is_busy) and self._close(name):
                    excess -= held

    def _sweep(self) -> float | None:
        entries = self._by_last_use()
        spare = max(len(entries) - _ALWAYS_KEPT, sum(entry.used_at == -math.inf for _, entry in entries))
        closed = 0
        for name, entry in entries[:spare]:
            raise_if_stopped()
            patience = _IDLE_SECONDS + entry.collection.nbytes / _BYTES_FOR_A_SECOND
            if time.monotonic() - entry.used_at > patience and not entry.collection.is_busy:
                closed += self._close(name)
        del entries
        if closed:
            trim_heap()
        return _SWEEP_SECONDS if spare else None

    def _close(self, name: str) -> bool:
        """False if it is in use. This waits for no lock, so the caller may hold that of another name."""
        return uninterrupted(lambda: self._close_if_free(name))

    def _close_if_free(self, name: str) -> bool:
        if not (lock := self.lock(name)).acquire(blocking=False):
            return False
        try:
            entry = self.entries.get(name)
            if entry is None or entry.is_held or not entry.collection.is_stored:
                return False
            del self.entries[name]
            if entry.is_held:
                self.entries[name] = entry
                return False
            collection, reason = entry.collection, Unavailable(f"Collection {name!r} was closed. Try again.")
            try:
                collection.stop(reason)
                self._closed[name] = _Closed(_summary_if_sound(collection), collection.memory())
            finally:
                entry.close(reason)
            return True
        finally:
            lock.release()


def summary_of(collection: OpenCollection) -> Summary:
    return Summary(collection.info(), collection.work())


def _summary_if_sound(collection: OpenCollection) -> Summary | None:
    try:
        return summary_of(collection)
    except Error:
        return None
